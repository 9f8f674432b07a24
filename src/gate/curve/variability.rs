//! How widely latencies vary, as their squared coefficient of variation over recent rounds.

/// A round of this many answers would replace the estimate. None counts for more than half.
const MEMORY: f64 = 100.0;
/// What is assumed before any answer: that of an exponential distribution.
const ASSUMED: f64 = 1.0;
/// In the error of a round's mean, that assumption keeps only this share of its weight.
const ASSUMPTION_IN_ERRORS: f64 = 0.1;
/// The bounds on [`Variability::noise`].
const LEAST_NOISE: f64 = 0.2;
const MOST_NOISE: f64 = 8.0;

#[derive(Clone, Copy)]
pub struct Variability {
    value: f64,
    /// The share of `value` that is still assumed.
    assumed: f64,
}

impl Default for Variability {
    fn default() -> Self {
        Self {
            value: ASSUMED,
            assumed: 1.0,
        }
    }
}

impl Variability {
    /// It is slow to leave the assumption, since the first answers are the quick ones.
    pub fn get(self) -> f64 {
        self.value
    }

    /// The variance of a mean latency's logarithm, times its number of answers. This trusts the first
    /// answers sooner, or a slow and regular service would take minutes to measure.
    pub fn noise(self) -> f64 {
        let dropped = (1.0 - ASSUMPTION_IN_ERRORS) * self.assumed;
        let seen = (self.value - dropped * ASSUMED) / (1.0 - dropped);
        // The wider a spread, the more a small sample understates it.
        let allowed = seen * (1.0 + seen / 2.0);
        allowed.min(self.value).clamp(LEAST_NOISE, MOST_NOISE)
    }

    /// How near to exponential the latencies have been seen to be, from 0 to 1.
    pub fn memorylessness(self) -> f64 {
        (1.0 - self.assumed) * self.value.min(self.value.recip())
    }

    pub fn end_round(&mut self, seen: f64, answers: f64) {
        // A round in which the service changed has a wide spread that is no property of the service.
        let seen = seen.min(3.0 * self.value + 2.0);
        let weight = (answers / MEMORY).min(0.5);
        self.value += weight * (seen - self.value);
        self.assumed *= 1.0 - weight;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_regular_answers_narrow_the_error_and_irregular_ones_do_not() {
        let after = |seen| {
            let mut variability = Variability::default();
            (0..5).for_each(|_| variability.end_round(seen, 6.0));
            variability
        };
        let regular = after(0.15);
        assert!(regular.get() > 0.7 && regular.noise() < 0.4);
        let irregular = after(1.5);
        assert_eq!(irregular.noise(), irregular.get());
    }
}
