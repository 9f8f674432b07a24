//! Notices within a few requests that a surge has ended.
//!
//! The mean arrival rate takes a hundred requests to follow a fall. Meanwhile the throttle would go on
//! refusing for a surge that is over, whenever what is left of the queue keeps the gate congested.

use super::Nanos;

/// A span is judged once this many arrivals, or bursts of them, were to be expected in it.
const EXPECTED: f64 = 20.0;
/// They have fallen if they are this many standard errors short.
const DEVIATIONS: f64 = 2.0;
/// After this many, the mean has caught up.
const LONGEST: f64 = 256.0;

/// The arrivals since the last time at which they kept up with their mean, or since they first fell short of it.
#[derive(Debug, Default)]
pub(super) struct Lull {
    since: Nanos,
    arrivals: u64,
    /// The share of the mean rate that they are, if they have fallen short.
    share: Option<f64>,
}

impl Lull {
    #[inline]
    pub fn arrival(&mut self) {
        self.arrivals += 1;
    }

    /// What arrivals now are, as a share of their mean `rate` in a nanosecond, if they have plainly fallen short of
    /// it. Otherwise 1. About `burst` of them come at once.
    pub fn review(&mut self, now: Nanos, rate: f64, burst: f64) -> f64 {
        let expected = rate * (now - self.since) as f64 / burst;
        if expected >= EXPECTED {
            let counted = self.arrivals as f64 / burst;
            let most = (counted.sqrt() + DEVIATIONS / 2.0).powi(2);
            let had_fallen = self.share.is_some();
            self.share = (most < expected && expected < LONGEST).then(|| counted / expected);
            // The span in which the fall first shows began before it.
            if self.share.is_none() || !had_fallen {
                (self.since, self.arrivals) = (now, 0);
            }
        }
        self.share.unwrap_or(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share after `arrivals` that are `gap` apart, where the mean gap is 100.
    fn after(lull: &mut Lull, now: &mut Nanos, arrivals: u32, gap: Nanos) -> f64 {
        let step = |_| {
            *now += gap;
            lull.arrival();
            lull.review(*now, 0.01, 1.0)
        };
        (0..arrivals).map(step).reduce(|_, last| last).unwrap()
    }

    #[test]
    fn a_fall_shows_within_a_few_arrivals_and_chance_does_not() {
        let (lull, now) = (&mut Lull::default(), &mut (1 << 40));
        assert_eq!(after(lull, now, 201, 100), 1.0);
        assert_eq!(after(lull, now, 160, 125), 1.0);
        let share = after(lull, now, 10, 400);
        assert!((0.25..0.5).contains(&share), "{share}");
        assert_eq!(after(lull, now, 200, 80), 1.0);
    }
}
