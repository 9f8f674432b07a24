//! Tries a lower or a higher limit for a moment now and then, to settle what everyday traffic
//! leaves open.
//!
//! Time is cut into windows of a power of two nanoseconds, and the windows into cycles. The last
//! window of a cycle tries a higher limit and the first a lower one. The daemon's clock is aligned
//! to the wall clock, so all the instances before one service probe together, and none dilutes
//! another's experiment.

use super::choice::Choice;
use crate::gate::{Nanos, nanos};

/// A window lasts for at least this many latencies, since a change takes one to show.
const WINDOW_LATENCIES: f64 = 1.5;
/// Each window takes about a tenth of a millisecond to learn from, so none is shorter than 33 ms.
const MIN_WINDOW: Nanos = 1 << 25;
const MAX_WINDOW: Nanos = 1 << 40;
/// Windows in a cycle. It is half as long while the curve leaves the best limit open by more than
/// the factor `UNSURE`.
const CYCLE: u64 = 8;
const UNSURE: f64 = 2.0;
/// A probe under the knee costs throughput. It is made in every cycle only if it may gain this
/// share of goodput.
const WORTH_PROBING: f64 = 0.06;
/// Otherwise it is made this many cycles apart: if it may gain latency, and if no gain is in sight.
const CYCLES_APART_FOR_LATENCY: u64 = 2;
const CYCLES_APART: u64 = 8;
/// A higher probe is made as seldom as the first of those, if twice the limit would lose this share.
const COSTLY_RISE: f64 = 0.15;
/// It may gain latency if the best limit could be under this share of the chosen one.
const FAR_LOWER: f64 = 0.6;
/// A probe down to the knee costs nothing. It is made if the knee is at most this share of the
/// limit.
const NEAR_KNEE: f64 = 0.75;
/// Bounds on the probes, as multiples of the limit: far enough from it to show a difference, and
/// near enough to do little harm.
const LOWEST: f64 = 0.4;
const MAX_UNDER_KNEE: f64 = 0.8;
const FAR_LOWER_SHARE: f64 = 0.55;
const MIN_HIGHER: f64 = 1.15;
pub const HIGHEST: f64 = 1.45;
/// A curve that puts the best limit under this multiple of the present one, and a slot more, asks for small probes. But what
/// a probe shows grows with the square of its size, and those would miss a service that has grown. So every other one
/// goes as far as any may, and by at least the second number of slots.
const NO_RISE_IN_SIGHT: f64 = 1.4;
const FAR_SLOTS: f64 = 2.0;

/// Where a probe moves the limit.
#[derive(Clone, Copy, PartialEq)]
pub enum Probe {
    ToKnee,
    UnderKnee,
    /// For a limit that latency holds well under the knee.
    FarLower,
    Higher,
    FarHigher,
}

impl Probe {
    pub fn is_higher(self) -> bool {
        matches!(self, Probe::Higher | Probe::FarHigher)
    }

    /// The limit to try in place of `base`.
    pub fn limit(self, base: f64, choice: &Choice) -> f64 {
        match self {
            Probe::ToKnee => choice.knee.clamp(LOWEST * base, base),
            // Only the response can lift a limit that latency holds, and rounding up would leave a small one too little contrast.
            Probe::UnderKnee if base < choice.lower => (MAX_UNDER_KNEE * base).floor().max(1.0),
            Probe::UnderKnee => choice
                .lower
                .clamp(LOWEST * base, MAX_UNDER_KNEE * base)
                .max(1.0),
            Probe::FarLower => (FAR_LOWER_SHARE * base).floor().max(1.0),
            Probe::Higher => choice
                .higher
                .clamp(MIN_HIGHER * base, HIGHEST * base)
                .max(base + 1.0),
            Probe::FarHigher => (HIGHEST * base).max(base + FAR_SLOTS),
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
    /// That keeps the limit under what the curve would have.
    pub held_by_latency: bool,
    /// If a crowd is the cause of that latency, half of it is only waiting.
    pub far_inflated: bool,
    pub may_rise: bool,
}

/// The windows in which probes are made.
pub struct Schedule {
    pub window: Nanos,
    pub window_end: Nanos,
}

impl Schedule {
    pub fn new(now: Nanos) -> Self {
        Self {
            window: MIN_WINDOW,
            window_end: now,
        }
    }

    /// Sizes the windows for a service whose `latency` is this many seconds.
    pub fn fit_to(&mut self, latency: f64) {
        self.window = nanos(WINDOW_LATENCIES * latency)
            .clamp(MIN_WINDOW, MAX_WINDOW)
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
            let is_cheap = choice.loss_from_higher < COSTLY_RISE;
            let is_rare_turn = (window + 1).is_multiple_of(CYCLES_APART_FOR_LATENCY * CYCLE);
            let is_sure = choice.higher < NO_RISE_IN_SIGHT * prospects.base + 1.0;
            let probe = if is_cheap && is_rare_turn && is_sure {
                Probe::FarHigher
            } else {
                Probe::Higher
            };
            return (prospects.may_rise && (is_cheap || is_rare_turn)).then_some(probe);
        }
        if !window.is_multiple_of(cycle) {
            return None;
        }
        let may_gain_latency = prospects.inflated || choice.lower < FAR_LOWER * choice.best;
        let cycles_apart = if may_gain_latency {
            CYCLES_APART_FOR_LATENCY
        } else {
            CYCLES_APART
        };
        let is_due = prospects.settled && window.is_multiple_of(cycles_apart * CYCLE);
        if is_due
            || (prospects.held_by_latency && window.is_multiple_of(CYCLE))
            || choice.gain_from_lower > WORTH_PROBING
        {
            let may_go_far = prospects.held_by_latency
                && prospects.far_inflated
                && choice.lower > prospects.base;
            Some(if may_go_far {
                Probe::FarLower
            } else {
                Probe::UnderKnee
            })
        } else {
            (choice.knee <= NEAR_KNEE * prospects.base).then_some(Probe::ToKnee)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lower_probe_goes_far_only_where_latency_is_high_and_the_curve_sees_no_knee() {
        let lower_limit = |lowest_best, far_inflated| {
            let choice = Choice {
                best: 200.0,
                lower: lowest_best,
                higher: 300.0,
                knee: 250.0,
                gain_from_lower: 0.0,
                loss_from_higher: 0.0,
            };
            let prospects = Prospects {
                choice: &choice,
                base: 40.0,
                settled: false,
                inflated: true,
                held_by_latency: true,
                far_inflated,
                may_rise: false,
            };
            let probe = Schedule::new(0).probe(0, &prospects).unwrap();
            probe.limit(prospects.base, &choice)
        };
        assert_eq!(lower_limit(160.0, true), 22.0);
        assert_eq!(lower_limit(160.0, false), 32.0);
        assert_eq!(lower_limit(30.0, true), 30.0);
    }
}
