//! Keeps latency within a few times that of light traffic, whatever the capacity curve would have.
//!
//! Where several instances share a service, each finds that more of its own requests add throughput
//! and hardly any latency, because it is taking the others' share. Left to their curves they would
//! outbid each other without end. Latency is the one signal that they have in common, so it is what
//! stops them. An instance bears the more of it the more it has to refuse. So at any one latency
//! those that refuse least give way to those that refuse most, until all serve the same share.
//!
//! A service that has really become slower is told apart by its latency staying high through a `fall`
//! of the limit. Until that shows, an instance keeps the `share` that it has been seen to use.
//!
//! The baseline can be wrong either way, and no light traffic corrects it while an overload lasts. The
//! `response` to probes does: it raises a baseline that holds back a service with no crowd in it, and
//! lowers one that a crowd has set.

use super::LATE;
use super::baseline::Baseline;
use super::choice::Choice;
use super::fall::Fall;
use super::first::Bound;
use super::response::{Means, Response, UNDECIDED};
use super::share::{self, Share};
use crate::gate::curve::Evidence;
use crate::gate::{Nanos, Slot};

/// The latency that is borne at a load of 1, in multiples of the unloaded one, and the power of the load
/// by which that grows: where the excess is plainly a wait, and where it may be the price of more
/// throughput, as in batching.
const BORNE_AS_WAIT: (f64, f64) = (1.25, 0.55);
const BORNE: (f64, f64) = (3.0, 0.05);
/// The second is higher by the first power of e for each unit by which the response to probes has fallen. It is lower
/// by the second for each unit above the response of a batch whose latency has trebled.
const RISE_EFFECT: f64 = 1.75;
const FALL_EFFECT: f64 = 3.25;
const OF_A_BATCH: f64 = 0.65;
/// Late answers reach every instance alike. So the latency that is borne falls by this power of e for each share of
/// them above the second, which a long tail explains.
const LATENESS_EFFECT: f64 = 10.0;
const LATE_BY_CHANCE: f64 = 0.02;
/// The load is a moving average with this gain, and counts up to the bound.
const MAX_LOAD: f64 = 6.0;
const LOAD_GAIN: f64 = 0.5;
/// Few surges are larger. A higher load is more likely the work of a limit that is held too low, before a service that
/// slowed as the surge began. So up to this many times the latency is then borne, unless the response is above the
/// second number or answers are late.
const BORNE_IF_STARVED: f64 = 2.0;
const HINT_OF_A_CROWD: f64 = 0.55;
/// Under this multiple no queue is inside the service, and latencies that have drawn together did so by chance.
const LEAST_QUEUED: f64 = 1.15;
/// A round is taken to be slowed by at most this many times as much as its quick answers.
const BEYOND_QUICK: f64 = 1.1;
/// Above the first multiple, lower limits are probed. Above the second a crowd would lose nothing by far lower ones.
const DOUBTED: f64 = 1.8;
const FAR_INFLATED: f64 = 2.5;
/// Above this one, an instance with no queue of its own may have crowded the others out.
const CROWDED: f64 = 1.5;
/// Above this one every instance that is not starved lowers its limit, so a latency that stays there is the service's own.
const UNBEARABLE: f64 = 4.1;
/// Above this one an instance gives up its share too, since only a fall can show that.
const SHARE_KEPT_UNDER: f64 = 5.0;
/// It never holds the limit under this, where a wrong baseline would cost half of the service.
const MIN_CEILING: f64 = 2.0;
/// A limit that can fall no further has fallen in vain, if the latency that is borne is under this share of the one it has.
const FAR_TOO_SLOW: f64 = 0.6;
/// In one round the limit moves by this power of the room for more latency, so that a fleet's limits do
/// not swing. It falls to no less than this share.
const GAIN: f64 = 0.25;
const STEEPEST_FALL: f64 = 0.7;
/// With room for this many times the latency there is no ceiling.
const AMPLE_ROOM: f64 = 1.7;
/// A limit counts as no more than this many times the number in flight.
const SLACK: f64 = 1.2;
/// The response is measured at any latency while the ceiling is under this many times the number in flight.
const BINDING: f64 = 1.3;
/// A round is settled if its number in flight is this near the usual one, as a logarithm, and it is
/// no more unsteady than the second.
const SETTLED_CHANGE: f64 = 0.12;
const SETTLED_UNSTEADINESS: f64 = 0.4;
/// Each probe that leaves the response under the first of these raises the baseline by the second.
const WORKING: f64 = 0.3;
const BASELINE_STEP: f64 = 1.15;
/// Each that leaves it above the first of these lowers the baseline, by the second power of e for each unit above.
const CROWD: f64 = 0.6;
const CROWD_EFFECT: f64 = 0.6;
/// That is only while the ceiling is under this share of the curve's choice, as it is in a fleet, and latency is under
/// the second multiple. Above that the limit is falling already.
const HOLDING: f64 = 0.85;
const FALLING_ALREADY: f64 = 3.4;
/// The curve is sure of the best limit if it leaves that open by less than this factor. The ceiling then stays above
/// the second share of the lowest that it allows, unless the response is above the third.
const SURE: f64 = 1.7;
const OF_A_SURE_LIMIT: f64 = 0.95;
const PLAIN_CROWD: f64 = 0.75;
/// Nor does it in a surge with more than this multiple of a calm's latency. An instance that has most of a shared
/// service grows sure of a knee at whatever its own limit is.
const SURE_UNDER: f64 = 3.0;
/// Other instances may have diluted a long step, so the latency that it bears out still counts as this multiple.
const ACCEPTED: f64 = 1.5;

