//! The decisions, as a state machine: events and the time go in; verdicts and the next deadline come out.
//!
//! The daemon, the simulator and shadow mode all drive this one gate. After every call, a driver takes the verdicts
//! from [`Gate::next_verdict`], and arranges to call [`Gate::advance`] at [`Gate::next_deadline`].

mod admission;
mod bank;
mod congestion;
mod limit;
mod lines;
mod pace;
mod quota;
mod request;
mod settings;
#[cfg(test)]
mod tests;
mod totals;
mod waiting;

use std::collections::VecDeque;

pub use bank::Supply;
pub use pace::service_allowance;
pub use request::{Class, Ending, Entry, Outcome, Refusal, Request, Slot, Ticket, Verdict};
pub use settings::*;
pub use totals::Totals;

use bank::Bank;
use limit::Limit;
use lines::{Lines, Place};
use pace::Pace;
use quota::Quotas;

/// One upstream's gate. `T` is whatever the driver needs to find a waiter's owner again.
pub struct Gate<T> {
    settings: Settings,
    random: fastrand::Rng,
    limit: Limit,
    in_flight: u32,
    level: usize,
    buffered_bytes: u64,
    bank: Option<Bank>,
    quotas: Option<Quotas>,
    lines: Lines<T>,
    /// No waiter runs out of time before this.
    next_expiry: Nanos,
    pace: Pace,
    totals: Totals,
    verdicts: VecDeque<(T, Verdict)>,
}

/// The gate's state at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Gauges {
    pub in_flight: u32,
    pub waiting: u32,
    pub backlog: u32,
    pub limit: u32,
    /// The automatic limit still follows demand, because the upstream has never been seen saturated.
    pub capacity_unknown: bool,
    pub level: u8,
    pub tokens: u64,
    pub leased_tokens: u64,
    pub buffered_jobs: u32,
    pub buffered_bytes: u64,
    pub quota_keys: usize,
}

impl<T> Gate<T> {
    pub fn new(now: Nanos, settings: Settings, random: fastrand::Rng) -> Self {
        Self {
            random,
            limit: Limit::new(settings.concurrency),
            in_flight: 0,
            level: 0,
            buffered_bytes: 0,
            bank: settings.token_bank.map(|bank| Bank::new(now, bank)),
            quotas: settings.quota.and_then(|quota| Quotas::new(quota, None)),
            lines: Lines::new(),
            next_expiry: Nanos::MAX,
            pace: Pace::default(),
            totals: Totals { at: now, ..Totals::default() },
            verdicts: VecDeque::new(),
            settings,
        }
    }

    /// Keeps tokens, waiters, congestion and estimates. Waiters beyond a smaller queue keep their places.
    pub fn reconfigure(&mut self, now: Nanos, settings: Settings) {
        let now = self.advance(now);
        self.limit.reconfigure(settings.concurrency);
        match (&mut self.bank, settings.token_bank) {
            (Some(bank), Some(new)) => bank.reconfigure(now, new),
            (bank, new) => *bank = new.map(|new| Bank::new(now, new)),
        }
        self.quotas = settings.quota.and_then(|quota| Quotas::new(quota, self.quotas.take()));
        self.settings = settings;
        self.set_level(now, self.with_levels(|levels| self.level.min(levels.len())));
        self.next_expiry = now;
        self.settle(now);
    }

    /// Brings the gate up to `now`, and returns the time it now stands at: a clock read before a lock may lag.
    pub fn advance(&mut self, now: Nanos) -> Nanos {
        if now > self.totals.at {
            self.totals.pass_time(now, self.in_flight, self.limit.get(), self.level > 0);
            if let Some(bank) = &mut self.bank {
                bank.refill(now, self.lines.count(Place::Buffer));
            }
            self.settle(now);
        }
        self.totals.at
    }

