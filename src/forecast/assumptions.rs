//! Checks the formulas' assumptions against the traffic, and names the first that does not hold.

use super::analytic::SLIGHT;
use crate::gate::{Hysteresis, Outcome, Settings};
use crate::measure::{Burstiness, Figures, Traffic, Uploads};
use crate::sim::Report;

/// An assumption about arrivals or service times may fail for up to this share of requests.
const TOLERATED_SHARE: f64 = 0.2;
/// A steady-state wait of this many times the simulated one, plus a service time, is never reached.
const UNSETTLED_WAIT_RATIO: f64 = 3.0;
/// The formulas must be this near to the simulation: in blocking, and by a factor in cycle time once
/// it has seen this many onsets.
const MAX_BLOCKING_GAP: f64 = 0.025;
const MAX_CYCLE_GAP: f64 = 1.2;
const MIN_ONSETS: u64 = 20;
/// Fewer uploads than this give no usable mean or variance.
const MIN_UPLOADS: u64 = 30;
/// Uploads may overlap for this share of their time, and still pass for one source.
const MAX_OVERLAP: f64 = 0.1;
/// The squared coefficients of variation that pass for exponential sizes, whose own is 1.
const NEAR_EXPONENTIAL: std::ops::Range<f64> = 0.4..2.5;

/// A prediction by the formulas, with what it was made from.
pub struct Assumptions<'a> {
    pub settings: &'a Settings,
    pub traffic: &'a Traffic,
    /// One for each stretch.
    pub patterns: &'a [Burstiness],
    pub simulated: Option<&'a Report>,
    pub figures: &'a Figures,
    /// The share of all requests that early discard refuses, if it is on and has seen uploads.
    pub discarded: Option<f64>,
    /// By the formulas, something other than the token bank refuses requests in some stretch.
    pub room_refuses: bool,
}

impl Assumptions<'_> {
    /// Why the prediction cannot be trusted, if it cannot.
    pub fn doubt(&self) -> Option<&'static str> {
        let unmeasured = self
            .traffic
            .by_arrivals(|stretch| f64::from(stretch.service.is_none()));
        if unmeasured > TOLERATED_SHARE {
            return Some("too many requests have no service time");
        }
        if self.discarded > Some(SLIGHT) {
            return self.doubt_of_uploads();
        }
        self.doubt_of_arrivals()
            .or_else(|| self.doubt_of_controls())
            .or_else(|| self.doubt_of_steady_state())
            .or_else(|| self.doubt_of_uploads())
            .or_else(|| self.doubt_of_approximations())
    }

    /// The composition of controls, a service that bends and retries are exact only in simulation.
    fn doubt_of_approximations(&self) -> Option<&'static str> {
        let simulated = self.simulated?;
        let (own, other) = (self.figures, &simulated.figures);
        let blocking = own.blocking_ratio.zip(other.blocking_ratio);
        let cycle = own.cycle_seconds.zip(other.cycle_seconds);
        let cycle = cycle.filter(|_| simulated.onsets >= MIN_ONSETS);
        // The simulation may stay congested, where the formulas have it cycle all the while.
        let least_onsets = (own.congested_ratio.zip(own.cycle_seconds))
            .map_or(0.0, |(share, cycle)| share * self.traffic.seconds() / cycle);
        let lacks_cycles = simulated.onsets < MIN_ONSETS && least_onsets > 2.0 * MIN_ONSETS as f64;
        if self.traffic.clients.retry() && other.blocking_ratio > Some(SLIGHT) {
            Some("no formula covers clients that retry")
        } else if blocking.is_some_and(|(own, other)| (own - other).abs() > MAX_BLOCKING_GAP)
            || cycle.is_some_and(|(own, other)| (own / other).max(other / own) > MAX_CYCLE_GAP)
            || lacks_cycles
        {
            Some("the formulas only approximate these controls, and the simulation disagrees")
        } else {
            None
        }
    }

    fn doubt_of_arrivals(&self) -> Option<&'static str> {
        let room_outcomes = [
            Outcome::Ramp,
            Outcome::Throttled,
            Outcome::QueueFull,
            Outcome::Expired,
        ];
        // Only the token bank's model allows for bursts.
        let needs_poisson = self.room_refuses
            || self.simulated_often(&room_outcomes)
            || self.settings.token_bank.is_none();
        if self.is_common(|pattern| matches!(pattern, Burstiness::Regular)) {
            Some("arrivals are more even than Poisson, as from a paced or closed-loop client")
        } else if needs_poisson && self.is_common(|pattern| !matches!(pattern, Burstiness::Poisson))
        {
            Some("arrivals are burstier than Poisson")
        } else if self
            .is_common(|pattern| matches!(pattern, Burstiness::Bursty { close: false, .. }))
        {
            Some("arrivals are bursty on more time scales than two states can follow")
        } else {
            None
        }
    }

    fn doubt_of_controls(&self) -> Option<&'static str> {
        let settings = self.settings;
        let has_levels = settings.hysteresis != Hysteresis::Levels(Vec::new());
        let ramp_acts = settings.ramp.is_some() && self.simulated_often(&[Outcome::Ramp]);
        let levels_act = has_levels && self.simulated_often(&[Outcome::Throttled]);
        let bank_stands_by = settings
            .token_bank
            .is_some_and(|bank| bank.standby.is_some());
        if self.simulated_often(&[Outcome::Quota]) {
            Some("no formula covers the quota")
        } else if ramp_acts && levels_act {
            Some("no formula covers a ramp and hysteresis acting together")
        } else if bank_stands_by && self.figures.congested_ratio > Some(SLIGHT) {
            Some("no formula covers a token bank that turns on and off")
        } else {
            None
        }
    }

    fn doubt_of_steady_state(&self) -> Option<&'static str> {
        let steady = self.figures.wait_seconds?;
        let simulated = self.simulated?.figures.wait_seconds?;
        (steady > UNSETTLED_WAIT_RATIO * simulated + self.traffic.service_seconds()).then_some(
            "the queue does not reach the formulas' steady state, as in a brief overload",
        )
    }

    fn doubt_of_uploads(&self) -> Option<&'static str> {
        self.discarded
            .and_then(|_| far_from_one_source(&self.traffic.uploads))
    }

    /// Whether more than a slight share of simulated requests ended in one of `outcomes`.
    fn simulated_often(&self, outcomes: &[Outcome]) -> bool {
        self.simulated
            .is_some_and(|report| report.outcomes.share(outcomes) > SLIGHT)
    }

    /// Whether too many requests arrived in stretches whose pattern `matches`.
    fn is_common(&self, matches: fn(&Burstiness) -> bool) -> bool {
        let stretches = self.traffic.stretches.iter().zip(self.patterns);
        let offered: u64 = stretches
            .filter(|(_, pattern)| matches(pattern))
            .map(|(stretch, _)| stretch.offered)
            .sum();
        offered as f64 / self.traffic.offered() as f64 > TOLERATED_SHARE
    }
}

/// How the uploads differ from the early-discard model's one on/off source.
fn far_from_one_source(uploads: &Uploads) -> Option<&'static str> {
    let scv = uploads.bytes_squared * uploads.read as f64 / uploads.bytes.powi(2) - 1.0;
    if uploads.read < MIN_UPLOADS {
        Some("too few uploads in the window")
    } else if uploads.crowded_time > MAX_OVERLAP * uploads.reading_time {
        Some("uploads overlap, and the model has one on/off source")
    } else if !NEAR_EXPONENTIAL.contains(&scv) {
        Some("upload sizes are far from exponential")
    } else {
        None
    }
}
