//! The decisions, as a state machine: events and the time go in; verdicts and the next deadline
//! come out.
//!
//! The daemon, the simulator and shadow mode all drive this one gate. After every call, a driver
//! takes the verdicts from [`Gate::next_verdict`], and arranges to call [`Gate::advance`] at
//! [`Gate::next_deadline`].

mod admission;
mod ages;
mod automatic;
mod bank;
mod congestion;
mod curve;
mod endpoint;
mod estimates;
mod ewma;
mod fair;
mod findings;
mod idle;
mod limit;
mod lull;
mod overload;
mod patience;
mod queues;
mod quota;
mod request;
mod settings;
mod slotless;
#[cfg(test)]
mod tests;
mod totals;
mod waiting;

use std::collections::VecDeque;

pub use bank::Supply;
pub use curve::{Curve, Fit, Kind, Learner, Shape, weighted_quantiles};
pub(crate) use endpoint::endpoint_and_kin;
pub use endpoint::{Kin, endpoint_hash, endpoint_name, identity_hash, key_hash};
pub use estimates::service_allowance;
pub use fair::{KeyUse, Standing};
pub(crate) use findings::Findings;
pub use limit::LimitReason;
pub use overload::{BURST_SECONDS, Overload};
pub use quota::Allowance;
pub use request::{
    Class, Ending, Entry, Outcome, Progress, Refusal, Request, Slot, Ticket, Verdict,
};
pub use settings::*;
pub use totals::Totals;

use bank::Bank;
use estimates::TrafficEstimates;
use fair::Fairness;
use idle::IdleDetector;
use limit::ConcurrencyLimit;
use overload::OverloadDetector;
use queues::{Place, WaitQueues};
use quota::Quotas;

/// One upstream's gate. `T` is whatever the driver needs to find a waiter's owner again.
pub struct Gate<T> {
    settings: Settings,
    random: fastrand::Rng,
    limit: Box<ConcurrencyLimit>,
    /// Requests that hold a slot.
    in_flight: u32,
    /// Requests that are with the upstream and only wait there, so hold no slot.
    idle: u32,
    idle_detector: IdleDetector,
    /// Slots beyond the limit, lent one at a time while the upstream is silent to see whether it
    /// still answers.
    extra_slots: u32,
    /// When a request that held a slot last ended, or the gate last stopped being empty.
    last_ending: Nanos,
    overload: OverloadDetector,
    /// When the automatic controls next take stock.
    next_review: Nanos,
    /// The automatic hysteresis's thresholds, as of the last review.
    automatic_level: Level,
    /// Likewise: how long the lowest lane may wait in an overload.
    overload_wait: Nanos,
    /// As of the last review, and lower if arrivals have just fallen. In an overload it stands in for
    /// the load, which is costly to work out.
    reviewed_load: f64,
    /// The congestion level. 0 is uncongested.
    level: usize,
    buffered_bytes: u64,
    bank: Option<Bank>,
    quotas: Option<Quotas>,
    fairness: Option<Box<Fairness>>,
    queues: WaitQueues<T>,
    /// No waiter runs out of time before this.
    next_expiry: Nanos,
    estimates: TrafficEstimates,
    totals: Totals,
    /// Decided, and not yet taken by the driver. No more than there were waiters.
    verdicts: VecDeque<(T, Verdict)>,
}

/// The gate's state at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Gauges {
    /// With the upstream, idle or not.
    pub in_flight: u32,
    /// Those in flight that only wait, and do not count against an automatic limit.
    pub idle: u32,
    /// In the waiting room, for a slot.
    pub waiting: u32,
    /// See [`Gate::backlog`].
    pub backlog: u32,
    pub limit: u32,
    /// The automatic limit still follows demand, because the upstream has never been seen
    /// saturated.
    pub capacity_unknown: bool,
    pub limit_reason: LimitReason,
    pub overload: Option<Overload>,
    /// Offered work over what the slots can do.
    pub load: f64,
    /// The congestion level. 0 is uncongested.
    pub level: u8,
    pub tokens: u64,
    /// Leased from the fleet's store, and not yet turned into tokens.
    pub leased_tokens: u64,
    /// In the job buffer, for a token.
    pub buffered_jobs: u32,
    pub buffered_bytes: u64,
    pub quota_keys: usize,
}

