//! A newcomer's way through the controls, in their order.

use super::queues::{Place, Waiter};
use super::waiting::Vacancy;
use super::{Class, Entry, Gate, Nanos, Outcome, Refusal, Request, SECOND, Slot};

/// A retry time assumes that at least this share of capacity drains the backlog, so that it stays
/// finite.
const MIN_SPARE_CAPACITY: f64 = 0.1;
/// A gate that has been empty for this long no longer refuses on its old estimate of service time.
const STALE_ESTIMATE_AFTER: Nanos = SECOND;

impl<T> Gate<T> {
    /// The controls that judge a request by its head alone: quota, early discard, ramp and
    /// hysteresis. One that passes goes on to [`Gate::enter`], at once or when its body has come.
    pub fn screen(&mut self, now: Nanos, request: &Request) -> Result<(), Refusal> {
        let now = self.advance(now);
        self.totals.offered += u64::from(!request.streaming);
        if let Some(Err(wait)) = self
            .quotas
            .as_mut()
            .map(|quotas| quotas.check(now, request.client))
        {
            return Err(self.refuse(request, Outcome::Quota, wait));
        }
        if request.has_body
            && self
                .settings
                .early_discard
                .is_some_and(|discard| self.buffered_bytes >= discard.threshold)
        {
            return Err(self.refuse(request, Outcome::Discarded, self.time_to_serve(1)));
        }
        if !request.streaming && !self.is_idle(request) {
            self.estimates.arrival(now, request.class);
        }
        if let Some(ramp) = self.settings.ramp
            && self.draw(request.class, ramp.refusal(self.backlog()))
        {
            let wait = self.time_to_serve(self.backlog() - ramp.start);
            return Err(self.refuse(request, Outcome::Ramp, wait));
        }
        if self.level > 0 {
            let level = self.with_levels(|levels| levels[self.level - 1]);
            let abatement = self.with_levels(|levels| levels[0].abatement);
            let load = self.load();
            let share = level.throttle.share(load);
            if self.draw(request.class, share) {
                // The backlog falls at what is left of capacity beside the throttled load.
                let spare = (1.0 - load * (1.0 - share)).max(MIN_SPARE_CAPACITY);
                let excess = self.backlog().saturating_sub(abatement);
                let wait = self.time_to_serve(excess) as f64 / spare;
                return Err(self.refuse(request, Outcome::Throttled, wait as Nanos));
            }
        }
        Ok(())
    }

    /// The token bank and the waiting room. `owner` is called only if the request has to wait.
    pub fn enter(&mut self, now: Nanos, request: &Request, owner: impl FnOnce() -> T) -> Entry {
        let now = self.advance(now);
        if request.deadline.is_some_and(|deadline| deadline <= now) {
            return Entry::Decided(Err(self.refuse(request, Outcome::Expired, 0)));
        }
        let place = if self.bank.as_mut().is_none_or(|bank| bank.take()) {
            Place::Room
        } else {
            Place::Buffer
        };
        let has_token = place == Place::Room && self.bank.as_ref().is_some_and(|bank| bank.is_on());
        if place == Place::Room {
            let idle = self.may_start_idle(request);
            if !idle && !self.has_free_slot() {
                self.slots_are_full(now);
                self.settle(now);
            }
            if idle || self.has_free_slot() {
                return Entry::Decided(Ok(self.start(now, request, now)));
            }
        }
        let vacancy = self.vacancy(now, place, request.class);
        if vacancy == Vacancy::Full {
            return Entry::Decided(Err(self.refuse_full(now, place, request)));
        }
        if self.in_flight == 0
            && now - self.last_ending > STALE_ESTIMATE_AFTER
            && self.hopeless_wait(now, place, request).is_some()
        {
            // An estimate that lets nothing through would never be corrected.
            self.estimates.forget_service();
        }
        if let Some(wait) = self.hopeless_wait(now, place, request) {
            if has_token {
                self.refund_token(now);
            }
            return Entry::Decided(Err(self.refuse(request, Outcome::Expired, wait)));
        }
        if let Vacancy::Displacing(index) = vacancy {
            self.evict(now, place, index);
        }
        let waiter = Waiter {
            request: *request,
            entered: now,
            since: now,
            place,
            has_token,
            owner: owner(),
        };
        self.next_expiry = self.next_expiry.min(self.expiry(&waiter));
        if place == Place::Room {
            self.overload.joined(now);
        }
        Entry::Waiting(self.queues.join(waiter))
    }

    /// [`Gate::screen`], then [`Gate::enter`].
    pub fn arrive(&mut self, now: Nanos, request: &Request, owner: impl FnOnce() -> T) -> Entry {
        match self.screen(now, request) {
            Ok(()) => self.enter(now, request, owner),
            Err(refusal) => Entry::Decided(Err(refusal)),
        }
    }

    /// Counts an upload that was admitted, and then cut off by a full buffer.
    pub fn abort_upload(&mut self, request: &Request) -> Refusal {
        self.refuse(request, Outcome::Discarded, self.time_to_serve(1))
    }

    /// Admits a request that reached the gate at `entered`.
    pub(super) fn start(&mut self, now: Nanos, request: &Request, entered: Nanos) -> Slot {
        let idle = self.is_idle(request);
        if idle {
            self.idle += 1;
        } else {
            if self.in_flight == 0 {
                self.estimates.rested(now - self.last_ending);
                self.last_ending = now;
            }
            self.in_flight += 1;
            self.limit.started(now);
        }
        if !request.streaming {
            self.totals.admitted += 1;
            self.totals.waited += (now - entered) as f64;
        }
        Slot {
            entered,
            started: now,
            deadline: self.deadline(request, entered),
            level: self.level(),
            streaming: request.streaming,
            in_flight: self.in_flight,
            endpoint: request.endpoint,
            tracked: self
                .limit
                .is_automatic()
                .then(|| self.idle_detector.start(now, request, idle)),
        }
    }

    /// Counts a refusal, and builds it.
    pub(super) fn refuse(
        &mut self,
        request: &Request,
        outcome: Outcome,
        retry_after: Nanos,
    ) -> Refusal {
        self.totals.refused += u64::from(!request.streaming);
        Refusal {
            outcome,
            retry_after,
        }
    }

    /// Refuses a request for which `place` has no room.
    pub(super) fn refuse_full(&mut self, now: Nanos, place: Place, request: &Request) -> Refusal {
        match (place, &self.bank) {
            (Place::Buffer, Some(bank)) => {
                self.refuse(request, Outcome::NoToken, bank.wait(now, 0))
            }
            _ => self.refuse(
                request,
                Outcome::QueueFull,
                self.time_to_serve(self.backlog()),
            ),
        }
    }

    /// How long the upstream takes over this many completions, when every slot is busy.
    pub(super) fn time_to_serve(&self, completions: u32) -> Nanos {
        (f64::from(completions) * self.slot_time() / f64::from(self.limit.base())) as Nanos
    }

    /// Decides at random whether to refuse one request of `class`, so that `share` of all are
    /// refused.
    fn draw(&mut self, class: Class, share: f64) -> bool {
        share > 0.0 && self.random.f64() < self.estimates.refusal_for(class, share)
    }
}
