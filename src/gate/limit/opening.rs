//! Before the upstream has been seen saturated, the limit doubles whenever it is reached, so that a service of any size
//! starts cold with no refusal. Meanwhile answers are sorted by how many were in flight when each began. When those
//! from the largest crowds are plainly slower than the rest, Little's law gives a first guess at the worker count.

use super::{Answers, Nanos};

pub const FIRST_LIMIT: u32 = 16;

/// Each octave of crowd sizes remembers about this many answers.
const MEMORY: f64 = 256.0;
const FEWEST_ANSWERS: f64 = 8.0;

#[derive(Default)]
pub struct Opening {
    octaves: [Answers; 21],
    recent: Answers,
    last_answer: Nanos,
    /// The recent share of requests that the upstream failed.
    faults: f64,
}

impl Opening {
    pub fn observe(&mut self, now: Nanos, answer: Option<Answers>) {
        self.faults += (f64::from(u8::from(answer.is_none())) - self.faults) / 16.0;
        if let Some(answer) = answer {
            let octave = ((answer.crowd as u32).ilog2() as usize).min(self.octaves.len() - 1);
            self.octaves[octave].blend(1.0 - 1.0 / MEMORY, &answer);
            self.recent.blend(1.0 - 1.0 / MEMORY, &answer);
            self.last_answer = now;
        }
    }

    pub fn is_failing(&self) -> bool {
        self.faults > 0.5
    }

    /// Room for twice the crowd that was last being answered.
    pub fn usual_limit(&self) -> u32 {
        FIRST_LIMIT.max((2.0 * self.recent.crowd / self.recent.count.max(1.0)) as u32)
    }

    /// An upstream that fails, or has stopped answering, gains nothing from more requests.
    pub fn has_stalled(&self, now: Nanos) -> bool {
        let usual = self.recent.latency / self.recent.count;
        self.is_failing() || (self.recent.count > 64.0 && (now - self.last_answer) as f64 > 8.0 * usual + 2e8)
    }

    /// The upstream's worker count, once it is plainly saturated; or the best guess, if the limit can rise no more.
    pub fn workers(&self, out_of_room: bool) -> Option<f64> {
        let top = self.octaves.iter().rposition(|octave| octave.count >= FEWEST_ANSWERS)?;
        let crowded = &self.octaves[top];
        // Too few answers say little of their own spread, so it is taken to be at least that of an ordinary service.
        let variance = |answers: &Answers| (answers.log_variance() + 4.0 / answers.count) / answers.count;
        let upper_bound = |answers: &Answers| answers.mean_log() + 2.0 * variance(answers).sqrt();
        let calm = self.octaves[..top]
            .iter()
            .scan(Answers::default(), |pool, octave| {
                pool.blend(1.0, octave);
                Some(*pool)
            })
            .filter(|pool| pool.count >= 2.0)
            .min_by(|a, b| upper_bound(a).total_cmp(&upper_bound(b)))
            .unwrap_or(*crowded);
        let rise = crowded.mean_log() - calm.mean_log();
        let saturated = rise > std::f64::consts::LN_2.max(3.5 * (variance(crowded) + variance(&calm)).sqrt());
        let throughput = crowded.crowd / crowded.latency;
        (saturated || out_of_room).then_some(throughput * calm.latency / calm.count)
    }
}
