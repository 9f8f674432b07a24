//! The automatic limit: sets it from what each round of measurement has taught.

mod pace;

use super::baseline::INSTANT;
use super::choice::{self, Choice, Symptoms};
use super::cold::{ColdStart, FIRST_LIMIT};
use super::first::FirstRequests;
use super::inflation::{Inflation, Traffic};
use super::probes::{Probe, Schedule};
use super::proof::Proof;
use super::quick::QuickAnswers;
use super::reach::{Reach, RoundKind};
use super::shedding::Shedding;
use super::spread::Spread;
use super::stalls::Stalls;
use super::{Demand, LimitReason};
use crate::gate::curve::{Evidence, Kind, Learner, MIN_ANSWERS};
use crate::gate::{Ending, Nanos, Slot, seconds};

/// The limit leaps only while the chance that the last round was near the knee is under the first of these, and takes
/// long steps only while it is under the second.
const LEAP_DOUBT: f64 = 0.15;
const STRIDE_DOUBT: f64 = 0.4;
/// A round is near the knee if this many times its number in flight would pass it.
const NEAR: f64 = 1.5;
/// After a cold start, a need of this many times the limit justifies a leap without that evidence, so long as
/// nothing has slowed. The need is taken to be the second times what arrivals would keep in flight.
const FAR_ABOVE: f64 = 16.0;
const NEED_MARGIN: f64 = 2.0;
/// A round with fewer in flight than this share of the limit was calm, even if a burst touched the limit.
const CALM_SHARE: f64 = 0.6;
/// After a calm round the limit leaves room for this many times what is then in flight.
const ROOM_TO_GROW: f64 = 1.3;
/// The limit falls to no less than this share in a round, or half of that when most answers come too late.
const STEEPEST_FALL: f64 = 0.5;
/// Answers are expected to quicken by this power of a fall in the limit.
const QUICKENING: f64 = 0.5;
/// No higher limit is probed while more than this share of answers come too late.
const LATE: f64 = 0.04;
/// A service that has failed this many requests in a row gains nothing from more of them.
const FAILING: u32 = 4;
/// The most to send to one that has failed from the start.
const FAILING_LIMIT: f64 = 16.0;
/// Short of an overload the limit is at least this. A knee wrongly put at 1 would halve a service of
/// two workers, and so make an overload of its own.
const CALM_FLOOR: f64 = 2.0;
/// It also leaves room for this many times what calm rounds have had in flight. The service has been seen to keep up
/// with that, so a knee under it is more likely an error, as after a pause. More room would crowd a few cores as a surge begins.
const CARRIED_ROOM: f64 = 1.5;
/// A very quick service's limit is at most this many times its number in flight, on that ground.
const MAX_QUICKNESS: f64 = 8.0;

pub struct Automatic {
    choice: Option<Choice>,
    cold: Option<ColdStart>,
    reach: Reach,
    inflation: Inflation,
    shedding: Shedding,
    spread: Spread,
    quick: QuickAnswers,
    proof: Proof,
    /// From a cold start until the first calm.
    first: Option<FirstRequests>,
    stalls: Stalls,
    schedule: Schedule,
    probe: Option<Probe>,
    /// The limit but for probes.
    base: f64,
    /// It does not fall below this until the round ends.
    floor: f64,
    /// The mean number in flight in the last few calm rounds.
    carried: f64,
    /// As many as a very quick service could have in flight and still answer in an instant. The limit
    /// is no lower, since a slot then spends much of its time changing hands.
    harmless: f64,
    /// The recent share of answers that came too late, and how many did in this round. Each counts by its endpoint's cost.
    late: f64,
    late_in_round: f64,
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
            inflation: Inflation::default(),
            shedding: Shedding::default(),
            spread: Spread::default(),
            quick: QuickAnswers::default(),
            proof: Proof::default(),
            first: limit.is_none().then(FirstRequests::default),
            stalls: Stalls::default(),
            schedule: Schedule::new(now),
            probe: None,
            base,
            floor: 0.0,
            carried: 0.0,
            harmless: 0.0,
            late: 0.0,
            late_in_round: 0.0,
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

    pub fn make_room(&mut self, limit: u32) {
        if !self.reach.has_slowed() && self.failures < FAILING {
            self.reach.raise_to(limit.into());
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
            && !demand.is_strained
            && !self.has_aged(demand, learner)
            && learner.round.keeps_pace(self.duration, demand.in_flight)
        {
            self.reach.leap(needed);
        }
    }

    /// Whether the requests in flight are older than they would be had nothing slowed. On shared cores a crowd
    /// shows this long before any of it is answered.
    fn has_aged(&self, demand: Demand, learner: &Learner) -> bool {
        let in_flight = f64::from(demand.in_flight.max(1));
        let age = seconds(demand.total_age) / in_flight;
        // In a steady state the mean age is this share of the mean latency.
        let share = (1.0 + learner.variability()) / 2.0;
        let latency = age / share / self.holder_cost;
        self.reach.is_exceeded_by(latency, in_flight)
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
            self.late_in_round += cost;
        }
        self.end_round_if_over(now, demand, learner) || ceiling_moved
    }

