//! What becomes of those who wait: tokens, slots, displacement, patience and leaving.

use super::lines::{Place, Waiter};
use super::{Class, Gate, Nanos, Order, Outcome, Request, SECOND, Ticket};

impl<T> Gate<T> {
    /// Removes a waiter whose client has gone, and gives its token back. `None` if it already has a verdict.
    pub fn leave(&mut self, now: Nanos, ticket: Ticket) -> Option<T> {
        let now = self.advance(now);
        let waiter = self.withdraw(now, self.lines.find(ticket)?);
        self.overload.gave_up();
        self.totals.left += u64::from(!waiter.request.streaming);
        self.settle(now);
        Some(waiter.owner)
    }

    /// Hands out whatever tokens and slots are to be had, to those who can still use them.
    #[inline]
    pub(super) fn settle(&mut self, now: Nanos) {
        if self.lines.is_empty() {
            self.next_expiry = Nanos::MAX;
        } else {
            self.serve_lines(now);
        }
        if self.lines.count(Place::Room) == 0 {
            self.overload.emptied(now);
            // Waiters may have expired or left since the last request finished, and no other may ever finish.
            if self.level > 0 && self.has_free_slot() {
                self.set_level(now, 0);
                self.settle(now);
            }
        }
    }

    fn serve_lines(&mut self, now: Nanos) {
        loop {
            if now >= self.next_expiry {
                self.expire_overdue(now);
            }
            while self.has_free_slot()
                && let Some(index) = self.next_in_room(now)
            {
                // The allowance for service may have grown since `next_expiry` was set.
                if self.expiry(self.lines.get(index)) <= now {
                    self.expire(now, index);
                } else {
                    self.admit(now, index);
                }
            }
            match self.lines.first(Place::Buffer) {
                Some(job) if self.bank.as_mut().is_none_or(|bank| bank.take()) => {
                    self.release_job(now, job)
                }
                _ => return,
            }
        }
    }

    fn release_job(&mut self, now: Nanos, index: u32) {
        let idle = self.may_start_idle(&self.lines.get(index).request);
        if !idle && !self.has_free_slot() {
            self.slots_are_full(now);
        }
        if idle || (self.has_free_slot() && self.lines.count(Place::Room) == 0) {
            self.admit(now, index);
        } else if let Some(displaced) =
            self.room_for(now, Place::Room, self.lines.get(index).request.class)
        {
            displaced
                .into_iter()
                .for_each(|index| self.turn_out(now, Place::Room, index));
            self.overload.joined(now);
            self.lines.promote(
                index,
                now,
                self.bank.as_ref().is_some_and(|bank| bank.is_on()),
            );
            self.next_expiry = self.next_expiry.min(self.expiry(self.lines.get(index)));
        } else {
            self.turn_out(now, Place::Room, index);
        }
    }

    fn admit(&mut self, now: Nanos, index: u32) {
        let waiter = self.lines.remove(index);
        if waiter.place == Place::Room {
            self.overload.admitted();
        }
        let slot = self.start(now, &waiter.request, waiter.entered);
        self.verdicts.push_back((waiter.owner, Ok(slot)));
    }

    /// Refuses a waiter because `full` has no room for it.
    pub(super) fn turn_out(&mut self, now: Nanos, full: Place, index: u32) {
        let waiter = self.lines.remove(index);
        let refusal = self.refuse_full(now, full, &waiter.request);
        self.verdicts.push_back((waiter.owner, Err(refusal)));
    }

    fn withdraw(&mut self, now: Nanos, index: u32) -> Waiter<T> {
        let waiter = self.lines.remove(index);
        if waiter.has_token {
            self.refund_token(now);
        }
        waiter
    }

    /// `None` if `place` cannot take one more of `class`. Otherwise whoever would have to give way, if anyone.
    pub(super) fn room_for(&self, now: Nanos, place: Place, class: Class) -> Option<Option<u32>> {
        let capacity = match place {
            Place::Buffer => self.bank.as_ref().map_or(0, |bank| bank.buffer(now)),
            Place::Room => self.queue(),
        };
        if self.lines.count(place) < capacity {
            return Some(None);
        }
        let stale = || {
            self.lines
                .oldest(place, class)
                .filter(|&i| place == Place::Room && self.is_stale(now, i))
        };
        self.lines
            .last_below(place, class)
            .or_else(stale)
            .filter(|_| capacity > 0)
            .map(Some)
    }

    fn queue(&self) -> u32 {
        if self.overload.overload().is_none() {
            return self.settings.queue;
        }
        self.automatic_level
            .queue_following(self.load())
            .min(self.settings.queue)
    }

    fn next_in_room(&self, now: Nanos) -> Option<u32> {
        let first = self.lines.first(Place::Room)?;
        if self.is_stale(now, first) {
            self.lines
                .newest(Place::Room, self.lines.get(first).request.class)
        } else {
            Some(first)
        }
    }

    /// Whether a line with this waiter at its head turns around, so that the newest goes first.
    fn is_stale(&self, now: Nanos, index: u32) -> bool {
        let waited = now - self.lines.get(index).since;
        match self.settings.order {
            Order::Fifo => false,
            Order::AdaptiveLifo => {
                waited
                    > self
                        .settings
                        .patience
                        .map_or(SECOND / 10, |patience| patience / 4)
            }
            Order::Automatic => self.prefers_newest(waited),
        }
    }

    pub(super) fn deadline(&self, request: &Request, entered: Nanos) -> Option<Nanos> {
        match (
            self.settings
                .patience
                .map(|patience| entered.saturating_add(patience)),
            request.deadline,
        ) {
            (Some(ours), Some(theirs)) => Some(ours.min(theirs)),
            (ours, theirs) => ours.or(theirs),
        }
    }

    /// The last moment at which starting the request still leaves time for its service.
    fn latest_start(&self, request: &Request, entered: Nanos) -> Nanos {
        self.deadline(request, entered).map_or(Nanos::MAX, |end| {
            end.saturating_sub(self.pace.allowance(end.saturating_sub(entered)))
        })
    }

    pub(super) fn expiry(&self, waiter: &Waiter<T>) -> Nanos {
        let latest = self.latest_start(&waiter.request, waiter.entered);
        match waiter.place {
            Place::Buffer => latest,
            Place::Room => latest.min(waiter.since.saturating_add(self.longest_wait())),
        }
    }

    /// The wait that a newcomer should expect in `place`, if that rules out an answer in time.
    pub(super) fn hopeless_wait(
        &self,
        now: Nanos,
        place: Place,
        request: &Request,
    ) -> Option<Nanos> {
        self.deadline(request, now)?;
        let ahead = self.lines.ahead_of(place, request.class);
        let wait = match (place, &self.bank) {
            (Place::Buffer, Some(bank)) => bank.wait(now, ahead),
            _ if self.settings.order == Order::AdaptiveLifo => self.time_to_serve(1),
            _ => self.time_to_serve(ahead + 1),
        };
        (now.saturating_add(wait) >= self.latest_start(request, now)).then_some(wait)
    }

    fn expire_overdue(&mut self, now: Nanos) {
        loop {
            match self
                .lines
                .most_urgent()
                .map(|index| (self.expiry(self.lines.get(index)), index))
                .min()
            {
                Some((expiry, index)) if expiry <= now => self.expire(now, index),
                next => return self.next_expiry = next.map_or(Nanos::MAX, |(expiry, _)| expiry),
            }
        }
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
