//! Notices within a few requests that a surge has ended.
//!
//! The mean arrival rate takes hundreds of requests to follow a fall. Meanwhile the overload would last, and the
//! throttle would refuse for a surge that is over, whenever a queue formed.
//!
//! This is a cumulative sum test: a span goes on for as long as its arrivals stay short of the mean at its start.

use super::lesser;

/// A span ends when its arrivals reach this share of those expected.
const KEPT_UP: f64 = 0.7;
/// A gap counts as at most this many usual ones. One silence may be a stall of the clients or of this
/// machine, after which the surge goes on.
const LONGEST_GAP: f64 = 16.0;
/// The evidence for a fall is the logarithm of how much likelier it makes the arrivals. The fall is certain only
/// when the third of these, in arrivals or bursts of them, have shown the new rate.
const LIKELY: f64 = 3.5;
const CERTAIN: f64 = 12.0;
const LEAST_ARRIVALS: f64 = 8.0;

/// Arrivals have fallen, and now come about this many nanoseconds apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fall {
    Likely { gap: f64 },
    Certain { gap: f64 },
}

/// How requests have lately arrived.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usual {
    /// The mean nanoseconds between them, or 0 if that is not known.
    pub gap: f64,
    /// About how many come at once.
    pub burst: f64,
}

/// A span of arrivals, beside what was usual when it began.
#[derive(Debug, Default)]
pub(super) struct Lull {
    usual: Usual,
    arrivals: f64,
    /// In nanoseconds.
    length: f64,
}

impl Lull {
    /// A request has come this many nanoseconds after the last.
    #[inline]
    pub fn arrival(&mut self, gap: f64) {
        self.arrivals += 1.0;
        self.length += lesser(gap, LONGEST_GAP * self.usual.gap * self.usual.burst);
    }

    /// Call it every so often.
    pub fn review(&mut self, usual: Usual) -> Option<Fall> {
        if self.arrivals * self.usual.gap >= KEPT_UP * self.length {
            *self = Self {
                usual,
                ..Self::default()
            };
            return None;
        }
        let gap = self.length / self.arrivals;
        let (slowing, bursts) = (gap / self.usual.gap, self.arrivals / self.usual.burst);
        let evidence = bursts * (slowing - 1.0 - slowing.ln());
        if evidence > CERTAIN && bursts >= LEAST_ARRIVALS {
            *self = Self::default();
            return Some(Fall::Certain { gap });
        }
        (evidence > LIKELY).then_some(Fall::Likely { gap })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USUAL: Usual = Usual {
        gap: 100.0,
        burst: 1.0,
    };

    /// What a review after each of these gaps finds.
    fn findings(gaps: impl IntoIterator<Item = f64>) -> Vec<Option<Fall>> {
        let mut lull = Lull::default();
        lull.review(USUAL);
        let step = |gap| {
            lull.arrival(gap);
            lull.review(USUAL)
        };
        gaps.into_iter().map(step).collect()
    }

    fn is_certain(finding: &Option<Fall>) -> bool {
        matches!(finding, Some(Fall::Certain { .. }))
    }

    #[test]
    fn a_fall_to_a_quarter_is_likely_after_three_arrivals_and_certain_after_eight() {
        let found = findings([400.0; 8]);
        assert_eq!(found[..3], [None, None, Some(Fall::Likely { gap: 400.0 })]);
        assert_eq!(found.iter().position(is_certain), Some(7));
        assert_eq!(found[7], Some(Fall::Certain { gap: 400.0 }));
    }

    #[test]
    fn one_silence_is_no_fall_however_long() {
        let found = findings(std::iter::once(1e12).chain([100.0; 100]));
        assert!(!found.iter().any(is_certain));
        assert!(found[30..].iter().all(Option::is_none));
    }

    #[test]
    fn chance_seldom_passes_for_a_fall() {
        let random = &mut fastrand::Rng::with_seed(1);
        let found = findings((0..100_000).map(|_| -USUAL.gap * (1.0 - random.f64()).ln()));
        assert!(!found.iter().any(is_certain));
        assert!(found.iter().flatten().count() < 3000);
    }
}