    #[inline(never)]
    fn end_round(&mut self, now: Nanos, demand: Demand, learner: &mut Learner) {
        let limited = learner.round.limited;
        let evidence = learner.end_round(now, demand.in_flight);
        learner.round.limited = demand.waiting > 0 || demand.overloaded;
        self.cold = None;
        let limit = f64::from(demand.limit);
        let kind = self.kind_of_round(limited, &evidence, demand);
        self.first.take_if(|_| kind == RoundKind::Calm);
        // A false alarm must not make an overload of a start before an idle service.
        let first = (self.first.as_mut().filter(|_| demand.overloaded))
            .and_then(|first| first.end_round(&evidence, learner));
        let late = std::mem::take(&mut self.late_in_round) / evidence.work;
        // One late answer in a small round says little. Many say that the limit must fall at once.
        self.late += (evidence.answers / 100.0).min(0.3).max(late / 2.0) * (late - self.late);
        if !matches!(kind, RoundKind::LowerProbe | RoundKind::HigherProbe) {
            self.duration += (evidence.duration - self.duration)
                * if self.reach.is_searching() { 1.0 } else { 0.3 };
            let (rate, calm) = (demand.arrival_rate(), kind == RoundKind::Calm);
            let crowded = self.inflation.is_crowded(&evidence, rate);
            self.spread.end_round(&evidence, calm && !crowded);
            self.quick.end_round(&evidence);
            let traffic = Traffic {
                limit,
                rate,
                load: rate * learner.curve.mean_cost() / evidence.throughput,
                calm,
                crowded,
                queue_inside: self.spread.queue(),
                first,
                late: self.late,
            };
            self.inflation.end_round(&evidence, traffic);
        }

        let near_knee = learner
            .curve
            .probability(|fit| fit.knee < NEAR * evidence.in_flight);
        let may_stride = near_knee < STRIDE_DOUBT || limit <= FIRST_LIMIT;
        self.holder_cost = evidence.holder_cost();
        self.reach.end_round(
            kind,
            &evidence,
            limit,
            self.has_aged(demand, learner),
            may_stride.then_some(demand.in_flight + demand.waiting),
        );
        if kind == RoundKind::Calm {
            // Answers lag behind a rising number in flight, which has done no harm so far.
            self.reach
                .raise_to(ROOM_TO_GROW * limit.min(demand.in_flight.into()));
        }
        if demand.is_strained {
            self.reach.hold_at(limit.max(CALM_FLOOR));
        }
        self.may_leap = near_knee < LEAP_DOUBT && !learner.curve.is_in_doubt();
        self.floor =
            limit.min(demand.in_flight.into()) * STEEPEST_FALL / if late > 0.5 { 2.0 } else { 1.0 };
        // Instant answers beside requests that pile up are no sign of a quick service.
        let in_flight_for = evidence.duration * evidence.unsteadiness.exp();
        let quickness = (INSTANT / in_flight_for).min(MAX_QUICKNESS);
        let room = evidence.in_flight * quickness * f64::from(quickness > 1.0);
        // One round that the machine stalls in halves it at most.
        self.harmless = room.max(self.harmless * STEEPEST_FALL);
        if !demand.overloaded && self.late < LATE {
            self.keep_room_for_calm(kind, &evidence);
        }
        self.choice = choice::choose(
            &learner.curve,
            &self.spread,
            &self.quick,
            Symptoms {
                in_flight: evidence.in_flight,
                late: self.late,
                slowdown: self.reach.slowdown(),
                first,
            },
        );
        self.ask_for_proof(kind, &evidence, demand);
        self.shedding.forget_above(4 * self.reach.get() as u32);
        // A lower limit makes answers quicker, so what was late under the last one need not be now.
        let fall = (f64::from(self.setting().base) / limit).min(1.0);
        self.late *= fall.powi(2);
        self.duration *= fall.powf(QUICKENING);
        // Where costs vary widely, the costly requests take much longer than the mean to be replaced.
        self.schedule.fit_to(
            self.duration
                * if learner.variability() > 2.5 {
                    2.0
                } else {
                    1.0
                },
        );
    }

    /// Lifts the choice above a limit that holds requests back, if latency does not bear the knee out.
    fn ask_for_proof(&mut self, kind: RoundKind, evidence: &Evidence, demand: Demand) {
        let limit = f64::from(demand.limit);
        if kind == RoundKind::Calm {
            self.proof = Proof::default();
        } else if kind != RoundKind::LowerProbe
            && let Some(inflation) = self.inflation.of_round(evidence)
            && let Some(rise) =
                self.proof
                    .end_round(demand.arrival_rate(), inflation, evidence.error())
            && let Some(choice) = self.choice.as_mut().filter(|_| self.late < LATE)
        {
            choice.best = choice.best.max(rise * limit).max(limit + 1.0);
            if self.proof.is_long_missing() {
                self.reach.search_again();
            }
        }
    }

    /// Raises the floor after a round with no overload, whose answers were in time.
    fn keep_room_for_calm(&mut self, kind: RoundKind, evidence: &Evidence) {
        self.floor = self.floor.max(CALM_FLOOR);
        if self.inflation.is_doubted() {
            return;
        }
        if kind == RoundKind::Calm {
            self.carried = self
                .carried
                .midpoint(evidence.throughput * evidence.latency);
        }
        let room = CARRIED_ROOM * self.carried;
        self.floor = self.floor.max(room.min(self.reach.get()));
    }

    fn kind_of_round(&mut self, limited: bool, evidence: &Evidence, demand: Demand) -> RoundKind {
        let mostly_free =
            evidence.in_flight < CALM_SHARE * f64::from(demand.limit) && demand.waiting == 0;
        match self.probe.take() {
            Some(Probe::Higher) => RoundKind::HigherProbe,
            Some(Probe::ToKnee | Probe::UnderKnee) => RoundKind::LowerProbe,
            None if !limited || mostly_free => RoundKind::Calm,
            None if self
                .choice
                .is_none_or(|choice| choice.best > self.reach.get()) =>
            {
                RoundKind::Held
            }
            None => RoundKind::AtKnee,
        }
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
        let base = base.max(self.harmless);
        let (current, reason) = match self.probe.zip(self.choice.as_ref()) {
            Some((probe @ Probe::Higher, choice)) => {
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
