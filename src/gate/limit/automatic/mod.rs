//! The automatic limit: its state, what each request adds to that, and the setting that follows.

mod challenged;
mod demand;
mod pace;
mod round;
mod slowed;

use super::challenge::Challenge;
use super::choice::{self, Choice, Symptoms};
use super::cold::{ColdStart, FIRST_LIMIT};
use super::first::FirstRequests;
use super::inflation::Inflation;
use super::lateness::Lateness;
use super::probes::{Probe, Schedule};
use super::proof::Proof;
use super::quick::QuickAnswers;
use super::reach::Reach;
use super::shedding::Shedding;
use super::slowdown::{Slowdown, Verdict};
use super::spread::Spread;
use super::stalls::Stalls;
use super::{Demand, LimitReason};
use crate::gate::curve::{Kind, Learner};
use crate::gate::{Ending, Nanos, Slot};

/// A service that has failed this many requests in a row gains nothing from more of them.
const FAILING: u32 = 4;
/// The most to send to one that has failed from the start.
const FAILING_LIMIT: f64 = 16.0;

pub struct Automatic {
    choice: Option<Choice>,
    cold: Option<ColdStart>,
    reach: Reach,
    challenge: Challenge,
    inflation: Inflation,
    shedding: Shedding,
    spread: Spread,
    quick: QuickAnswers,
    proof: Proof,
    /// From a cold start until the first calm.
    first: Option<FirstRequests>,
    stalls: Stalls,
    pub slowdown: Slowdown,
    /// Its verdict on the last round.
    slowed: Verdict,
    schedule: Schedule,
    probe: Option<Probe>,
    /// The limit but for probes.
    base: f64,
    /// It does not fall below this until the round ends.
    floor: f64,
    /// The mean number in flight in the last few calm rounds.
    carried: f64,
    /// The part of the floor that leaves room for those, or 0.
    kept: f64,
    /// What it started from, if a crowd of heavy requests made it start afresh.
    borne: Option<f64>,
    /// As many as a very quick service could have in flight and still answer in an instant. The limit
    /// is no lower, since a slot then spends much of its time changing hands.
    harmless: f64,
    late: Lateness,
    /// The recent mean of [`Evidence::duration`].
    duration: f64,
    /// The mean cost of the requests that held the slots in the last round.
    holder_cost: f64,
    may_leap: bool,
    /// Nothing was known of the service's size at the start.
    began_cold: bool,
    /// The service has just become much quicker, and the gate has yet to hear of it.
    pub recovered: bool,
    /// Requests that have failed since the last answer.
    failures: u32,
}

/// A limit before it is held to `min_concurrency` and `max_concurrency`.
pub struct Setting {
    pub base: u32,
    pub current: u32,
    pub reason: LimitReason,
}

impl Automatic {
    /// Starts from `limit`, or with none, cold.
    pub fn new(now: Nanos, limit: Option<u32>, learner: &Learner) -> Self {
        let base = limit.map_or(FIRST_LIMIT, f64::from);
        Self {
            choice: choice::choose(
                &learner.curve,
                &Spread::default(),
                &QuickAnswers::default(),
                Symptoms::default(),
            ),
            cold: limit.is_none().then(ColdStart::default),
            reach: Reach::new(base),
            challenge: Challenge::default(),
            inflation: Inflation::default(),
            shedding: Shedding::default(),
            spread: Spread::default(),
            quick: QuickAnswers::default(),
            proof: Proof::default(),
            first: limit.is_none().then(FirstRequests::default),
            stalls: Stalls::default(),
            slowdown: Slowdown::default(),
            slowed: Verdict::default(),
            schedule: Schedule::new(now),
            probe: None,
            base,
            floor: 0.0,
            carried: 0.0,
            kept: 0.0,
            borne: None,
            harmless: 0.0,
            late: Lateness::default(),
            duration: 0.0,
            holder_cost: 1.0,
            may_leap: false,
            began_cold: limit.is_none(),
            recovered: false,
            failures: 0,
        }
    }

    /// Starts cold, as if the requests that began at `starts` had been its first.
    pub fn cold_among(now: Nanos, starts: &[Nanos], learner: &Learner) -> Self {
        let mut automatic = Self::new(now, None, learner);
        for (in_flight, &start) in (1..).zip(starts) {
            automatic.started(start, in_flight);
        }
        automatic.cold.iter_mut().for_each(ColdStart::assume_full);
        automatic
    }

    /// Starts from the first limit, and does not double it in silence. The polls that wait would pass for a demand
    /// that only a large service could meet.
    pub fn after_polls(now: Nanos, learner: &Learner) -> Self {
        Self {
            began_cold: true,
            ..Self::new(now, Some(FIRST_LIMIT as u32), learner)
        }
    }

    /// Starts from `limit`, before a service that has been sent too much.
    pub fn after_crowd(now: Nanos, limit: u32, learner: &Learner) -> Self {
        Self {
            reach: Reach::after_slowing(limit.into()),
            borne: Some(limit.into()),
            ..Self::new(now, Some(limit), learner)
        }
    }

