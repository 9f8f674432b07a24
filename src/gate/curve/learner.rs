//! Measures traffic round by round, and teaches the curve from each round as it ends.

use super::variability::Variability;
use super::{Curve, Doubt, Evidence, Kind, Round};
use crate::gate::{Nanos, SECOND, float, lesser, seconds};

/// The fewest answers from which a round says anything.
pub const MIN_ANSWERS: f64 = 5.5;
/// While no queue stands there is no hurry, and a round takes half as many as all before it, up to this.
const CALM_ANSWERS: f64 = 192.0;
const SHORTEST_CALM_ROUND: Nanos = SECOND / 8;
/// A round has turned over when it has this many answers for each request in flight, or more where costs vary widely.
const TURNOVER: f64 = 0.4;
/// A first round of six answers has this much more variance, once that of their logarithms reaches the second.
const FIRST_LUCK: f64 = 2.0;
const UNEVEN: f64 = 1.0 / 3.0;
/// With under this many in flight, a calm round is too small to show how widely latencies vary.
const FEW_IN_FLIGHT: f64 = 16.0;
/// Up to this many answers, a capacity that has this probability is not ruled out.
const FEW_ANSWERS: f64 = 300.0;
const OUTSIDE_CHANCE: f64 = 0.03;

/// Requests pile up if they have been in flight for this many times as long as the round's answers took. The round then
/// waits for the second number of a costly kind's latencies. It waits for the third number of seconds in any case,
/// since that kind may never have been answered.
const PILED_UP: f64 = 2.5;
const AWAITED_LATENCIES: f64 = 2.0;
const LEAST_AWAITED: f64 = 0.025;

/// A recovery shows in about this many of the latest answers, or more where they vary widely, when they are the second
/// number of times as quick as before. Cheap ones count for less, or a run of static files would pass for one.
const RECENT_ANSWERS: f64 = 24.0;
const SPED_UP: f64 = 3.5;
/// The first answers after a rise in the limit are quick too, but requests then pile up by more than this.
const KEEPING_UP: f64 = 1.3;

#[derive(Clone)]
pub struct Learner {
    pub curve: Curve,
    pub round: Round,
    variability: Variability,
    /// Of the last round, in seconds for each unit of cost.
    last_latency: f64,
    /// The same, or less by Little's law. When the limit falls, long requests go on ending and few short ones do.
    settled_latency: f64,
    /// Decaying sums of the latest answers' latencies, in seconds, and of their costs.
    recent_latency: f64,
    recent_work: f64,
    /// The share of those that an answer displaces, for each unit of its cost.
    recent_gain: f64,
    /// In all rounds so far.
    answers: f64,
}

impl Learner {
    pub fn new(now: Nanos) -> Self {
        Self {
            curve: Curve::default(),
            round: Round::new(now, 0),
            variability: Variability::default(),
            last_latency: 0.0,
            settled_latency: 0.0,
            recent_latency: 0.0,
            recent_work: 0.0,
            recent_gain: 1.0 / RECENT_ANSWERS,
            answers: 0.0,
        }
    }

    /// The squared coefficient of variation of latencies, over rounds.
    pub fn variability(&self) -> f64 {
        self.variability.get()
    }

    /// `None` until it is known.
    pub fn cost_of(&self, kind: Kind) -> Option<f64> {
        self.curve.costs.of(kind)
    }

    /// Each rise of the limit lets in a rush of cheap requests, such as static files. Those alone must not end the round,
    /// or the limit would rise again and again while the costly ones pile up unanswered.
    pub(in crate::gate) fn awaits_costly_answers(&self, now: Nanos) -> bool {
        let lasted = seconds(now - self.round.began);
        let is_not_due = |cost| lasted < AWAITED_LATENCIES * cost * self.last_latency;
        self.round.has_piled_up(PILED_UP)
            && (lasted < LEAST_AWAITED
                || self.curve.costs.unanswered_cost().is_some_and(is_not_due))
    }

    /// See [`Variability::noise`].
    pub fn noise(&self) -> f64 {
        self.variability.noise()
    }

    /// The seconds that a request of this kind took in the last round, once its cost is known.
    pub fn latency_of(&self, kind: Kind) -> Option<f64> {
        Some(self.cost_of(kind)? * self.last_latency)
    }

    /// Whether so little has been seen that the service may yet prove to take `rate` requests a second.
    pub fn may_be_underrated(&self, rate: f64) -> bool {
        let enough = (self.curve.candidates())
            .filter(|(candidate, _, time)| f64::from(candidate.capacity) > rate * time)
            .map(|(_, probability, _)| probability);
        self.answers < FEW_ANSWERS && enough.sum::<f64>() > OUTSIDE_CHANCE
    }

