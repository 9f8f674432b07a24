//! How far arrivals are from Poisson, and a two-state Markov-modulated process that is as bursty as they are.
//!
//! The index of dispersion, the variance of the count in a bin over its mean, is 1 at every bin width for Poisson
//! arrivals. For a rate that switches between two values, with variance σ² and correlation time τ, it is
//! 1 + (σ² t / λ) g(t/τ) at width t. That curve is fitted to the measured one, and the counts' third cumulant then says
//! how the variance splits into a high and a low rate (Heffes and Lucantoni's method, in outline).

use super::Stretch;
use crate::gate::seconds;
use crate::model::token_bank::Arrivals;

const FEWEST_BINS: usize = 30;

#[derive(Clone, Debug)]
pub enum Burstiness {
    /// Or too few to tell.
    Poisson,
    /// More even than chance, as from a paced or closed-loop client.
    Regular,
    /// `close` if the process follows the measured dispersion at every width.
    Bursty { process: Arrivals, close: bool },
}

/// The counts in bins of one width.
struct Scale {
    width: f64,
    bins: f64,
    dispersion: f64,
    /// The third factorial cumulant, which is 0 for Poisson counts.
    skew: f64,
}

impl Scale {
    fn new(width: f64, counts: &[f64]) -> Self {
        let bins = counts.len() as f64;
        let mean = counts.iter().sum::<f64>() / bins;
        let [second, third] = [2, 3].map(|n| {
            counts
                .iter()
                .map(|count| (count - mean).powi(n))
                .sum::<f64>()
                / bins
        });
        Self {
            width,
            bins,
            dispersion: (second / mean).max(1e-3),
            skew: third - 3.0 * second + 2.0 * mean,
        }
    }

    /// The standard error of the dispersion's logarithm.
    fn noise(&self) -> f64 {
        (2.0 / self.bins).sqrt()
    }
}

fn second_order(x: f64) -> f64 {
    if x < 1e-3 {
        1.0
    } else {
        2.0 * (x + (-x).exp_m1()) / (x * x)
    }
}

fn third_order(x: f64) -> f64 {
    if x < 1e-2 {
        1.0
    } else {
        6.0 * (x - 2.0 + (x + 2.0) * (-x).exp()) / x.powi(3)
    }
}

impl Burstiness {
    pub fn of(stretch: &Stretch) -> Self {
        let scales = scales(stretch);
        let plainly = |sign: f64| {
            scales
                .iter()
                .any(|scale| sign * scale.dispersion.ln() > 0.3 + 4.0 * scale.noise())
        };
        if plainly(1.0) {
            let rate = stretch.arrivals.len() as f64 / seconds(stretch.taped);
            fit(&scales, rate).unwrap_or(Burstiness::Regular)
        } else if plainly(-1.0) {
            Burstiness::Regular
        } else {
            Burstiness::Poisson
        }
    }
}

/// From about one arrival in a bin, doubling while there are enough bins.
fn scales(stretch: &Stretch) -> Vec<Scale> {
    let mut counts = vec![0.0; stretch.arrivals.len()];
    let mut width = seconds(stretch.taped) / counts.len() as f64;
    for arrival in &stretch.arrivals {
        counts[((seconds(arrival.at) / width) as usize).min(stretch.arrivals.len() - 1)] += 1.0;
    }
    let mut scales = Vec::new();
    while counts.len() >= FEWEST_BINS && width > 0.0 {
        scales.push(Scale::new(width, &counts));
        counts = counts
            .chunks_exact(2)
            .map(|pair| pair[0] + pair[1])
            .collect();
        width *= 2.0;
    }
    scales
}

fn fit(scales: &[Scale], rate: f64) -> Option<Burstiness> {
    let curve = |scale: &Scale, time: f64| scale.width / rate * second_order(scale.width / time);
    let miss = |scale: &Scale, time: f64, variance: f64| {
        ((1.0 + variance * curve(scale, time)) / scale.dispersion).ln()
    };
    let weight = |scale: &Scale| 1.0 / (scale.noise() + 0.05).powi(2);
    let candidates = (-12..4 * scales.len() as i32 + 4).map(|step| {
        let time = scales[0].width * (f64::from(step) / 4.0).exp2();
        // Least squares on the relative error, which is linear in the variance.
        let term = |scale: &Scale, other: f64| {
            weight(scale) * curve(scale, time) * other / scale.dispersion.powi(2)
        };
        let variance = scales
            .iter()
            .map(|scale| term(scale, scale.dispersion - 1.0))
            .sum::<f64>()
            / scales
                .iter()
                .map(|scale| term(scale, curve(scale, time)))
                .sum::<f64>();
        (
            scales
                .iter()
                .map(|scale| weight(scale) * miss(scale, time, variance).powi(2))
                .sum::<f64>(),
            time,
            variance,
        )
    });
    let (_, time, variance) = candidates
        .filter(|fit| fit.2 > 0.0)
        .min_by(|a, b| a.0.total_cmp(&b.0))?;

    let near = scales
        .iter()
        .rfind(|scale| scale.width <= time)
        .unwrap_or(&scales[0]);
    let skewness =
        near.skew / (near.width.powi(3) * third_order(near.width / time)) / variance.powf(1.5);
    // The low rate cannot be negative, which bounds the share of time at the high one.
    let most = 0.999 * rate * rate / (rate * rate + variance);
    let high_share = ((1.0 - skewness / (skewness * skewness + 4.0).sqrt()) / 2.0)
        .max(1e-4)
        .min(most);
    let spread = (variance * high_share / (1.0 - high_share)).sqrt();
    let (low, high) = (rate - spread, rate + variance / spread);
    let process = Arrivals::modulated(
        rate,
        high / low,
        time / (1.0 - high_share),
        time / high_share,
    )
    .ok()?;
    let close = scales
        .iter()
        .all(|scale| miss(scale, time, variance).abs() < 0.25 + 3.0 * scale.noise());
    Some(Burstiness::Bursty { process, close })
}
