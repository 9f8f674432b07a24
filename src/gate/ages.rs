//! What the ages of some requests say while few of them have ended: whether they end as polls do, or as work does.
//!
//! A poll ends when an event comes, which is as likely at one age as at another. Work seldom ends young. So the first
//! endings tell the two apart, if they are weighed against the ages of the requests that are still open. And twice as many
//! polls end twice as often, while a full service ends no more requests however many are open.

use super::{Nanos, seconds};

/// Requests that end at any age and last under this many seconds on average are more likely work of uneven cost.
pub const SHORTEST_POLLS: f64 = 4.0;
/// Within this many seconds, one event may end many polls, and a poll that finds an event waiting ends too.
const AT_ONCE: f64 = 0.25;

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
    /// For how long any has been open.
    busy: f64,
    /// How many are open, or were within `AT_ONCE`.
    crowd: f64,
    /// How many have ended later than that, and the sum of the logarithms of the crowds that they left.
    waited: f64,
    crowd_logs: f64,
}

impl Ages {
    pub fn open(&self) -> u32 {
        self.open
    }

    /// For how long none has been open, or less.
    pub fn empty_for(&self, now: Nanos) -> Nanos {
        if self.open == 0 {
            now.saturating_sub(self.at)
        } else {
            0
        }
    }

    pub fn pass_time(&mut self, now: Nanos) {
        let span = seconds(now - std::mem::replace(&mut self.at, now));
        let added = f64::from(self.open) * span;
        self.age_squared += (2.0 * self.open_age + added) * span;
        self.age += added;
        self.open_age += added;
        if self.open > 0 {
            self.busy += span;
        }
        self.crowd = f64::from(self.open).max(self.crowd * (1.0 - span / AT_ONCE));
    }

    pub fn began(&mut self, now: Nanos) {
        self.pass_time(now);
        self.open += 1;
    }

    pub fn ended(&mut self, now: Nanos, duration: Nanos) {
        self.pass_time(now);
        let age = seconds(duration.max(1));
        if age > AT_ONCE {
            self.waited += 1.0;
            self.crowd_logs += self.crowd.max(1.0).ln();
        }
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

    /// The logarithm of how much likelier the endings are at one pace, than at a pace in step with the number open.
    pub fn evidence_of_saturation(&self) -> f64 {
        // `max` also turns 0 / 0 into 1.
        let mean_open = (self.age / self.busy).max(1.0);
        self.waited * mean_open.ln() - self.crowd_logs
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

    /// Ten requests begin in each of 20 seconds. In the `ending` seconds, the last of the second before ends.
    fn saturation(ending: &[u64]) -> f64 {
        let mut ages = Ages::default();
        for second in 0..20 {
            for _ in ending.iter().filter(|&&at| at == second) {
                ages.ended(second * SECOND, SECOND);
            }
            (0..10).for_each(|_| ages.began(second * SECOND));
        }
        ages.evidence_of_saturation()
    }

    #[test]
    fn endings_that_fall_behind_a_growing_crowd_show_a_full_service() {
        assert!(saturation(&[1, 2, 4, 7, 12]) > 3.0);
        assert!(saturation(&[8, 12, 15, 17, 19]) < -1.0);
        assert_eq!(saturation(&[]), 0.0);
        assert_eq!(Ages::default().evidence_of_saturation(), 0.0);
    }
}
