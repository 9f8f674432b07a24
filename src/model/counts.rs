//! How many Poisson events fall in one random time: the quantity that every embedded chain here is
//! built from.
//!
//! A fixed time gives a Poisson count and an Erlang time a negative binomial one. Every other shape
//! is a mixture of those; for the lognormal and the Pareto the mixture is a Gauss-Legendre rule
//! over the logarithm of the time.

use super::Shape;
use super::shape::normal_tail;

/// Terms smaller than this are dropped. Products of two kept terms stay clear of subnormal floats.
const NEGLIGIBLE: f64 = 1e-150;
/// Coarser cuts for the mixtures that have many parts, where the far terms of each would take most
/// of the time.
const SAMPLE_CUT: f64 = 1e-60;
const QUADRATURE_CUT: f64 = 1e-40;
/// Under this mean, a Poisson count's chance of being 0 is above [`NEGLIGIBLE`].
const MAX_MEAN_WITH_ZERO: f64 = 340.0;
/// A tail is summed until a term adds less than this share to it.
const TAIL_PRECISION: f64 = 1e-20;

/// Half of the eight-point Gauss-Legendre rule on [-1, 1]: node and weight.
const GAUSS: [(f64, f64); 4] = [
    (0.183_434_642_495_649_8, 0.362_683_783_378_362),
    (0.525_532_409_916_329, 0.313_706_645_877_887_3),
    (0.796_666_477_413_626_7, 0.222_381_034_453_374_5),
    (0.960_289_856_497_536_3, 0.101_228_536_290_376_3),
];

/// The law of a count A, exact up to a chosen count and summarised beyond it.
pub(super) struct Counts {
    /// P(A = k), ending where the rest is negligible.
    pub probabilities: Vec<f64>,
    /// For each k: P(A > k), E[(A - k)+] and E[(A - k)+²].
    overshoots: Vec<[f64; 3]>,
}

impl Counts {
    /// `mean` events are expected in a time of the given shape. Figures hold for counts up to
    /// `max_count`.
    pub fn new(shape: &Shape, mean: f64, max_count: usize) -> Self {
        let mut mixture = Mixture {
            probabilities: Vec::new(),
            beyond: [0.0; 3],
            max_count,
        };
        match shape {
            _ if mean == 0.0 => mixture.probabilities.push(1.0),
            Shape::Deterministic => mixture.add(1.0, mean, None, NEGLIGIBLE),
            Shape::Erlang(stages) => mixture.add(1.0, mean, Some(f64::from(*stages)), NEGLIGIBLE),
            Shape::Hyperexponential(scv) => {
                for (share, branch) in Shape::branches(*scv) {
                    mixture.add(share, mean * branch, Some(1.0), NEGLIGIBLE);
                }
            }
            Shape::Samples(samples) => {
                for &(value, share) in samples.iter() {
                    mixture.add(share, (mean * value).max(1e-300), None, SAMPLE_CUT);
                }
            }
            Shape::Lognormal(scv) => mixture.add_lognormal(mean, *scv),
            Shape::Pareto(shape) => mixture.add_pareto(mean, *shape),
        }
        mixture.finish()
    }

    pub fn exactly(&self, k: usize) -> f64 {
        self.probabilities.get(k).copied().unwrap_or(0.0)
    }

    /// P(A > k), E[(A - k)+] and E[(A - k)+²].
    pub fn overshoot(&self, k: usize) -> [f64; 3] {
        self.overshoots.get(k).copied().unwrap_or_default()
    }

    /// P(A > k).
    pub fn above(&self, k: usize) -> f64 {
        self.overshoot(k)[0]
    }

    /// E[(A - k)+].
    pub fn excess(&self, k: usize) -> f64 {
        self.overshoot(k)[1]
    }
}

/// A [`Counts`] that is being summed from weighted parts.
struct Mixture {
    probabilities: Vec<f64>,
    /// The overshoot of `max_count`.
    beyond: [f64; 3],
    max_count: usize,
}

