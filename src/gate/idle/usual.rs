//! What is usual for the service's requests, and so how long one must last to stand out.

use crate::gate::{Nanos, SECOND, float};

/// A request is overdue after this many usual latencies, and no sooner than `MIN_OVERDUE`.
const OVERDUE_LATENCIES: f64 = 25.0;
const MIN_OVERDUE: Nanos = SECOND / 2;
/// An endpoint is long if its mean is this many plain latencies, and no less than `MIN_LONG` nanoseconds.
const LONG_LATENCIES: f64 = 18.0;
const MIN_LONG: f64 = 1e9;
/// An answer is quick if it takes under this share of that.
const QUICK: f64 = 0.25;
/// In the plain latency an answer counts as at most this many times that. Otherwise the first polls to
/// end would make the rest look usual.
const MAX_PLAIN: f64 = 3.0;
/// The means are of about this many answers.
const MEMORY: f64 = 64.0;
/// The best latency is kept from this many answers on, and rises by this factor with each.
const FIRST_ANSWERS: f64 = 8.0;
const BEST_RISE: f64 = 1.002;

/// Times are in nanoseconds.
#[derive(Default)]
pub struct Usual {
    /// Recent means: of latency, and of the time between answers.
    pub latency: f64,
    pub gap: f64,
    plain_latency: f64,
    /// The lowest that `latency` has lately been.
    pub best_latency: f64,
    last_answer: Nanos,
    /// Sums since the start.
    pub answers: f64,
    pub time_in_flight: f64,
}

impl Usual {
    #[inline]
    pub fn answered(&mut self, now: Nanos, duration: Nanos) {
        let since_last = now - std::mem::replace(&mut self.last_answer, now);
        let duration = float(duration);
        let (gap, plain) = if self.answers == 0.0 {
            (duration, duration)
        } else {
            let most = MAX_PLAIN / LONG_LATENCIES * self.long_from();
            (float(since_last), duration.min(most))
        };
        self.answers += 1.0;
        self.time_in_flight += duration;
        let weight = if self.answers < MEMORY {
            self.answers.recip()
        } else {
            MEMORY.recip()
        };
        self.latency += weight * (duration - self.latency);
        self.plain_latency += weight * (plain - self.plain_latency);
        self.gap += weight * (gap - self.gap);
        self.best_latency = if self.answers < FIRST_ANSWERS {
            self.latency
        } else {
            self.latency.min(BEST_RISE * self.best_latency)
        };
    }

    #[inline]
    pub fn overdue_after(&self) -> Nanos {
        let latencies = OVERDUE_LATENCIES * self.latency;
        if latencies > float(MIN_OVERDUE) {
            latencies as Nanos
        } else {
            MIN_OVERDUE
        }
    }

    /// The mean length from which an endpoint's requests may be polls.
    #[inline]
    pub fn long_from(&self) -> f64 {
        (LONG_LATENCIES * self.plain_latency).max(MIN_LONG)
    }

    #[inline]
    pub fn is_quick(&self, duration: Nanos) -> bool {
        float(duration) < QUICK * self.long_from()
    }
}
