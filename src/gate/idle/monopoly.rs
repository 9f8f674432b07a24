//! One endpoint's slow requests may hold most of the slots while others wait.
//!
//! They may be work, or polls that are not known as such: after a restart every poll comes back at once, and no
//! quick request gets through to show how long they are. Either way they must not shut the other endpoints out.

use super::usual::MIN_LONG;
use super::{FreshStart, IdleDetector};
use crate::gate::Nanos;
use crate::gate::limit::Demand;

/// Before a knee has been seen, waiters are a throng if there are this many for each slot.
const THRONG: u32 = 8;
/// A cold start lets polls in before such a queue forms. So this many that hold slots are a throng too, if their
/// first endings show no sign of work.
const THRONG_IN_SLOTS: u32 = 8;
/// Until the other endpoints have given this many answers, a limit that has risen for a wave says nothing of them.
const FEW_ANSWERS: f64 = 32.0;

impl IdleDetector {
    /// Call it every so often.
    pub(in crate::gate) fn look_for_monopoly(&mut self, now: Nanos, demand: &Demand) {
        self.monopolist = None;
        let oldest = self.holders.oldest().and_then(|oldest| oldest.endpoint);
        let Some(index) = oldest.filter(|_| demand.waiting > 0) else {
            return;
        };
        let index = self.stand_in(index);
        let holds_most = self.held_with_group(index) > (demand.in_flight / 2).max(1);
        let endpoint = &mut self.endpoints[usize::from(index)];
        endpoint.length.pass_time(now);
        let is_slow = endpoint.length.unloaded() >= MIN_LONG;
        if is_slow && holds_most && !endpoint.is_heavy() && !self.open_trial(now, index) {
            let endpoint = &mut self.endpoints[usize::from(index)];
            let throng_waits =
                demand.reason.follows_demand() && demand.waiting / THRONG >= demand.in_flight;
            let is_throng = throng_waits
                || (endpoint.held() >= THRONG_IN_SLOTS
                    && endpoint.endings.is_weighing()
                    && endpoint.endings.lean_to_polls(now));
            let is_wave = endpoint.look_for_wave(&mut self.usual, is_throng);
            if is_wave && self.usual.apart_from(endpoint.usual).answers < FEW_ANSWERS {
                self.fresh_start = Some(FreshStart::Wave);
            }
            self.monopolist = (!is_wave).then_some(index);
        }
    }
}