    #[inline]
    pub fn started(&mut self, now: Nanos, in_flight: u32) {
        self.shedding.started(in_flight);
        if let Some(first) = &mut self.first {
            first.started(now);
        }
        if let Some(cold) = &mut self.cold {
            cold.started(now);
        }
    }

    pub fn let_off(&mut self, now: Nanos, held: Nanos) {
        if let Some(cold) = &mut self.cold {
            cold.let_off(now, held);
        }
    }

    pub fn set_aside(&mut self, now: Nanos, slot: &Slot) {
        if let Some(cold) = &mut self.cold {
            cold.set_aside(now, slot);
        }
        if let Some(first) = &mut self.first {
            first.set_aside(slot);
        }
    }

    /// Returns whether the limit may have moved.
    pub fn client_left(&mut self) -> bool {
        self.cold.iter_mut().for_each(ColdStart::client_left);
        let is_hopeless = self.cold.take_if(|cold| cold.is_hopeless()).is_some();
        if is_hopeless {
            self.reach = Reach::new(FIRST_LIMIT);
        }
        is_hopeless
    }

    pub fn has_slowed(&self) -> bool {
        self.reach.has_slowed()
    }

    /// Call it first when a request ends. Returns whether it lived through a stall, and so teaches nothing.
    #[inline]
    pub fn was_stalled(
        &mut self,
        now: Nanos,
        slot: &Slot,
        kind: Kind,
        demand: &Demand,
        learner: &mut Learner,
    ) -> bool {
        let usual = || Some(learner.latency_of(kind)?.max(self.duration));
        if self.stalls.ends_with(now, slot, demand, usual) {
            learner.drop_round(now, demand.in_flight);
        }
        self.stalls.has_delayed(slot)
    }

    /// Learns from a request that has ended. `cost` is given if it was answered. Returns whether the limit may have moved.
    #[inline]
    pub fn observe(
        &mut self,
        now: Nanos,
        slot: &Slot,
        (ending, kind, cost): (Ending, Kind, Option<f64>),
        demand: Demand,
        learner: &mut Learner,
    ) -> bool {
        if let Some(cold) = &mut self.cold {
            cold.ended(now, slot, ending);
        }
        let failed = matches!(ending, Ending::Faulty | Ending::Shed);
        self.failures = if cost.is_some() {
            0
        } else {
            self.failures.saturating_add(failed.into())
        };
        if ending == Ending::Shed {
            self.shedding.refused(now, slot.in_flight);
        }
        let Some(cost) = cost else {
            if self.failures == FAILING && self.cold.take().is_some() {
                self.reach = Reach::new(self.reach.get().min(FAILING_LIMIT));
                return true;
            }
            return ending == Ending::Shed;
        };
        if let Some(cold) = &mut self.cold {
            cold.answered(now, slot);
        }
        if let Some(first) = &mut self.first {
            first.answered(now, slot, kind);
        }
        let ceiling_moved = self.shedding.answered(now, slot.in_flight);
        self.inflation
            .answered(now, slot, cost, demand.in_flight + 1);
        if ending == Ending::Unwanted || slot.deadline.is_some_and(|end| now > end) {
            self.late.add(cost);
        }
        self.end_round_if_over(now, demand, learner) || ceiling_moved
    }

    /// The limit and its reason, from all that is known.
    pub fn setting(&mut self) -> Setting {
        let reach = self.reach.get();
        let (base, reason) = match self.choice {
            None => (reach, LimitReason::Starting),
            Some(choice) if choice.best.min(reach) > self.inflation.ceiling() => {
                (self.inflation.ceiling(), LimitReason::Latency)
            }
            Some(choice) if choice.best <= reach => {
                (choice.best.max(self.floor), LimitReason::Knee)
            }
            Some(_) if self.reach.is_searching() => (reach, LimitReason::NoKneeSeen),
            Some(_) => (reach, LimitReason::Knee),
        };
        let step = self.challenge.limit();
        let (base, reason) =
            step.map_or((base, reason), |it| (base.max(it), LimitReason::NoKneeSeen));
        let base = base.max(self.harmless);
        let (current, reason) = match self.probe.zip(self.choice.as_ref()) {
            Some((probe, choice)) if probe.is_higher() => {
                (probe.limit(base, choice), LimitReason::ProbingHigher)
            }
            Some((probe, choice)) => (probe.limit(base, choice), LimitReason::ProbingLower),
            None => (base, reason),
        };
        let ceiling = self.shedding.ceiling().unwrap_or(u32::MAX);
        let current = current.round() as u32;
        self.base = base.round().min(ceiling.into());
        Setting {
            base: self.base as u32,
            current: current.min(ceiling),
            reason: if ceiling <= current {
                LimitReason::Shedding
            } else {
                reason
            },
        }
    }
}
