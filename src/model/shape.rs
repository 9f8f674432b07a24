//! Distributions of a time, scaled to a mean of 1.

use std::f64::consts::{SQRT_2, TAU};
use std::sync::Arc;

use super::{Solved, require};

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    Deterministic,
    /// This many exponential stages in a row.
    Erlang(u32),
    /// Two exponential branches with balanced means, by the squared coefficient of variation.
    Hyperexponential(f64),
    /// By the squared coefficient of variation.
    Lognormal(f64),
    /// By the tail's exponent. The variance is infinite at 2 and below.
    Pareto(f64),
    /// Values in rising order, each with its probability.
    Samples(Arc<[(f64, f64)]>),
}

impl Shape {
    pub const EXPONENTIAL: Shape = Shape::Erlang(1);
    /// A longer list of samples is merged into groups, each at most `GROUP_WIDTH` times its least
    /// value.
    const MAX_SAMPLES: usize = 4096;
    const GROUP_WIDTH: f64 = 1.002;
    /// More stages cost time, and are all but deterministic already.
    const MAX_FITTED_STAGES: f64 = 50.0;
    const MAX_SCV: f64 = 1e4;

    /// From values and their weights. Returns their mean as well. A long list is merged into narrow
    /// groups that keep it.
    pub fn from_samples(mut samples: Vec<(f64, f64)>) -> Solved<(Shape, f64)> {
        require!(
            samples
                .iter()
                .all(|&(value, _)| value >= 0.0 && value.is_finite()),
            "a sample is negative or infinite"
        );
        let total: f64 = samples.iter().map(|&(_, weight)| weight).sum();
        let mean = samples
            .iter()
            .map(|&(value, weight)| value * weight)
            .sum::<f64>()
            / total;
        require!(mean > 0.0 && mean.is_finite(), "there is no sample above 0");
        samples.sort_by(|a, b| a.0.total_cmp(&b.0));
        let width = if samples.len() > Self::MAX_SAMPLES {
            Self::GROUP_WIDTH
        } else {
            1.0
        };
        let mut groups: Vec<(f64, f64)> = Vec::new();
        let mut edge = -1.0;
        for (value, weight) in samples {
            let value = value / mean;
            let weight = weight / total;
            match groups.last_mut() {
                Some((sum, share)) if value <= edge => {
                    *sum += value * weight;
                    *share += weight;
                }
                _ => {
                    edge = (value * width).max(1e-9);
                    groups.push((value * weight, weight));
                }
            }
        }
        Ok((
            Shape::Samples(
                groups
                    .into_iter()
                    .map(|(sum, share)| (sum / share, share))
                    .collect(),
            ),
            mean,
        ))
    }

    /// The Erlang or hyperexponential shape whose variation is nearest to `scv`.
    pub fn phase_type(scv: f64) -> Shape {
        if scv > 1.0 {
            Shape::Hyperexponential(scv.min(Self::MAX_SCV))
        } else {
            Shape::Erlang((1.0 / scv).round().min(Self::MAX_FITTED_STAGES) as u32)
        }
    }

    /// Requires the shape's parameter to be in the range that the solvers take.
    pub fn check(&self) -> Solved<()> {
        match *self {
            Shape::Erlang(stages) => require!(
                (1..=10_000).contains(&stages),
                "erlang takes 1 to 10000 stages"
            ),
            Shape::Hyperexponential(scv) => {
                require!(
                    (1.0..=Self::MAX_SCV).contains(&scv),
                    "hyperexp takes an SCV from 1 to 10000; below 1, use erlang:K"
                );
            }
            Shape::Lognormal(scv) => {
                require!(
                    (1e-6..=Self::MAX_SCV).contains(&scv),
                    "lognormal takes an SCV from 0.000001 to 10000; for 0, use det"
                );
            }
            Shape::Pareto(shape) => {
                require!(
                    (1.001..=1e3).contains(&shape),
                    "pareto takes a shape from 1.001 to 1000; at 1 it has no mean"
                );
            }
            Shape::Deterministic | Shape::Samples(_) => {}
        }
        Ok(())
    }

    /// Variance over squared mean.
    pub fn scv(&self) -> f64 {
        match self {
            Shape::Deterministic => 0.0,
            Shape::Erlang(stages) => 1.0 / f64::from(*stages),
            Shape::Hyperexponential(scv) | Shape::Lognormal(scv) => *scv,
            Shape::Pareto(shape) if *shape > 2.0 => 1.0 / (shape * (shape - 2.0)),
            Shape::Pareto(_) => f64::INFINITY,
            Shape::Samples(samples) => samples
                .iter()
                .map(|(value, share)| share * (value - 1.0).powi(2))
                .sum(),
        }
    }

    /// The probability and the mean of each branch of the balanced hyperexponential.
    pub(super) fn branches(scv: f64) -> [(f64, f64); 2] {
        let first = 0.5 * (1.0 + ((scv - 1.0) / (scv + 1.0)).sqrt());
        [first, 1.0 - first].map(|share| (share, 0.5 / share))
    }

    /// Draws one time. The mean of many is 1.
    pub fn sample(&self, random: &mut fastrand::Rng) -> f64 {
        let mut uniform = || 1.0 - random.f64();
        match self {
            Shape::Deterministic => 1.0,
            Shape::Erlang(stages) => {
                (0..*stages).map(|_| -uniform().ln()).sum::<f64>() / f64::from(*stages)
            }
            Shape::Hyperexponential(scv) => {
                let [first, second] = Self::branches(*scv);
                -uniform().ln()
                    * if uniform() <= first.0 {
                        first.1
                    } else {
                        second.1
                    }
            }
            Shape::Lognormal(scv) => {
                let normal = (-2.0 * uniform().ln()).sqrt() * (TAU * uniform()).cos();
                (scv.ln_1p().sqrt() * normal - scv.ln_1p() / 2.0).exp()
            }
            Shape::Pareto(shape) => (shape - 1.0) / shape * uniform().powf(-1.0 / shape),
            Shape::Samples(samples) => {
                let mut left = uniform();
                let found = samples.iter().find(|(_, share)| {
                    left -= share;
                    left <= 0.0
                });
                found.or(samples.last()).map_or(1.0, |&(value, _)| value)
            }
        }
    }
}

/// The probability that a standard normal variable exceeds `z`.
pub(super) fn normal_tail(z: f64) -> f64 {
    0.5 * libm::erfc(z / SQRT_2)
}