impl<T> Gate<T> {
    /// A gate with nothing in flight and a full token bank. `random` decides whom a throttle
    /// refuses.
    pub fn new(now: Nanos, settings: Settings, random: fastrand::Rng) -> Self {
        // A copy, so that the draws of the other controls are the same with fairness and without.
        let salt = random.clone().fork().u32(..);
        Self {
            random,
            limit: Box::new(ConcurrencyLimit::new(now, settings.concurrency)),
            in_flight: 0,
            idle: 0,
            idle_detector: IdleDetector::new(now),
            extra_slots: 0,
            last_ending: now,
            overload: OverloadDetector::default(),
            next_review: now + 1,
            automatic_level: Level::following(1.0, 0.0, 2.0, 1.0),
            overload_wait: automatic::MIN_OVERLOAD_WAIT,
            reviewed_load: 0.0,
            level: 0,
            buffered_bytes: 0,
            bank: settings.token_bank.map(|bank| Bank::new(now, bank)),
            quotas: settings.quota.map(|quota| Quotas::new(quota, None)),
            fairness: settings
                .fair
                .map(|fair| Box::new(Fairness::new(now, fair, salt))),
            queues: WaitQueues::new(),
            next_expiry: Nanos::MAX,
            estimates: TrafficEstimates::default(),
            totals: Totals {
                at: now,
                ..Totals::default()
            },
            verdicts: VecDeque::new(),
            settings,
        }
    }

    /// Keeps tokens, waiters, congestion and estimates. Waiters beyond a smaller queue keep their
    /// places.
    pub fn reconfigure(&mut self, now: Nanos, settings: Settings) {
        let now = self.advance(now);
        self.limit
            .reconfigure(now, settings.concurrency, self.in_flight);
        match (&mut self.bank, settings.token_bank) {
            (Some(bank), Some(new)) => bank.reconfigure(now, new),
            (bank, new) => *bank = new.map(|new| Bank::new(now, new)),
        }
        self.quotas = settings
            .quota
            .map(|quota| Quotas::new(quota, self.quotas.take()));
        match (&mut self.fairness, settings.fair) {
            (Some(fairness), Some(new)) => fairness.reconfigure(new),
            (fairness, new) => {
                *fairness = new.map(|new| Box::new(Fairness::new(now, new, self.random.u32(..))));
            }
        }
        self.settings = settings;
        if self.settings.hysteresis != Hysteresis::FollowLimit {
            self.overload.end();
        }
        self.extra_slots = 0;
        self.review(now);
        self.set_level(now, self.level.min(self.levels().len()));
        self.next_expiry = now;
        self.settle(now);
    }

    /// Brings the gate up to `now`, and returns the time it now stands at: a clock read before a
    /// lock may lag.
    #[inline(always)]
    pub fn advance(&mut self, now: Nanos) -> Nanos {
        if now > self.totals.at {
            self.pass_time(now);
        }
        self.totals.at
    }

    fn pass_time(&mut self, now: Nanos) {
        self.limit.pass_time(now - self.totals.at, self.in_flight);
        self.totals
            .pass_time(now, self.in_flight, self.limit.get(), self.level > 0);
        if let Some(bank) = &mut self.bank {
            bank.refill(now, self.queues.count(Place::Buffer));
        }
        if now >= self.next_review {
            self.review(now);
        }
        self.settle(now);
    }

    /// Gives a slot back, and judges congestion on the backlog left behind. Returns false if the
    /// request had turned out to be idle, so that its duration is no service time.
    pub fn finish(&mut self, now: Nanos, slot: Slot, ending: Ending) -> bool {
        let now = self.advance(now);
        let held_slot = self.release(now, &slot, ending);
        if ending == Ending::Unused {
            self.refund_token(now);
        }
        if !slot.streaming {
            self.totals.faulty += u64::from(matches!(ending, Ending::Faulty | Ending::Shed));
            let in_time = slot.deadline.is_none_or(|end| now <= end);
            self.totals.good += u64::from(ending == Ending::Answered && in_time);
        }
        if held_slot {
            let mut kind = Kind {
                endpoint: slot.endpoint,
                is_minor: slot.is_minor,
                of_costly_client: false,
            };
            if let Some(fairness) = &mut self.fairness
                && !slot.streaming
                && ending != Ending::Unused
            {
                let is_calm = self.overload.is_calm(now) && self.level == 0;
                kind.of_costly_client = fairness.finished(now, &slot, is_calm);
            }
            self.learn(now, &slot, kind, ending);
        }
        let backlog = self.backlog();
        // One that passed has left the backlog as it was, and such endings would make the cycle shorter.
        let has_passed = slot.tracked.is_some_and(|it| it.has_passed);
        if ((backlog > 0 && self.can_congest()) || self.level > 0) && !has_passed {
            let level = congestion::next_level(self.levels(), self.level, backlog);
            self.set_level(now, level);
        }
        self.settle(now);
        held_slot
    }

    /// A verdict for someone who was waiting.
    pub fn next_verdict(&mut self) -> Option<(T, Verdict)> {
        self.verdicts.pop_front()
    }

    /// When something may next happen with no event to cause it.
    pub fn next_deadline(&self) -> Option<Nanos> {
        if self.queues.is_empty() {
            return None;
        }
        let token = self
            .bank
            .as_ref()
            .filter(|_| self.queues.count(Place::Buffer) > 0)
            .and_then(Bank::next_token);
        let review = if self.has_automatic_controls() {
            self.next_review
        } else {
            Nanos::MAX
        };
        let earliest = self
            .next_expiry
            .min(review)
            .min(token.unwrap_or(Nanos::MAX));
        (earliest < Nanos::MAX).then_some(earliest)
    }

