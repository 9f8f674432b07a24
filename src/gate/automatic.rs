//! What the gate does by itself when it is given no numbers: ties together the limit, the detection
//! of idle requests and the detection of overload.

use super::curve::Kind;
use super::fair::Lane;
use super::idle::FreshStart;
use super::limit::Demand;
use super::overload::Conditions;
use super::queues::Place;
use super::waiting::LIFO_PATIENCE_DIVISOR;
use super::{Ending, Gate, Hysteresis, Level, Nanos, Order, SECOND, Slot, float};

/// The automatic controls take stock this many times in a latency, within the two bounds.
const REVIEWS_PER_LATENCY: f64 = 4.0;
const MIN_REVIEW_INTERVAL: Nanos = SECOND / 50;
const MAX_REVIEW_INTERVAL: Nanos = SECOND / 4;
/// While the upstream is silent, a slot is lent beyond the limit each time that a request would be overdue, and
/// no more often than once in this many latencies. The second is the most lent.
const LATENCIES_PER_LOAN: f64 = 1.5;
const MAX_EXTRA_SLOTS: u32 = 8;
/// A review looks for polls among at most this many waiters.
const WAITERS_LOOKED_AT: usize = 256;
/// In an overload a waiter is given up on after this many times the wait at the onset, and no
/// sooner than the bound.
const OVERLOAD_WAIT_ONSETS: u32 = 3;
pub(super) const MIN_OVERLOAD_WAIT: Nanos = SECOND / 5;
/// That is for the lowest lane. The others are meant to be served in full and in order, and wait this
/// many times as long. Their newest goes first only after half of it.
const FAVOURED_WAITS: u64 = 8;
/// In an overload the newest goes first once the oldest has waited for this share of a latency, and
/// no less than the bound.
const FRESH_WAIT_LATENCIES: f64 = 0.25;
const MIN_FRESH_WAIT: Nanos = SECOND / 100;

impl<T> Gate<T> {
    /// The client of a request in flight has left. The upstream works on, so the slot is still held.
    pub fn client_left(&mut self, now: Nanos) {
        self.advance(now);
        self.limit.client_left();
    }

    /// The response to a request has sent its first few messages, beyond any that came with its headers.
    pub fn note_flow(&mut self, now: Nanos, slot: &Slot) {
        let now = self.advance(now);
        if (slot.tracked).is_some_and(|it| self.idle_detector.holds_slot(it)) {
            self.limit.flowed(now, slot, self.demand(now));
            self.settle(now);
        }
    }

    /// Whether a request is left out of the load and of the limit's learning, as quick static files are beside pages.
    #[inline]
    pub(super) fn is_aside(&self, is_minor: bool) -> bool {
        is_minor && self.idle_detector.minor.are_aside() && self.limit.is_automatic()
    }

    /// How many such requests wait for a slot.
    #[inline]
    pub(super) fn waiting_aside(&self) -> u32 {
        let minor = self.queues.count_minor(Place::Room);
        if self.is_aside(minor > 0) { minor } else { 0 }
    }

    /// For a simulation that starts in the middle of an overload.
    pub fn assume_overload(&mut self, now: Nanos) {
        if self.settings.hysteresis == Hysteresis::FollowLimit {
            self.overload.assume(now);
        }
    }

    pub(super) fn has_automatic_controls(&self) -> bool {
        self.limit.is_automatic() || self.watches_queue()
    }

    fn watches_queue(&self) -> bool {
        self.settings.hysteresis == Hysteresis::FollowLimit
            || self.settings.order == Order::Automatic
    }

    /// The automatic hysteresis acts only in an overload. Levels that the operator gave always do.
    #[inline]
    pub(super) fn can_congest(&self) -> bool {
        !matches!(self.settings.hysteresis, Hysteresis::FollowLimit)
            || self.overload.overload().is_some()
    }

