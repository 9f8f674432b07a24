//! How many requests may go without slots in a surge, for being thought quick.
//!
//! Each endpoint has a little room on that presumption, and a site has hundreds. On a few cores that thrash they make a
//! crowd, in which no answer comes to disprove them. So they share one allowance, which only prompt answers raise.

use super::IdleDetector;
use super::endpoint::Endpoint;
use crate::gate::{Nanos, float};

/// One may pass for this many slots that are held, with no credit at all.
const SLOTS_FOR_ONE: u32 = 2;
/// An answer is prompt within this many times its endpoint's usual length.
const PROMPT: f64 = 2.5;
const MAX_CREDIT: u32 = 4096;

#[derive(Default)]
pub struct Trust {
    /// The prompt answers to requests that passed, less the others.
    credit: u32,
}

impl Trust {
    /// For a request that passed. `best_latency` stands in for the length of an endpoint that has shown none.
    pub fn answered(&mut self, endpoint: &Endpoint, duration: Nanos, best_latency: f64) {
        let usual = endpoint.usual_length().unwrap_or(best_latency);
        self.credit = if float(duration) < PROMPT * usual {
            MAX_CREDIT.min(self.credit + 1)
        } else {
            self.credit.saturating_sub(1)
        };
    }
}

impl IdleDetector {
    /// Whether one more may pass to this `endpoint` while `in_flight` hold slots. Its own room bounds those that it has open.
    #[inline]
    pub(super) fn trusts_another(&self, endpoint: Option<&Endpoint>, in_flight: u32) -> bool {
        let of_others = (self.passing()).saturating_sub(endpoint.map_or(0, Endpoint::open));
        of_others <= in_flight / SLOTS_FOR_ONE + self.trust.credit || self.inflow.is_usual()
    }

    /// Call it every so often. What one overload has earned says nothing of the next.
    pub(in crate::gate) fn review_trust(&mut self, waiting: u32) {
        if waiting == 0 && self.passing() == 0 && !self.may_any_pass() {
            self.trust = Trust::default();
        }
    }
}
