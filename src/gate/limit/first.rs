//! How long the service takes with no load, by the first requests of a cold start.
//!
//! A start in an overload has no light traffic to measure, and its first rounds are of a crowd that is still forming. So
//! the curve can take a crowded latency for the service's own, and hold the limit far past the knee. But the very first
//! requests met the smallest crowd of all. Once all of them have ended, they show how long a request alone takes at most.

use crate::gate::curve::{Evidence, Kind, Learner};
use crate::gate::{Nanos, Slot, seconds};

/// More would meet a crowd, and fewer would be a matter of chance.
const REQUESTS: usize = 6;
/// The service may change, so they count for only this many rounds of an overload.
const ROUNDS: u32 = 30;
/// The variance of the bound's logarithm that no regularity of the service removes.
const MODEL_VARIANCE: f64 = 0.01;
/// No curve is made less likely than by this factor, so that throughput has the last word.
const LEAST_WEIGHT: f64 = 0.05;

#[derive(Default)]
pub struct FirstRequests {
    begun: usize,
    /// When the last of them began.
    last_start: Nanos,
    /// With their latencies in seconds.
    answers: Vec<(Kind, f64)>,
    rounds: u32,
}

/// The most that a request takes alone, in seconds for each unit of cost, and the variance of its logarithm.
#[derive(Clone, Copy)]
pub struct Bound {
    latency: f64,
    variance: f64,
}

impl FirstRequests {
    #[inline]
    pub fn started(&mut self, now: Nanos) {
        if self.begun < REQUESTS {
            self.begun += 1;
            self.last_start = now;
        }
    }

    #[inline]
    pub fn answered(&mut self, now: Nanos, slot: &Slot, kind: Kind) {
        if slot.started <= self.last_start && self.answers.len() < REQUESTS {
            self.answers.push((kind, seconds(now - slot.started)));
        }
    }

    /// If this request was one of them, the next to begin takes its place.
    pub fn set_aside(&mut self, slot: &Slot) {
        if slot.started <= self.last_start {
            self.begun = self.begun.saturating_sub(1);
        }
    }

    /// Call it after each round of an overload. `None` until all have been answered, since the quick ones come
    /// first, and until their costs are known.
    pub fn end_round(&mut self, evidence: &Evidence, learner: &Learner) -> Option<Bound> {
        self.rounds = self.rounds.saturating_add(1);
        if self.answers.len() < REQUESTS || self.rounds > ROUNDS {
            return None;
        }
        let (mut time, mut logs, mut work, mut work_squared) = (0.0, 0.0, 0.0, 0.0);
        for &(kind, latency) in &self.answers {
            let cost = learner.cost_of(kind)?;
            time += latency;
            logs += cost * (latency / cost).ln();
            work += cost;
            work_squared += cost * cost;
        }
        // So few may include no costly request. This is the mean of a lognormal distribution with the same median.
        let with_tail = (logs / work + evidence.log_variance / 2.0).exp();
        let chance = learner.noise().max(evidence.log_variance) * work_squared / (work * work);
        Some(Bound {
            latency: with_tail.max(time / work),
            variance: chance + evidence.error().powi(2) + MODEL_VARIANCE,
        })
    }
}

impl Bound {
    /// With a standard error added.
    pub fn latency(self) -> f64 {
        self.latency * self.variance.sqrt().exp()
    }

    /// How well a curve with this service time agrees, from `LEAST_WEIGHT` to 1.
    pub fn weight(self, service_time: f64) -> f64 {
        let excess = (service_time / self.latency).ln().max(0.0);
        LEAST_WEIGHT + (1.0 - LEAST_WEIGHT) * (-excess * excess / self.variance / 2.0).exp()
    }
}