/// What a round that was no probe had, beside its [`Evidence`].
#[derive(Clone, Copy)]
pub struct Traffic {
    pub limit: f64,
    /// Arrivals in a second, and those over the answers.
    pub rate: f64,
    pub load: f64,
    /// No queue stood at the gate.
    pub calm: bool,
    pub overloaded: bool,
    /// See [`Inflation::is_crowded`].
    pub crowded: bool,
    /// If a queue shows inside the service, the highest multiple of the unloaded latency that it explains.
    pub queue_inside: Option<f64>,
    /// What the first requests of a cold start have shown.
    pub first: Option<Bound>,
    /// The share of recent answers that came after their clients had given up, unless a slowdown explains that.
    pub late: f64,
}

/// How far latency stands above that of light traffic, and the ceiling on the limit that follows.
#[derive(Default)]
pub struct Inflation {
    baseline: Baseline,
    response: Response,
    share: Share,
    /// The recent mean of [`Traffic::load`].
    load: f64,
    /// The last [`Traffic::late`].
    late: f64,
    /// The last round was like the usual ones, so a probe can be compared with those.
    is_settled: bool,
    fall: Fall,
    ceiling: Option<f64>,
    /// The lowest that the best limit can be, if the curve is sure of it or a slowdown explains the latency. Or else 0.
    sure_limit: f64,
    /// See [`Self::allow`].
    allowed: f64,
    /// The ceiling is well under the curve's choice.
    is_holding: bool,
}

impl Inflation {
    /// The highest limit that latency allows.
    pub fn ceiling(&self) -> f64 {
        let Some(mut ceiling) = self.lower_ceiling() else {
            return f64::MAX;
        };
        // Slots whose answers come too late are not worth keeping.
        let in_time = (1.0 - self.late).max(0.0).powi(2);
        ceiling = ceiling.max(in_time * self.kept_for_light_traffic());
        if self.ratio() < SHARE_KEPT_UNDER {
            ceiling = ceiling.max(in_time * self.share.least_limit(&self.baseline));
        }
        let may_be_shared = self.baseline.is_of_lighter_traffic() && self.ratio() >= SURE_UNDER;
        if !self.is_plainly_crowded() {
            ceiling = ceiling.max(self.allowed);
            if !may_be_shared {
                ceiling = ceiling.max(OF_A_SURE_LIMIT * self.sure_limit);
            }
        }
        ceiling.max(MIN_CEILING)
    }

    fn is_plainly_crowded(&self) -> bool {
        self.response.get() >= PLAIN_CROWD
    }

    fn kept_for_light_traffic(&self) -> f64 {
        if self.is_plainly_crowded() {
            0.0
        } else {
            share::for_light_traffic(&self.baseline)
        }
    }

    fn lower_ceiling(&self) -> Option<f64> {
        (self.ceiling.into_iter().chain(self.fall.ceiling)).reduce(f64::min)
    }

    /// See [`Baseline::follow_costs`].
    pub fn follow_costs(&mut self, drift: f64) {
        self.baseline.follow_costs(drift);
    }

    /// Keeps the ceiling above this `limit` until that is withdrawn, unless the probes plainly show a crowd.
    pub fn allow(&mut self, limit: f64) {
        self.allowed = self.allowed.max(limit);
    }

