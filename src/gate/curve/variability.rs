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
/// The first calm rounds are pooled until they hold this many answers.
const POOLED_ANSWERS: f64 = 200.0;

/// Over some answers: their costs, their latencies in nanoseconds, and the squares of both.
#[derive(Clone, Copy, Default)]
pub struct Sums {
    pub work: f64,
    work_squared: f64,
    pub latency: f64,
    latency_squared: f64,
}

impl Sums {
    #[inline]
    pub fn add(&mut self, latency: f64, cost: f64) {
        self.work += cost;
        self.work_squared += cost * cost;
        self.latency += latency;
        self.latency_squared += latency * latency;
    }

    fn with(self, other: Self) -> Self {
        Self {
            work: self.work + other.work,
            work_squared: self.work_squared + other.work_squared,
            latency: self.latency + other.latency,
            latency_squared: self.latency_squared + other.latency_squared,
        }
    }

    /// How many answers of equal cost would tell as much as these do. Cheap ones beside costly ones tell little.
    #[inline]
    pub fn answers(&self) -> f64 {
        if self.work > 0.0 {
            self.work * self.work / self.work_squared
        } else {
            0.0
        }
    }

    /// The squared coefficient of variation of the latencies, apart from what their endpoints explain.
    pub fn variability(&self) -> f64 {
        (self.latency_squared * self.answers() / (self.latency * self.latency) - 1.0).max(0.0)
    }
}

#[derive(Clone, Copy)]
pub struct Variability {
    value: f64,
    /// The share of `value` that is still assumed.
    assumed: f64,
    first_calm: Sums,
}

impl Default for Variability {
    fn default() -> Self {
        Self {
            value: ASSUMED,
            assumed: 1.0,
            first_calm: Sums::default(),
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

    /// Call it before a round of light traffic is weighed.
    ///
    /// Six answers cannot show a wide spread, and most such rounds hold no costly request at all. One that does would pass
    /// for a service that thrashes. Taken together, the rounds show that it is chance.
    pub fn pool_calm_round(&mut self, round: Sums) {
        if self.first_calm.answers() < POOLED_ANSWERS {
            self.first_calm = self.first_calm.with(round);
            // One request that hung could give any figure at all.
            let seen = self.first_calm.variability().min(MOST_NOISE);
            self.value = self.value.max(seen);
        }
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

    #[test]
    fn one_costly_answer_among_many_small_rounds_shows_the_whole_spread() {
        let mut variability = Variability::default();
        for costliest in [1.0, 1.0, 1.0, 90.0] {
            let mut round = Sums::default();
            [1.0, 1.0, 1.0, 1.0, 1.0, costliest]
                .into_iter()
                .for_each(|latency| round.add(latency, 1.0));
            variability.pool_calm_round(round);
            variability.end_round(round.variability(), round.answers());
        }
        assert!(variability.noise() > 7.0, "{}", variability.get());
    }
}
