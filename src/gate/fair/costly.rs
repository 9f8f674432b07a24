//! Tells which answers went to a client whose requests cost far more than the others' do.
//!
//! The capacity curve knows what each endpoint costs. When such a client surges on an endpoint that all use, the mean
//! latency rises with no queue behind it, and would pass for the service's knee. So its requests are a kind of their own.

use crate::gate::ewma::Ewma;

/// Endpoints share this many means, by their hashes.
const ENDPOINTS: usize = 64;
/// Each is of about this many answers, and says nothing before the second number.
const MEMORY: u32 = 256;
const KNOWN: u32 = 8;
/// A key is costly if its requests take this many times what the others' do.
const COSTLY: f64 = 1.5;

/// The mean slot times of the keys that are not costly.
pub struct OrdinaryCosts {
    overall: Ewma,
    by_endpoint: [Ewma; ENDPOINTS],
}

impl OrdinaryCosts {
    pub fn new() -> Self {
        Self {
            overall: Ewma::default(),
            by_endpoint: [Ewma::default(); ENDPOINTS],
        }
    }

    /// Counts a request that took `seconds`, of a key whose requests have taken `keys_cost`. Returns whether
    /// that key is costly. One that merely uses a costly endpoint, or a mix of endpoints, is not.
    #[inline]
    pub fn stands_out(&mut self, endpoint: u32, seconds: f64, keys_cost: f64) -> bool {
        let here = &mut self.by_endpoint[endpoint as usize % ENDPOINTS];
        let is_costly =
            keys_cost > COSTLY * here.mean.max(self.overall.mean) && here.samples >= KNOWN;
        if !is_costly {
            here.add(seconds, MEMORY);
            self.overall.add(seconds, MEMORY);
        }
        is_costly
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_costly_only_beyond_what_its_endpoint_explains() {
        let mut costs = OrdinaryCosts::new();
        for _ in 0..100 {
            costs.stands_out(1, 0.01, 0.0);
            costs.stands_out(2, 0.2, 0.0);
        }
        assert!(!costs.stands_out(2, 0.2, 0.2), "it uses the costly one");
        assert!(!costs.stands_out(1, 0.01, 0.1), "it uses both");
        assert!((0..1000).all(|_| costs.stands_out(1, 0.2, 0.2)));
    }
}
