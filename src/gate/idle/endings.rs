//! Whether an endpoint's first requests end as work does, or as polls do.
//!
//! A poll ends when an event comes, which is as likely at one age as at another, or at its timeout. Work seldom ends
//! young. A few endings show that, long before a crowd shows that it has slowed, and on cores that thrash the
//! crowd may then take minutes to clear.

use crate::gate::{Nanos, SECOND, seconds};

/// Ages are weighed for this many endings, and until one has taken this long. Few services are slower, and
/// most polls time out later.
const WEIGHED: u32 = 32;
const LONGEST_WORK: Nanos = 20 * SECOND;
/// They are taken for work once the evidence passes the first of these, and for polls after all if a short request
/// takes it under the second.
const FOR_WORK: f64 = 1.7;
const IN_DOUBT: f64 = 0.7;
/// A request is short if it takes under this share of the geometric mean. A long one may only have met a crowd.
const SHORT: f64 = 0.7;
/// A timeout shows as requests that take as long as the longest, to one part in this many.
const SAME_TO_ONE_IN: u64 = 500;
/// To undo a finding it takes this many, and one more for each so many of the first `WATCHED` endings. Fewer may be chance.
const TIMEOUTS: u32 = 2;
const ENDINGS_FOR_A_TIMEOUT: u32 = 16;
const WATCHED: u32 = 256;

#[derive(Clone, Default)]
pub struct Endings {
    ended: u32,
    /// The four sums below are up to this time.
    at: Nanos,
    /// Of the ages of those that are open, in seconds.
    open_age: f64,
    /// Of all requests' ages so far, and of the squares of those.
    age: f64,
    age_squared: f64,
    /// Of the logarithms of the ages at which they ended.
    logs: f64,
    /// The logarithm of how much likelier the endings are if their chance rises with age than if it is even.
    evidence: f64,
    was_short: bool,
    longest: Nanos,
    /// How many more have taken as long as that.
    timeouts: u32,
}

impl Endings {
    fn is_weighing(&self) -> bool {
        self.ended <= WEIGHED && self.longest <= LONGEST_WORK
    }

    /// Call it before a request begins, with the number that have been `open` since the last call.
    #[inline]
    pub fn pass_time(&mut self, now: Nanos, open: u32) {
        if self.is_weighing() {
            let span = seconds(now - std::mem::replace(&mut self.at, now));
            let added = f64::from(open) * span;
            self.age_squared += (2.0 * self.open_age + added) * span;
            self.age += added;
            self.open_age += added;
        }
    }

    /// `open` includes this request.
    #[inline]
    pub fn ended(&mut self, now: Nanos, duration: Nanos, open: u32) {
        if self.ended < WATCHED {
            self.add(now, duration, open);
        }
    }

    #[inline(never)]
    fn add(&mut self, now: Nanos, duration: Nanos, open: u32) {
        if duration.abs_diff(self.longest) < duration / SAME_TO_ONE_IN {
            self.timeouts += 1;
        } else if duration > self.longest {
            self.timeouts = 0;
        }
        self.longest = self.longest.max(duration);
        self.ended += 1;
        if !self.is_weighing() {
            return;
        }
        self.pass_time(now, open);
        let (age, ended) = (seconds(duration.max(1)), f64::from(self.ended));
        self.open_age -= age;
        self.logs += age.ln();
        self.was_short = age < SHORT * (self.logs / ended).exp();
        // A Weibull distribution of shape 2 against the exponential, each at its best scale.
        self.evidence = self.logs + ended * (2.0 * self.age / self.age_squared).ln();
    }

    pub fn are_of_work(&self) -> bool {
        self.is_weighing() && self.evidence > FOR_WORK && self.timeouts == 0
    }

    /// Whether they have turned out otherwise.
    pub fn are_of_polls(&self) -> bool {
        self.timeouts >= TIMEOUTS + self.ended / ENDINGS_FOR_A_TIMEOUT
            || (self.is_weighing() && self.was_short && self.evidence < IN_DOUBT)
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
        let (mut endings, mut open, mut states) = (Endings::default(), 0, Vec::new());
        for (now, duration) in events {
            if let Some(duration) = duration {
                endings.ended(now, duration, open);
                open -= 1;
                states.push(endings.clone());
            } else {
                endings.pass_time(now, open);
                open += 1;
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
                    states[at..].iter().any(Endings::are_of_polls),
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
