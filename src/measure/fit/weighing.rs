//! Weighs models of the service against a record of its requests.
//!
//! The gate's capacity curve gives each model its first weight, from hours that the record no longer
//! holds. The record's busiest run and its latest calm then test each one.

use std::collections::BTreeMap;

use super::record::{BLOCK, QUEUE_EVIDENCE, Record, Tested};
use super::{Candidate, MODEL_ERROR, ServiceFit};
use crate::gate::{Curve, Shape};
use crate::measure::ServiceModel;
use crate::measure::spans::Span;

/// The test uses the busiest run of this many requests, and needs at least the second number.
const MAX_TESTED: usize = 8000;
const MIN_TESTED: usize = 30;
/// A calm has at least this many requests, at no more than this share of the busiest run's rate.
const MIN_CALM: usize = 200;
const CALM_RATE: f64 = 0.8;
/// The curve has seen the same requests, so its probabilities count at this power.
const CURVE_POWER: f64 = 0.5;
/// That power also flattens how rare batching is, which this log-weight puts back.
const BATCHING_COST: f64 = 1.0;
/// At most this many of the curve's candidates are tested, the likeliest first.
const MAX_CANDIDATES: usize = 200;
/// The curve's shapes are coarse, so each is also tried at these multiples of its strength. Those that thrash
/// lie further apart, and a higher limit magnifies any gap between them.
const BATCHING_STRENGTHS: [f64; 3] = [0.45, 1.0, 1.6];
const THRASHING_STRENGTHS: [f64; 4] = [0.42, 0.66, 1.0, 1.55];
/// The curve has this many knees in each doubling, and this many pools are tried around each.
const KNEES_IN_A_DOUBLING: u32 = 8;
const POOLS_IN_A_STEP: u32 = 4;
/// The service may have changed since a calm. So a request's mean work may have drifted by this share,
/// and the calm costs no model more than this much log-likelihood.
const DRIFT: f64 = 0.04;
const MAX_CALM_EVIDENCE: f64 = 10.0;
/// The spread of works counts as evidence from at most this many requests.
const MAX_SPREAD_EVIDENCE: f64 = 200.0;
/// The density of the answers costs no model more than this much log-likelihood. It is slow to work
/// out, so a model that is already further behind than the second number just pays in full.
const MAX_DENSITY_EVIDENCE: f64 = 10.0;
const HOPELESS: f64 = MAX_DENSITY_EVIDENCE + 3.0;

/// Runs of `length` requests, which begin a block apart.
fn runs(spans: &[Span], length: usize) -> impl Iterator<Item = &[Span]> {
    let last = spans.len().saturating_sub(length);
    let starts = (0..last).step_by(BLOCK).chain([last]);
    starts.map(move |from| &spans[from..spans.len().min(from + length)])
}

/// The run that spent the most time in flight.
fn busiest(spans: &[Span]) -> &[Span] {
    let time = |run: &&[Span]| run.iter().map(|span| u128::from(span.1)).sum::<u128>();
    runs(spans, MAX_TESTED).max_by_key(time).unwrap_or(spans)
}

/// The run with the lowest rate, if that is well under the `busiest`'s. To choose it by its
/// durations would make chance look like a bend.
fn calmest<'a>(spans: &'a [Span], busiest: &[Span]) -> Option<&'a [Span]> {
    let gap = |run: &[Span]| (run[run.len() - 1].0 - run[0].0) as f64 / run.len() as f64;
    let calmest = runs(spans, 2 * BLOCK).max_by(|a, b| gap(a).total_cmp(&gap(b)))?;
    (spans.len() > MAX_TESTED && CALM_RATE * gap(calmest) > gap(busiest)).then_some(calmest)
}

/// The curve's candidates as models, each with the logarithm of its weight.
fn models(curve: &Curve, most_in_flight: u32) -> Vec<(ServiceModel, f64)> {
    let mut models = Vec::new();
    for (fit, probability) in curve.fits() {
        let Shape {
            batching,
            thrashing,
        } = fit.shape;
        let strengths: &[f64] = if batching > 0.0 {
            &BATCHING_STRENGTHS
        } else if thrashing > 0.0 {
            &THRASHING_STRENGTHS
        } else {
            &[1.0]
        };
        // A service is more often a little larger than its traffic than a hundred times so.
        let nearness = (f64::from(most_in_flight) / fit.knee).min(1.0);
        let log_weight = CURVE_POWER * probability.ln() + (nearness / strengths.len() as f64).ln();
        let log_weight = log_weight - BATCHING_COST * f64::from(batching > 0.0);
        for strength in strengths {
            let model = |queues| ServiceModel {
                knee: Some(fit.knee as u32),
                batching: batching * strength,
                thrashing: thrashing * strength,
                queues,
                speed: 1.0,
            };
            if thrashing == 0.0 {
                models.push((model(true), log_weight));
            }
            if batching == 0.0 {
                models.push((model(false), log_weight - std::f64::consts::LN_2));
            }
        }
    }
    // Large knees are coarse too, and a pool shows its exact size.
    let is_seen_pool = |(model, _): &&(ServiceModel, f64)| {
        model.queues && model.batching == 0.0 && model.knee < Some(most_in_flight)
    };
    let between = |&(model, log_weight): &(ServiceModel, f64)| {
        let knee = model.knee.unwrap_or(1);
        let step = (1 << knee.ilog2()) / KNEES_IN_A_DOUBLING;
        let sizes = (knee - step / 2..knee + step / 2)
            .step_by(step.div_ceil(POOLS_IN_A_STEP).max(1) as usize);
        sizes
            .filter(move |&size| size != knee)
            .map(move |size| (ServiceModel::pool(size), log_weight))
    };
    let finer: Vec<_> = models
        .iter()
        .filter(is_seen_pool)
        .flat_map(between)
        .collect();
    models.extend(finer);
    models.sort_by(|a, b| b.1.total_cmp(&a.1));
    models.truncate(MAX_CANDIDATES);
    models
}

