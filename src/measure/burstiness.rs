//! How far arrivals are from Poisson, and a two-state Markov-modulated process that is as bursty as
//! they are.
//!
//! The index of dispersion, the variance of the count in a bin over its mean, is 1 at every bin
//! width for Poisson arrivals. For a rate that switches between two values, with variance σ² and
//! correlation time τ, it is 1 + (σ² t / λ) g(t/τ) at width t. That curve is fitted to the measured
//! one, and the counts' third cumulant then says how the variance splits into a high and a low rate
//! (Heffes and Lucantoni's method, in outline).

use super::Stretch;
use crate::gate::seconds;
use crate::model::token_bank::Arrivals;

/// Fewer counts than this give no usable variance.
const MIN_BINS: usize = 30;
/// Keeps the logarithm of the dispersion finite for perfectly paced arrivals.
const MIN_DISPERSION: f64 = 1e-3;
/// Arrivals are not Poisson if the dispersion's logarithm is off by this much plus this many
/// standard errors. The first is what matters; the second rules out chance.
const POISSON_TOLERANCE: f64 = 0.3;
const POISSON_ERRORS: f64 = 4.0;
/// The same, for arrivals that are surely Poisson, of which there must be this many.
const SURE_TOLERANCE: f64 = 0.1;
const SURE_ERRORS: f64 = 2.5;
const SURE_ARRIVALS: usize = 1000;
/// The same, for whether the fitted process is close to the measurements.
const FIT_TOLERANCE: f64 = 0.25;
const FIT_ERRORS: f64 = 3.0;
/// Added to each scale's standard error, so that the narrow bins, being many, do not decide the fit
/// alone.
const MODEL_ERROR: f64 = 0.05;
/// Correlation times are tried at this many to a doubling, from `DOUBLINGS_BELOW` under the
/// narrowest bin to beyond the widest.
const STEPS_PER_DOUBLING: i32 = 4;
const DOUBLINGS_BELOW: i32 = 3;
/// Keep the share of time at the high rate off the ends of its range, where a rate would be
/// infinite or 0.
const MIN_HIGH_SHARE: f64 = 1e-4;
const HIGH_SHARE_MARGIN: f64 = 0.999;

/// The pattern of one stretch's arrivals.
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
        let moment = |order| {
            counts
                .iter()
                .map(|count| (count - mean).powi(order))
                .sum::<f64>()
                / bins
        };
        let second = moment(2);
        let third = moment(3);
        Self {
            width,
            bins,
            dispersion: (second / mean).max(MIN_DISPERSION),
            skew: third - 3.0 * second + 2.0 * mean,
        }
    }

    /// The standard error of the dispersion's logarithm.
    fn noise(&self) -> f64 {
        (2.0 / self.bins).sqrt()
    }

    /// Its weight in the fit.
    fn weight(&self) -> f64 {
        1.0 / (self.noise() + MODEL_ERROR).powi(2)
    }

    /// The dispersion that each unit of the rate's variance adds here, with correlation time
    /// `time`.
    fn sensitivity(&self, rate: f64, time: f64) -> f64 {
        self.width / rate * second_order(self.width / time)
    }
}

/// The g of the module's formula. Near 0 it is given as its limit, since the terms cancel.
fn second_order(x: f64) -> f64 {
    if x < 1e-3 {
        1.0
    } else {
        2.0 * (x + (-x).exp_m1()) / (x * x)
    }
}

