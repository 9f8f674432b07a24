//! How long a client may keep a body waiting, in either direction.

use crate::config::{Server, Span};
use crate::gate::{Nanos, SECOND};

/// It may wait for `timeout` at a time, and in all for `timeout` more than its bytes would take at
/// `min_body_rate`.
pub struct BodyRate {
    timeout: Nanos,
    min_rate: u64,
    pub bytes: u64,
    pub waited: Nanos,
}

impl BodyRate {
    pub fn new(timeout: Span, server: &Server) -> Self {
        Self {
            timeout: timeout.0,
            min_rate: server.min_body_rate.0,
            bytes: 0,
            waited: 0,
        }
    }

    pub fn unlimited() -> Self {
        Self {
            timeout: Nanos::MAX,
            min_rate: 0,
            bytes: 0,
            waited: 0,
        }
    }

    /// For a wait that begins at `now`.
    pub fn deadline(&self, now: Nanos) -> Nanos {
        let earned = self
            .bytes
            .saturating_mul(SECOND)
            .checked_div(self.min_rate)
            .unwrap_or(Nanos::MAX);
        now.saturating_add(
            self.timeout
                .saturating_sub(self.waited.saturating_sub(earned)),
        )
    }
}