/// The right number of workers takes each request's wait out of its time exactly, and any other adds
/// noise. So the number that leaves the least spread is the likeliest.
fn weigh_workers(tested: &mut [Tested], record: &Record) {
    let evidence = (record.interior.len() as f64 / 2.0).min(MAX_SPREAD_EVIDENCE) / 2.0;
    let most = record.overlaps.most_in_flight();
    let workers = |one: &Tested| one.candidate.model.workers().min(most as usize) as u32;
    let mut spreads = BTreeMap::new();
    for one in tested.iter() {
        let spread = || evidence * record.test(ServiceModel::pool(workers(one))).variance.ln();
        spreads.entry(workers(one)).or_insert_with(spread);
    }
    let spread = |one: &Tested| spreads[&workers(one)];
    let score = |one: &Tested| one.log_likelihood - spread(one);
    let queueing = tested.iter().filter(|one| one.candidate.model.queues);
    let Some(best) = queueing.max_by(|a, b| score(a).total_cmp(&score(b))) else {
        return;
    };
    let least = spread(best);
    let order = record.evidence_of_order(workers(best));
    for one in tested.iter_mut().filter(|one| workers(one) == most) {
        one.log_likelihood -= order;
    }
    for one in tested {
        let most = if one.candidate.model.queues {
            f64::MAX
        } else {
            QUEUE_EVIDENCE
        };
        one.log_likelihood -= (spread(one) - least).clamp(0.0, most);
    }
}

/// Each model must also explain a calm, with about the same work in a request.
fn weigh_calm(tested: &mut [Tested], calm: &Record) {
    let again = |one: &Tested| {
        let then = calm.test(one.candidate.model);
        let noise = then.scv() / calm.interior.len() as f64;
        let drift = (one.candidate.work / then.candidate.work).ln();
        then.log_likelihood - drift * drift / (DRIFT * DRIFT + noise) / 2.0
    };
    let scores: Vec<f64> = tested.iter().map(again).collect();
    charge(tested, &scores, MAX_CALM_EVIDENCE);
}

/// Sets apart the models that are left, whose scores must include their first weights.
fn weigh_density(tested: &mut [Tested], records: &[&Record]) {
    let by_score = |a: &&Tested, b: &&Tested| a.log_likelihood.total_cmp(&b.log_likelihood);
    let Some(leader) = tested.iter().max_by(by_score) else {
        return;
    };
    // Works that are nearly all alike would show flaws that every model has.
    let power = 1.0 / (1.0 + BLOCK as f64 * MODEL_ERROR * MODEL_ERROR / leader.scv());
    let density = |one: &Tested| {
        let each = |record: &&Record| record.log_density(one.candidate.model);
        if one.log_likelihood > leader.log_likelihood - HOPELESS {
            power * records.iter().map(each).sum::<f64>()
        } else {
            f64::MIN
        }
    };
    let scores: Vec<f64> = tested.iter().map(density).collect();
    charge(tested, &scores, MAX_DENSITY_EVIDENCE);
}

/// Takes from each model what it is behind the best of `scores`, up to `most`.
fn charge(tested: &mut [Tested], scores: &[f64], most: f64) {
    let best = scores.iter().copied().fold(f64::MIN, f64::max);
    for (one, score) in tested.iter_mut().zip(scores) {
        one.log_likelihood -= (best - score).min(most);
    }
}

/// As [`ServiceFit::new`].
pub fn weigh(curve: &Curve, spans: &[Span], calm: &[Span]) -> ServiceFit {
    if spans.len() < MIN_TESTED {
        return ServiceFit::default();
    }
    let busiest = busiest(spans);
    let record = Record::new(busiest);
    let most_in_flight = record.overlaps.most_in_flight();
    let models = models(curve, most_in_flight);
    let mut tested: Vec<Tested> = models
        .iter()
        .map(|&(model, _)| record.test(model))
        .collect();
    weigh_workers(&mut tested, &record);
    let calm = Some(calm).filter(|calm| calm.len() >= MIN_CALM);
    let calm = calm.or_else(|| calmest(spans, busiest)).map(Record::new);
    if let Some(calm) = &calm {
        weigh_calm(&mut tested, calm);
    }
    for (one, (_, first_weight)) in tested.iter_mut().zip(&models) {
        one.log_likelihood += first_weight;
    }
    let records: Vec<&Record> = calm.iter().chain([&record]).collect();
    weigh_density(&mut tested, &records);
    let scores = tested.iter().map(|one| one.log_likelihood);
    let best = scores.fold(f64::MIN, f64::max);
    let weighed = tested.iter().map(|one| Candidate {
        weight: (one.log_likelihood - best).exp(),
        ..one.candidate
    });
    ServiceFit {
        candidates: weighed.collect(),
        most_in_flight,
    }
}
