//! What one endpoint's requests have shown: whether they only wait, or do work.

use super::burden::{Burden, Others};
use crate::gate::Nanos;

/// An endpoint is idle while it has this many overdue requests for each quick one, over about the last `HISTORY`.
const IDLE_RATIO: u32 = 3;
const HISTORY: u32 = 1 << 14;
/// An endpoint whose typical request takes between these multiples of the time to be overdue is merely costly. One whose
/// typical request is quicker may hold polls as well, and each of its requests is judged alone.
const COSTLY: (f64, f64) = (0.125, 2.0);
/// A slower one does work if its requests take this much longer, as a logarithm, when more of them are open.
const SLOWDOWN: f32 = 0.5;

/// Of the logarithms of some durations in seconds.
#[derive(Clone, Copy, Default)]
struct Durations {
    count: f32,
    mean: f32,
    variance: f32,
}

impl Durations {
    fn add(&mut self, log: f32) {
        self.count = (self.count + 1.0).min(64.0);
        let error = log - self.mean;
        self.mean += error / self.count;
        self.variance += (error * (log - self.mean) - self.variance) / self.count;
    }

    /// The variance of the mean. A few durations say little of their spread, so it starts out large.
    fn doubt(&self) -> f32 {
        (self.variance + 1.0 / self.count) / self.count
    }
}

#[derive(Clone, Default)]
pub struct Endpoint {
    pub key: u32,
    pub open: u32,
    /// Its requests that were answered in good time, and those that were overdue. Both are halved when either is large.
    pub quick: u32,
    overdue: u32,
    /// How many more of its durations are recorded. Each overdue request renews this.
    pub watched: u32,
    /// Its requests in flight that are counted as idle, and those that were until it proved to do work.
    pub idle: u32,
    pub recalled: u32,
    all_durations: Durations,
    /// By the number of its requests that were open as each began, in doublings.
    durations: [Durations; 12],
    /// How many of its requests can be open before they slow down, if they have been seen to.
    pub slows_above: Option<u32>,
    burden: Burden,
}

impl Endpoint {
    pub fn new(key: u32) -> Self {
        Self {
            key,
            ..Self::default()
        }
    }

    /// Its typical duration in nanoseconds, once a few of its requests have ended.
    fn typical(&self) -> Option<f64> {
        (self.all_durations.count >= 4.0).then(|| f64::from(self.all_durations.mean.exp()) * 1e9)
    }

    /// Whether being overdue is no sign that a request here is idle, since its requests are merely costly.
    pub fn does_work(&self, overdue_after: Nanos) -> bool {
        let ratio = self.typical().unwrap_or(0.0) / overdue_after as f64;
        self.burden.is_shown()
            || (ratio > COSTLY.0 && (ratio < COSTLY.1 || self.slows_above.is_some()))
    }

    #[inline]
    pub fn is_idle(&self, overdue_after: Nanos) -> bool {
        self.overdue >= IDLE_RATIO * (1 + self.quick) && !self.does_work(overdue_after)
    }

    /// Counts a request as idle on the strength of its age, or of this endpoint's past.
    pub fn let_off(&mut self, others: Others) {
        self.idle += 1;
        self.burden.grew(self.idle, others);
    }

    #[inline]
    pub fn request_ended(&mut self) {
        self.open -= 1;
        self.burden.request_ended();
    }

    #[inline]
    pub fn count_quick(&mut self) {
        self.quick += 1;
        self.forget();
    }

    pub fn count_overdue(&mut self) {
        self.overdue += 1;
        self.watched = 256;
        self.forget();
    }

    fn forget(&mut self) {
        if self.quick.max(self.overdue) >= HISTORY {
            self.quick /= 2;
            self.overdue /= 2;
        }
    }

    pub fn record(&mut self, open_at_start: u32, duration: Nanos) {
        let log = (duration.max(1) as f32 / 1e9).ln();
        self.all_durations.add(log);
        let doubling = (open_at_start.ilog2() as usize).min(self.durations.len() - 1);
        // After a slowdown, those that begin among few may still end in the crowd that is left.
        if self.slows_above.is_none_or(|open| open_at_start >= open) {
            self.durations[doubling].add(log);
        }
        let known = || {
            self.durations
                .iter()
                .enumerate()
                .filter(|(_, durations)| durations.count >= 2.0)
        };
        // Once it has been seen to slow down, it takes much less to go on believing that.
        let least = |doubt: f32| {
            if self.slows_above.is_some() {
                SLOWDOWN / 2.0
            } else {
                SLOWDOWN.max(3.0 * doubt.sqrt())
            }
        };
        let slowed = known().find(|(index, more)| {
            let mut lower = known().take_while(|(lower, _)| lower < index);
            lower.any(|(_, fewer)| more.mean - fewer.mean > least(more.doubt() + fewer.doubt()))
        });
        self.slows_above = slowed.map(|(doubling, _)| 1 << doubling);
    }
}
