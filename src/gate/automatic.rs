//! What the gate does by itself when it is given no numbers: ties together the limit, the detection of idle requests
//! and the detection of overload.

use super::idle::Counted;
use super::limit::Demand;
use super::lines::Place;
use super::overload::Conditions;
use super::{Ending, Gate, Hysteresis, Level, Nanos, Order, Request, SECOND, Slot};

/// The automatic controls take stock four times in a latency, within these bounds.
const SHORTEST_REVIEW: Nanos = SECOND / 50;
const LONGEST_REVIEW: Nanos = SECOND / 4;
/// The most slots lent beyond the limit while the upstream is silent.
const MAX_SCOUTS: u32 = 8;
/// In an overload a waiter is given up on after three times the wait at the onset, and no sooner than this.
const SHORTEST_OVERLOAD_WAIT: Nanos = SECOND / 5;
/// In an overload the newest goes first once the oldest has waited for a quarter of a latency, and no less than this.
const FRESH_WAIT: Nanos = SECOND / 100;

impl<T> Gate<T> {
    /// Takes the slot from a request that now waits only for its client, if the limit is automatic.
    pub fn mark_idle(&mut self, now: Nanos, slot: &Slot) {
        let now = self.advance(now);
        if slot
            .tracked
            .is_some_and(|tracked| self.idle_detector.mark_idle(tracked))
        {
            self.count_as_idle(now - slot.started);
            self.settle(now);
        }
    }

    /// Whether a request would count as idle from its start.
    #[inline]
    pub fn is_idle(&self, request: &Request) -> bool {
        self.limit.is_automatic()
            && (request.streaming || self.idle_detector.is_idle_endpoint(request.endpoint))
    }

    /// For a simulation that starts in the middle of an overload.
    pub fn assume_overload(&mut self, now: Nanos) {
        if self.settings.hysteresis == Hysteresis::FollowLimit {
            self.overload.assume(now);
        }
    }

    #[inline]
    pub(super) fn may_start_idle(&self, request: &Request) -> bool {
        self.is_idle(request) && self.in_flight + self.idle < self.settings.max_in_flight
    }

    pub(super) fn has_automatic_controls(&self) -> bool {
        self.limit.is_automatic() || self.watches_queue()
    }

    fn watches_queue(&self) -> bool {
        self.settings.hysteresis == Hysteresis::FollowLimit
            || self.settings.order == Order::Automatic
    }

    #[inline]
    pub(super) fn can_congest(&self) -> bool {
        !matches!(self.settings.hysteresis, Hysteresis::FollowLimit)
            || self.overload.overload().is_some()
    }

    /// Tells the limit that a newcomer has found every slot taken.
    #[inline]
    pub(super) fn slots_are_full(&mut self, now: Nanos) {
        self.limit.demand_exceeds(now, self.demand(now));
        if self.limit.reason().follows_demand()
            && self.lines.count(Place::Room) >= self.harmless_queue()
        {
            self.limit.make_room(self.in_flight + 1);
        }
    }

    /// How many may wait before one of the operator's own settings would refuse a request.
    fn harmless_queue(&self) -> u32 {
        let onset = match &self.settings.hysteresis {
            Hysteresis::Levels(levels) => levels.first().map(|level| level.onset),
            Hysteresis::FollowLimit => None,
        };
        let backlogs = onset
            .into_iter()
            .chain(self.settings.ramp.map(|ramp| ramp.start));
        backlogs
            .map(|backlog| backlog.saturating_sub(1))
            .fold(self.settings.queue, u32::min)
    }

    #[inline]
    fn demand(&self, now: Nanos) -> Demand {
        Demand {
            in_flight: self.in_flight,
            waiting: self.lines.count(Place::Room),
            queued_for: self.overload.queued_for(now),
            overloaded: self.overload.overload().is_some(),
            limit: self.limit.base(),
            reason: self.limit.reason(),
        }
    }

