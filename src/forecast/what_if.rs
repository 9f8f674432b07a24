//! A prediction for traffic or settings that have not been tried, with how far it may be off.

use std::collections::BTreeMap;

use serde::Serialize;

use super::recovery::{self, Recovery, Trouble};
use super::{Forecast, simulated, with_passers};
use crate::gate::Settings;
use crate::measure::{Figures, ServiceModel, Stretch, Traffic};

/// The range is to hold the truth nine times in ten. It adds this many standard deviations of
/// sampling to what the curve leaves open, and the two seldom err together.
const DEVIATIONS: f64 = 1.35;
/// The error of a fitted capacity that no number of samples removes.
const FIT_ERROR: f64 = 0.012;
/// A prediction is valid only if its range of blocking reaches no further from it than this.
const MAX_BLOCKING_DOUBT: f64 = 0.065;
/// Nor may endpoints that could pass an overload lower it by more than this.
const MAX_SPARED: f64 = 0.03;
/// Blocking that is over the first number also needs a cycle whose range is within this factor.
const NOTABLE_BLOCKING: f64 = 0.008;
const MAX_CYCLE_DOUBT: f64 = 1.5;
/// What a count over one window may differ by, beyond all that: for shares, and as a factor for times.
const SHARE_MARGIN: f64 = 0.008;
const TIME_MARGIN: f64 = 1.1;
/// A service that shares itself may lose speed past the most that it has been sent, by up to this
/// share for each further multiple of that number.
const UNSEEN_THRASHING: f64 = 0.15;
/// That is allowed for when such a service is at least this likely, and the load may be over this
/// share of its capacity. Under it, the further slots are hardly used.
const POSSIBLE: f64 = 0.1;
const FILLING_LOAD: f64 = 0.85;
/// Tries simulated for the answer and for each end of its range, if every request were to fail.
const SIMULATED_TRIES: f64 = 120_000.0;
/// Arrivals simulated for each answer on recovery.
const RECOVERY_BUDGET: f64 = 600_000.0;

#[derive(Clone, Debug, Serialize)]
pub struct WhatIf {
    #[serde(flatten)]
    pub forecast: Forecast,
    /// Low and high, for each figure that can be given.
    pub range: BTreeMap<&'static str, [f64; 2]>,
    #[serde(flatten)]
    pub recovery: Option<Recovery>,
    /// The same trouble with no limit and no control.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unprotected: Option<Recovery>,
}

impl WhatIf {
    /// What `settings` would do to `measured`, were it to come `load` times as fast.
    pub fn new(
        settings: &Settings,
        measured: &Traffic,
        load: f64,
        trouble: Option<Trouble>,
    ) -> Self {
        let limit = settings.concurrency.fixed();
        let traffic = measured
            .unloaded(measured.fit.likeliest(limit))
            .scaled(load);
        let arrivals = (SIMULATED_TRIES / traffic.clients.tries()) as usize;
        let arrivals = arrivals.max(simulated::LIVE_ARRIVALS);
        let mut forecast = Forecast::of_unloaded(settings, &traffic, arrivals);
        let middle = forecast.simulation.figures;
        let extreme = |(model, factor): (ServiceModel, f64)| {
            let mut traffic = measured.unloaded(model).scaled(load);
            traffic.service.speed = factor;
            let settings = super::own_share(settings, &traffic);
            let report = simulated::run(&settings, &traffic, arrivals);
            report.map_or(middle, |it| {
                with_passers(it.figures, &settings, traffic.passers.share)
            })
        };
        let [slow, fast] = extremes(measured, load, limit).map(extreme);
        // Every endpoint that seems unaffected may prove so in an overload.
        let if_all_pass = |figures| with_passers(figures, settings, measured.passers.possible);
        let range = range([slow, middle, if_all_pass(fast)]);
        let spared = if_all_pass(middle).blocking_ratio;
        if (middle.blocking_ratio.zip(spared)).is_some_and(|(it, spared)| it - spared > MAX_SPARED)
        {
            forecast.distrust(MAY_PASS);
        }
        if measured.passers.has_calls {
            forecast.distrust(HAS_CALLS);
        }
        if let Some(why) = doubt(&middle, &range, measured, limit) {
            forecast.distrust(&why);
        }
        let unprotected = Settings {
            patience: settings.patience,
            ..Settings::open()
        };
        let mut recover = |settings: &Settings, traffic: &Traffic| {
            let recovery = recovery::after(trouble?, settings, traffic, RECOVERY_BUDGET);
            recovery.inspect_err(|why| forecast.distrust(why)).ok()
        };
        let recovery = recover(settings, &traffic);
        // With no limit, all hangs on the service's size, so the likeliest is taken, known or not.
        let size = trouble.and(measured.fit.spread(None));
        let sized = size.map(|[_, middle, _]| measured.unloaded(middle.model).scaled(load));
        let unprotected = recover(&unprotected, sized.as_ref().unwrap_or(&traffic));
        let is_known = measured.fit.known_capacity().is_some();
        if trouble.is_some() && limit.is_none() && !is_known {
            forecast.distrust(UNKNOWN_CAPACITY);
        }
        Self {
            forecast,
            range,
            recovery,
            unprotected,
        }
    }
}

