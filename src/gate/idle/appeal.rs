//! Checks the finding that an endpoint's idle requests burden the others.
//!
//! A burst of the others, just as more polls are opened, looks the same. But then the others soon have their
//! speed back, with most of the polls still open.

use crate::gate::ewma::Ewma;
use crate::gate::{Nanos, float};

/// The finding stands once fewer than this share of the requests are open, since the others then quicken either way.
const STILL_OPEN: f64 = 0.7;
/// It falls if their mean latency, over this many answers at the least and at the most, is this many times lower.
const MIN_ANSWERS: u32 = 8;
const MEMORY: u32 = 16;
const QUICKER: f64 = 2.5;
/// An endpoint that takes under this share of the burdened latency never felt the burden, as static files do not.
const UNTOUCHED: f64 = 0.1;

pub struct Appeal {
    /// The index of the endpoint that was found heavy.
    pub endpoint: u8,
    /// When that was, how many of its requests were idle, and the others' latency then.
    since: Nanos,
    idle: u32,
    burdened_latency: f64,
    /// Of the others' requests that have begun since.
    latency: Ewma,
}

impl Appeal {
    /// `latency` is in nanoseconds.
    pub fn new(now: Nanos, endpoint: u8, idle: u32, latency: f64) -> Self {
        Self {
            endpoint,
            since: now,
            idle,
            burdened_latency: latency,
            latency: Ewma::default(),
        }
    }

    /// Whether too few of the endpoint's requests are still `open` to tell.
    pub fn has_lapsed(&self, open: u32) -> bool {
        f64::from(open) < STILL_OPEN * f64::from(self.idle)
    }

    /// Counts an answer from another endpoint, whose `mean` length may be known. Returns whether the finding was wrong.
    pub fn succeeds_with(&mut self, started: Nanos, duration: Nanos, mean: Option<f64>) -> bool {
        if started < self.since || mean.is_some_and(|it| it < UNTOUCHED * self.burdened_latency) {
            return false;
        }
        self.latency.add(float(duration), MEMORY);
        self.latency.samples >= MIN_ANSWERS && QUICKER * self.latency.mean < self.burdened_latency
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_later_requests_that_are_far_quicker_overturn_the_finding() {
        let succeeds = |started, duration| {
            let mut appeal = Appeal::new(100, 0, 20, 900.0);
            (0..30).any(|_| appeal.succeeds_with(started, duration, Some(500.0)))
        };
        assert!(succeeds(100, 300));
        assert!(!succeeds(99, 300) && !succeeds(100, 600));
    }

    #[test]
    fn an_endpoint_that_was_quick_all_along_has_no_say() {
        let mut appeal = Appeal::new(100, 0, 20, 900.0);
        assert!(!(0..30).any(|_| appeal.succeeds_with(100, 5, Some(5.0))));
    }
}
