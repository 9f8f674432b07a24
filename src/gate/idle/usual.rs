//! What is usual for the service's requests, and so how long one must last to stand out.

use crate::gate::{Nanos, SECOND, float, lesser, whole};

/// A request is overdue after this many usual latencies, and no sooner than `MIN_OVERDUE`.
const OVERDUE_LATENCIES: f64 = 25.0;
const MIN_OVERDUE: Nanos = SECOND / 2;
/// An endpoint is long if its mean is this many plain latencies, and no less than `MIN_LONG` nanoseconds.
pub const LONG_LATENCIES: f64 = 18.0;
pub const MIN_LONG: f64 = 1e9;
/// One that comes as a wave need only take this many times the best latency.
const WAVE_LATENCIES: f64 = 4.0;
/// At the start, this many answers from the other endpoints are enough to compare it with.
const WAVE_COMPARISONS: f64 = 2.0;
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
/// See [`Usual::has_few_apart_from`].
const FEW_ANSWERS: f64 = 32.0;
/// Requests that keep less than this many slots busy are next to nothing, as health checks are.
const NEXT_TO_NOTHING: f64 = 0.1;

/// Of requests that were in flight for `time` nanoseconds in all, through this `span`.
pub fn is_next_to_nothing(time: f64, span: Nanos) -> bool {
    time < NEXT_TO_NOTHING * float(span)
}

/// Of some answers. The time is in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Sums {
    pub answers: f64,
    pub time_in_flight: f64,
}

impl Sums {
    #[inline]
    pub fn add(&mut self, duration: Nanos) {
        self.answers += 1.0;
        self.time_in_flight += float(duration);
    }
}

impl std::iter::Sum for Sums {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |all, part| Self {
            answers: all.answers + part.answers,
            time_in_flight: all.time_in_flight + part.time_in_flight,
        })
    }
}

/// Times are in nanoseconds.
#[derive(Default)]
pub struct Usual {
    /// Recent means: of latency, and of the time between answers. That leaves out the pauses between bursts:
    /// only the time for which the answered request was in flight counts.
    pub latency: f64,
    pub gap: f64,
    plain_latency: f64,
    /// The lowest that `latency` has lately been.
    pub best_latency: f64,
    last_answer: Nanos,
    /// Since the start.
    pub sums: Sums,
    /// What the answers since the first idle request would have taken, each at the unloaded length of its endpoint.
    pub unloaded_time: f64,
    /// The sum of the gaps since the start.
    gaps: f64,
}

impl Usual {
    #[inline]
    pub fn answered(&mut self, now: Nanos, duration: Nanos) {
        let since_last = now - std::mem::replace(&mut self.last_answer, now);
        self.sums.add(duration);
        let (answers, duration) = (self.sums.answers, float(duration));
        let (gap, plain) = if answers == 1.0 {
            (duration, duration)
        } else {
            let most = MAX_PLAIN / LONG_LATENCIES * self.long_from();
            (lesser(float(since_last), duration), lesser(duration, most))
        };
        self.gaps += gap;
        let weight = if answers < MEMORY {
            answers.recip()
        } else {
            MEMORY.recip()
        };
        self.latency += weight * (duration - self.latency);
        self.plain_latency += weight * (plain - self.plain_latency);
        self.gap += weight * (gap - self.gap);
        self.best_latency = if answers < FIRST_ANSWERS {
            self.latency
        } else {
            lesser(self.latency, BEST_RISE * self.best_latency)
        };
    }

    #[inline]
    pub fn overdue_after(&self) -> Nanos {
        whole(OVERDUE_LATENCIES * self.latency).max(MIN_OVERDUE)
    }

    /// The sum of all gaps, with the one under way. `ages` is the sum for the requests in flight.
    pub fn busy_time(&self, now: Nanos, ages: Nanos) -> f64 {
        self.gaps + float(ages.min(now - self.last_answer))
    }

    /// The mean length from which an endpoint's requests may be polls.
    #[inline]
    pub fn long_from(&self) -> f64 {
        (LONG_LATENCIES * self.plain_latency).max(MIN_LONG)
    }

    /// The same for an endpoint that came as a wave.
    pub fn wave_from(&self) -> f64 {
        (WAVE_LATENCIES * self.best_latency).max(MIN_LONG)
    }

    /// Of the answers that are not an endpoint's `own`.
    pub fn apart_from(&self, own: Sums) -> Sums {
        Sums {
            answers: self.sums.answers - own.answers,
            time_in_flight: self.sums.time_in_flight - own.time_in_flight,
        }
    }

    /// Whether those are enough to compare the endpoint with.
    pub fn can_compare(&self, own: Sums) -> bool {
        self.apart_from(own).answers >= WAVE_COMPARISONS
    }

    /// Whether those are so few that a limit which has risen for the endpoint says nothing of the others.
    pub fn has_few_apart_from(&self, own: Sums) -> bool {
        self.apart_from(own).answers < FEW_ANSWERS
    }

    /// Starts the means afresh from the `others`, since a long endpoint may have given most of the first answers.
    pub fn start_from(&mut self, others: Sums) {
        let latency = others.time_in_flight / others.answers;
        (self.latency, self.plain_latency, self.best_latency) = (latency, latency, latency);
    }

    /// Whether an endpoint of this mean `length` is a wave beside the answers that are not its `own`. If so, the
    /// means start afresh from those.
    pub fn leave_out_if_wave(&mut self, own: Sums, length: f64) -> bool {
        let others = self.apart_from(own);
        let is_wave = self.can_compare(own)
            && length * others.answers >= WAVE_LATENCIES * others.time_in_flight;
        if is_wave {
            self.start_from(others);
        }
        is_wave
    }

    #[inline]
    pub fn is_quick(&self, duration: Nanos) -> bool {
        float(duration) < QUICK * self.long_from()
    }
}
