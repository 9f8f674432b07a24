//! What the end of a round teaches: the curve's choice, and the bounds on it.

use super::Automatic;
use crate::gate::Nanos;
use crate::gate::curve::{Evidence, Learner};
use crate::gate::limit::baseline::INSTANT;
use crate::gate::limit::choice::{self, Symptoms};
use crate::gate::limit::cold::FIRST_LIMIT;
use crate::gate::limit::inflation::Traffic;
use crate::gate::limit::proof::Proof;
use crate::gate::limit::reach::RoundKind;
use crate::gate::limit::{Demand, LATE, Strained};

/// The limit leaps only while the chance that the last round was near the knee is under the first of these, and takes
/// long steps only while it is under the second.
const LEAP_DOUBT: f64 = 0.15;
const STRIDE_DOUBT: f64 = 0.4;
/// A round is near the knee if this many times its number in flight would pass it.
const NEAR: f64 = 1.5;
/// A round with fewer in flight than this share of the limit was calm, even if a burst touched the limit.
const CALM_SHARE: f64 = 0.6;
/// After a calm round the limit leaves room for this many times what is then in flight.
const ROOM_TO_GROW: f64 = 1.3;
/// The limit falls to no less than this share in a round, or half of that when most answers come too late.
const STEEPEST_FALL: f64 = 0.5;
/// Answers are expected to quicken by this power of a fall in the limit.
const QUICKENING: f64 = 0.5;
/// Short of an overload the limit is at least this. A knee wrongly put at 1 would halve a service of
/// two workers, and so make an overload of its own.
const CALM_FLOOR: f64 = 2.0;
/// It also leaves room for this many times what calm rounds have had in flight. The service has been seen to keep up
/// with that, so a knee under it is more likely an error, as after a pause. More room would crowd a few cores as a surge begins.
const CARRIED_ROOM: f64 = 1.5;
/// A very quick service's limit is at most this many times its number in flight, on that ground.
const MAX_QUICKNESS: f64 = 8.0;
/// While a surge of heavy requests slows the others, the limit falls to no less than the first share in a round, and only once
/// no more than the second multiple of it are in flight.
const STRAINED_FALL: f64 = 0.75;
const DRAINED: f64 = 1.2;

impl Automatic {
    #[inline(never)]
    pub(super) fn end_round(&mut self, now: Nanos, demand: Demand, learner: &mut Learner) {
        let limited = learner.round.limited;
        let (evidence, crowded) = self.teach_curve(now, demand, learner);
        learner.round.limited = demand.waiting > 0 || demand.overloaded;
        self.cold = None;
        let limit = f64::from(demand.limit);
        let kind = self.kind_of_round(limited, &evidence, demand);
        self.first.take_if(|_| kind == RoundKind::Calm);
        // A false alarm must not make an overload of a start before an idle service.
        let first = (self.first.as_mut().filter(|_| demand.overloaded))
            .and_then(|first| first.end_round(&evidence, learner));
        let is_light = kind == RoundKind::Calm && !crowded;
        let late = self.late.end_round(&evidence, is_light);
        let late_by_limit = self.late_by_limit(&evidence);
        if !matches!(kind, RoundKind::LowerProbe | RoundKind::HigherProbe) {
            self.duration += (evidence.duration - self.duration)
                * if self.reach.is_searching() { 1.0 } else { 0.3 };
            let (rate, calm) = (demand.traffic_rate(), kind == RoundKind::Calm);
            self.spread.end_round(&evidence, is_light);
            self.quick.end_round(&evidence);
            let traffic = Traffic {
                limit,
                rate,
                load: demand.arrival_rate() * learner.curve.mean_cost() / evidence.throughput,
                calm,
                overloaded: demand.overloaded,
                crowded,
                queue_inside: self.spread.queue(),
                first,
                late: late_by_limit,
            };
            self.inflation.end_round(&evidence, traffic);
        }
        let drift = learner.curve.drift_of_costs(kind == RoundKind::Calm);
        self.inflation.follow_costs(drift);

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
        self.follow_strain(demand);
        self.may_leap = near_knee < LEAP_DOUBT && !learner.curve.is_in_doubt();
        self.floor =
            limit.min(demand.in_flight.into()) * STEEPEST_FALL / if late > 0.5 { 2.0 } else { 1.0 };
        // Instant answers beside requests that pile up are no sign of a quick service.
        let in_flight_for = evidence.duration * evidence.unsteadiness.exp();
        let quickness = (INSTANT / in_flight_for).min(MAX_QUICKNESS);
        let room = evidence.in_flight * quickness * f64::from(quickness > 1.0);
        // One round that the machine stalls in halves it at most.
        self.harmless = room.max(self.harmless * STEEPEST_FALL);
        self.kept = 0.0;
        if !demand.overloaded && self.late.get() < LATE {
            self.keep_room_for_calm(kind, &evidence);
        }
        self.choice = choice::choose(
            &learner.curve,
            &self.spread,
            &self.quick,
            Symptoms {
                in_flight: evidence.in_flight,
                late: self.late.get(),
                slowdown: self.reach.slowdown(),
                first,
            },
        );
        self.slowed = self.slowdown.verdict(&evidence, late_by_limit);
        self.inflation.withdraw_allowance();
        self.step_up_in_slowdown(kind, &evidence, limit);
        (self.inflation).compare_with(self.choice, self.slowed.explains_latency);
        self.ask_for_proof(kind, &evidence, demand);
        self.allow_for_queue(&evidence, &demand);
        self.challenge(now, (kind, &evidence), &demand, learner);
        self.shedding.forget_above(4 * self.reach.get() as u32);
        let fall = (f64::from(self.setting().base) / limit).min(1.0);
        self.late.follow_fall(fall);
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

    /// Holds the limit while heavy requests slow the others. In a surge it takes back any rise since they were found.
    fn follow_strain(&mut self, demand: Demand) {
        let Some(strained) = demand.strained else {
            return;
        };
        let limit = f64::from(demand.limit);
        let has_drained = f64::from(demand.in_flight) < DRAINED * limit + 1.0;
        let borne = self
            .borne
            .filter(|_| strained == Strained::InASurge && has_drained);
        let lowered = borne.map_or(limit, |it| it.clamp(STRAINED_FALL * limit, limit));
        self.reach.hold_at(lowered.max(CALM_FLOOR));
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
                    .end_round(demand.traffic_rate(), inflation, evidence.error())
            && let Some(choice) = self.choice.as_mut().filter(|_| self.late.get() < LATE)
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
        self.kept = room.min(self.reach.get());
        self.floor = self.floor.max(self.kept);
    }

    fn kind_of_round(&mut self, limited: bool, evidence: &Evidence, demand: Demand) -> RoundKind {
        let mostly_free =
            evidence.in_flight < CALM_SHARE * f64::from(demand.limit) && demand.waiting == 0;
        match self.probe.take() {
            Some(probe) if probe.is_higher() => RoundKind::HigherProbe,
            Some(_) => RoundKind::LowerProbe,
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
}
