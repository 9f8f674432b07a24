//! How the limit rises within a round, when requests are waiting for a slot.

use super::{Automatic, FAILING};
use crate::gate::curve::{Learner, MIN_ANSWERS};
use crate::gate::limit::Demand;
use crate::gate::limit::reach::Reach;
use crate::gate::{Nanos, Slot, seconds};

/// After a cold start, a need of this many times the limit justifies a leap without that evidence, so long as
/// nothing has slowed. The need is taken to be the second times what arrivals would keep in flight.
const FAR_ABOVE: f64 = 16.0;
const NEED_MARGIN: f64 = 2.0;
/// A stream tells more than the rounds do if it gets going within this share of a latency. The limit may then go to the
/// second multiple of what it found in flight.
const EARLY_SHARE: f64 = 0.2;
const FLOW_STEP: f64 = 1.5;
/// The slots that it earns. Each lets another stream in, so the rise gathers pace only while most are prompt.
const EARNED: f64 = 2.0;

impl Automatic {
    /// Whether neither a cold start nor a probe is under way.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.cold.is_none() && self.probe.is_none()
    }

    /// A request has found every slot taken, or is still waiting for one. Returns whether the limit may have moved.
    #[inline]
    pub fn demand_exceeds(&mut self, now: Nanos, demand: Demand, learner: &mut Learner) -> bool {
        let searching = demand.reason.follows_demand();
        if searching
            && !learner.round.limited
            && learner.round.answers() >= 2.0 * MIN_ANSWERS
            && !learner.awaits_costly_answers(now)
        {
            // What the calm has shown is needed now.
            self.end_round(now, demand, learner);
        }
        learner.round.limited = true;
        if let Some(limit) = self.cold.as_ref().and_then(|cold| cold.overshoot(now)) {
            self.cold = None;
            self.reach = Reach::after_slowing(limit);
            return true;
        }
        let probe_ends = self.probe.is_some() && now >= self.schedule.window_end;
        if probe_ends {
            self.end_window(now, demand, learner);
        }
        if searching && self.failures < FAILING {
            self.follow_demand(now, demand, learner);
        }
        searching || probe_ends
    }

    pub fn make_room(&mut self, limit: u32) {
        if !self.reach.has_slowed() && self.failures < FAILING {
            self.reach.raise_to(limit.into());
        }
    }

    /// The stream with this `slot` has earned some more, by getting going this long `after` it was admitted.
    pub fn earn(&mut self, slot: &Slot, after: Nanos, demand: Demand, learner: &Learner) {
        if (self.duration == 0.0 || seconds(after) < EARLY_SHARE * self.duration)
            && demand.waiting > 0
            && demand.reason.follows_demand()
            && demand.strained.is_none()
            && !self.has_aged(demand, learner)
        {
            let shown = FLOW_STEP * f64::from(slot.in_flight) + 1.0;
            self.reach.raise_to(shown.min(self.base + EARNED));
        }
    }

    fn follow_demand(&mut self, now: Nanos, demand: Demand, learner: &Learner) {
        let wanted = f64::from(demand.in_flight + demand.waiting + 1);
        // A queue that has built up slowly is no reason to leap. By Little's law, arrivals need this.
        let latency = self.duration * learner.curve.mean_cost() / self.holder_cost;
        let needed = wanted.min(NEED_MARGIN * latency * demand.arrival_rate());
        if let Some(limit) = self
            .cold
            .as_mut()
            .and_then(|cold| cold.limit(now, demand.in_flight, wanted))
        {
            self.reach.raise_to(limit.min(wanted));
        } else if (self.may_leap || (self.began_cold && needed > FAR_ABOVE * self.base))
            && !self.reach.has_slowed()
            && demand.strained.is_none()
            && !self.has_aged(demand, learner)
            && learner.round.keeps_pace(self.duration, demand.in_flight)
        {
            self.reach.leap(needed);
        }
    }

    /// Whether the requests in flight are older than they would be had nothing slowed. On shared cores a crowd
    /// shows this long before any of it is answered.
    pub(super) fn has_aged(&self, demand: Demand, learner: &Learner) -> bool {
        let in_flight = f64::from(demand.in_flight.max(1));
        let age = seconds(demand.total_age) / in_flight;
        // In a steady state the mean age is this share of the mean latency.
        let share = (1.0 + learner.variability()) / 2.0;
        let latency = age / share / self.holder_cost;
        self.reach.is_exceeded_by(latency, in_flight)
    }
}
