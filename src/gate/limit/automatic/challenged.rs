//! What the end of a round does differently while far more requests wait than the limit lets in.

use super::Automatic;
use crate::gate::Nanos;
use crate::gate::curve::{Evidence, Learner};
use crate::gate::limit::baseline::instant_in;
use crate::gate::limit::challenge::{Beliefs, Challenge, LEAST_WAITING};
use crate::gate::limit::lateness::Lateness;
use crate::gate::limit::reach::{Reach, RoundKind};
use crate::gate::limit::{Demand, LATE};

/// The curve shows ample room if its choice is the first of these times the number in flight. The service may be large if
/// it leaves the second multiple open.
const AMPLE_ROOM: f64 = 3.0;
const FAR_HIGHER: f64 = 100.0;
/// This share of late answers shows a crowd.
const CROWDED: f64 = 0.05;
/// After a step that has found room, the search goes on from this many times its limit.
const ONWARD: f64 = 1.3;
/// A limit that would fall under this counts as resting there.
const LOWEST: f64 = 2.0;

impl Automatic {
    pub fn is_stepping(&self) -> bool {
        self.challenge.limit().is_some()
    }

    /// Begins or judges a long step.
    pub(super) fn challenge(
        &mut self,
        now: Nanos,
        (kind, evidence): (RoundKind, &Evidence),
        demand: &Demand,
        learner: &mut Learner,
    ) {
        let is_calm = kind == RoundKind::Calm && !demand.overloaded;
        let Some(choice) = self.choice.filter(|_| !is_calm) else {
            self.challenge = Challenge::default();
            return;
        };
        let light_latency = self.inflation.light_latency();
        let shows_a_crowd =
            demand.strained.is_some() || self.late.get() >= CROWDED || self.spread.is_queue_plain();
        let highest = self.inflation.ceiling().min(self.reach.get());
        let beliefs = Beliefs {
            limit: choice.best.min(highest).max(LOWEST),
            // After a start in an overload, the curve leaves that open only because it has seen so little.
            may_be_large: light_latency.is_some()
                && choice.higher > FAR_HIGHER * evidence.in_flight,
            light_latency: (light_latency.filter(|_| !shows_a_crowd))
                .map(|it| it.max(instant_in(evidence))),
        };
        let was_under_way = self.is_stepping();
        if let Some(step) = self.challenge.end_round(now, evidence, demand, &beliefs) {
            let limit = ONWARD * step.limit();
            if choice.best < limit {
                learner.curve.forget_shape();
                self.choice = None;
            }
            self.reach = Reach::new(limit);
            self.inflation.accept(step.latency());
            // They were late from waiting here.
            self.late = Lateness::default();
        }
        if was_under_way && !self.is_stepping() {
            self.floor = 0.0;
        }
    }

    /// Lets the limit rise further than latency would, while a large queue may yet prove to be no overload. Latency keeps
    /// instances from outbidding each other, which takes an overload that lasts.
    pub(super) fn allow_for_queue(&mut self, evidence: &Evidence, demand: &Demand) {
        let Some(choice) = self.choice else {
            return;
        };
        let is_ample =
            self.spread.queue().is_none() && choice.best > AMPLE_ROOM * evidence.in_flight;
        let is_short_of_knee = !self.inflation.is_doubted() && choice.lower >= evidence.in_flight;
        let has_room = (is_ample || is_short_of_knee) && self.late.get() < LATE;
        let may_pass = demand.waiting > LEAST_WAITING && !demand.overloaded;
        if has_room && may_pass && self.inflation.light_latency().is_some() {
            self.inflation.allow(self.reach.get());
        }
    }
}
