//! The tokens of Berger's rate-control throttle. The jobs that wait for them are in `queues`.

use super::{Nanos, TokenBank};

/// Rates are held as whole tokens in this many nanoseconds, so that the grid never drifts.
const SPAN: u128 = 1_000_000_000_000_000_000;

/// The instants `origin + k / rate`, for k from 1.
#[derive(Debug)]
struct Grid {
    /// May lie before time 0, after a change of rate.
    origin: i128,
    /// The rate, in tokens every [`SPAN`].
    per_span: u128,
    /// Tokens collected since the origin.
    fallen: u128,
    /// When the next one is due.
    next: Nanos,
}

impl Grid {
    /// `progress` is the part of the first interval that has passed already.
    fn new(now: Nanos, rate: f64, progress: f64) -> Self {
        let origin = i128::from(now) - (progress * 1e9 / rate) as i128;
        let mut grid = Self {
            origin,
            per_span: Self::per_span(rate),
            fallen: 0,
            next: 0,
        };
        grid.next = grid.instant(1);
        grid
    }

    fn per_span(rate: f64) -> u128 {
        ((rate * 1e9).round() as u128).max(1)
    }

    /// When token number `k` is due.
    fn instant(&self, k: u128) -> Nanos {
        (self.origin + (k * SPAN).div_ceil(self.per_span) as i128).clamp(0, Nanos::MAX.into())
            as Nanos
    }

    /// Nanoseconds between tokens.
    fn interval(&self) -> f64 {
        SPAN as f64 / self.per_span as f64
    }

    /// The tokens that fell since the last call.
    fn collect(&mut self, now: Nanos) -> u64 {
        if now < self.next {
            return 0;
        }
        let fallen = (i128::from(now) - self.origin) as u128 * self.per_span / SPAN;
        let new = fallen - std::mem::replace(&mut self.fallen, fallen);
        self.next = self.instant(fallen + 1);
        new as u64
    }

    /// Keeps the part of the present interval that has passed.
    fn set_rate(&mut self, now: Nanos, rate: f64) {
        if Self::per_span(rate) != self.per_span {
            let progress = 1.0 - self.next.saturating_sub(now) as f64 / self.interval();
            *self = Self::new(now, rate, progress.clamp(0.0, 1.0));
        }
    }
}

/// Where the right to a token comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Supply {
    /// This share of the configured rate: all of it for a lone instance.
    Share(f64),
    /// The grid turns leased credit into tokens, and stops when the credit runs out.
    Leased,
}

/// A token bucket whose tokens fall on a fixed grid of instants, whether or not it is full.
#[derive(Debug)]
pub(super) struct Bank {
    settings: TokenBank,
    grid: Grid,
    supply: Supply,
    /// Tokens leased from the fleet's store that have yet to fall.
    credit: u64,
    /// May stand above the capacity for a moment, while the jobs they fell for are being released.
    tokens: u64,
    /// When the bank came on. `None` while it stands by.
    on_since: Option<Nanos>,
}

impl Bank {
    pub fn new(now: Nanos, settings: TokenBank) -> Self {
        Self {
            settings,
            grid: Grid::new(now, settings.rate, 0.0),
            supply: Supply::Share(1.0),
            credit: 0,
            tokens: settings.bank.into(),
            on_since: settings.standby.is_none().then_some(now),
        }
    }

    /// Keeps the tokens and the grid's phase, so that a reload lets no fresh burst through.
    pub fn reconfigure(&mut self, now: Nanos, settings: TokenBank) {
        self.settings = settings;
        if settings.standby.is_none() {
            self.on_since.get_or_insert(now);
        }
        self.set_supply(now, self.supply, 0);
        self.spill(now);
    }

    /// Drops the tokens that the bank has no room for, such as one that fell for a job which has just expired.
    pub fn spill(&mut self, now: Nanos) {
        self.tokens = self.tokens.min(self.capacity(now));
    }

    pub fn set_supply(&mut self, now: Nanos, supply: Supply, more_credit: u64) {
        self.supply = supply;
        let share = match supply {
            Supply::Share(share) => share,
            Supply::Leased => 1.0,
        };
        self.credit = if supply == Supply::Leased {
            self.credit + more_credit
        } else {
            0
        };
        self.grid.set_rate(now, self.settings.rate * share);
    }

    /// Turns a standby bank on at an onset, and off when congestion ends.
    pub fn follow_congestion(&mut self, now: Nanos, congested: bool) {
        let Some(standby) = self.settings.standby else {
            return;
        };
        if !congested {
            self.on_since = None;
        } else if self.on_since.is_none() {
            self.on_since = Some(now);
            self.tokens = self.tokens.min(standby.initial.into());
        }
    }

    pub fn is_on(&self) -> bool {
        self.on_since.is_some()
    }

    /// Whether congestion has lasted long enough for the buffer's capacity to move into the bank.
    fn shifted(&self, now: Nanos) -> bool {
        match (self.settings.standby, self.on_since) {
            (Some(standby), Some(since)) => now - since >= standby.shift_after,
            _ => false,
        }
    }

    fn capacity(&self, now: Nanos) -> u64 {
        u64::from(self.settings.bank) + u64::from(self.settings.buffer - self.buffer(now))
    }

    /// How many jobs may wait.
    pub fn buffer(&self, now: Nanos) -> u32 {
        if self.shifted(now) {
            0
        } else {
            self.settings.buffer
        }
    }

    /// Collects what has fallen. A token is lost when neither the bank nor one of `jobs` can take
    /// it.
    pub fn refill(&mut self, now: Nanos, jobs: u32) {
        let fallen = self.grid.collect(now);
        if fallen > 0 {
            let mut kept = fallen.min(self.room(now, jobs));
            if self.supply == Supply::Leased {
                kept = kept.min(self.credit);
                self.credit -= kept;
            }
            self.tokens += kept;
        }
    }

    /// Puts back an unused token, if there is room for it.
    pub fn refund(&mut self, now: Nanos, jobs: u32) {
        self.tokens += self.room(now, jobs).min(1);
    }

    /// How many more tokens the bank and the waiting `jobs` could take.
    fn room(&self, now: Nanos, jobs: u32) -> u64 {
        (self.capacity(now) + u64::from(jobs)).saturating_sub(self.tokens)
    }

    /// Takes a token, if there is one. A bank that stands by lets everything pass.
    pub fn take(&mut self) -> bool {
        if !self.is_on() {
            return true;
        }
        let had = self.tokens > 0;
        self.tokens -= u64::from(had);
        had
    }

    pub fn tokens(&self) -> u64 {
        self.tokens
    }

    pub fn credit(&self) -> u64 {
        self.credit
    }

    /// `None` when only a new lease can bring one.
    pub fn next_token(&self) -> Option<Nanos> {
        (self.supply != Supply::Leased || self.credit > 0).then_some(self.grid.next)
    }

    /// How long a job with `ahead` others before it waits for its token.
    pub fn wait(&self, now: Nanos, ahead: u32) -> Nanos {
        self.grid
            .next
            .saturating_sub(now)
            .saturating_add((f64::from(ahead) * self.grid.interval()) as Nanos)
    }
}
