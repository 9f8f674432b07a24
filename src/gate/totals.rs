//! Running sums, kept under the same state as the decisions. A window is the difference of two
//! copies.

use super::{Nanos, float};

/// Counts leave out streaming requests. Sums of time are in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// The time up to which the sums run.
    pub at: Nanos,
    pub offered: u64,
    pub refused: u64,
    pub admitted: u64,
    /// Waiters whose client left.
    pub left: u64,
    /// Answered soundly before the deadline.
    pub good: u64,
    /// Failed or refused by the upstream.
    pub faulty: u64,
    /// The sum of admitted requests' waits.
    pub waited: f64,
    /// How many times congestion has begun.
    pub onsets: u64,
    pub last_onset: Nanos,
    pub congested_time: f64,
    /// The integral of requests in flight over time.
    pub busy_time: f64,
    /// The integral of the concurrency limit over time.
    pub slot_time: f64,
}

impl Totals {
    pub(super) fn pass_time(&mut self, now: Nanos, in_flight: u32, limit: u32, congested: bool) {
        let span = float(now - self.at);
        self.at = now;
        // A lowered limit does not recall the requests already in flight.
        self.busy_time += span * f64::from(in_flight.min(limit));
        self.slot_time += span * f64::from(limit);
        if congested {
            self.congested_time += span;
        }
    }
}
