//! One endpoint's slow requests may hold most of the slots while others wait.
//!
//! They may be work, or wait for a dependency that has hung. They may also be polls that are not known as such: after a
//! restart every poll comes back at once, and no quick request gets through to show how long they are. In no case must
//! they shut the other endpoints out.

use super::usual::MIN_LONG;
use super::{FreshStart, IdleDetector};
use crate::gate::Nanos;
use crate::gate::limit::Demand;

/// Before a knee has been seen, waiters are a throng if there are this many for each slot.
const THRONG: u32 = 8;
/// A cold start lets polls in before such a queue forms. So this many that hold slots are a throng too, if their
/// first endings show no sign of work.
const THRONG_IN_SLOTS: u32 = 8;

fn are_most(held: u32, in_flight: u32) -> bool {
    held > (in_flight / 2).max(1)
}

impl IdleDetector {
    /// Call it every so often.
    pub(in crate::gate) fn look_for_monopoly(&mut self, now: Nanos, demand: &Demand) {
        self.monopolist = None;
        if demand.waiting == 0 {
            return;
        }
        let Some(index) = self.holder_of_most(demand.in_flight) else {
            self.monopolist = self.first_of_the_hung(now, demand.in_flight);
            return;
        };
        let endpoint = &mut self.endpoints[usize::from(index)];
        endpoint.length.pass_time(now);
        if endpoint.is_heavy() {
            return;
        }
        if endpoint.length.unloaded() < MIN_LONG {
            self.monopolist = endpoint.has_hung(now).then_some(index);
        } else if !self.open_trial(now, index) && !self.look_for_wave(now, index, demand) {
            self.monopolist = Some(index);
        }
    }

    /// The endpoint that holds over half of `in_flight` slots, or stands for a group that does.
    fn holder_of_most(&self, in_flight: u32) -> Option<u8> {
        let if_holds_most = |index| {
            let index = self.stand_in(index);
            are_most(self.held_with_group(index), in_flight).then_some(index)
        };
        // It is nearly always the oldest holder's. But overdue requests that keep their slots are no longer followed.
        let busiest = || (0..=u8::MAX).max_by_key(|&it| self.endpoints[usize::from(it)].held());
        let oldest = self.holders.oldest().and_then(|oldest| oldest.endpoint);
        (oldest.and_then(if_holds_most)).or_else(|| busiest().and_then(if_holds_most))
    }

    /// Many endpoints may wait for one dependency. If those that have hung hold over half of `in_flight` slots, the one
    /// with the most stands for them. That is only in a slowdown, since a surge can slow a site's pages as much.
    fn first_of_the_hung(&self, now: Nanos, in_flight: u32) -> Option<u8> {
        if !self.is_in_slowdown {
            return None;
        }
        let hung = (0..=u8::MAX).zip(self.endpoints.iter());
        let hung = hung.filter(|(_, it)| it.held() > 0 && !it.is_heavy() && it.has_hung(now));
        let held: u32 = hung.clone().map(|(_, it)| it.held()).sum();
        let (index, _) = hung.max_by_key(|(_, it)| it.held())?;
        are_most(held, in_flight).then_some(index)
    }

    /// Returns whether the slow endpoint at `index` is a wave of polls. If the limit has been for those, it is learnt afresh.
    fn look_for_wave(&mut self, now: Nanos, index: u8, demand: &Demand) -> bool {
        let endpoint = &mut self.endpoints[usize::from(index)];
        let throng_waits =
            demand.reason.follows_demand() && demand.waiting / THRONG >= demand.in_flight;
        let is_throng = throng_waits
            || (endpoint.held() >= THRONG_IN_SLOTS
                && endpoint.endings.is_weighing()
                && endpoint.endings.lean_to_polls(now));
        let is_wave = endpoint.look_for_wave(&mut self.usual, is_throng);
        if is_wave && self.usual.has_few_apart_from(endpoint.usual) {
            self.fresh_start = Some(FreshStart::Wave);
        }
        is_wave
    }
}
