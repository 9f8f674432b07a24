//! Before the upstream has been seen saturated, the limit doubles whenever it is reached, so that a service of any size
//! starts cold with no refusal. Either of two signs ends that, and Little's law then gives a first guess at the worker count:
//!
//! - answers to requests that began in the largest crowds are plainly slower than the rest; or
//! - after a steady spell, the crowd has grown and the rate of answers has not. This needs no slow answer to come back, so
//!   it also catches a service that all but stops when crowded.

use super::{Answers, Nanos};

pub const FIRST_LIMIT: u32 = 16;

/// Each octave of crowd sizes remembers about this many answers.
const MEMORY: f64 = 256.0;
const FEWEST_ANSWERS: f64 = 8.0;
/// A spell is steady once this many answers for each slot have come without the limit being reached; or one for each,
/// if the crowd stayed far below it.
const STEADY: u64 = 10;

/// A first guess at the upstream.
pub struct Size {
    pub workers: f64,
    /// In nanoseconds, with no queue inside it.
    pub service: f64,
}

/// A moment at which the limit was reached. It is forgotten when the crowd falls well below that again.
struct Milestone {
    at: Nanos,
    crowd: u32,
    answers: u64,
}

#[derive(Default)]
pub struct Opening {
    octaves: [Answers; 21],
    recent: Answers,
    /// `recent`, as it was at the end of the last steady spell.
    steady: Option<Answers>,
    /// At most one for each doubling.
    milestones: Vec<Milestone>,
    answers: u64,
    answers_when_reached: u64,
    /// The recent share of requests that the upstream failed.
    faults: f64,
}

impl Opening {
    pub fn observe(&mut self, answer: Option<Answers>, in_flight: u32) {
        self.faults += (f64::from(u8::from(answer.is_none())) - self.faults) / 16.0;
        if let Some(answer) = answer {
            let octave = ((answer.crowd as u32).ilog2() as usize).min(self.octaves.len() - 1);
            self.octaves[octave].blend(1.0 - 1.0 / MEMORY, &answer);
            self.recent.blend(1.0 - 1.0 / MEMORY, &answer);
            self.answers += 1;
        }
        while self.milestones.pop_if(|milestone| in_flight < milestone.crowd / 4 * 3).is_some() {}
    }

    /// Demand has reached `limit`.
    pub fn reached(&mut self, now: Nanos, limit: u32) {
        let answers = self.answers - std::mem::replace(&mut self.answers_when_reached, self.answers);
        let had_room = 3.0 * self.recent.crowd < f64::from(limit) * self.recent.count;
        if answers >= u64::from(limit) * if had_room { 1 } else { STEADY } {
            self.steady = Some(self.recent);
        }
        if self.milestones.last().is_none_or(|last| last.crowd < limit) {
            self.milestones.push(Milestone { at: now, crowd: limit, answers: self.answers });
        }
    }

    pub fn is_failing(&self) -> bool {
        self.faults > 0.5
    }

    /// Room for twice the crowd that was last being answered.
    pub fn usual_limit(&self) -> u32 {
        FIRST_LIMIT.max((2.0 * self.recent.crowd / self.recent.count.max(1.0)) as u32)
    }

    /// The size, if answers come at under half the rate that the crowd would give at its steady latency.
    pub fn size_by_rate(&self, now: Nanos) -> Option<Size> {
        let steady = self.steady.as_ref()?;
        self.milestones.iter().find_map(|milestone| {
            let services = (now - milestone.at) as f64 / steady.mean_latency();
            let (expected, answered) =
                (f64::from(milestone.crowd) * (services - 1.0), (self.answers - milestone.answers) as f64);
            (services >= 2.0 && answered < expected / 2.0).then(|| Size {
                workers: (answered / services).max(steady.crowd / steady.count),
                service: steady.mean_latency(),
            })
        })
    }

    /// The size, if latency has plainly risen with the crowd; or the best guess, if the limit can rise no more.
    pub fn size_by_latency(&self, now: Nanos, out_of_room: bool) -> Option<Size> {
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
        // The slowest of the crowded have not yet come back, so Little's law alone would overstate their throughput.
        let counted =
            self.milestones.iter().filter(|milestone| self.answers >= milestone.answers + FEWEST_ANSWERS as u64);
        let rates = counted.map(|milestone| (self.answers - milestone.answers) as f64 / (now - milestone.at) as f64);
        let throughput = (crowded.crowd / crowded.latency).min(rates.reduce(f64::max).unwrap_or(f64::MAX));
        (saturated || out_of_room)
            .then_some(Size { workers: throughput * calm.mean_latency(), service: calm.mean_latency() })
    }
}
