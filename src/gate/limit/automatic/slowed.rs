//! What the end of a round does differently while the service itself has slowed.

use super::Automatic;
use crate::gate::Nanos;
use crate::gate::curve::{Evidence, Learner};
use crate::gate::limit::Demand;
use crate::gate::limit::reach::RoundKind;
use crate::gate::limit::slowdown::Circumstances;

/// A slowed service has room if the lowest likely choice is this many times its number in flight. The limit may then
/// go to the second multiple.
const SHOWS_ROOM: f64 = 1.4;
const LONG_STEP: f64 = 2.5;
/// The same for the best choice, which is enough where no crowd can explain the latency.
const HINTS_AT_ROOM: f64 = 1.1;
const SHORT_STEP: f64 = 1.7;
/// In either case, latency lets the limit rise by this many slots at least.
const LEAST_STEP: f64 = 2.0;
/// Its late answers are its own if the lowest likely choice is this many times its number in flight. But every instance
/// in a crowd sees such room, so that holds only for up to the second share of them.
const OWN_LATENESS_ROOM: f64 = 1.2;
const MOST_OWN_LATENESS: f64 = 0.5;

impl Automatic {
    /// Ends the learner's round, and has the curve allow for a slowdown in learning from it. Also returns whether
    /// a surge had crowded the service.
    pub(super) fn teach_curve(
        &mut self,
        now: Nanos,
        demand: Demand,
        learner: &mut Learner,
    ) -> (Evidence, bool) {
        let had_queue = demand.overloaded || (learner.round.limited && demand.waiting > 0);
        let evidence = learner.measure_round(now, demand.in_flight);
        let rate = demand.traffic_rate();
        let crowded = self.inflation.is_crowded(&evidence, rate);
        let round = Circumstances {
            rate,
            calm: !had_queue && !crowded,
            in_flight: demand.in_flight.into(),
        };
        self.slowdown.end_round(&evidence, round);
        learner.teach(&evidence, self.slowdown.doubt(self.late.get()));
        (evidence, crowded)
    }

    /// The share of late answers, or 0 if they are those of a slowed service with room. No limit would quicken those.
    pub(super) fn late_by_limit(&self, evidence: &Evidence) -> f64 {
        let has_room =
            (self.choice).is_some_and(|it| it.lower > OWN_LATENESS_ROOM * evidence.in_flight);
        let is_own =
            has_room && self.late.get() < MOST_OWN_LATENESS && self.slowdown.explains(evidence);
        if is_own { 0.0 } else { self.late.get() }
    }

    /// Takes a step while a slowed service answers no slower for being sent more.
    pub(super) fn step_up_in_slowdown(&mut self, kind: RoundKind, evidence: &Evidence, limit: f64) {
        let in_flight = evidence.in_flight;
        let choice = (self.choice).filter(|_| self.slowed.is_level && kind != RoundKind::Calm);
        let step = choice.and_then(|choice| {
            let multiple = if choice.lower > SHOWS_ROOM * in_flight {
                LONG_STEP
            } else if self.slowed.is_beyond_a_crowd && choice.best > HINTS_AT_ROOM * in_flight {
                SHORT_STEP
            } else {
                return None;
            };
            Some(choice.best.min(multiple * in_flight))
        });
        if let Some(to) = step {
            self.inflation.allow(to.max(limit + LEAST_STEP));
            self.reach.raise_to(to);
            self.reach.search_again();
        }
    }
}