    /// Stops counting a request that has ended. Returns whether it held a slot throughout.
    #[inline]
    pub(super) fn release(&mut self, now: Nanos, slot: &Slot, ending: Ending) -> bool {
        let Some(tracked) = slot.tracked else {
            self.in_flight -= 1;
            return true;
        };
        let answered = ending.is_sound() && !slot.streaming;
        let (counted, recall) = self
            .idle_detector
            .finish(now, slot.started, tracked, answered);
        match counted {
            Counted::Idle => self.idle -= 1,
            Counted::Throughout | Counted::Recalled => self.in_flight -= 1,
        }
        if let Some(recall) = recall {
            self.idle -= recall.requests;
            self.in_flight += recall.requests;
            self.limit.restart(now, recall.slows_above);
        }
        counted == Counted::Throughout
    }

    /// Learns from a request that held its slot to its end.
    #[inline]
    pub(super) fn learn(&mut self, now: Nanos, slot: &Slot, ending: Ending) {
        self.last_ending = now;
        if slot.streaming {
            return self.limit.discount(now - slot.started);
        }
        if ending.is_sound() {
            self.pace.answered(now - slot.started);
        }
        if ending == Ending::Unwanted {
            self.overload.gave_up();
        }
        let demand = self.demand(now);
        self.limit.observe(now, slot, ending, demand);
        if demand.waiting == 0 && demand.in_flight <= self.limit.get() / 4 {
            // The service is running out of work, so more is being refused than need be.
            self.overload.end();
        }
        if self.scouts > 0 {
            self.release_idle(now);
            self.scouts -= 1;
        }
    }

    /// The longest stay in the waiting room.
    #[inline]
    pub(super) fn longest_wait(&self) -> Nanos {
        if self.overload.overload().is_none() {
            return self.settings.queue_timeout;
        }
        self.time_to_serve(3 * self.automatic_level.onset)
            .max(SHORTEST_OVERLOAD_WAIT)
            .min(self.settings.queue_timeout)
    }

    /// Under the automatic order, whether the newest goes first when the oldest has `waited`.
    #[inline]
    pub(super) fn prefers_newest(&self, waited: Nanos) -> bool {
        (self.overload.overload().is_some() || self.overload.is_backing_up())
            && waited > ((self.slot_time() / 4.0) as Nanos).max(FRESH_WAIT)
    }

    #[inline(never)]
    pub(super) fn review(&mut self, now: Nanos) {
        let latency = self.slot_time();
        self.next_review = now + ((latency / 4.0) as Nanos).clamp(SHORTEST_REVIEW, LONGEST_REVIEW);
        let waiting = self.lines.count(Place::Room) > 0;
        let silent_for = if self.in_flight > 0 {
            now - self.last_ending
        } else {
            0
        };
        if self.limit.is_automatic() {
            self.release_idle(now);
            if waiting {
                self.limit.demand_exceeds(now, self.demand(now));
                let overdue = silent_for / self.idle_detector.overdue_after();
                self.scouts = self.scouts.max(overdue.min(MAX_SCOUTS.into()) as u32);
            }
        }
        if !self.watches_queue() {
            return;
        }
        let load = self.load();
        self.automatic_level = Level::following(
            f64::from(self.limit.base()),
            latency / 1e9,
            load,
            self.pace.burst_size(),
        );
        let conditions = Conditions {
            latency,
            answer_gap: latency / f64::from(self.limit.base()),
            load,
            unevenness: self.pace.burst_size() + self.limit.variability() - 0.5,
            limit_rising: self.limit.reason().follows_demand(),
            silent_for: if self.idle_detector.has_answers() {
                silent_for
            } else {
                0
            },
        };
        self.overload.review(now, conditions);
        if self.settings.hysteresis != Hysteresis::FollowLimit {
            self.overload.end();
        } else if self.overload.overload().is_some() {
            self.next_expiry = now;
        } else if self.level > 0 {
            self.set_level(now, 0);
        }
    }

    fn release_idle(&mut self, now: Nanos) {
        while let Some(held) = self.idle_detector.next_idle(now) {
            self.count_as_idle(held);
        }
    }

    fn count_as_idle(&mut self, held: Nanos) {
        self.in_flight -= 1;
        self.idle += 1;
        self.limit.discount(held);
    }
}
