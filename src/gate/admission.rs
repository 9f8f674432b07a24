//! A newcomer's way through the controls, in their order.

use super::fair::{Rank, Slots};
use super::idle::Slotless;
use super::queues::{Place, Waiter};
use super::waiting::Vacancy;
use super::{
    Entry, Gate, Hysteresis, Nanos, Outcome, Refusal, Request, SECOND, Slot, Throttle, float, whole,
};

/// A retry time assumes that at least this share of capacity drains the backlog, so that it stays
/// finite.
const MIN_SPARE_CAPACITY: f64 = 0.1;
/// A gate that has been empty for this long no longer refuses on its old estimate of service time.
const STALE_ESTIMATE_AFTER: Nanos = SECOND;

impl<T> Gate<T> {
    /// The controls that judge a request by its head alone: quota, early discard, ramp and
    /// hysteresis. One that passes goes on to [`Gate::enter`], at once or when its body has come.
    pub fn screen(&mut self, now: Nanos, request: &mut Request) -> Result<(), Refusal> {
        let now = self.advance(now);
        self.totals.offered += u64::from(!request.streaming);
        if let Some(Err(wait)) = self
            .quotas
            .as_mut()
            .map(|quotas| quotas.check(now, request))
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
        let slotless = self.slotless(request);
        let mut rank = match slotless {
            None if !request.streaming => self.count_arrival(now, request),
            Some(Slotless::Unaffected) => {
                self.estimates.count_passer();
                None
            }
            _ => None,
        };
        if request.is_preflight {
            return Ok(());
        }
        if let Some(ramp) = self.settings.ramp {
            let ramp_share = ramp.refusal(self.backlog());
            let refused = match rank {
                Some(rank) => rank.place < ramp_share || ramp_share >= 1.0,
                None => self.draw(request, ramp_share),
            };
            if refused {
                let wait = self.time_to_serve(self.backlog() - ramp.start);
                return Err(self.refuse(request, Outcome::Ramp, wait));
            }
            // The throttle's share is of those that the ramp has left.
            if let Some(rank) = &mut rank {
                rank.place = (rank.place - ramp_share) / (1.0 - ramp_share);
            }
        }
        if self.level == 0 || self.is_spared(slotless) {
            return Ok(());
        }
        self.throttle(request, rank)
    }

    /// Adds a request that will hold a slot to the estimates. With fairness, gives it its rank.
    #[inline]
    fn count_arrival(&mut self, now: Nanos, request: &mut Request) -> Option<Rank> {
        if !self.is_aside(request.kin.is_minor) {
            self.estimates.arrival(now);
        }
        self.estimates.count_class(request.class);
        let are_full = !self.has_free_slot();
        let slots = || Slots {
            is_onset_given: matches!(self.settings.hysteresis, Hysteresis::Levels(_)),
            are_full,
            onsets: match self.level {
                0 => 0.0,
                _ => {
                    self.queues.favoured(request.class) as f32
                        / (self.settings.hysteresis.levels(&self.automatic_level)[0].onset + 1)
                            as f32
                }
            },
        };
        let fairness = self.fairness.as_mut()?;
        let rank = fairness.rank(now, request, self.limit.base(), slots, &mut self.random);
        request.standing = rank.standing;
        Some(rank)
    }

    /// The hysteresis, while the gate is congested.
    fn throttle(&mut self, request: &Request, rank: Option<Rank>) -> Result<(), Refusal> {
        let level = self.levels()[self.level - 1];
        let load = match self.overload.overload() {
            Some(_) => self.reviewed_load,
            None => self.load(),
        };
        let share = level.throttle.share(load);
        let refused = match (rank, &mut self.fairness) {
            (Some(rank), Some(fairness)) => match (level.throttle, rank.is_surplus) {
                (Throttle::Auto, Some(is_surplus)) => is_surplus && share > 0.0,
                _ => fairness.is_within(rank.place, share),
            },
            _ => self.draw(request, share),
        };
        if !refused {
            return Ok(());
        }
        // The backlog falls at what is left of capacity beside the throttled load.
        let spare = (1.0 - load * (1.0 - share)).max(MIN_SPARE_CAPACITY);
        let abatement = self.levels()[0].abatement;
        let wait = f64::from(self.backlog().saturating_sub(abatement)) * self.waiter_gap() / spare;
        Err(self.refuse(request, Outcome::Throttled, whole(wait)))
    }