    pub fn withdraw_allowance(&mut self) {
        self.allowed = 0.0;
    }

    /// Call it after each round, with what the curve would have, and whether a slowdown explains the latency.
    pub fn compare_with(&mut self, choice: Option<Choice>, is_explained: bool) {
        let sure = choice.filter(|choice| is_explained || choice.higher < SURE * choice.lower);
        self.sure_limit = sure.map_or(0.0, |choice| choice.lower);
        self.is_holding = choice.is_some_and(|choice| self.ceiling() < HOLDING * choice.best);
    }

    /// The usual latency over the unloaded one.
    fn ratio(&self) -> f64 {
        self.baseline.inflation(self.baseline.usual.latency)
    }

    /// A round's latency in multiples of light traffic's, if there has been any. A few costly requests raise the mean by
    /// chance, so the quick answers must bear it out.
    pub fn of_round(&self, evidence: &Evidence) -> Option<f64> {
        let most =
            (self.baseline.quick_inflation(evidence)).map_or(f64::MAX, |it| BEYOND_QUICK * it);
        (!self.baseline.is_guess()).then(|| self.baseline.inflation(evidence.latency).min(most))
    }

    /// `None` if there has been no light traffic.
    pub fn light_latency(&self) -> Option<f64> {
        (!self.baseline.is_guess()).then(|| self.baseline.of_calm())
    }

    /// Takes a `latency` that a long step has left as it was for the service's own.
    pub fn accept(&mut self, latency: f64) {
        self.baseline.usual.latency = latency;
        self.baseline.raise_until(ACCEPTED);
        (self.ceiling, self.late, self.fall) = (None, 0.0, Fall::default());
        self.fall.was_undone = true;
    }

    /// Whether latency is high enough to suggest a queue inside the service.
    pub fn is_doubted(&self) -> bool {
        self.ratio() > DOUBTED
    }

    /// Whether it is high enough that half of the requests may be waiting.
    pub fn is_far_inflated(&self) -> bool {
        self.ratio() > FAR_INFLATED
    }

    /// Whether a round with `rate` arrivals in a second was slowed by a surge, calm as it may have been here.
    pub fn is_crowded(&self, evidence: &Evidence, rate: f64) -> bool {
        (self.baseline.is_surge(rate) || self.baseline.may_have_outbid(evidence, rate))
            && self.baseline.inflation(evidence.latency) > CROWDED
    }

    /// Whether latency is known to be that of light traffic.
    fn is_unslowed(&self, evidence: &Evidence) -> bool {
        let latency = evidence.latency.max(self.baseline.usual.latency);
        !self.baseline.is_guess() && self.baseline.inflation(latency) < LEAST_QUEUED
    }

    pub fn end_round(&mut self, evidence: &Evidence, mut traffic: Traffic) {
        // Latencies can draw together by chance, and a wait would have shortened in the probes.
        let has_no_wait = self.is_unslowed(evidence) || self.response.get() < WORKING;
        traffic.queue_inside.take_if(|_| has_no_wait);
        let share = self.share.apart_from(&self.baseline);
        self.baseline.has_seen_overload |= traffic.overloaded;
        if self
            .baseline
            .end_round(evidence, traffic.rate, traffic.calm)
        {
            *self = Self {
                baseline: std::mem::take(&mut self.baseline),
                share,
                ..Self::default()
            };
        }
        self.response.end_round();
        // After a fall in vain, the first requests were quick by luck.
        if let Some(first) = traffic.first.filter(|_| !self.fall.was_undone) {
            self.baseline.bound_guess(first.latency());
        }
        let change = (evidence.in_flight / self.baseline.usual.in_flight).ln();
        self.is_settled =
            change.abs() < SETTLED_CHANGE && evidence.unsteadiness < SETTLED_UNSTEADINESS;
        self.share
            .end_round(&self.baseline, traffic.calm, traffic.queue_inside.is_some());
        self.late = traffic.late;
        self.load += LOAD_GAIN * (traffic.load.max(1.0) - self.load);
        if traffic.calm && !(traffic.crowded && self.is_contested(traffic)) {
            (self.ceiling, self.fall.ceiling) = (None, None);
        } else {
            self.fall.ceiling.take_if(|_| self.response.get() < WORKING);
            self.update_ceiling(evidence, traffic);
        }
    }

    /// Whether there is any sign that requests take each other's time.
    fn is_contested(&self, traffic: Traffic) -> bool {
        traffic.queue_inside.is_some() || self.response.get() > UNDECIDED
    }

