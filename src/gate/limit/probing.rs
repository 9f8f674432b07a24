//! While requests wait, the limit alternates between L and 1.5 L, and L moves by how much latency follows it.
//!
//! Below the worker count latency does not follow the limit at all; above it, it follows in proportion. Call the
//! ratio of the two logarithmic changes the elasticity: 0 and 1 there. Holding it a little under 1 keeps the worker
//! count between the two limits, close to the lower. Each comparison is of two neighbouring moments, so there is no
//! baseline latency to drift.

use super::Answers;

const RAISE: f64 = 1.5;
const TARGET_ELASTICITY: f64 = 0.75;
/// The least number of completions for which one limit is held.
const SHORTEST_TURN: u32 = 40;
/// With a smaller logarithmic difference between the two crowds, the limit was not what held requests back.
const LEAST_CONTRAST: f64 = 0.15;

#[derive(Clone, Copy, Default)]
struct Turn {
    answers: Answers,
    faults: f64,
}

impl Turn {
    fn fault_share(&self) -> f64 {
        self.faults / (self.faults + self.answers.count).max(1.0)
    }
}

pub struct Probing {
    base: f64,
    /// At rest the limit is the raised one.
    running: bool,
    raised: bool,
    completions: u32,
    /// By the limit under which each request began: the lower, then the raised.
    turns: [Turn; 2],
    /// How many experiments in a row have plainly said up (positive) or down (negative).
    streak: i32,
}

impl Probing {
    pub fn new(base: f64) -> Self {
        Self { base, running: false, raised: true, completions: 0, turns: Default::default(), streak: 0 }
    }

    pub fn is_running(&self) -> bool {
        self.running
    }

    pub fn is_raised(&self) -> bool {
        self.raised
    }

    fn limits(&self) -> (u32, u32) {
        let lower = self.base.round() as u32;
        (lower, ((self.base * RAISE).round() as u32).max(lower + 1))
    }

    pub fn limit(&self) -> u32 {
        if self.raised { self.limits().1 } else { self.limits().0 }
    }

    pub fn typical(&self) -> f64 {
        f64::from(self.limits().0 + self.limits().1) / 2.0
    }

    pub fn observe(&mut self, began_raised: bool, answer: Option<Answers>, others_wait: bool, min: u32, max: u32) {
        if !self.running {
            (self.running, self.raised) = (true, false);
            return;
        }
        let turn = &mut self.turns[usize::from(began_raised)];
        match answer {
            Some(answer) => turn.answers.blend(1.0, &answer),
            None => turn.faults += 1.0,
        }
        self.completions += 1;
        // A turn outlasts the requests of the one before it several times over.
        if self.completions < SHORTEST_TURN.max((4.0 * self.base) as u32) {
            return;
        }
        self.completions = 0;
        if self.raised {
            // The raised limit has to fit under the maximum, or the two could not be compared.
            let highest = (f64::from(max) / RAISE).max(min.into());
            self.base = (self.base * self.conclude().exp()).clamp(min.into(), highest);
            self.running = others_wait;
        }
        self.raised = !(self.raised && self.running);
    }

    /// The logarithm of the factor by which to move the base.
    fn conclude(&mut self) -> f64 {
        let [lower, raised] = std::mem::take(&mut self.turns);
        let streak = std::mem::take(&mut self.streak);
        if raised.fault_share() > lower.fault_share() + 0.25 {
            return -0.1;
        }
        let failing = lower.fault_share().max(raised.fault_share()) > 0.5;
        let (lower, raised) = (lower.answers, raised.answers);
        if failing || lower.count.min(raised.count) < 8.0 {
            return 0.0;
        }
        let contrast = ((raised.crowd / raised.count) / (lower.crowd / lower.count)).ln();
        if contrast < LEAST_CONTRAST {
            return 0.0;
        }
        let elasticity = (raised.mean_log() - lower.mean_log()) / contrast;
        let noise = (raised.log_variance() / raised.count + lower.log_variance() / lower.count).sqrt() / contrast;
        let error = (TARGET_ELASTICITY - elasticity).clamp(-0.75, 1.0);
        if error > noise.max(0.35) {
            self.streak = streak.max(0) + 1;
        } else if -error > 1.5 * noise {
            self.streak = streak.min(0) - 1;
        }
        // A noisy experiment counts for less; the same plain answer over and over counts for more.
        let gain = 0.2 / (1.0 + noise * noise) * 1.6f64.powi((self.streak.abs() - 1).clamp(0, 4));
        (gain * error).clamp(-0.35, 0.4)
    }
}