const UNKNOWN_CAPACITY: &str =
    "the upstream has never been busy enough to show its capacity; only a lower bound is known";

const HAS_CALLS: &str = "the service seems to send requests to itself, which the models do not follow; a fixed concurrency can deadlock it";
const MAY_PASS: &str =
    "the quick endpoints may pass an overload unrefused, and only one can show that; see the range";

/// The slowest and the fastest service that the evidence allows, each with a factor for its speed.
fn extremes(measured: &Traffic, load: f64, limit: Option<u32>) -> [(ServiceModel, f64); 2] {
    let fit = &measured.fit;
    let spread = fit.spread(limit);
    let [slow, _, fast] = spread.map_or([ServiceModel::default(); 3], |spread| {
        spread.map(|one| one.model)
    });
    let rate = load * measured.by_arrivals(Stretch::rate);
    let may_fill =
        spread.is_none_or(|[slow, ..]| rate * slow.work > FILLING_LOAD * slow.model.peak());
    // Both the window that was measured and the one to come are samples.
    let scv =
        measured.by_arrivals(|one| one.service.as_ref().map_or(1.0, |(shape, _)| shape.scv()));
    let variance = scv / measured.answers.max(1) as f64 + 1.0 / measured.offered().max(1) as f64;
    let error = (DEVIATIONS * (1.5 * variance + FIT_ERROR * FIT_ERROR).sqrt()).exp();
    let seen = fit.most_in_flight.max(1);
    let mut slow = slow.bent_by(seen);
    if may_fill && is_beyond(measured, limit) && fit.share(|model| !model.queues) > POSSIBLE {
        let knee = slow.knee.unwrap_or(seen);
        slow.queues = false;
        // The further past its knee it has been seen, the more its thrashing is already known.
        let unseen = f64::from(knee) / f64::from(seen);
        slow.thrashing += UNSEEN_THRASHING * unseen * unseen.min(1.0);
    }
    [(slow, 1.0 / error), (fast, error)]
}

/// Whether the limit lets in many more than the service has been seen with.
fn is_beyond(measured: &Traffic, limit: Option<u32>) -> bool {
    limit > Some(measured.fit.most_in_flight * 5 / 4)
}

fn range(figures: [Figures; 3]) -> BTreeMap<&'static str, [f64; 2]> {
    let bounds = |(index, (name, _)): (usize, (&'static str, &str))| {
        figures[1].values()[index]?;
        let values = || figures.iter().filter_map(|one| one.values()[index]);
        let (low, high) = (values().reduce(f64::min)?, values().reduce(f64::max)?);
        let widened = if name.ends_with("_ratio") {
            [
                (low - SHARE_MARGIN).max(0.0),
                (high + SHARE_MARGIN).min(1.0),
            ]
        } else {
            [low / TIME_MARGIN, high * TIME_MARGIN]
        };
        Some((name, widened))
    };
    Figures::NAMES
        .into_iter()
        .enumerate()
        .filter_map(bounds)
        .collect()
}

/// Why the range is too wide to act on, if it is.
fn doubt(
    middle: &Figures,
    range: &BTreeMap<&'static str, [f64; 2]>,
    measured: &Traffic,
    limit: Option<u32>,
) -> Option<String> {
    let blocking = middle.blocking_ratio?;
    let [low, high] = range.get("blocking_ratio")?;
    if (high - blocking).max(blocking - low) <= MAX_BLOCKING_DOUBT {
        let cycle = middle
            .cycle_seconds
            .filter(|_| blocking > NOTABLE_BLOCKING)?;
        let [low, high] = range.get("cycle_seconds")?;
        return ((high / cycle).max(cycle / low) > MAX_CYCLE_DOUBT)
            .then(|| "the cycle time hangs on a slight change of load; see the range".into());
    }
    Some(if is_beyond(measured, limit) {
        format!(
            "the upstream has not been seen with more than {} requests in flight",
            measured.fit.most_in_flight
        )
    } else if limit.is_none() && measured.fit.known_capacity().is_none() {
        UNKNOWN_CAPACITY.into()
    } else {
        "the window leaves the upstream's speed too uncertain; see the range".into()
    })
}
