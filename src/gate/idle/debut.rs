//! The moment at which a new instance's real traffic begins.
//!
//! It may have had health checks for minutes by then, under any name. They come one at a time and are answered at once.
//! When slower requests then fill the slots, the service seems to do no more with four in flight than with one, and the
//! limit would stay at one or two. So what the checks have taught is dropped, and the limit makes a cold start.

use super::IdleDetector;
use super::endpoint::ESTABLISHED_AFTER;
use super::holders::Holder;
use super::usual::is_next_to_nothing;
use crate::gate::Nanos;

impl IdleDetector {
    /// Call it when a request finds every slot taken. Returns whether that is for the first time, after next to no
    /// traffic, and most slots are held by endpoints that have hardly been answered.
    #[inline]
    pub(in crate::gate) fn is_debut(&mut self, now: Nanos) -> bool {
        if std::mem::replace(&mut self.have_slots_filled, true) {
            return false;
        }
        let (so_far, few) = (self.usual.sums, f64::from(ESTABLISHED_AFTER));
        let is_new = |it: &&Holder| self.endpoint_of(it).is_none_or(|it| it.usual.answers < few);
        so_far.answers >= few
            && is_next_to_nothing(so_far.time_in_flight, now - self.began)
            && 2 * self.holders.iter().filter(is_new).count() > self.holders.iter().count()
    }
}