    /// The multiple of the unloaded latency at which the limit neither rises nor falls.
    fn borne(&self, traffic: Traffic) -> f64 {
        let lateness = (traffic.late - LATE_BY_CHANCE).max(0.0);
        let in_time = self.borne_in_time(traffic.queue_inside.is_some());
        (in_time * (-LATENESS_EFFECT * lateness).exp()).max(BORNE_AS_WAIT.0)
            * self.starvation(traffic)
    }

    /// How many times more latency is borne for a load that the surge alone would hardly explain.
    fn starvation(&self, traffic: Traffic) -> f64 {
        let shows_a_crowd = traffic.queue_inside.is_some()
            || self.response.get() > HINT_OF_A_CROWD
            || traffic.late >= LATE;
        if shows_a_crowd || !self.baseline.is_of_lighter_traffic() {
            return 1.0;
        }
        (self.load / MAX_LOAD).clamp(1.0, BORNE_IF_STARVED)
    }

    /// The same while no answer comes too late.
    fn borne_in_time(&self, queue_inside: bool) -> f64 {
        let load = self.load.clamp(1.0, MAX_LOAD);
        let at_load = |(multiple, exponent): (f64, f64)| multiple * load.powf(exponent);
        if queue_inside {
            return at_load(BORNE_AS_WAIT);
        }
        let response = self.response.get();
        let effect = RISE_EFFECT * (UNDECIDED - response).max(0.0)
            - FALL_EFFECT * (response - OF_A_BATCH).max(0.0);
        (at_load(BORNE) * effect.exp()).clamp(at_load(BORNE_AS_WAIT), UNBEARABLE)
    }

    fn update_ceiling(&mut self, evidence: &Evidence, traffic: Traffic) {
        let usual = self.baseline.usual;
        let latency = evidence.latency.min(usual.latency);
        let inflation = self.baseline.inflation(latency.midpoint(usual.latency));
        let room = self.borne(traffic) / inflation;
        let limit = traffic.limit;
        let used = (SLACK * evidence.in_flight).clamp(limit / 2.0, limit);
        // Steps of less than a slot add up, though the limit is a whole number.
        let from = self
            .ceiling
            .filter(|ceiling| used == limit && (ceiling - limit).abs() <= 0.5)
            .unwrap_or(used);
        let gain = if room < 1.0 || self.is_contested(traffic) {
            GAIN
        } else {
            1.0
        };
        self.ceiling = (room <= AMPLE_ROOM).then(|| from * room.powf(gain).max(STEEPEST_FALL));

        // In a surge, other instances may be taking what this one gives up.
        let explained = match traffic.queue_inside {
            Some(most) => most.max(UNBEARABLE),
            None if !self.baseline.has_calm_traffic() => UNBEARABLE,
            None => 0.0,
        };
        let is_explained = |latency| self.baseline.inflation(latency) < explained;
        self.fall.end_round(usual, is_explained(usual.latency));
        let bottom = MIN_CEILING.max(self.kept_for_light_traffic().round());
        let is_at_bottom = limit <= bottom && room < FAR_TOO_SLOW;
        if self.ceiling.is_some()
            && !is_explained(latency)
            && self.fall.is_in_vain(usual.in_flight, latency, is_at_bottom)
        {
            self.ceiling = Some(self.fall.undo(&mut self.baseline));
        }
    }

    pub fn begin_probe(&mut self, from: Nanos, to: Nanos) {
        let before = Means {
            in_flight: self.baseline.usual.in_flight,
            log_latency: self.baseline.usual_log_latency,
        };
        let binds = self
            .lower_ceiling()
            .is_some_and(|ceiling| ceiling < BINDING * before.in_flight);
        if (binds || self.is_doubted()) && self.is_settled {
            self.response.begin_probe(from, to, before);
        }
    }

    #[inline]
    pub fn answered(&mut self, now: Nanos, slot: &Slot, cost: f64, in_flight: u32) {
        if self.response.answered(now, slot, cost, in_flight) {
            self.follow_response();
        }
    }

    #[inline(never)]
    fn follow_response(&mut self) {
        let response = self.response.get();
        if response < WORKING {
            self.baseline.raise_by(BASELINE_STEP);
        } else if response > CROWD && self.is_holding && self.ratio() < FALLING_ALREADY {
            (self.baseline).lower_by((CROWD_EFFECT * (CROWD - response)).exp());
        }
    }
}
