//! One endpoint's slow requests may hold most of the slots while others wait.
//!
//! They may be work, or polls that are not known as such: after a restart every poll comes back at once, and no
//! quick request gets through to show how long they are. Either way they must not shut the other endpoints out.

use super::usual::MIN_LONG;
use super::{ENDPOINTS, IdleDetector};
use crate::gate::Nanos;
use crate::gate::limit::Demand;

/// An endpoint that has never been answered may send one request past the slots, while fewer than this many are brief.
const MAX_SCOUTS: u32 = 4;
/// Before a knee has been seen, waiters are a throng if there are this many for each slot.
const THRONG: u32 = 8;

impl IdleDetector {
    /// Call it every so often.
    pub(in crate::gate) fn look_for_monopoly(&mut self, now: Nanos, demand: &Demand) {
        self.monopolist = None;
        let oldest = self.holders.oldest().and_then(|oldest| oldest.endpoint);
        let Some(index) = oldest.filter(|_| demand.waiting > 0) else {
            return;
        };
        let endpoint = &mut self.endpoints[usize::from(index)];
        endpoint.length.pass_time(now);
        let held = endpoint.open() - endpoint.idle;
        let is_slow = endpoint.length.unloaded() >= MIN_LONG;
        if is_slow && held > (demand.in_flight / 2).max(1) && !endpoint.is_heavy() {
            let is_throng =
                demand.reason.follows_demand() && demand.waiting / THRONG >= demand.in_flight;
            let is_wave = endpoint.look_for_wave(&mut self.usual, is_throng);
            self.monopolist = (!is_wave).then_some(index);
        }
    }

    /// Whether a request to the endpoint `key` may go past the slots that the endpoint at index `monopolist` holds.
    pub(super) fn passes_monopoly(&self, now: Nanos, key: u32, monopolist: u8, slots: u32) -> bool {
        let endpoint = &self.endpoints[key as usize % ENDPOINTS];
        if endpoint.key != key || !endpoint.length.is_sampled() {
            return endpoint.open() == 0 && self.brief < MAX_SCOUTS;
        }
        self.endpoints[usize::from(monopolist)].dwarfs(endpoint)
            && self.may_be_brief(now, endpoint, slots)
    }
}
