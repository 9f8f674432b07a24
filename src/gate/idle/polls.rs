//! Long polls that are known by their timeout alone.
//!
//! A service may have nothing quicker to compare them with, and work of uneven cost can also end at any age. If each
//! room has a path, no one endpoint has enough requests to show a timeout. But all share one, so they are judged together.

use super::endpoint::Endpoint;
use super::timeout::{SHORTEST_TIMEOUT, Timeout};
use super::usual::Usual;
use super::{FreshStart, IdleDetector};
use crate::gate::ages::SHORTEST_POLLS;
use crate::gate::limit::FIRST_LIMIT;
use crate::gate::{Nanos, SECOND, nanos};

/// A timeout of this length shows polls by itself. A shorter one may be work that always takes as long.
const LONG_TIMEOUT: Nanos = 12 * SECOND;
/// It must have stood for this long. While a queue grows inside a large service, each answer takes just as long as the last.
const STANDING: Nanos = SECOND;

#[derive(Default)]
pub struct Polls {
    /// Of the endpoints that are not known to serve ordinary requests.
    timeout: Timeout,
    /// When there was last no sign of it.
    since: Nanos,
    /// The limit has been learnt from requests that have proved to be polls.
    have_misled: bool,
}

impl Polls {
    /// Whether several endpoints' requests may be judged as one, though they are all that the service gets.
    pub fn share_a_timeout(&self, now: Nanos) -> bool {
        self.have_timeout_over(now, nanos(SHORTEST_POLLS))
    }

    fn have_timeout_over(&self, now: Nanos, length: Nanos) -> bool {
        self.timeout.is_longer_than(length) && now - self.since >= STANDING
    }

    #[inline]
    pub fn answered(
        &mut self,
        now: Nanos,
        endpoint: &mut Endpoint,
        duration: Nanos,
        usual: &Usual,
    ) {
        if duration > SHORTEST_TIMEOUT && !endpoint.stands_alone() {
            self.weigh(now, endpoint, duration, usual);
        }
    }

    #[inline(never)]
    fn weigh(&mut self, now: Nanos, endpoint: &mut Endpoint, duration: Nanos, usual: &Usual) {
        self.timeout.ended(duration);
        if !self.timeout.is_possible() {
            self.since = now;
        }
        let is_timeout =
            self.have_timeout_over(now, LONG_TIMEOUT) && self.timeout.is_met_by(duration);
        if is_timeout && !endpoint.only_waits() && !endpoint.streams.has_any_been_busy() {
            endpoint.times_out_after = Some(duration);
            endpoint.endings.timeout = self.timeout;
            self.have_misled |=
                endpoint.usual.answers > 0.0 && usual.latency > 1e9 * SHORTEST_POLLS;
        }
    }
}

impl IdleDetector {
    /// Call it every so often. The limit is learnt afresh only once the polls of every path have left their slots.
    pub(in crate::gate) fn review_polls(&mut self) {
        if self.polls.have_misled && self.holders.iter().nth(FIRST_LIMIT as usize / 2).is_none() {
            self.polls.have_misled = false;
            self.fresh_start = Some(FreshStart::Wave);
        }
    }
}
