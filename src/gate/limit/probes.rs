//! Tries a lower or a higher limit for a moment now and then, to settle what everyday traffic leaves open.
//!
//! Time is cut into windows of a power of two nanoseconds, and the windows into cycles. The last window of a cycle tries
//! a higher limit and the first a lower one. The daemon's clock is aligned to the wall clock, so all the instances before
//! one service probe together, and none dilutes another's experiment.

use super::choice::Choice;
use crate::gate::{Nanos, nanos};

/// A window lasts for at least this many latencies, since a change takes one to show.
const WINDOW_LATENCIES: f64 = 1.5;
/// Each window takes about a tenth of a millisecond to learn from, so none is shorter than 33 ms.
const SHORTEST_WINDOW: Nanos = 1 << 25;
const LONGEST_WINDOW: Nanos = 1 << 40;
/// Windows in a cycle. It is half as long while the curve leaves the best limit open by more than the factor `UNSURE`.
const CYCLE: u64 = 8;
const UNSURE: f64 = 2.5;
/// A probe under the knee costs throughput. It is made in every cycle only if it may gain this share of goodput, in
/// every second if it may only gain latency, and otherwise in every eighth.
const WORTH_PROBING: f64 = 0.06;
const FAR_LOWER: f64 = 0.6;
/// A probe down to the knee costs nothing. It is made if the knee is at most this share of the limit.
const NEAR_KNEE: f64 = 0.75;
/// Bounds on the probes, as multiples of the limit.
const LOWEST: f64 = 0.4;
const LEAST_LOWER: f64 = 0.65;
const LEAST_HIGHER: f64 = 1.15;
pub const HIGHEST: f64 = 1.5;

#[derive(Clone, Copy, PartialEq)]
pub enum Probe {
    ToKnee,
    UnderKnee,
    Higher,
}

impl Probe {
    /// The limit to try in place of `base`.
    pub fn limit(self, base: f64, choice: &Choice) -> f64 {
        match self {
            Probe::ToKnee => choice.knee.clamp(LOWEST * base, base),
            Probe::UnderKnee => choice
                .lower
                .clamp(LOWEST * base, LEAST_LOWER * base)
                .max(1.0),
            Probe::Higher => choice
                .higher
                .clamp(LEAST_HIGHER * base, HIGHEST * base)
                .max(base + 1.0),
        }
    }
}

/// What decides whether a probe is worth its cost.
pub struct Prospects<'a> {
    pub choice: &'a Choice,
    pub base: f64,
    /// The knee has been found, and the limit has settled beside it.
    pub settled: bool,
    /// Latency is high enough to suggest a queue inside the service.
    pub inflated: bool,
    /// That keeps the limit far under what the curve would have.
    pub held_by_latency: bool,
    pub may_rise: bool,
}

pub struct Schedule {
    pub window: Nanos,
    pub window_end: Nanos,
}

impl Schedule {
    pub fn new(now: Nanos) -> Self {
        Self {
            window: SHORTEST_WINDOW,
            window_end: now,
        }
    }

    /// `latency` is in seconds.
    pub fn fit_to(&mut self, latency: f64) {
        self.window = nanos(WINDOW_LATENCIES * latency)
            .clamp(SHORTEST_WINDOW, LONGEST_WINDOW)
            .next_power_of_two();
    }

    pub fn begin_window(&mut self, now: Nanos) {
        self.window_end = (now / self.window + 1) * self.window;
    }

    /// The probe for the window that `now` lies in.
    pub fn probe(&self, now: Nanos, prospects: &Prospects) -> Option<Probe> {
        let choice = prospects.choice;
        let cycle = if choice.higher > UNSURE * choice.lower {
            CYCLE / 2
        } else {
            CYCLE
        };
        let window = now / self.window;
        if window % cycle == cycle - 1 {
            return prospects.may_rise.then_some(Probe::Higher);
        }
        if !window.is_multiple_of(cycle) {
            return None;
        }
        let may_gain_latency = prospects.inflated || choice.lower < FAR_LOWER * choice.best;
        let cycles_apart = if may_gain_latency { 2 } else { 8 };
        let is_due = prospects.settled && window.is_multiple_of(cycles_apart * CYCLE);
        if is_due
            || (prospects.held_by_latency && window.is_multiple_of(CYCLE))
            || choice.gain_from_lower > WORTH_PROBING
        {
            Some(Probe::UnderKnee)
        } else {
            (choice.knee <= NEAR_KNEE * prospects.base).then_some(Probe::ToKnee)
        }
    }
}
