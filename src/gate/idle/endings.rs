//! Whether an endpoint's first requests end as work does, or as polls do.
//!
//! Their [`Ages`] show that within a few endings, and so does a timeout. That is long before a crowd shows that it has
//! slowed, and on cores that thrash the crowd may then take minutes to clear.

use super::timeout::{SHORTEST_TIMEOUT, Timeout};
use crate::gate::ages::Ages;
use crate::gate::{Nanos, SECOND, seconds};

/// Ages are weighed for this many endings, and until one has taken this long. Few services are slower, and
/// most polls time out later.
const WEIGHED: u32 = 32;
pub const LONGEST_WORK: Nanos = 20 * SECOND;
/// They are taken for work once the evidence passes the first of these, and for polls once it falls to the
/// second, after this many endings.
const FOR_WORK: f64 = 1.7;
const FOR_POLLS: f64 = -1.0;
const LEAST_ENDINGS: u32 = 4;
/// The last of those must be short: under this share of the geometric mean. A long one may only have met a crowd.
const SHORT: f64 = 0.7;
/// On crowded cores the cheapest requests end young too. They are not taken for polls with this much evidence of a crowd.
const FOR_SATURATION: f64 = 1.0;
/// From this many endings on, two may well be equal by chance.
const FEW: u32 = 16;

#[derive(Clone, Default)]
pub struct Endings {
    ended: u32,
    ages: Ages,
    was_short: bool,
    /// One has taken over `LONGEST_WORK`.
    has_outlasted_work: bool,
    pub timeout: Timeout,
}

impl Endings {
    pub fn is_weighing(&self) -> bool {
        self.ended <= WEIGHED && !self.has_outlasted_work
    }

    #[inline]
    pub fn began(&mut self, now: Nanos) {
        if self.is_weighing() {
            self.ages.began(now);
        }
    }

    #[inline]
    pub fn ended(&mut self, now: Nanos, duration: Nanos) {
        if self.is_weighing() || duration > SHORTEST_TIMEOUT {
            self.add(now, duration);
        }
    }

    #[inline(never)]
    fn add(&mut self, now: Nanos, duration: Nanos) {
        self.timeout.ended(duration);
        self.has_outlasted_work |= duration > LONGEST_WORK;
        self.ended = self.ended.saturating_add(1);
        if self.is_weighing() {
            self.ages.ended(now, duration);
            self.was_short = seconds(duration) < SHORT * self.ages.typical_ending();
        }
    }

    pub fn are_of_work(&self) -> bool {
        self.is_weighing() && self.ages.evidence_of_work() > FOR_WORK && !self.timeout.is_possible()
    }

    /// Whether their first endings are.
    pub fn are_of_polls(&self) -> bool {
        let end_young =
            self.was_short && self.ended >= LEAST_ENDINGS && self.may_be_polls(FOR_POLLS);
        self.is_weighing() && (end_young || (self.ended < FEW && self.timeout.is_likely()))
    }

    /// For when there is no time to wait for more.
    pub fn lean_to_polls(&mut self, now: Nanos) -> bool {
        self.ages.pass_time(now);
        self.may_be_polls(0.0)
    }

    fn may_be_polls(&self, evidence_of_work: f64) -> bool {
        self.ages.may_be_polls(evidence_of_work)
            && self.ages.evidence_of_saturation() < FOR_SATURATION
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten requests begin each second. Returns the state after each ending of the first `count`.
    fn watch(count: usize, mut length: impl FnMut() -> f64) -> Vec<Endings> {
        let mut events = Vec::new();
        for start in (0..2000).map(|nth| nth * SECOND / 10) {
            let duration = (1e9 * length()) as Nanos;
            events.extend([(start, None), (start + duration, Some(duration))]);
        }
        events.sort();
        let (mut endings, mut states) = (Endings::default(), Vec::new());
        for (now, duration) in events {
            if let Some(duration) = duration {
                endings.ended(now, duration);
                states.push(endings.clone());
            } else {
                endings.began(now);
            }
        }
        states.truncate(count);
        states
    }

    #[test]
    fn work_shows_within_a_few_endings_and_stays_work() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let states = watch(100, || 2.0 + 3.0 * random.f64());
            assert!(states[..4].iter().any(Endings::are_of_work), "seed {seed}");
            assert!(!states.iter().any(Endings::are_of_polls), "seed {seed}");
        }
    }

    #[test]
    fn most_polls_that_end_at_any_age_never_pass_for_work_and_the_rest_are_found_out() {
        let mistaken = (0..200).filter(|&seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            let states = watch(100, || (-10.0 * (1.0 - random.f64()).ln()).min(8.0));
            let mistake = states.iter().position(Endings::are_of_work);
            mistake.is_some_and(|at| {
                assert!(
                    (states[at..].iter()).any(|it| it.are_of_polls() || it.timeout.is_plain()),
                    "seed {seed}"
                );
                true
            })
        });
        let mistaken = mistaken.count();
        assert!(mistaken < 50, "{mistaken}");
    }

    #[test]
    fn a_timeout_is_no_sign_of_work_and_nor_is_a_very_long_stream() {
        let timed_out = watch(100, || 8.0);
        assert!(!timed_out.iter().any(Endings::are_of_work));
        assert!(timed_out[2].are_of_polls());
        let mut random = fastrand::Rng::with_seed(1);
        let streams = watch(100, || 40.0 + 40.0 * random.f64());
        assert!(!streams.iter().any(Endings::are_of_work));
    }
}