    /// Changes where the bank's tokens come from. `more_credit` is a new lease, in tokens.
    pub fn set_supply(&mut self, now: Nanos, supply: Supply, more_credit: u64) {
        let now = self.advance(now);
        if let Some(bank) = &mut self.bank {
            bank.set_supply(now, supply, more_credit);
        }
    }

    /// Takes room for up to `wanted` body bytes, and returns how much it got.
    pub fn reserve_bytes(&mut self, wanted: u64) -> u64 {
        let buffer = self
            .settings
            .early_discard
            .map_or(0, |discard| discard.buffer);
        let granted = wanted.min(buffer.saturating_sub(self.buffered_bytes));
        self.buffered_bytes += granted;
        granted
    }

    /// Gives back room that [`Gate::reserve_bytes`] granted.
    pub fn release_bytes(&mut self, bytes: u64) {
        self.buffered_bytes -= bytes;
    }

    pub fn buffered_bytes(&self) -> u64 {
        self.buffered_bytes
    }

    /// How many requests are waiting or in flight.
    pub fn present(&self) -> u32 {
        self.in_flight
            + self.idle
            + self.queues.count(Place::Room)
            + self.queues.count(Place::Buffer)
    }

    pub fn has_waiters(&self) -> bool {
        !self.queues.is_empty()
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// The congestion level. 0 is uncongested.
    pub fn level(&self) -> u8 {
        self.level as u8
    }

    pub fn gauges(&self) -> Gauges {
        Gauges {
            in_flight: self.in_flight + self.idle,
            idle: self.idle,
            limit_reason: self.limit.shown_reason(),
            overload: self.overload.overload(),
            load: self.load(),
            waiting: self.queues.count(Place::Room),
            backlog: self.backlog(),
            limit: self.limit.get(),
            capacity_unknown: self.limit.reason().follows_demand(),
            level: self.level(),
            tokens: self.bank.as_ref().map_or(0, Bank::tokens),
            leased_tokens: self.bank.as_ref().map_or(0, Bank::credit),
            buffered_jobs: self.queues.count(Place::Buffer),
            buffered_bytes: self.buffered_bytes,
            quota_keys: self.quotas.as_ref().map_or(0, Quotas::keys),
        }
    }

    /// The completions that a newcomer would wait for.
    pub fn backlog(&self) -> u32 {
        (self.queues.count(Place::Room) + self.in_flight + 1).saturating_sub(self.slots())
    }

    /// Learns the capacity curve even under a fixed limit, which has no need of it.
    pub fn always_learn(&mut self) {
        self.limit.always_learns = true;
    }

    /// What has been learnt of the upstream.
    pub fn curve(&self) -> &Curve {
        self.limit.curve()
    }

    /// The keys that have lately held slots for longest. `None` with no fairness.
    pub fn heaviest_keys(&self, count: usize) -> Option<Vec<KeyUse>> {
        Some(self.fairness.as_ref()?.heaviest(self.totals.at, count))
    }

    /// How many requests may hold a slot now.
    #[inline]
    fn slots(&self) -> u32 {
        (self.limit.get() + self.extra_slots)
            .min(self.settings.max_in_flight.saturating_sub(self.idle))
    }

    /// Whether fewer are in flight than [`Gate::slots`]. Spelt out, a full gate makes only the first comparison.
    #[inline]
    fn has_free_slot(&self) -> bool {
        self.in_flight < self.limit.get() + self.extra_slots
            && self.in_flight + self.idle < self.settings.max_in_flight
    }

    /// The mean time for which a slot is held when all are in use, in nanoseconds; 0 before the
    /// first answer.
    fn slot_time(&self) -> f64 {
        f64::from(self.limit.base()) * self.answer_gap()
    }

    /// The mean time between answers when all slots are in use, in nanoseconds.
    #[inline]
    fn answer_gap(&self) -> f64 {
        self.limit
            .answer_gap()
            .unwrap_or_else(|| self.estimates.service() / f64::from(self.limit.base()))
    }

    /// Offered work over what the slots can do.
    fn load(&self) -> f64 {
        let cost = self
            .fairness
            .as_ref()
            .map_or(1.0, |fair| fair.cost_of_offered());
        self.estimates.arrival_rate() * cost * self.answer_gap()
    }

    /// The hysteresis levels in force.
    pub fn levels(&self) -> &[Level] {
        self.settings.hysteresis.levels(&self.automatic_level)
    }

    fn set_level(&mut self, now: Nanos, level: usize) {
        if self.level == 0 && level > 0 {
            self.totals.onsets += 1;
            self.totals.last_onset = now;
        }
        self.level = level;
        if let Some(bank) = &mut self.bank {
            bank.follow_congestion(now, level > 0);
        }
    }

    fn refund_token(&mut self, now: Nanos) {
        if let Some(bank) = &mut self.bank {
            bank.refund(now, self.queues.count(Place::Buffer));
        }
    }
}
