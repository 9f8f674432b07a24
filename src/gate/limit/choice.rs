//! Picks a limit from the capacity curve: the one that does best on average over every curve that
//! the evidence allows.

use std::sync::LazyLock;

use super::first::Bound;
use super::quick::QuickAnswers;
use super::spread::Spread;
use crate::gate::curve::{Candidate, Curve, Fit, NODES, in_flight_at, locate, weighted_quantiles};

/// A tenth more latency is worth bearing for this share of a tenth more throughput.
const LATENCY_COST: f32 = 0.1;
/// Each share of answers that came too late raises that cost by this much: about how steeply the
/// share in time falls with latency, for the usual spread of service times.
const LATENESS_COST: f32 = 2.5;
/// A lower limit plainly quickens a service that has this many times its knee in flight.
const CROWD: f64 = 2.0;
const LEAST_IN_TIME: f64 = 0.01;
/// Up to this far past the knee, latency costs nothing. Workers then never idle while a slot
/// changes hands, and a service that has grown shows it without an experiment.
const HEADROOM: f64 = 1.17;
const SPARE_SLOTS: f64 = 0.6;
/// Nor does a queue of this many seconds inside the service, which no client would notice.
const UNNOTICED_WAIT: f64 = 0.002;
/// Within the headroom, a higher limit is preferred by this much, unless it costs throughput.
const HEADROOM_VALUE: f32 = 0.03;

/// A service that has slowed by this factor gets the median of the best limits, if that is under the
/// choice by the second. A lower limit then shows why it slowed as well as a higher one would, and
/// makes no answer late.
const FAR_SLOWER: f64 = 4.0;
const BOLD: f64 = 1.5;

/// Few services take this many seconds over a request alone. A latency that long is more likely the
/// work of a crowd, which matters where no light traffic has been seen to compare it with.
const RARE_SERVICE_TIME: f64 = 60.0;

/// Probes go to these quantiles of the best limit, and of the knee.
const LOWER_QUANTILE: f64 = 0.2;
const HIGHER_QUANTILE: f64 = 0.95;
const KNEE_QUANTILE: f64 = 0.65;

static LOG_IN_FLIGHT: LazyLock<[f32; NODES]> =
    LazyLock::new(|| std::array::from_fn(|node| (in_flight_at(node) as f32).ln()));

/// The limit to hold, and the ones to try now and then because the truth may lie there.
#[derive(Clone, Copy, Debug)]
pub struct Choice {
    pub best: f64,
    pub lower: f64,
    pub higher: f64,
    /// The knee is more likely than not at or under this.
    pub knee: f64,
    /// The share of goodput that `best` is expected to lose by being too high, through thrashing or
    /// late answers.
    pub gain_from_lower: f64,
    /// The share of throughput that is expected to be lost to thrashing at twice `best`.
    pub loss_from_higher: f64,
}

/// How the service is doing now.
#[derive(Clone, Copy, Default)]
pub struct Symptoms {
    pub in_flight: f64,
    /// The share of recent answers that came after their clients had given up.
    pub late: f64,
    /// The latency in multiples of the last calm's.
    pub slowdown: f64,
    /// What the first requests of a cold start have shown.
    pub first: Option<Bound>,
}

