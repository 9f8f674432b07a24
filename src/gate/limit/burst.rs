//! Tries far higher limits while a large burst waits.
//!
//! A burst is often other work than light traffic, as when a job fans out, and may be several times as slow. The curve
//! takes that for a knee at the few requests that were then in flight. Small probes would correct it only after the burst's
//! clients had left. So the limit is trebled in each round, until that is seen to slow the answers.

use super::Demand;
use crate::gate::Nanos;
use crate::gate::curve::Evidence;

/// A burst is large with this many waiting, the second number for each slot, and the third in seconds of work.
const LEAST_WAITING: u32 = 32;
const WAITING_FOR_A_SLOT: u32 = 2;
const LEAST_WORK: f64 = 1.0;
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
    limit: Option<f64>,
}

impl Burst {
    /// The one to try in this round.
    pub fn limit(&self) -> Option<f64> {
        self.limit
    }

    pub fn end_round(&mut self, now: Nanos, evidence: &Evidence, demand: &Demand) {
        self.limit = None;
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
            && work > LEAST_WORK;
        if demand.is_burst && is_large && !self.has_failed {
            self.step = Step::after(self.step.take(), evidence);
            self.has_failed = self.step.is_none();
            self.limit = self.step.as_ref().map(|step| STEP * step.in_flight);
        }
    }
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
