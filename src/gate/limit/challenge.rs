//! Decides when to try a far higher limit than the curve and latency would have.
//!
//! Traffic that rises may also be other work than light traffic, and several times as slow. The curve takes that for a knee at
//! the few requests that were then in flight, and latency takes it for a crowd. Probes from so low a limit show next to nothing,
//! and most requests would be refused by a service with room for all. A long [`Step`] settles it.
//!
//! A large burst gets one at once. Other traffic gets one when the limit has come to rest, far short of the demand, and its
//! fall has left the latency far above that of light traffic.

use super::Demand;
use super::step::{CAREFUL, HASTY, Rounds, Step};
use crate::gate::curve::Evidence;
use crate::gate::{BURST_SECONDS, Nanos, SECOND, seconds};

/// A burst is large with this many waiting, and the second number for each slot. One that will soon be cleared as things
/// are gets no step, since a full service would make other clients wait for it.
pub const LEAST_WAITING: u32 = 32;
const WAITING_FOR_A_SLOT: u32 = 2;
/// Until a round has had this share of the limit in flight, its answers are mostly from before the burst.
const FILLED: f64 = 0.5;
/// A queue that still grows counts as one when it has stood for this long, with the second number waiting for each answer in that time.
const STARVED_AFTER: Nanos = SECOND;
const STARVED: f64 = 12.0;
/// The limit is far short of the demand if this many requests come for each answer.
const FAR_SHORT: f64 = 4.0;
/// It is at rest if it is about to move to within these multiples of the number in flight.
const AT_REST: (f64, f64) = (0.6, 2.0);
/// A round with this many times the limit in flight, and half a request more, is still that of a higher one.
const DRAINING: f64 = 1.3;
/// A step is taken from rounds that are no more unsteady than this, with the second number of answers. Each round leaves
/// the third share of the weight of those before.
const SETTLED: f64 = 0.5;
const LEAST_ANSWERS: f64 = 5.0;
const KEPT: f64 = 0.7;
/// Their latency must be this many times that of light traffic, which is more than instances that share a service let it be.
/// The second multiple is enough with under the third number in flight, where no probe can tell.
const SLOWED: (f64, f64, f64) = (5.0, 3.0, 3.5);
/// That must hold by this many standard errors. After rounds that were slow by chance, any step would seem to find room.
const SURE: f64 = 2.0;
/// With more in flight than this, the probes have answers enough, and a step would be a large crowd.
const MOST_IN_FLIGHT: f64 = 40.0;
/// The service has shown that it was full if latency fell by this power of the number in flight, from a round with the
/// second multiple of them.
const RELIEF: (f64, f64) = (0.4, 1.3);
/// A step from a rest is taken only in the first so many rounds after a calm. Later, other instances are more likely to have crowded this one out, and
/// its step would outbid them.
const EARLY_ROUNDS: u32 = 16;

/// What the limit believes as a round ends.
pub struct Beliefs {
    /// The limit that it would have with no step.
    pub limit: f64,
    /// The curve leaves it open that the service is far larger.
    pub may_be_large: bool,
    /// Light traffic's, if that is known and nothing shows a crowd now.
    pub light_latency: Option<f64>,
}

#[derive(Default)]
pub struct Challenge {
    step: Option<Step>,
    /// When the queue formed that has had a step for a burst, unless that found room.
    burst: Option<Nanos>,
    /// The latest rounds that were far short of the demand, and the most crowded of all.
    short: Rounds,
    peak: Rounds,
    rounds: u32,
}

impl Challenge {
    /// The one that is being tried.
    pub fn limit(&self) -> Option<f64> {
        self.step.as_ref().map(Step::limit)
    }

    /// Call it after each round that was not calm. Returns a step that has found room.
    pub fn end_round(
        &mut self,
        now: Nanos,
        evidence: &Evidence,
        demand: &Demand,
        beliefs: &Beliefs,
    ) -> Option<Step> {
        self.rounds = self.rounds.saturating_add(1);
        if evidence.latency * evidence.in_flight > self.peak.latency * self.peak.in_flight {
            self.peak = Rounds::of(evidence);
        }
        if let Some(step) = &mut self.step {
            let has_room = step.end_round(evidence)?;
            if has_room {
                (self.burst, self.peak) = (None, Rounds::default());
            }
            return self.step.take().filter(|_| has_room);
        }
        let formed = now - demand.queued_for;
        if self.burst != Some(formed) && is_large_burst(evidence, demand, beliefs) {
            self.burst = Some(formed);
            self.short = Rounds::default();
            self.step = Some(Step::new(Rounds::of(evidence), HASTY));
            return None;
        }
        self.follow_shortfall(evidence, demand);
        if self.rounds < EARLY_ROUNDS && self.is_stuck(evidence, demand, beliefs) {
            self.step = Some(Step::new(std::mem::take(&mut self.short), CAREFUL));
        }
        None
    }

    fn follow_shortfall(&mut self, evidence: &Evidence, demand: &Demand) {
        // The measured rate is slow to follow a surge, and the queue shows none once an overload keeps it short.
        let load = demand.arrival_rate() / answer_rate(evidence);
        let is_short = load.max(1.0 + waiting_per_answer(evidence, demand)) > FAR_SHORT;
        if !is_short || evidence.in_flight > DRAINING * f64::from(demand.limit) + 0.5 {
            self.short = Rounds::default();
        } else if evidence.unsteadiness < SETTLED {
            self.short.answers *= KEPT;
            self.short = self.short.and(evidence);
        }
    }

    fn is_stuck(&self, evidence: &Evidence, demand: &Demand, beliefs: &Beliefs) -> bool {
        let held = evidence.in_flight.max(demand.limit.into());
        let (fall, relief) = self.peak.over(&self.short);
        let slowed = if self.short.in_flight < SLOWED.2 {
            SLOWED.1
        } else {
            SLOWED.0
        };
        self.short.answers >= LEAST_ANSWERS
            && self.short.in_flight < MOST_IN_FLIGHT
            && (AT_REST.0 * held..AT_REST.1 * evidence.in_flight).contains(&beliefs.limit)
            && (beliefs.light_latency)
                .is_some_and(|it| self.short.latency_at_least(SURE) > slowed * it)
            && !(fall > RELIEF.1.ln() && relief > RELIEF.0 * fall)
    }
}

fn is_large_burst(evidence: &Evidence, demand: &Demand, beliefs: &Beliefs) -> bool {
    let work = f64::from(demand.waiting) * evidence.duration / f64::from(demand.limit);
    // This may be a flash crowd, so it counts only if the service may be large.
    let is_starved = beliefs.may_be_large
        && !demand.overloaded
        && demand.queued_for > STARVED_AFTER
        && waiting_per_answer(evidence, demand) > STARVED;
    (demand.is_burst || is_starved)
        && demand.waiting > LEAST_WAITING
        && demand.waiting / WAITING_FOR_A_SLOT > demand.limit
        && work > BURST_SECONDS
        && evidence.in_flight > FILLED * f64::from(demand.limit)
}

/// In requests a second.
fn answer_rate(evidence: &Evidence) -> f64 {
    evidence.throughput / evidence.holder_cost()
}

/// For each answer since the queue formed.
fn waiting_per_answer(evidence: &Evidence, demand: &Demand) -> f64 {
    let answers = answer_rate(evidence) * seconds(demand.queued_for);
    f64::from(demand.waiting) / answers.max(evidence.answers)
}