    /// Tells the limit that a newcomer has found every slot taken.
    #[inline]
    pub(super) fn slots_are_full(&mut self, now: Nanos) {
        if self.limit.is_automatic() && self.idle_detector.is_debut(now) {
            self.start_afresh(now, FreshStart::Cold);
        }
        if self.limit.is_settled() {
            return self.limit.holds_back();
        }
        self.limit.demand_exceeds(now, self.demand(now));
        if self.limit.reason().follows_demand()
            && self.queues.count(Place::Room) >= self.harmless_queue()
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
        let waiting = self.queues.count(Place::Room);
        Demand {
            in_flight: self.in_flight,
            total_age: self.idle_detector.total_age(now),
            waiting: (waiting - self.waiting_aside()).max(waiting.min(1)),
            queued_for: self.overload.queued_for(now),
            overloaded: self.overload.overload().is_some(),
            is_burst: self.overload.is_burst(),
            arrival_gap: self.estimates.arrival_gap(),
            passers: self.estimates.passers(),
            limit: self.limit.base(),
            reason: self.limit.reason(),
            strained: self.idle_detector.strained(now),
        }
    }

    /// Learns from a request that held its slot to its end.
    #[inline]
    pub(super) fn learn(&mut self, now: Nanos, slot: &Slot, kind: Kind, ending: Ending) {
        self.last_ending = now;
        let is_own_fault = matches!(ending, Ending::Faulty | Ending::Shed)
            && (slot.tracked)
                .is_some_and(|it| self.idle_detector.is_own_fault(now, it, self.in_flight));
        if slot.streaming || is_own_fault {
            return self.limit.discount(now - slot.started);
        }
        if ending.is_sound() {
            if self.is_aside(slot.is_minor) {
                return self.limit.set_aside(now, slot);
            }
            self.estimates.answered(now - slot.started);
        }
        if ending == Ending::Unwanted {
            self.overload.gave_up(now, now - slot.entered, 1.0);
        }
        let demand = self.demand(now);
        self.limit.observe(now, slot, kind, ending, demand);
        if self.limit.take_recovery() {
            self.overload.end();
        }
        if self.extra_slots > 0 {
            self.release_idle(now);
            self.extra_slots -= 1;
        }
    }

    /// The longest stay in the waiting room.
    #[inline]
    pub(super) fn max_wait(&self, lane: Lane) -> Nanos {
        if self.overload.overload().is_none() {
            return self.settings.queue_timeout;
        }
        let waits = if lane == Lane::Surplus {
            1
        } else {
            FAVOURED_WAITS
        };
        (self.overload_wait.saturating_mul(waits)).min(self.settings.queue_timeout)
    }

    /// Under the automatic order, whether the newest goes first when the oldest has `waited`.
    #[inline]
    pub(super) fn prefers_newest(&self, now: Nanos, lane: Lane, waited: Nanos) -> bool {
        let is_falling_behind = (self.overload.overload().is_some()
            || self.overload.is_backing_up())
            && waited > MIN_FRESH_WAIT
            && (lane == Lane::Surplus || waited > self.overload_wait * FAVOURED_WAITS / 2);
        let patience = self.overload.patience(now);
        (is_falling_behind || patience.is_some_and(|it| waited > it / LIFO_PATIENCE_DIVISOR))
            && float(waited) > self.slot_time() * FRESH_WAIT_LATENCIES
    }

