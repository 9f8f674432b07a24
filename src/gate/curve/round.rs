//! One round of measurement: the sums that the request path adds to, and the evidence that they come to.

use super::costs::Novelty;
use super::grid::{ByInFlight, NODES};
use super::logs::{Logs, rough_log};
use super::quickest::{Quick, Quickest};
use super::variability::{Sums, Variability};
use crate::gate::{Nanos, float};

/// Answers have slowed if they take this many times as long as before. Until they have, requests that pile up are not
/// taken for saturation.
const SLOWED: f64 = 1.5;
/// If they are in flight for this many times longer still, they are of a slower kind. The time with many in flight
/// and no more answers then says nothing of the curve.
const PILED_UP: f64 = 1.4;
/// No round is taken to be more exact than this, since no real service follows its curve more closely.
const MODEL_ERROR: f64 = 0.03;
/// The correction for unsteady traffic is of the first order. It leaves these shares of a small and a large disagreement.
const SMALL_LEFT_OVER: f64 = 0.2;
const LARGE_LEFT_OVER: f64 = 0.5;
/// And this share of a rise in the number in flight, as a logarithm, that came after the answered requests began.
const CROWD_LEFT_OVER: f64 = 0.7;
/// How the answers of one round were spread counts for no more than this many, so that a slight bias cannot pile up.
const MAX_SLOPE_ANSWERS: f64 = 300.0;
/// With fewer answers than this, chance in their service times moves a round's number in flight.
const SMALL_ROUND: f64 = 60.0;
/// A round is steady if its two measures of latency differ by less than this share, and no more of
/// its time in flight led to no answer.
const STEADY: f64 = 0.2;
/// Gaps with a squared coefficient of variation above this are bursts. A Poisson stream has 1.
const BURSTY: f64 = 1.8;

/// Sums of the gaps between events, to tell a steady stream from bursts.
#[derive(Clone, Copy, Default)]
struct Gaps {
    last: Nanos,
    count: f64,
    sum: f64,
    squares: f64,
}

impl Gaps {
    #[inline]
    fn add(&mut self, now: Nanos) {
        let gap = float(now.saturating_sub(std::mem::replace(&mut self.last, now)));
        self.count += 1.0;
        self.sum += gap;
        self.squares += gap * gap;
    }

    fn is_bursty(&self) -> bool {
        self.squares * self.count > (1.0 + BURSTY) * self.sum * self.sum
    }
}

#[derive(Clone, Default)]
pub struct Round {
    pub began: Nanos,
    pub(super) sums: Sums,
    first_in_flight: u32,
    /// The gate's limit held a request back.
    pub limited: bool,
    /// Time spent with each number in flight.
    time: ByInFlight,
    /// The latest number, and its time that is not in `time` yet. In an overload it seldom changes.
    stay: (u32, Nanos),
    /// Answers, by the number in flight as each ended.
    ended_at: ByInFlight,
    /// The answers' latencies, each over the number in flight as it began, by that number.
    time_by_answers: ByInFlight,
    /// The integral of the number in flight, and the part of it that led to no answer.
    occupancy: f64,
    unanswered: f64,
    in_flight_at_start: f64,
    quickest: Quickest,
    logs: Logs,
    starts: Gaps,
    /// How many of the starts have been taken back.
    set_aside: f64,
    ends: Gaps,
}

/// What a round says about the service. Times are in seconds.
#[derive(Clone, Debug)]
pub struct Evidence {
    pub answers: f64,
    /// The mean number in flight as the answered requests began.
    pub in_flight: f64,
    /// The answers' total cost, their latency for each unit of that, and the units answered in a second.
    pub work: f64,
    pub latency: f64,
    pub throughput: f64,
    /// The mean latency of the requests that hold the slots, which are the costlier ones.
    pub duration: f64,
    /// By how much, as a logarithm, the time in flight and the answers' latencies disagree. It is 0 in a steady state.
    pub unsteadiness: f64,
    pub novelty: Novelty,
    /// For each unit of cost.
    pub quick: Option<Quick>,
    /// The mean of their [`rough_log`], in which each counts by its cost.
    pub log_latency: f64,
    /// The variance of the logarithm of those latencies.
    pub log_variance: f64,
    /// The same from the differences between neighbouring answers, which leaves out what they share.
    pub local_variance: f64,
    /// Each node that was visited.
    pub(super) visits: Vec<Visit>,
    /// Of the logarithm of the service time that the round gives.
    pub(super) variance: f64,
    /// The weight of how answers were spread over the numbers in flight, from 0 to 1.
    pub(super) slope_weight: f64,
}

