//! How long a round's quick answers took.
//!
//! The mean latency rises when a service slows, and also when its costly requests at last begin to
//! end. The quick answers tell the two apart, since they slow only in the first case. Each counts by its
//! cost, or static files would be the quick answers, and never slow.

/// The quick answers are this share of the requests that began.
const SHARE: f64 = 0.3;
/// With fewer requests than this, chance decides which are quick.
const MIN_REQUESTS: f64 = 7.5;
/// Two bins in each doubling, from a microsecond to over an hour.
const BINS: usize = 64;
/// The bits of an `f32` rise with its logarithm, and those above this many give its bin.
const BITS_IN_A_BIN: u32 = 22;
const FIRST_BIN: u32 = 1024f32.to_bits() >> BITS_IN_A_BIN;

#[derive(Clone)]
pub struct Quickest([f64; BINS]);

impl Default for Quickest {
    fn default() -> Self {
        Self([0.0; BINS])
    }
}

/// The latency that the quick answers stayed under, in seconds, and the standard error of its logarithm.
#[derive(Clone, Copy, Debug)]
pub struct Quick {
    pub latency: f64,
    pub error: f64,
}

impl Quickest {
    #[inline]
    pub fn add(&mut self, nanos: f32, cost: f64) {
        let bin = (nanos.to_bits() >> BITS_IN_A_BIN).saturating_sub(FIRST_BIN);
        self.0[(bin as usize).min(BINS - 1)] += cost;
    }

    /// The round's answers tell as much as this many `answers` of equal cost would. `None` if they are too few, or
    /// too many more requests began and are `unanswered`.
    pub fn among(&self, answers: f64, unanswered: f64) -> Option<Quick> {
        let requests = answers + unanswered;
        let each = self.0.iter().sum::<f64>() / answers;
        let latency = self.under(each * SHARE * requests)?;
        let deviation = (SHARE * (1.0 - SHARE) * requests).sqrt();
        let lower = self.under(each * (SHARE * requests - deviation))?;
        (requests >= MIN_REQUESTS).then(|| Quick {
            latency,
            error: (latency / lower).ln().max(1.0 / requests.sqrt()),
        })
    }

    /// The latency that answers with this total `cost` stayed under.
    fn under(&self, mut cost: f64) -> Option<f64> {
        for (bin, in_bin) in (FIRST_BIN..).zip(self.0) {
            if in_bin > 0.0 && in_bin >= cost {
                let bits = (f64::from(bin) + cost / in_bin) * f64::from(1 << BITS_IN_A_BIN);
                return Some(f64::from(f32::from_bits(bits as u32)) / 1e9);
            }
            cost -= in_bin;
        }
        None
    }
}