    /// The token bank and the waiting room. `owner` is called only if the request has to wait.
    pub fn enter(&mut self, now: Nanos, request: &Request, owner: impl FnOnce() -> T) -> Entry {
        let now = self.advance(now);
        if request.deadline.is_some_and(|deadline| deadline <= now) {
            return Entry::Decided(Err(self.refuse(request, Outcome::Expired, 0)));
        }
        let place = if request.is_preflight || self.bank.as_mut().is_none_or(|bank| bank.take()) {
            Place::Room
        } else {
            Place::Buffer
        };
        let has_token = place == Place::Room
            && !request.is_preflight
            && self.bank.as_ref().is_some_and(|bank| bank.is_on());
        if place == Place::Room {
            let idle = !self.has_free_slot() && self.may_start_idle(request);
            if !idle && !self.has_free_slot() {
                self.slots_are_full(now);
                self.settle(now);
            }
            if idle || self.has_free_slot() {
                return Entry::Decided(Ok(self.start(now, request, now)));
            }
        }
        let vacancy = self.vacancy(now, place, request);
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
            self.overload.joined(now, request.standing.size);
            self.idle_detector.note_waiter(request);
        }
        if let Some(fairness) = &mut self.fairness {
            fairness.count_waiter(request, 1);
        }
        Entry::Waiting(self.queues.join(waiter))
    }

    /// [`Gate::screen`], then [`Gate::enter`].
    pub fn arrive(&mut self, now: Nanos, request: &Request, owner: impl FnOnce() -> T) -> Entry {
        let mut request = *request;
        match self.screen(now, &mut request) {
            Ok(()) => self.enter(now, &request, owner),
            Err(refusal) => Entry::Decided(Err(refusal)),
        }
    }

    /// Counts an upload that was admitted, and then cut off by a full buffer.
    pub fn abort_upload(&mut self, request: &Request) -> Refusal {
        self.refuse(request, Outcome::Discarded, self.time_to_serve(1))
    }

    /// Admits a request that reached the gate at `entered`.
    #[inline(always)]
    pub(super) fn start(&mut self, now: Nanos, request: &Request, entered: Nanos) -> Slot {
        let slotless = self.slotless(request);
        if slotless.is_some() {
            self.idle += 1;
        } else {
            if self.in_flight == 0 {
                self.estimates.rested(now - self.last_ending);
                self.last_ending = now;
            }
            self.in_flight += 1;
            self.limit.started(now, self.in_flight);
        }
        if !request.streaming {
            if let Some(fairness) = &mut self.fairness {
                fairness.admitted(now, request);
            }
            self.totals.admitted += 1;
            self.totals.waited += float(now - entered);
        }
        Slot {
            entered,
            started: now,
            deadline: self.deadline(request, entered),
            level: self.level(),
            streaming: request.streaming,
            key: request.key,
            key_index: request.standing.key_index,
            in_flight: self.in_flight,
            endpoint: request.endpoint,
            is_minor: request.kin.is_minor,
            tracked: self
                .limit
                .is_automatic()
                .then(|| self.idle_detector.start(now, request, slotless)),
        }
    }

    /// Counts a refusal, and builds it.
    #[inline]
    pub(super) fn refuse(
        &mut self,
        request: &Request,
        outcome: Outcome,
        retry_after: Nanos,
    ) -> Refusal {
        self.totals.refused += u64::from(!request.streaming);
        if let Some(fairness) = &mut self.fairness {
            fairness.refused(self.totals.at, request);
        }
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

    /// How long the upstream takes over this many waiters, when every slot is busy.
    pub(super) fn time_to_serve(&self, waiters: u32) -> Nanos {
        whole(f64::from(waiters) * self.waiter_gap())
    }

    /// The mean time between answers to such requests as now wait. Those that are set aside take next to none.
    #[inline]
    pub(super) fn waiter_gap(&self) -> f64 {
        match self.waiting_aside() {
            0 => self.answer_gap(),
            aside => {
                let places = self.queues.count(Place::Room) + 1;
                self.answer_gap() * f64::from(places - aside) / f64::from(places)
            }
        }
    }

    /// Decides at random whether to refuse a request, so that `share` of all are refused, the
    /// lowest class first.
    fn draw(&mut self, request: &Request, share: f64) -> bool {
        share > 0.0 && self.random.f64() < self.estimates.refusal_for(request.class, share)
    }
}
