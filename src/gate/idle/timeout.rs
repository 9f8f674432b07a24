//! Whether an endpoint's requests end at a timeout, as polls do: many of them take exactly as long as the longest.
//!
//! Work that meets a crowd takes longer than it ever has. So requests that keep to a timeout have not slowed, though it
//! looks that way when the first timeouts come after the polls that ended early.

use crate::gate::{Nanos, SECOND};

/// A request that ends sooner than this has met none.
pub const SHORTEST_TIMEOUT: Nanos = SECOND / 2;
/// Two requests take as long if they agree to one part in this many.
const SAME_TO_ONE_IN: u64 = 500;
/// Each that takes as long as the longest counts 1, up to the bound. A shorter one counts against that by
/// the second number, so that chance ties do not add up.
const MOST: f32 = 8.0;
const SHORTER: f32 = 1.0 / 16.0;
/// One that falls short by under one part in this many counts for more. Work has far more of those than ties.
const NEAR_TO_ONE_IN: u64 = 12;
const NEAR_MISS: f32 = 0.5;
/// A longer one counts against it by this, and takes the longest's place if nothing is left. One may only have been delayed.
const LONGER: f32 = 2.0;
/// The count from which a timeout is likely, and that from which it is plain.
const LIKELY: f32 = 2.0;
const PLAIN: f32 = 3.5;

#[derive(Clone, Copy, Default)]
pub struct Timeout {
    longest: Nanos,
    ties: f32,
}

impl Timeout {
    pub fn ended(&mut self, duration: Nanos) {
        if self.is_met_by(duration) {
            self.ties = MOST.min(self.ties + 1.0);
        } else if duration < self.longest {
            let is_near = self.longest - duration < duration / NEAR_TO_ONE_IN;
            self.ties = (self.ties - if is_near { NEAR_MISS } else { SHORTER }).max(0.0);
        } else if self.ties > LONGER {
            self.ties -= LONGER;
        } else {
            (self.longest, self.ties) = (duration, 0.0);
        }
    }

    /// Whether a request took as long as the longest.
    pub fn is_met_by(&self, duration: Nanos) -> bool {
        duration.abs_diff(self.longest) < duration / SAME_TO_ONE_IN
    }

    pub fn is_possible(&self) -> bool {
        self.ties > 0.0
    }

    pub fn is_likely(&self) -> bool {
        self.ties >= LIKELY
    }

    pub fn is_plain(&self) -> bool {
        self.ties >= PLAIN
    }

    /// Whether it is plain, and longer than this.
    pub fn is_longer_than(&self, time: Nanos) -> bool {
        self.is_plain() && self.longest > time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(milliseconds: impl IntoIterator<Item = Nanos>) -> Timeout {
        let mut timeout = Timeout::default();
        (milliseconds.into_iter()).for_each(|duration| timeout.ended(duration * 1_000_000));
        timeout
    }

    #[test]
    fn it_shows_however_many_ended_early_and_outlasts_one_delay() {
        let early = (0..5000).map(|nth| 1 + nth * 7 % 7000);
        let timed_out = [8000, 8004, 3000, 8001, 8003, 8002, 8001, 8004, 8300];
        assert!(after(early.chain(timed_out)).is_plain());
    }

    #[test]
    fn regular_work_shows_none_once_it_has_met_a_crowd() {
        let crowded = (1..=5).map(|nth| 2000 + 100 * nth);
        let durations = [2000; 50].into_iter().chain(crowded).chain([2000; 50]);
        assert!(!after(durations).is_possible());
    }
}
