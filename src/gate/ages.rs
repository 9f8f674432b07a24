//! What the ages of some requests say while few of them have ended: whether they end as polls do, or as work does.
//!
//! A poll ends when an event comes, which is as likely at one age as at another. Work seldom ends young. So the first
//! endings tell the two apart, if they are weighed against the ages of the requests that are still open.

use super::{Nanos, seconds};

/// Requests that end at any age and last under this many seconds on average are more likely work of uneven cost.
const SHORTEST_POLLS: f64 = 4.0;

/// Times are in seconds.
#[derive(Clone, Default)]
pub struct Ages {
    /// The sums are up to this time.
    at: Nanos,
    open: u32,
    ended: u32,
    /// Of the ages of those that are open.
    open_age: f64,
    /// Of all requests' ages so far, and of the squares of those.
    age: f64,
    age_squared: f64,
    /// Of the logarithms of the ages at which they ended.
    logs: f64,
}

impl Ages {
    pub fn open(&self) -> u32 {
        self.open
    }

    pub fn pass_time(&mut self, now: Nanos) {
        let span = seconds(now - std::mem::replace(&mut self.at, now));
        let added = f64::from(self.open) * span;
        self.age_squared += (2.0 * self.open_age + added) * span;
        self.age += added;
        self.open_age += added;
    }

    pub fn began(&mut self, now: Nanos) {
        self.pass_time(now);
        self.open += 1;
    }

    pub fn ended(&mut self, now: Nanos, duration: Nanos) {
        self.pass_time(now);
        let age = seconds(duration.max(1));
        self.open = self.open.saturating_sub(1);
        self.ended = self.ended.saturating_add(1);
        self.open_age -= age;
        self.logs += age.ln();
    }

    /// Leaves out an open request of this age, as if it had never begun.
    pub fn forget(&mut self, now: Nanos, age: Nanos) {
        self.pass_time(now);
        let age = seconds(age);
        self.open = self.open.saturating_sub(1);
        self.open_age -= age;
        self.age -= age;
        self.age_squared -= age * age;
    }

    /// The geometric mean of the ages at which they ended.
    pub fn typical_ending(&self) -> f64 {
        (self.logs / f64::from(self.ended)).exp()
    }

    /// The logarithm of how much likelier the endings are if their chance rises with age than if it is even. That is a
    /// Weibull distribution of shape 2 against the exponential, each at its best scale.
    pub fn evidence_of_work(&self) -> f64 {
        match self.ended {
            0 => 0.0,
            ended => self.logs + f64::from(ended) * (2.0 * self.age / self.age_squared).ln(),
        }
    }

    /// Whether they last as long as polls, with no more `evidence` of work than this. Silence is none.
    pub fn may_be_polls(&self, evidence: f64) -> bool {
        self.age > SHORTEST_POLLS * f64::from(self.ended) && self.evidence_of_work() <= evidence
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::SECOND;

    /// One request begins in each of 20 `unit`s of time. Then those that began at `ending` end.
    fn after(unit: Nanos, ending: [u64; 3]) -> Ages {
        let mut ages = Ages::default();
        (0..20).for_each(|nth| ages.began(nth * unit));
        for nth in ending {
            ages.ended(20 * unit, (20 - nth) * unit);
        }
        ages
    }

    #[test]
    fn only_long_requests_that_end_at_any_age_may_be_polls() {
        assert!(after(SECOND, [4, 15, 19]).may_be_polls(0.0));
        assert!(!after(SECOND, [0, 1, 2]).may_be_polls(0.0));
        assert!(!after(SECOND / 100, [4, 15, 19]).may_be_polls(0.0));
    }
}
