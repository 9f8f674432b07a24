//! What becomes of those who wait: tokens, slots, displacement, patience and leaving.

use super::fair::Lane;
use super::queues::{Line, Place, Waiter};
use super::{Gate, Nanos, Order, Outcome, Request, SECOND, Ticket};

/// Adaptive LIFO serves the newest first once the oldest has waited for this fraction of the
/// patience, or with none, for `LIFO_AFTER`.
pub(super) const LIFO_PATIENCE_DIVISOR: u64 = 4;
const LIFO_AFTER: Nanos = SECOND / 10;

/// A review looks for calls among at most this many waiters.
const MAX_LOOKED_AT: usize = 2048;

/// Whether a queue can take one more request.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Vacancy {
    Free,
    /// Only if the waiter at this index gives way.
    Displacing(u32),
    Full,
}

impl<T> Gate<T> {
    /// Removes a waiter whose client has gone, and gives its token back. `None` if it already has a
    /// verdict.
    pub fn leave(&mut self, now: Nanos, ticket: Ticket) -> Option<T> {
        let now = self.advance(now);
        let waiter = self.withdraw(now, self.queues.find(ticket)?);
        self.overload
            .gave_up(now, now - waiter.entered, waiter.request.standing.size);
        self.limit.client_left();
        self.totals.left += u64::from(!waiter.request.streaming);
        self.settle(now);
        Some(waiter.owner)
    }

    /// Hands out whatever tokens and slots are to be had, to those who can still use them.
    #[inline(always)]
    pub(super) fn settle(&mut self, now: Nanos) {
        if self.queues.is_empty() {
            self.next_expiry = Nanos::MAX;
        } else if now >= self.next_expiry
            || self.has_free_slot()
            || self.queues.count(Place::Buffer) > 0
        {
            self.serve_queues(now);
        }
        if self.queues.count(Place::Room) == 0 {
            self.overload.emptied(now);
            if self.level > 0 && self.has_free_slot() {
                self.abate(now);
            }
        }
    }

    /// Waiters may have expired or left since the last request finished, and no other may ever finish.
    #[inline(never)]
    fn abate(&mut self, now: Nanos) {
        self.set_level(now, 0);
        self.settle(now);
    }

    #[inline(never)]
    fn serve_queues(&mut self, now: Nanos) {
        loop {
            if now >= self.next_expiry {
                self.expire_overdue(now);
            }
            while self.has_free_slot()
                && let Some(index) = self.next_in_room(now)
            {
                // The allowance for service may have grown since `next_expiry` was set.
                if self.expiry(self.queues.get(index)) <= now {
                    self.expire(now, index);
                } else {
                    self.admit(now, index);
                }
            }
            match self.queues.first(Place::Buffer) {
                Some(job) if self.bank.as_mut().is_none_or(|bank| bank.take()) => {
                    self.release_job(now, job)
                }
                _ => break,
            }
        }
        if let Some(bank) = &mut self.bank {
            bank.spill(now);
        }
    }

    /// Admits the waiters that the requests with slots may be waiting for.
    pub(super) fn admit_calls(&mut self, now: Nanos) {
        if !self.idle_detector.calls.may_any_pass() {
            return;
        }
        let ranked = |index| {
            let waiter = self.queues.get(index);
            let rank = (self.idle_detector).rank_as_call(&waiter.request, self.in_flight)?;
            Some((rank, waiter.since, index))
        };
        let waiters = self.queues.indices(Place::Room).take(MAX_LOOKED_AT);
        let mut calls: Vec<_> = waiters.filter_map(ranked).collect();
        calls.sort_by_key(|&(rank, since, _)| (rank, since));
        for (.., index) in calls {
            // Each that is admitted leaves less room for the next.
            let request = &self.queues.get(index).request;
            let is_call = (self.idle_detector)
                .rank_as_call(request, self.in_flight)
                .is_some();
            if is_call && self.may_start_idle(request) {
                self.admit(now, index);
            }
        }
    }

    /// Moves on a job that has just got its token: to a slot, or else to the waiting room.
    fn release_job(&mut self, now: Nanos, index: u32) {
        let idle = self.may_start_idle(&self.queues.get(index).request);
        if !idle && !self.has_free_slot() {
            self.slots_are_full(now);
        }
        if idle || (self.has_free_slot() && self.queues.count(Place::Room) == 0) {
            return self.admit(now, index);
        }
        let request = self.queues.get(index).request;
        match self.vacancy(now, Place::Room, &request) {
            Vacancy::Free => {}
            Vacancy::Displacing(other) => self.evict(now, Place::Room, other),
            Vacancy::Full => return self.evict(now, Place::Room, index),
        }
        self.overload.joined(now, request.standing.size);
        let has_token = self.bank.as_ref().is_some_and(|bank| bank.is_on());
        self.queues.promote(index, now, has_token);
        self.next_expiry = self.next_expiry.min(self.expiry(self.queues.get(index)));
    }

    #[inline(always)]
    fn remove(&mut self, index: u32) -> Waiter<T> {
        let waiter = self.queues.remove(index);
        if let Some(fairness) = &mut self.fairness {
            fairness.count_waiter(&waiter.request, -1);
        }
        waiter
    }

    #[inline(always)]
    fn admit(&mut self, now: Nanos, index: u32) {
        let waiter = self.remove(index);
        if waiter.place == Place::Room {
            self.overload.admitted(waiter.request.standing.size);
        }
        let slot = self.start(now, &waiter.request, waiter.entered);
        self.verdicts.push_back((waiter.owner, Ok(slot)));
    }

