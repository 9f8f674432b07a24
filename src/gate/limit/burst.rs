//! Tries far higher limits while a large burst waits.
//!
//! A burst is often other work than light traffic, as when a job fans out, and may be several times as slow. The curve
//! takes that for a knee at the few requests that were then in flight. Small probes would correct it only after the burst's
//! clients had left. So the limit is trebled in each round, until that is seen to slow the answers.
//!
//! The same goes for a queue that still grows, but far faster than most overloads make one.

use super::Demand;
use crate::gate::curve::Evidence;
use crate::gate::{BURST_SECONDS, Nanos, SECOND, seconds};

/// A burst is large with this many waiting, and the second number for each slot. One that will soon be cleared as things
/// are gets no step, since a full service would make other clients wait for it.
pub const LEAST_WAITING: u32 = 32;
const WAITING_FOR_A_SLOT: u32 = 2;
/// A queue is starved once it has stood for this long, with the second number waiting for each answer in that time.
const STARVED_AFTER: Nanos = SECOND;
const WAITING_FOR_AN_ANSWER: f64 = 12.0;
/// A step is to this many times the number in flight.
const STEP: f64 = 3.0;
/// It is judged once the answered requests have found this many times as many in flight, within the second number of rounds.
const TAKEN: f64 = 1.5;
const MOST_ROUNDS: u32 = 4;
/// It has failed if latency has risen by this power of the number in flight. In a full service the power is 1 or more.
const FULL: f64 = 0.65;

/// The round that a step was taken from, and how many have ended since.
struct Step {
    in_flight: f64,
    latency: f64,
    rounds: u32,
}

#[derive(Default)]
pub struct Burst {
    /// When its queue formed.
    since: Nanos,
    step: Option<Step>,
    has_failed: bool,
    /// The step is being tried in this round.
    is_trying: bool,
}

impl Burst {
    /// The one to try in this round.
    pub fn limit(&self) -> Option<f64> {
        let step = self.step.as_ref().filter(|_| self.is_trying)?;
        Some(STEP * step.in_flight)
    }

    /// A starved queue may be a flash crowd, so it gets a step only if the service `may_be_large`.
    pub fn end_round(
        &mut self,
        now: Nanos,
        evidence: &Evidence,
        demand: &Demand,
        may_be_large: bool,
    ) {
        self.is_trying = false;
        let since = now - demand.queued_for;
        if since != self.since {
            *self = Self {
                since,
                ..Self::default()
            };
        }
        let work = f64::from(demand.waiting) * evidence.duration / f64::from(demand.limit);
        let is_large = demand.waiting > LEAST_WAITING
            && demand.waiting / WAITING_FOR_A_SLOT > demand.limit
            && work > BURST_SECONDS;
        // The first step ends the starving, and proves nothing by that.
        let goes_on = self.step.is_some() && !demand.overloaded;
        let is_starved = may_be_large && is_starved(evidence, demand);
        if (demand.is_burst || is_starved || goes_on) && is_large && !self.has_failed {
            self.step = Step::after(self.step.take(), evidence);
            self.has_failed = self.step.is_none();
            self.is_trying = true;
        }
    }
}

fn is_starved(evidence: &Evidence, demand: &Demand) -> bool {
    let rate = evidence.throughput / evidence.holder_cost();
    let answers = evidence.answers.max(rate * seconds(demand.queued_for));
    !demand.overloaded
        && demand.queued_for > STARVED_AFTER
        && f64::from(demand.waiting) > WAITING_FOR_AN_ANSWER * answers
}

impl Step {
    /// The next one, the `last` again if it is too soon to judge, or `None` if that has failed.
    fn after(last: Option<Self>, evidence: &Evidence) -> Option<Self> {
        let next = Self {
            in_flight: evidence.in_flight,
            latency: evidence.latency,
            rounds: 0,
        };
        let Some(last) = last else {
            return Some(next);
        };
        let (rise, rounds) = (next.in_flight / last.in_flight, last.rounds + 1);
        if rise < TAKEN {
            (rounds < MOST_ROUNDS).then_some(Self { rounds, ..last })
        } else {
            (next.latency < last.latency * rise.powf(FULL)).then_some(next)
        }
    }
}
