//! An exponentially weighted moving average.

use super::lesser;

/// With fewer samples than this, the mean is too unsure to call any sample an outlier.
const MIN_SAMPLES_TO_CLIP: u32 = 8;

/// Of the last `memory` samples or so, and exact until there are that many.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ewma {
    pub mean: f64,
    pub samples: u32,
}

impl Ewma {
    /// Lets the past count for no more than this many samples.
    pub fn shorten(&mut self, samples: u32) {
        self.samples = self.samples.min(samples);
    }

    /// Cuts an outlier down to `means` times the mean, plus `slack`.
    pub fn clip(&self, sample: f64, means: f64, slack: f64) -> f64 {
        if self.samples < MIN_SAMPLES_TO_CLIP {
            sample
        } else {
            lesser(sample, means * self.mean + slack)
        }
    }

    #[inline]
    pub fn add(&mut self, sample: f64, memory: u32) {
        if self.samples < memory {
            self.samples += 1;
            self.mean += (sample - self.mean) / f64::from(self.samples);
        } else {
            self.mean += (sample - self.mean) * (1.0 / f64::from(memory));
        }
    }
}