    /// Refuses a waiter because `full` has no room for it.
    pub(super) fn evict(&mut self, now: Nanos, full: Place, index: u32) {
        let waiter = self.remove(index);
        let refusal = self.refuse_full(now, full, &waiter.request);
        self.verdicts.push_back((waiter.owner, Err(refusal)));
    }

    /// Removes a waiter that will not be served, and gives its token back.
    fn withdraw(&mut self, now: Nanos, index: u32) -> Waiter<T> {
        let waiter = self.remove(index);
        if waiter.has_token {
            self.refund_token(now);
        }
        waiter
    }

    /// Whether `place` can take `request`. In a full one, the newest of a lower line gives way, or
    /// else a stale waiter of the same line.
    #[inline(always)]
    pub(super) fn vacancy(&self, now: Nanos, place: Place, request: &Request) -> Vacancy {
        let line = Line::of(request);
        let capacity = match place {
            Place::Buffer => self.bank.as_ref().map_or(0, |bank| bank.buffer(now)),
            Place::Room if request.standing.lane > Lane::Surplus => self.settings.queue,
            Place::Room => self.room_capacity(),
        };
        if self.queues.count(place) < capacity {
            return Vacancy::Free;
        }
        let stale = || {
            self.queues
                .oldest(place, line)
                .filter(|&i| place == Place::Room && self.is_stale(now, i))
        };
        self.queues
            .last_below(place, line)
            .or_else(stale)
            .filter(|_| capacity > 0)
            .map_or(Vacancy::Full, Vacancy::Displacing)
    }

    /// The waiting room's size for the lowest lane, which a steep overload cuts.
    fn room_capacity(&self) -> u32 {
        if self.overload.overload().is_none() {
            return self.settings.queue;
        }
        self.automatic_level
            .queue_following(self.reviewed_load)
            .min(self.settings.queue)
    }

    fn next_in_room(&self, now: Nanos) -> Option<u32> {
        let first = self.queues.first(Place::Room)?;
        if self.is_stale(now, first) {
            self.queues
                .newest(Place::Room, Line::of(&self.queues.get(first).request))
        } else {
            Some(first)
        }
    }

    /// Whether a queue with this waiter at its head turns around, so that the newest goes first.
    fn is_stale(&self, now: Nanos, index: u32) -> bool {
        let waiter = self.queues.get(index);
        let waited = now - waiter.since;
        match self.settings.order {
            Order::Fifo => false,
            Order::AdaptiveLifo => {
                let patience = self.settings.patience;
                waited > patience.map_or(LIFO_AFTER, |patience| patience / LIFO_PATIENCE_DIVISOR)
            }
            Order::Automatic => self.prefers_newest(now, waiter.request.standing.lane, waited),
        }
    }

    /// The earlier of the end of our patience and the client's own deadline.
    pub(super) fn deadline(&self, request: &Request, entered: Nanos) -> Option<Nanos> {
        let ours = self
            .settings
            .patience
            .map(|patience| entered.saturating_add(patience));
        match (ours, request.deadline) {
            (Some(ours), Some(theirs)) => Some(ours.min(theirs)),
            (ours, theirs) => ours.or(theirs),
        }
    }

    /// The last moment at which starting the request still leaves time for its service.
    fn latest_start(&self, request: &Request, entered: Nanos) -> Nanos {
        self.deadline(request, entered).map_or(Nanos::MAX, |end| {
            end.saturating_sub(self.estimates.allowance(end.saturating_sub(entered)))
        })
    }

    /// When the gate gives up on a waiter.
    pub(super) fn expiry(&self, waiter: &Waiter<T>) -> Nanos {
        let latest = self.latest_start(&waiter.request, waiter.entered);
        match waiter.place {
            Place::Buffer => latest,
            Place::Room => latest.min(
                waiter
                    .since
                    .saturating_add(self.max_wait(waiter.request.standing.lane)),
            ),
        }
    }

    /// The wait that a newcomer should expect in `place`, if that rules out an answer in time.
    #[inline(always)]
    pub(super) fn hopeless_wait(
        &self,
        now: Nanos,
        place: Place,
        request: &Request,
    ) -> Option<Nanos> {
        self.deadline(request, now)?;
        let ahead = self.queues.ahead_of(place, Line::of(request));
        let wait = match (place, &self.bank) {
            (Place::Buffer, Some(bank)) => bank.wait(now, ahead),
            _ if self.settings.order == Order::AdaptiveLifo => self.time_to_serve(1),
            _ => self.time_to_serve(ahead + 1),
        };
        (now.saturating_add(wait) >= self.latest_start(request, now)).then_some(wait)
    }

    /// Refuses every waiter that has run out of time, and notes when the next will.
    fn expire_overdue(&mut self, now: Nanos) {
        while let Some((expiry, index)) = self.first_to_expire() {
            if expiry > now {
                self.next_expiry = expiry;
                return;
            }
            self.expire(now, index);
        }
        self.next_expiry = Nanos::MAX;
    }

    /// The earliest expiry, and the index of its waiter.
    fn first_to_expire(&self) -> Option<(Nanos, u32)> {
        self.queues
            .most_urgent()
            .map(|index| (self.expiry(self.queues.get(index)), index))
            .min()
    }

    fn expire(&mut self, now: Nanos, index: u32) {
        let waiter = self.withdraw(now, index);
        let refusal = self.refuse(
            &waiter.request,
            Outcome::Expired,
            self.time_to_serve(self.backlog()),
        );
        self.verdicts.push_back((waiter.owner, Err(refusal)));
    }
}