    /// Takes stock: frees the slots of idle requests, lends slots to a silent upstream, and looks
    /// for overload.
    #[inline(never)]
    pub(super) fn review(&mut self, now: Nanos) {
        let latency = self.slot_time();
        let interval = (latency / REVIEWS_PER_LATENCY) as Nanos;
        self.next_review = now + interval.clamp(MIN_REVIEW_INTERVAL, MAX_REVIEW_INTERVAL);
        let waiting = self.queues.count(Place::Room) > 0;
        let silent_for = if self.in_flight > 0 {
            now - self.last_ending
        } else {
            0
        };
        if self.limit.is_automatic() {
            let some_waiters = self.queues.requests().take(WAITERS_LOOKED_AT);
            self.idle_detector.review_groups(now, some_waiters);
            self.idle_detector.is_in_slowdown = self.limit.is_in_slowdown();
            self.idle_detector.review_minor(now);
            self.idle_detector.review_trial(now);
            self.release_idle(now);
            self.idle_detector.review_polls();
            let demand = self.demand(now);
            (self.idle_detector).review_inflow(now, self.totals.offered, &demand);
            let is_allowed = self.settings.spares_the_unaffected();
            (self.idle_detector).review_reactions(now, &demand, is_allowed);
            if let Some(recall) = self.idle_detector.look_for_saturation(now) {
                self.count_as_working(recall.requests);
                self.restart(now, &recall);
            }
            self.idle_detector.look_for_monopoly(now, &demand);
            self.idle_detector.review_trust(demand.waiting);
            self.idle_detector.review_calls(now, &demand, silent_for);
            if let Some(why) = self.idle_detector.take_fresh_start() {
                self.start_afresh(now, why);
            }
            if waiting {
                self.admit_calls(now);
                self.limit.demand_exceeds(now, self.demand(now));
                let least = (LATENCIES_PER_LOAN * latency) as Nanos;
                let overdue = silent_for / self.idle_detector.overdue_after().max(least);
                self.extra_slots = self
                    .extra_slots
                    .max(overdue.min(MAX_EXTRA_SLOTS.into()) as u32);
            }
        }
        if self.watches_queue() {
            self.review_overload(now, latency, silent_for);
        }
    }

    fn start_afresh(&mut self, now: Nanos, why: FreshStart) {
        match why {
            FreshStart::Cold => self.limit.start_cold(now, &self.idle_detector.starts()),
            FreshStart::Wave => {
                self.release_idle(now);
                self.limit.start_after_polls(now);
            }
        }
        self.estimates.forget_service();
    }

    /// Moves the automatic thresholds with the limit, and decides whether an overload begins or
    /// ends.
    fn review_overload(&mut self, now: Nanos, latency: f64, silent_for: Nanos) {
        let share = self.estimates.review_arrivals();
        let load = self.load();
        self.reviewed_load = load * share;
        // Requests that are set aside take places in the queue, and do not keep the service busy.
        let places = if self.is_aside(true) && !self.idle_detector.unaffected.do_minor_pass() {
            self.idle_detector.minor.requests_for_each_main()
        } else {
            1.0
        };
        self.automatic_level = Level::following(
            places * f64::from(self.limit.base()),
            latency / 1e9,
            load,
            places * self.estimates.burst_size(),
        );
        self.overload_wait = self
            .time_to_serve(OVERLOAD_WAIT_ONSETS * self.automatic_level.onset)
            .max(MIN_OVERLOAD_WAIT);
        // A request that was taken for idle may be a very long one that holds a worker. Such requests
        // make long queues, and are missing from the variability.
        let unseen = (f64::from(self.idle) / f64::from(self.limit.base())).min(1.0);
        let conditions = Conditions {
            latency,
            answer_gap: self.waiter_gap(),
            load,
            unevenness: places
                * (self.estimates.burst_size() + self.limit.variability() + unseen - 0.5),
            limit_rising: self.limit.is_rising(),
            capacity_in_doubt: self.is_capacity_in_doubt(),
            silent_for: if self.idle_detector.knows_answers() {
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

    /// Whether a queue that is backing up may still prove to be no overload.
    fn is_capacity_in_doubt(&self) -> bool {
        self.overload.is_backing_up()
            && self.overload.overload().is_none()
            && (self.idle_detector.suspects_polls(self.in_flight)
                || self
                    .limit
                    .may_be_too_low(1e9 * self.estimates.arrival_rate()))
    }
}