impl Mixture {
    /// Adds a Poisson count, or with `stages` a negative binomial one, walking out from its mode.
    fn add(&mut self, weight: f64, mean: f64, stages: Option<f64>, cut: f64) {
        let max_count = self.max_count as f64;
        // P(k + 1) / P(k) = (base + slope k) / (k + 1)
        let (base, slope) =
            stages.map_or((mean, 0.0), |n| (n * mean / (n + mean), mean / (n + mean)));
        let start = stages
            .map_or(mean, |n| mean * (n - 1.0) / n)
            .min(max_count)
            .floor();
        let log_peak = match stages {
            None => start * mean.ln() - mean,
            Some(n) => {
                libm::lgamma(n + start) - libm::lgamma(n) + start * slope.ln()
                    - n * (mean / n).ln_1p()
            }
        };
        let peak = (log_peak - libm::lgamma(start + 1.0)).exp();
        let mut inside = [0.0; 3];
        let mut outside = [0.0; 3];
        let tally = |sums: &mut [f64; 3], term: f64, distance: f64| {
            *sums = [
                sums[0] + term,
                sums[1] + term * distance,
                sums[2] + term * distance * distance,
            ];
        };
        let mut keep = |k: f64, term: f64| {
            if self.probabilities.len() <= k as usize {
                self.probabilities.resize(k as usize + 1, 0.0);
            }
            self.probabilities[k as usize] += weight * term;
            tally(&mut inside, term, max_count - k);
        };
        let mut k = start;
        let mut term = peak;
        // The chains divide by the chance of no event, so that is kept wherever it can be.
        let lower_cut = if mean < MAX_MEAN_WITH_ZERO {
            NEGLIGIBLE
        } else {
            cut
        };
        while k >= 0.0 && term > lower_cut {
            keep(k, term);
            term *= k / (base + slope * (k - 1.0)).max(f64::MIN_POSITIVE);
            k -= 1.0;
        }
        k = start;
        term = peak;
        while term > cut
            && (k < max_count || (mean <= max_count && term > TAIL_PRECISION * outside[0]))
        {
            term *= (base + slope * k) / (k + 1.0);
            k += 1.0;
            if k <= max_count {
                keep(k, term)
            } else {
                tally(&mut outside, term, k - max_count)
            }
        }
        if mean > max_count {
            // Much of the mass lies outside, so nothing is lost by subtracting what lies inside.
            let variance = mean + stages.map_or(0.0, |n| mean * mean / n);
            outside = [
                1.0 - inside[0],
                mean - max_count + inside[1],
                variance + (mean - max_count).powi(2) - inside[2],
            ];
        }
        for (sum, part) in self.beyond.iter_mut().zip(outside) {
            *sum += weight * part;
        }
    }

    /// Beyond this logarithm of a Poisson mean, the count is surely above `max_count`.
    fn horizon(&self) -> f64 {
        (self.max_count as f64 + 12.0 * (self.max_count as f64).sqrt() + 60.0).ln()
    }

    /// Integrates Poisson counts over `u`, the logarithm of their mean. `scale` is the width of the
    /// density's features.
    fn integrate(
        &mut self,
        from: f64,
        to: f64,
        density: impl Fn(f64) -> f64,
        scale: impl Fn(f64) -> f64,
    ) {
        let mut left = from;
        while left < to {
            let right = (left + scale(left).min(2.0 * (-left / 2.0).exp()).min(1.0)).min(to);
            let middle = (left + right) / 2.0;
            let half = (right - left) / 2.0;
            for (node, weight) in GAUSS {
                for u in [middle - half * node, middle + half * node] {
                    self.add(half * weight * density(u), u.exp(), None, QUADRATURE_CUT);
                }
            }
            left = right;
        }
    }