/// What `second_order` is to the counts' variance, for their third cumulant.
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
            scales.iter().any(|scale| {
                sign * scale.dispersion.ln() > POISSON_TOLERANCE + POISSON_ERRORS * scale.noise()
            })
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

    /// Whether the arrivals show no pattern at all, and are enough to have shown one.
    pub fn is_absent(stretch: &Stretch) -> bool {
        let is_plain = |scale: &Scale| {
            scale.dispersion.ln().abs() < SURE_TOLERANCE + SURE_ERRORS * scale.noise()
        };
        stretch.arrivals.len() >= SURE_ARRIVALS
            && stretch.taped > 0
            && scales(stretch).iter().all(is_plain)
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
    while counts.len() >= MIN_BINS && width > 0.0 {
        scales.push(Scale::new(width, &counts));
        counts = counts
            .chunks_exact(2)
            .map(|pair| pair[0] + pair[1])
            .collect();
        width *= 2.0;
    }
    scales
}

/// A rate that varies about its mean, in arrivals a second.
struct VaryingRate {
    mean: f64,
    variance: f64,
    /// The correlation time, in seconds.
    time: f64,
}

impl VaryingRate {
    /// Finds the variance by least squares on the relative error, which is linear in it.
    fn fitted(scales: &[Scale], mean: f64, time: f64) -> Self {
        let mut measured = 0.0;
        let mut modelled = 0.0;
        for scale in scales {
            let sensitivity = scale.sensitivity(mean, time);
            let weight = scale.weight() * sensitivity;
            measured += weight * (scale.dispersion - 1.0) / scale.dispersion.powi(2);
            modelled += weight * sensitivity / scale.dispersion.powi(2);
        }
        Self {
            mean,
            variance: measured / modelled,
            time,
        }
    }

    /// The logarithm of its dispersion over the measured one.
    fn miss(&self, scale: &Scale) -> f64 {
        let dispersion = 1.0 + self.variance * scale.sensitivity(self.mean, self.time);
        (dispersion / scale.dispersion).ln()
    }

    fn squared_error(&self, scales: &[Scale]) -> f64 {
        scales
            .iter()
            .map(|scale| scale.weight() * self.miss(scale).powi(2))
            .sum()
    }

    /// Splits the variance into a high and a low rate, by the skew of the counts at `scale`.
    fn two_states(&self, scale: &Scale) -> Option<Arrivals> {
        let Self {
            mean,
            variance,
            time,
        } = *self;
        let third_cumulant = scale.skew / (scale.width.powi(3) * third_order(scale.width / time));
        let skewness = third_cumulant / variance.powf(1.5);
        // The low rate cannot be negative, which bounds the share of time at the high one.
        let max_share = HIGH_SHARE_MARGIN * mean * mean / (mean * mean + variance);
        let high_share = (1.0 - skewness / (skewness * skewness + 4.0).sqrt()) / 2.0;
        let high_share = high_share.max(MIN_HIGH_SHARE).min(max_share);
        let spread = (variance * high_share / (1.0 - high_share)).sqrt();
        let low = mean - spread;
        let high = mean + variance / spread;
        Arrivals::modulated(
            mean,
            high / low,
            time / (1.0 - high_share),
            time / high_share,
        )
        .ok()
    }
}

/// The two-state process that best follows the measured dispersions.
fn fit(scales: &[Scale], rate: f64) -> Option<Burstiness> {
    let first_step = -DOUBLINGS_BELOW * STEPS_PER_DOUBLING;
    let end_step = (scales.len() as i32 + 1) * STEPS_PER_DOUBLING;
    let best = (first_step..end_step)
        .map(|step| scales[0].width * (f64::from(step) / f64::from(STEPS_PER_DOUBLING)).exp2())
        .map(|time| VaryingRate::fitted(scales, rate, time))
        .filter(|fit| fit.variance > 0.0)
        .min_by(|a, b| a.squared_error(scales).total_cmp(&b.squared_error(scales)))?;
    let nearest = scales
        .iter()
        .rfind(|scale| scale.width <= best.time)
        .unwrap_or(&scales[0]);
    let process = best.two_states(nearest)?;
    let close = scales
        .iter()
        .all(|scale| best.miss(scale).abs() < FIT_TOLERANCE + FIT_ERRORS * scale.noise());
    Some(Burstiness::Bursty { process, close })
}