impl Evidence {
    /// The standard error of the logarithm of its latency.
    pub fn error(&self) -> f64 {
        self.variance.sqrt()
    }

    /// The mean cost of the requests that hold the slots.
    pub(in crate::gate) fn holder_cost(&self) -> f64 {
        self.duration / self.latency
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Visit {
    pub node: usize,
    pub time: f32,
    /// `time`, corrected for the requests that straddle the round's ends.
    pub exposure: f32,
    pub answers: f32,
}

impl Round {
    pub fn new(now: Nanos, in_flight: u32) -> Self {
        let gaps = Gaps {
            last: now,
            ..Gaps::default()
        };
        Self {
            began: now,
            first_in_flight: in_flight,
            starts: gaps,
            ends: gaps,
            ..Self::default()
        }
    }

    #[inline]
    pub fn pass_time(&mut self, span: Nanos, in_flight: u32) {
        if in_flight != self.stay.0 {
            self.begin_stay(in_flight);
        }
        self.stay.1 += span;
        self.occupancy += float(span) * f64::from(in_flight);
    }

    #[inline]
    fn begin_stay(&mut self, in_flight: u32) {
        let (before, span) = std::mem::replace(&mut self.stay, (in_flight, 0));
        self.time.add(before, float(span));
    }

    #[inline]
    pub fn started(&mut self, now: Nanos) {
        self.starts.add(now);
    }

    /// Both numbers in flight include this request.
    #[inline]
    pub fn answered(
        &mut self,
        now: Nanos,
        latency: Nanos,
        cost: f64,
        in_flight_at_start: u32,
        in_flight: u32,
    ) {
        let latency = float(latency.max(1));
        self.sums.add(latency, cost);
        self.in_flight_at_start += cost * f64::from(in_flight_at_start);
        self.time_by_answers
            .add(in_flight_at_start, latency / f64::from(in_flight_at_start));
        self.ended_at.add(in_flight, cost);
        let for_each_unit = latency as f32 / cost as f32;
        self.quickest.add(for_each_unit, cost);
        self.logs.add(rough_log(for_each_unit), cost);
        self.ends.add(now);
    }

    /// A request was in flight for `held`, and failed, was cancelled or turned out only to wait.
    pub fn discount(&mut self, held: Nanos) {
        self.unanswered += held as f64;
    }

    /// The same for a request that is to count as if it had never begun.
    pub fn set_aside(&mut self, held: Nanos) {
        self.discount(held);
        self.set_aside += 1.0;
    }

    pub fn mean_in_flight(&self, now: Nanos) -> f64 {
        self.occupancy / (now - self.began).max(1) as f64
    }

    /// See [`Sums::answers`].
    #[inline]
    pub fn answers(&self) -> f64 {
        self.sums.answers()
    }

    /// Whether requests have been in flight for over this many `times` as long as the answered ones were.
    #[inline]
    pub(super) fn has_piled_up(&self, times: f64) -> bool {
        self.occupancy - self.unanswered > times * self.sums.latency
    }

    /// The same, with nothing taken off for those that led to no answer. Most of their time may lie in earlier rounds.
    #[inline]
    pub(in crate::gate) fn may_have_piled_up(&self, times: f64) -> bool {
        self.occupancy > times * self.sums.latency
    }

    /// Whether answers keep coming about as fast as they would if a request took `duration` seconds.
    pub fn keeps_pace(&self, duration: f64, in_flight: u32) -> bool {
        self.occupancy - self.unanswered
            <= 1e9 * duration * (SLOWED * self.answers() + f64::from(in_flight))
    }

    /// For a round with answers, which ends with `in_flight` requests. `variability` is the service's own, over many
    /// rounds, and `usual_latency` is in seconds.
    ///
    /// The mean latency can be had in two ways, which agree in a steady state: from the answers, or from the time in
    /// flight by Little's law. While the number in flight rises, the first is too low, since quick answers come first,
    /// and the second is too high. By renewal theory the two errors cancel when the second has the weight
    /// `2c / (1 + c)`, for a squared coefficient of variation `c`.
    pub fn evidence(
        &mut self,
        now: Nanos,
        in_flight: u32,
        variability: Variability,
        usual_latency: f64,
    ) -> Evidence {
        self.begin_stay(in_flight);
        let (scv, noise) = (variability.get(), variability.noise());
        let answers = self.answers();
        let latency = self.sums.latency / self.sums.work / 1e9;
        let by_little = (self.occupancy - self.unanswered)
            .max(self.sums.latency.min(self.occupancy))
            .max(1.0);
        let unsteadiness = (by_little / self.sums.latency).ln().abs();
        let weight = (2.0 * scv / (1.0 + scv)).min(1.0);
        let has_slowed = latency > SLOWED * usual_latency;
        let (credited, doubt) = if has_slowed {
            // At the very best, every request still in flight is about to end.
            (
                by_little,
                unsteadiness.min((f64::from(in_flight) / answers).ln_1p()),
            )
        } else {
            (by_little.min(SLOWED * self.sums.latency), unsteadiness)
        };
        let of_time = weight * credited / self.occupancy.max(1.0);
        let visit = |node: usize| Visit {
            node,
            time: (self.time.at(node) / 1e9) as f32,
            exposure: ((of_time * self.time.at(node)
                + (1.0 - weight) * self.time_by_answers.at(node))
                / 1e9) as f32,
            answers: (self.ended_at.at(node) * answers / self.sums.work) as f32,
        };
        let visits = (1..NODES)
            .map(visit)
            .filter(|visit| visit.time + visit.exposure + visit.answers > 0.0);
        let left_over = doubt * (SMALL_LEFT_OVER + 0.3 * doubt).min(LARGE_LEFT_OVER);
        // Where costs vary widely, a rise brings a rush of cheap answers and a fall a drought.
        let straddling =
            (scv - 1.0).max(0.0) / 2.0 * f64::from(in_flight.abs_diff(self.first_in_flight));
        let left_over = left_over.max((straddling / answers).ln_1p());
        // On shared cores, what slowed the answers may be a crowd that came after they had begun. A few more are chance.
        let at_start = self.in_flight_at_start / self.sums.work;
        let later_crowd = (self.mean_in_flight(now) / (at_start + at_start.sqrt())).ln();
        let misread = f64::from(has_slowed) * (1.0 - weight) * later_crowd;
        let left_over = left_over.max(CROWD_LEFT_OVER * misread);
        let unended = self.starts.count - self.ends.count - self.set_aside;
        Evidence {
            answers,
            in_flight: at_start,
            work: self.sums.work,
            duration: latency * self.sums.work / answers,
            latency,
            throughput: self.sums.work * 1e9 / (now - self.began).max(1) as f64,
            unsteadiness,
            novelty: Novelty::default(),
            log_latency: self.logs.mean(),
            log_variance: self.logs.variance(answers),
            local_variance: self.logs.local_variance(),
            quick: (self.quickest).among(answers, unended.max(0.0)),
            visits: visits.collect(),
            variance: noise / answers + MODEL_ERROR * MODEL_ERROR + left_over * left_over,
            slope_weight: if by_little > PILED_UP * credited {
                0.0
            } else {
                self.slope_weight(in_flight, unsteadiness, variability)
                    .min(MAX_SLOPE_ANSWERS / answers)
            },
        }
    }

    /// How far the answers are spread over the numbers in flight as the curve is, from 0 to 1.
    ///
    /// They are for any service times if that number wanders freely, and for exponential ones whatever
    /// moves it. A small round needs the second: a few slow requests raise both its latency and its number
    /// in flight, which without this evidence would pass for a knee.
    fn slope_weight(&self, in_flight: u32, unsteadiness: f64, variability: Variability) -> f64 {
        let drift = f64::from(in_flight.abs_diff(self.first_in_flight));
        let is_level = drift < 3.0 + 4.0 * f64::from(in_flight).sqrt();
        let wanders = !self.limited
            && !self.starts.is_bursty()
            && !self.ends.is_bursty()
            && unsteadiness < STEADY;
        if !is_level || self.unanswered >= STEADY * self.occupancy {
            0.0
        } else if wanders {
            1.0 / variability.noise().max(1.0)
        } else if self.answers() < SMALL_ROUND {
            variability.memorylessness()
        } else {
            0.0
        }
    }
}
