//! Two histograms of times: a fine one for models and quantiles, and a coarse one with round bounds for Prometheus.

use crate::gate::{Nanos, seconds};
use crate::model::Shape;

/// Splits each doubling of time into `2^BITS` bins, and keeps each bin's count and sum.
#[derive(Clone, Debug, Default)]
pub struct Histogram<const BITS: u32> {
    bins: Vec<(u64, f64)>,
}

impl<const BITS: u32> Histogram<BITS> {
    pub fn add(&mut self, time: Nanos) {
        let micros = time >> 10;
        let shift = (micros | 1).ilog2().saturating_sub(BITS);
        let index = (u64::from(shift << BITS) + (micros >> shift)) as usize;
        if self.bins.len() <= index {
            self.bins.resize(index + 1, (0, 0.0));
        }
        self.bins[index].0 += 1;
        self.bins[index].1 += time as f64;
    }

    /// What was added after `earlier` was copied from this one.
    pub fn since(&self, earlier: &Self) -> Self {
        let before = earlier.bins.iter().chain(std::iter::repeat(&(0, 0.0)));
        Self {
            bins: self
                .bins
                .iter()
                .zip(before)
                .map(|(now, then)| (now.0 - then.0, now.1 - then.1))
                .collect(),
        }
    }

    pub fn count(&self) -> u64 {
        self.bins.iter().map(|bin| bin.0).sum()
    }

    /// Each bin's mean in seconds, with its count.
    fn means(&self) -> impl Iterator<Item = (f64, f64)> {
        self.bins
            .iter()
            .filter(|bin| bin.0 > 0)
            .map(|&(count, sum)| (sum.max(0.0) / count as f64 / 1e9, count as f64))
    }

    pub fn quantile(&self, share: f64) -> Option<f64> {
        let mut left = share * self.count() as f64;
        let found = self.means().find(|&(_, count)| {
            left -= count;
            left <= 0.0
        });
        found.map(|(mean, _)| mean)
    }

    /// The shape, and the mean in seconds.
    pub fn shape(&self) -> Option<(Shape, f64)> {
        Shape::from_samples(self.means().collect()).ok()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Buckets {
    counts: [u64; Self::MICROS.len() + 1],
    sum: f64,
}

impl Buckets {
    const MICROS: [u64; 18] = [
        100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
        1_000_000, 2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
    ];

    pub fn add(&mut self, time: Nanos) {
        self.counts[Self::MICROS
            .iter()
            .take_while(|&&bound| bound * 1000 < time)
            .count()] += 1;
        self.sum += time as f64;
    }

    /// Each upper bound in seconds, with how many times were at or below it.
    pub fn cumulative(&self) -> impl Iterator<Item = (f64, u64)> {
        Self::MICROS
            .iter()
            .zip(self.counts)
            .scan(0, |below, (bound, count)| {
                *below += count;
                Some((seconds(bound * 1000), *below))
            })
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn sum_seconds(&self) -> f64 {
        self.sum / 1e9
    }
}