pub fn choose(
    curve: &Curve,
    spread: &Spread,
    quick: &QuickAnswers,
    symptoms: Symptoms,
) -> Option<Choice> {
    let Symptoms {
        in_flight,
        late,
        slowdown,
        first,
    } = symptoms;
    let latency_cost = LATENCY_COST + LATENESS_COST * late as f32;
    let log_in_flight = &*LOG_IN_FLIGHT;
    let mut expected = [0.0f32; NODES];
    let weight = spread.weights();
    let by_first = |time: f64| first.map_or(1.0, |it| it.weight(time / curve.mean_cost()));
    let mut favourites = Vec::new();
    for (candidate, probability, service_time) in curve.candidates() {
        let is_crowded = candidate.knee * CROWD < in_flight;
        // If a lower limit would not quicken late answers, there is that much less to win or lose.
        let at_stake = if is_crowded {
            1.0
        } else {
            (1.0 - late).max(LEAST_IN_TIME).powi(2)
        };
        let rarity = 1.0 + (service_time / RARE_SERVICE_TIME).powi(2);
        let probability = probability
            * weight(candidate)
            * quick.weight(candidate)
            * by_first(service_time)
            * at_stake
            / rarity;
        let worth = Worth::new(candidate, service_time, latency_cost, log_in_flight);
        worth.add_to(&mut expected, probability as f32);
        favourites.push((in_flight_at(worth.peak()), probability));
    }
    let mut best = in_flight_at(highest(&expected));
    let [lower, median, higher] =
        weighted_quantiles(favourites, [LOWER_QUANTILE, 0.5, HIGHER_QUANTILE])?;
    // Where a queue shows inside the service, a lower limit risks little.
    if spread.queue().is_some() || (slowdown > FAR_SLOWER && best > BOLD * median) {
        best = best.min(median);
    }
    let (mut gain_from_lower, mut loss_from_higher) = (0.0, 0.0);
    let mut total = 0.0;
    for (fit, probability) in curve.fits() {
        let probability = probability * by_first(fit.service_time);
        total += probability;
        gain_from_lower += probability * loss_from_excess(&fit, best, late);
        loss_from_higher += probability * loss_from_excess(&fit, 2.0 * best, 0.0);
    }
    Some(Choice {
        best,
        knee: curve.quantile(KNEE_QUANTILE, |fit| fit.knee)?,
        gain_from_lower: gain_from_lower / total,
        loss_from_higher: loss_from_higher / total,
        lower,
        higher,
    })
}

/// The share of goodput that `limit` loses by being too high, if `fit` is the true curve.
fn loss_from_excess(fit: &Fit, limit: f64, late: f64) -> f64 {
    let thrashing = 1.0 - fit.throughput(limit.max(fit.knee)) / fit.capacity();
    let lateness = if limit > HEADROOM * fit.knee {
        late
    } else {
        0.0
    };
    thrashing + lateness
}

/// What each limit is worth if `candidate` is the true curve: the logarithm of throughput, less the
/// cost of latency.
struct Worth<'a> {
    candidate: &'a Candidate,
    log_in_flight: &'a [f32; NODES],
    latency_cost: f32,
    knee_node: usize,
    log_knee: f32,
    /// As a logarithm.
    headroom: f32,
}

impl<'a> Worth<'a> {
    fn new(
        candidate: &'a Candidate,
        service_time: f64,
        latency_cost: f32,
        log_in_flight: &'a [f32; NODES],
    ) -> Self {
        let knee_node = locate(candidate.knee as u32).0;
        let capacity = f64::from(candidate.capacity) / service_time;
        let free_up_to = HEADROOM * candidate.knee + SPARE_SLOTS + UNNOTICED_WAIT * capacity;
        Self {
            candidate,
            log_in_flight,
            latency_cost,
            knee_node,
            log_knee: log_in_flight[knee_node],
            headroom: ((free_up_to as f32).ln() - log_in_flight[knee_node]).max(0.0),
        }
    }

    #[inline]
    fn at(&self, node: usize) -> f32 {
        let throughput = self.candidate.log_throughput[node];
        self.of(self.log_in_flight[node], throughput)
    }

    /// Both are logarithms.
    #[inline]
    fn of(&self, in_flight: f32, throughput: f32) -> f32 {
        let latency = in_flight - throughput;
        let within_headroom = (in_flight - self.log_knee).max(0.0).min(self.headroom);
        throughput - self.latency_cost * latency + (LATENCY_COST + HEADROOM_VALUE) * within_headroom
    }

    /// The compiler does several nodes at once only while this is not inlined and `of` has no `clamp`.
    #[inline(never)]
    fn add_to(&self, sums: &mut [f32; NODES], share: f32) {
        let throughputs = &self.candidate.log_throughput;
        let nodes = self.log_in_flight.iter().zip(throughputs);
        for (sum, (&in_flight, &throughput)) in sums.iter_mut().zip(nodes) {
            *sum += share * self.of(in_flight, throughput);
        }
    }

    /// There is only one, and it is near the knee.
    fn peak(&self) -> usize {
        let mut node = self.knee_node;
        while node + 1 < NODES && self.at(node + 1) > self.at(node) {
            node += 1;
        }
        while node > 1 && self.at(node - 1) >= self.at(node) {
            node -= 1;
        }
        node
    }
}

/// The node with the highest value, but for node 0: a limit of 0 is no choice.
fn highest(values: &[f32; NODES]) -> usize {
    (2..NODES).fold(1, |best, node| {
        if values[node] > values[best] {
            node
        } else {
            best
        }
    })
}