    /// Gives a slot back, and judges congestion on the backlog left behind.
    pub fn finish(&mut self, now: Nanos, slot: Slot, ending: Ending) {
        let now = self.advance(now);
        self.in_flight -= 1;
        if ending == Ending::Unused {
            self.refund_token(now);
        } else if !slot.streaming && ending != Ending::Cancelled {
            if ending.is_sound() {
                self.pace.answered(self.limit.uncrowded(&slot, now - slot.started));
            }
            self.totals.faulty += u64::from(ending == Ending::Faulty);
            self.totals.good += u64::from(ending == Ending::Answered && slot.deadline.is_none_or(|end| now <= end));
            self.limit.observe(
                now,
                &slot,
                ending.is_sound(),
                (self.in_flight, self.lines.count(Place::Room)),
                &mut self.pace,
            );
        }
        let backlog = self.backlog();
        if backlog > 0 || self.level > 0 {
            self.set_level(now, self.with_levels(|levels| congestion::next_level(levels, self.level, backlog)));
        }
        self.settle(now);
    }

    /// A verdict for someone who was waiting.
    pub fn next_verdict(&mut self) -> Option<(T, Verdict)> {
        self.verdicts.pop_front()
    }

    /// When something may next happen with no event to cause it.
    pub fn next_deadline(&self) -> Option<Nanos> {
        if self.lines.is_empty() {
            return None;
        }
        let token = self.bank.as_ref().filter(|_| self.lines.count(Place::Buffer) > 0).and_then(Bank::next_token);
        Some(self.next_expiry.min(token.unwrap_or(Nanos::MAX))).filter(|&at| at < Nanos::MAX)
    }

    pub fn set_supply(&mut self, now: Nanos, supply: Supply, more_credit: u64) {
        let now = self.advance(now);
        if let Some(bank) = &mut self.bank {
            bank.set_supply(now, supply, more_credit);
        }
    }

    /// Takes room for up to `wanted` body bytes, and returns how much it got.
    pub fn reserve_bytes(&mut self, wanted: u64) -> u64 {
        let buffer = self.settings.early_discard.map_or(0, |discard| discard.buffer);
        let granted = wanted.min(buffer.saturating_sub(self.buffered_bytes));
        self.buffered_bytes += granted;
        granted
    }

    pub fn release_bytes(&mut self, bytes: u64) {
        self.buffered_bytes -= bytes;
    }

    pub fn buffered_bytes(&self) -> u64 {
        self.buffered_bytes
    }

    pub fn has_waiters(&self) -> bool {
        !self.lines.is_empty()
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    pub fn level(&self) -> u8 {
        self.level as u8
    }

    pub fn gauges(&self) -> Gauges {
        Gauges {
            in_flight: self.in_flight,
            waiting: self.lines.count(Place::Room),
            backlog: self.backlog(),
            limit: self.limit.get(),
            capacity_unknown: self.limit.follows_demand(),
            level: self.level(),
            tokens: self.bank.as_ref().map_or(0, Bank::tokens),
            leased_tokens: self.bank.as_ref().map_or(0, Bank::credit),
            buffered_jobs: self.lines.count(Place::Buffer),
            buffered_bytes: self.buffered_bytes,
            quota_keys: self.quotas.as_ref().map_or(0, Quotas::keys),
        }
    }

    /// The completions that a newcomer would wait for.
    pub fn backlog(&self) -> u32 {
        (self.lines.count(Place::Room) + self.in_flight + 1).saturating_sub(self.limit.get())
    }

    /// Lends out the hysteresis levels in force.
    pub fn with_levels<R>(&self, read: impl FnOnce(&[Level]) -> R) -> R {
        match &self.settings.hysteresis {
            Hysteresis::Levels(levels) => read(levels),
            Hysteresis::FollowLimit => read(&[Level::following(self.limit.typical(), self.pace.service() / 1e9)]),
        }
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
            bank.refund(now, self.lines.count(Place::Buffer));
        }
    }
}
