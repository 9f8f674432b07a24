//! The limit before the service has answered enough to be measured.
//!
//! Silence may mean that the service is large and slow, so the limit keeps doubling while requests
//! wait. The slower they arrive, the smaller a service they could need, and the slower it doubles.

use crate::gate::{Nanos, SECOND};

/// Small enough for nearly any service to bear.
pub const FIRST_LIMIT: f64 = 4.0;
/// Each doubling takes this many times as long as the first slots took to fill, within the two
/// bounds.
const FILLINGS: f64 = 2.0;
const MIN_DOUBLING_TIME: Nanos = SECOND / 20;
const MAX_DOUBLING_TIME: Nanos = 4 * SECOND;
/// The doubling stops once this share of the requests in flight has ended.
const ENDED_SHARE: f64 = 0.02;
/// Enough to pass any real limit, and few enough not to overflow.
const MAX_DOUBLINGS: u64 = 20;

/// It stops too when this many more clients have given up than requests have ended.
const GIVEN_UP: u32 = 3;

#[derive(Default)]
pub struct ColdStart {
    first_start: Option<Nanos>,
    first_full: Option<Nanos>,
    ended: u32,
    given_up: u32,
}

impl ColdStart {
    pub fn started(&mut self, now: Nanos) {
        self.first_start.get_or_insert(now);
    }

    /// The service has answered a request, or failed it.
    pub fn ended(&mut self) {
        self.ended = self.ended.saturating_add(1);
    }

    /// A client has given up on a request that is in flight or waiting.
    pub fn client_left(&mut self) {
        self.given_up = self.given_up.saturating_add(1);
    }

    /// Whether clients give up sooner than the service answers, so that more requests cannot help.
    pub fn is_hopeless(&self) -> bool {
        self.given_up >= GIVEN_UP + self.ended
    }

    /// The limit to have now that every slot is taken, or `None` if answers have begun to come.
    pub fn limit(&mut self, now: Nanos, in_flight: u32) -> Option<f64> {
        let first_full = *self.first_full.get_or_insert(now);
        let filling = first_full.saturating_sub(self.first_start.unwrap_or(now));
        let doubling =
            ((FILLINGS * filling as f64) as Nanos).clamp(MIN_DOUBLING_TIME, MAX_DOUBLING_TIME);
        let doublings = ((now - first_full) / doubling).min(MAX_DOUBLINGS);
        (f64::from(self.ended) <= ENDED_SHARE * f64::from(in_flight))
            .then(|| FIRST_LIMIT * f64::from(1 << doublings))
    }
}
