//! Tells a stall of the whole service, as for garbage collection or a failover, from a crowd.
//!
//! The requests that live through a stall are slow, and their number grows meanwhile. To the capacity curve that
//! looks like a service that thrashes, so it would put the knee too low just when a backlog needs every worker.

use super::Demand;
use crate::gate::{Nanos, SECOND, Slot, float, seconds};

/// A stall is a silence of this many usual latencies, and no less than the bound.
const LATENCIES: f64 = 8.0;
const SHORTEST: Nanos = SECOND / 20;
/// A few requests may all be long by chance. So this many others must be in flight, and their mean age
/// must be this share of the silence.
const WITNESSES: u32 = 3;
const WITNESSED: f64 = 0.3;
/// The service must have worked for this many times as long since the last such silence. Silences that come closer
/// together are its way of working: costly requests hold every slot, and cheap ones pass when one of those ends.
const WORKED: Nanos = 2;

#[derive(Default)]
pub struct Stalls {
    last_ending: Nanos,
    /// When the last stall ended, and the last silence as long as one.
    ended: Nanos,
    silence_ended: Nanos,
    /// A request has since come and gone with no such silence. Until one has, the service may simply be slower.
    has_resumed: bool,
}

impl Stalls {
    /// Call it as each request ends. `usual` gives the seconds that a request like it takes, if that is known.
    /// Returns whether a stall ends with it.
    #[inline]
    pub fn ends_with(
        &mut self,
        now: Nanos,
        slot: &Slot,
        demand: &Demand,
        usual: impl FnOnce() -> Option<f64>,
    ) -> bool {
        let silence = now - std::mem::replace(&mut self.last_ending, now).max(slot.started);
        if silence < SHORTEST || usual().is_none_or(|usual| seconds(silence) < LATENCIES * usual) {
            self.has_resumed |= !self.has_delayed(slot);
            return false;
        }
        let is_witnessed = demand.in_flight >= WITNESSES
            && float(demand.total_age) > WITNESSED * float(silence) * f64::from(demand.in_flight);
        let worked = now - silence - std::mem::replace(&mut self.silence_ended, now);
        let is_stall = is_witnessed && self.has_resumed && worked / WORKED >= silence;
        if is_stall {
            (self.ended, self.has_resumed) = (now, false);
        }
        is_stall
    }

    /// Whether the request was in flight during a stall.
    #[inline]
    pub fn has_delayed(&self, slot: &Slot) -> bool {
        slot.started < self.ended
    }
}