    /// Both numbers in flight include this request. Returns its cost.
    #[inline]
    pub fn answered(
        &mut self,
        now: Nanos,
        kind: Kind,
        latency: Nanos,
        at_start: u32,
        in_flight: u32,
    ) -> f64 {
        let cost = self.curve.costs.answered(kind, float(latency.max(1)));
        self.round.answered(now, latency, cost, at_start, in_flight);
        let kept = 1.0 - lesser(cost * self.recent_gain, 1.0 / RECENT_ANSWERS);
        self.recent_latency = self.recent_latency * kept + float(latency) * 1e-9;
        self.recent_work = self.recent_work * kept + cost;
        cost
    }

    /// Whether the latest answers have been so much quicker than the last round's that the service
    /// must have recovered from something.
    #[inline]
    pub fn has_sped_up(&self) -> bool {
        SPED_UP * self.recent_latency < self.settled_latency * self.recent_work
            && self.round.answers() >= 4.0 * MIN_ANSWERS
            && !self.round.may_have_piled_up(KEEPING_UP)
    }

    /// Whether most of the requests in flight have been replaced since the round began.
    pub fn has_turned_over(&self, now: Nanos) -> bool {
        let needed =
            TURNOVER * (1.0 + self.variability().max(0.5)) * self.round.mean_in_flight(now);
        self.round.answers() >= needed.max(MIN_ANSWERS)
    }

    #[inline]
    pub fn is_calm_round_over(&self, now: Nanos) -> bool {
        let lasted = now - self.round.began;
        lasted >= SHORTEST_CALM_ROUND
            && self.round.answers() >= (self.answers / 2.0).min(CALM_ANSWERS)
            && self.has_turned_over(now)
    }

    /// Begins a new round, and learns nothing from the present one.
    pub fn drop_round(&mut self, now: Nanos, in_flight: u32) {
        self.round = Round::new(now, in_flight);
    }

    /// For a round with answers.
    pub fn end_round(&mut self, now: Nanos, in_flight: u32) -> Evidence {
        let evidence = self.measure_round(now, in_flight);
        self.teach(&evidence, Doubt::default());
        evidence
    }

    /// The first half of [`Self::end_round`]. [`Self::teach`] must follow.
    pub(in crate::gate) fn measure_round(&mut self, now: Nanos, in_flight: u32) -> Evidence {
        let mut round = std::mem::replace(&mut self.round, Round::new(now, in_flight));
        if !round.limited && round.mean_in_flight(now) < FEW_IN_FLIGHT {
            self.variability.pool_calm_round(round.sums);
        }
        let mut evidence = round.evidence(now, in_flight, self.variability, self.last_latency);
        if self.answers == 0.0 {
            evidence.variance += luck_of_first_round(&evidence);
        }
        evidence.novelty = self.curve.costs.novelty();
        self.last_latency = evidence.latency;
        self.settled_latency =
            (round.mean_in_flight(now) / evidence.throughput).min(evidence.latency);
        let window = RECENT_ANSWERS * self.variability().max(1.0);
        self.recent_gain = 1.0 / window / evidence.holder_cost();
        self.answers += evidence.answers;
        self.variability
            .end_round(round.sums.variability(), evidence.answers);
        evidence
    }

    pub(in crate::gate) fn teach(&mut self, evidence: &Evidence, doubt: Doubt) {
        let mut lesson = evidence.clone();
        // The number in flight rose as answers slowed, which is the slope of a knee.
        if doubt.speed_changed {
            lesson.slope_weight = 0.0;
        }
        self.curve.learn(lesson);
        self.curve.doubt_knee(evidence, doubt.of_knee);
    }
}

/// The first round ends soonest when its answers happen to be quick. Were those taken for the service's
/// usual latency, ordinary answers would then look like saturation.
fn luck_of_first_round(evidence: &Evidence) -> f64 {
    FIRST_LUCK * (evidence.log_variance / UNEVEN).min(1.0) * (6.0 / evidence.answers).powi(2)
}

#[cfg(test)]
impl Learner {
    /// Learns from a round of answers with these `latencies`, and `in_flight` requests throughout.
    pub(in crate::gate) fn steady_round(
        &mut self,
        in_flight: u32,
        latencies: impl IntoIterator<Item = Nanos>,
    ) -> Evidence {
        let mut now = self.round.began;
        for latency in latencies {
            let gap = latency / u64::from(in_flight);
            now += gap;
            self.round.pass_time(gap, in_flight);
            self.answered(now, Kind::default(), latency, in_flight, in_flight);
        }
        self.end_round(now, in_flight)
    }
}