    /// Adds the part of a mixture past the horizon, from the partial moments of its Poisson mean.
    fn add_far(&mut self, [mass, first, second]: [f64; 3]) {
        let max_count = self.max_count as f64;
        self.beyond[0] += mass;
        self.beyond[1] += first - max_count * mass;
        self.beyond[2] += second + first - 2.0 * max_count * first + max_count * max_count * mass;
    }

    fn add_lognormal(&mut self, mean: f64, scv: f64) {
        let sigma = scv.ln_1p().sqrt();
        let centre = mean.ln() - sigma * sigma / 2.0;
        let z = |u: f64| (u - centre) / sigma;
        let end = self.horizon().min(centre + 25.0 * sigma);
        let density = |u| (-z(u).powi(2) / 2.0).exp() / (sigma * std::f64::consts::TAU.sqrt());
        self.integrate(centre - 12.0 * sigma, end, density, |u| {
            sigma * 6.0 / z(u).abs().max(3.0)
        });
        if end == self.horizon() {
            let moment = |n: f64| {
                (n * centre + (n * sigma).powi(2) / 2.0).exp() * normal_tail(z(end) - n * sigma)
            };
            self.add_far([0.0, 1.0, 2.0].map(moment));
        }
    }

    fn add_pareto(&mut self, mean: f64, shape: f64) {
        let least = (mean * (shape - 1.0) / shape).ln();
        let end = self.horizon().max(least).min(least + 320.0 / shape);
        self.integrate(
            least,
            end,
            |u| shape * (-shape * (u - least)).exp(),
            |_| 2.0 / shape,
        );
        if end >= self.horizon() {
            let mass = (-shape * (end - least)).exp();
            let moment = |n: f64| {
                if n < shape {
                    mass * shape / (shape - n) * (n * end).exp()
                } else {
                    f64::INFINITY
                }
            };
            self.add_far([0.0, 1.0, 2.0].map(moment));
        }
    }

    fn finish(mut self) -> Counts {
        if self.beyond[0] > NEGLIGIBLE {
            self.probabilities.resize(self.max_count + 1, 0.0);
        } else {
            let last = self
                .probabilities
                .iter()
                .rposition(|&probability| probability > NEGLIGIBLE);
            self.probabilities.truncate(last.map_or(1, |last| last + 1));
        }
        let mut overshoots = vec![self.beyond; self.probabilities.len()];
        for k in (1..overshoots.len()).rev() {
            let [above, excess, squared] = overshoots[k];
            let reaching = above + self.probabilities[k];
            overshoots[k - 1] = [
                reaching,
                excess + reaching,
                squared + 2.0 * excess + reaching,
            ];
        }
        Counts {
            probabilities: self.probabilities,
            overshoots,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_keep_the_moments_of_every_shape() {
        let samples = Shape::from_samples(vec![(0.0, 1.0), (1.0, 5.0), (9.0, 1.0)]);
        let shapes = [
            Shape::Deterministic,
            Shape::Erlang(3),
            Shape::Hyperexponential(4.0),
            Shape::Lognormal(1e-4),
            Shape::Lognormal(2.0),
            Shape::Lognormal(900.0),
            Shape::Pareto(2.5),
            Shape::Pareto(40.0),
            samples.unwrap().0,
        ];
        for shape in shapes {
            for (mean, most) in [(0.01, 5), (1.8, 100), (1.8, 3000), (40.0, 10)] {
                let counts = Counts::new(&shape, mean, most);
                let [above, excess, squared] = counts.overshoot(0);
                let second_moment = mean + mean * mean * (1.0 + shape.scv());
                for (found, expected, relative) in [
                    (counts.exactly(0) + above, 1.0, 1e-10),
                    (excess, mean, 1e-9),
                    (squared, second_moment, 1e-9),
                ] {
                    assert!(
                        (found - expected).abs() <= relative * expected,
                        "{found} is not {expected}"
                    );
                }
            }
        }
    }
}
