//! Two histograms of times: a fine one for models and quantiles, and a coarse one with round bounds
//! for Prometheus.

use crate::gate::{Nanos, seconds};
use crate::model::Shape;

/// Times are binned in units of 2^10 ns, which is about a microsecond and needs no division.
const UNIT_BITS: u32 = 10;

#[derive(Clone, Copy, Debug, Default)]
struct Bin {
    count: u64,
    /// In nanoseconds.
    sum: f64,
}

/// Splits each doubling of time into `2^BITS` bins, and keeps each bin's count and sum.
#[derive(Clone, Debug, Default)]
pub struct Histogram<const BITS: u32> {
    bins: Vec<Bin>,
}

impl<const BITS: u32> Histogram<BITS> {
    pub fn add(&mut self, time: Nanos) {
        let micros = time >> UNIT_BITS;
        let shift = (micros | 1).ilog2().saturating_sub(BITS);
        let index = (u64::from(shift << BITS) + (micros >> shift)) as usize;
        if self.bins.len() <= index {
            self.bins.resize(index + 1, Bin::default());
        }
        self.bins[index].count += 1;
        self.bins[index].sum += time as f64;
    }

    /// What was added after `earlier` was copied from this one.
    pub fn since(&self, earlier: &Self) -> Self {
        let before = earlier
            .bins
            .iter()
            .copied()
            .chain(std::iter::repeat(Bin::default()));
        Self {
            bins: self
                .bins
                .iter()
                .zip(before)
                .map(|(now, then)| Bin {
                    count: now.count - then.count,
                    sum: now.sum - then.sum,
                })
                .collect(),
        }
    }

    pub fn count(&self) -> u64 {
        self.bins.iter().map(|bin| bin.count).sum()
    }

    /// Each bin's mean in seconds, with its count.
    fn means(&self) -> impl Iterator<Item = (f64, f64)> {
        self.bins
            .iter()
            .filter(|bin| bin.count > 0)
            .map(|&Bin { count, sum }| (sum.max(0.0) / count as f64 / 1e9, count as f64))
    }

    /// The time in seconds that `share` of all are at or under, to within a bin. `None` if empty.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let mut left = share * self.count() as f64;
        for (mean, count) in self.means() {
            left -= count;
            if left <= 0.0 {
                return Some(mean);
            }
        }
        None
    }

    /// The shape, and the mean in seconds.
    pub fn shape(&self) -> Option<(Shape, f64)> {
        Shape::from_samples(self.means().collect()).ok()
    }
}

/// A Prometheus histogram of times.
#[derive(Clone, Copy, Debug, Default)]
pub struct Buckets {
    counts: [u64; Self::MICROS.len() + 1],
    sum: f64,
}

impl Buckets {
    /// The upper bounds, in microseconds. One more bucket takes whatever is above them.
    const MICROS: [u64; 18] = [
        100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
        1_000_000, 2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
    ];

    pub fn add(&mut self, time: Nanos) {
        let bucket = Self::MICROS
            .iter()
            .take_while(|&&bound| bound * 1000 < time)
            .count();
        self.counts[bucket] += 1;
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
