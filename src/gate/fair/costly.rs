//! Tells which answers went to a client whose requests cost far more than the others' do.
//!
//! The capacity curve knows what each endpoint costs. When such a client surges on an endpoint that all use, the mean
//! latency rises with no queue behind it, and would pass for the service's knee. So its requests are a kind of their own.

/// Endpoints share this many means, by their hashes.
const ENDPOINTS: usize = 64;
/// Each is of about this many answers, and says nothing before the second number.
const MEMORY: f32 = 256.0;
const KNOWN: f32 = 8.0;
/// A key is costly if its requests take this many times what the others' do.
const COSTLY: f32 = 1.5;

#[derive(Clone, Copy, Default)]
struct Mean {
    seconds: f32,
    answers: f32,
}

impl Mean {
    #[inline]
    fn add(&mut self, seconds: f32) {
        if self.answers < MEMORY {
            self.answers += 1.0;
            self.seconds += (seconds - self.seconds) / self.answers;
        } else {
            self.seconds += (seconds - self.seconds) / MEMORY;
        }
    }
}

/// The mean slot times of the keys that are not costly.
pub struct OrdinaryCosts {
    overall: Mean,
    by_endpoint: [Mean; ENDPOINTS],
}

impl OrdinaryCosts {
    pub fn new() -> Self {
        Self {
            overall: Mean::default(),
            by_endpoint: [Mean::default(); ENDPOINTS],
        }
    }

    /// Counts a request that took `seconds`, of a key whose requests have taken `keys_cost`. Returns whether
    /// that key is costly. One that merely uses a costly endpoint, or a mix of endpoints, is not.
    #[inline]
    pub fn stands_out(&mut self, endpoint: u32, seconds: f32, keys_cost: f32) -> bool {
        let here = &mut self.by_endpoint[endpoint as usize % ENDPOINTS];
        let is_costly =
            keys_cost > COSTLY * here.seconds.max(self.overall.seconds) && here.answers >= KNOWN;
        if !is_costly {
            here.add(seconds);
            self.overall.add(seconds);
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
