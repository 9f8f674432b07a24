//! The models of the service that explain a record of its requests, and what they agree on.

mod record;
mod weighing;

use super::ServiceModel;
use super::spans::{Overlaps, Span, interior};
use crate::gate::{Curve, weighted_quantiles};

/// No real service follows a model more closely than this share of its service time.
const MODEL_ERROR: f64 = 0.015;
/// The share of the weight that lies beyond each bound on capacity.
const CAPACITY_TAIL: f64 = 0.05;
/// The same for the slow and the fast service of a prediction's range. Each also gets the error of
/// sampling in its own direction, and both together are about as rare as `CAPACITY_TAIL`.
const RANGE_TAIL: f64 = 0.12;
/// An explanation with this share of the weight is plausible.
const PLAUSIBLE: f64 = 0.1;
/// Capacity counts as known when those bounds are within this factor of each other.
const KNOWN_WITHIN: f64 = 1.35;

/// One model that the evidence allows.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub model: ServiceModel,
    /// The mean work of a request under it, in seconds.
    pub work: f64,
    weight: f64,
}

/// The most answers a second that the service can give.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Capacity {
    pub per_second: f64,
    /// The service has never been busy enough to show more than that it can do this much.
    pub lower_bound: bool,
}

/// Empty when there were too few requests to say anything.
#[derive(Clone, Debug, Default)]
pub struct ServiceFit {
    candidates: Vec<Candidate>,
    /// The most requests that the record has in flight.
    pub most_in_flight: u32,
}

impl ServiceFit {
    /// Both records must be in order of their starts. With no `calm`, the calmest part of `spans`
    /// stands in for it.
    pub fn new(curve: &Curve, spans: &[Span], calm: &[Span]) -> Self {
        weighing::weigh(curve, spans, calm)
    }

    /// A slow, a middle and a fast candidate, by what they serve with `limit` in flight, or at best.
    pub fn spread(&self, limit: Option<u32>) -> Option<[Candidate; 3]> {
        self.between(RANGE_TAIL, limit)
    }

    /// As [`ServiceFit::spread`], with `tail` of the weight beyond the slow and the fast one.
    fn between(&self, tail: f64, limit: Option<u32>) -> Option<[Candidate; 3]> {
        let served = |one: &Candidate| {
            let at_limit = |limit| one.model.throughput(f64::from(limit));
            limit.map_or(one.model.peak(), at_limit) / one.work
        };
        let at = |share| {
            let weighed = self.candidates.iter().map(|one| (served(one), one.weight));
            let [found] = weighted_quantiles(weighed.collect(), [share])?;
            self.candidates
                .iter()
                .copied()
                .find(|one| served(one) == found)
        };
        let (slow, middle, fast) = (at(tail)?, at(0.5)?, at(1.0 - tail)?);
        // Candidates that serve alike may differ in other ways, so the likeliest of them stands.
        let is_alike = |one: &&Candidate| (served(one) / served(&middle)).ln().abs() <= MODEL_ERROR;
        let alike = self.candidates.iter().filter(is_alike);
        let middle = alike.max_by(|a, b| a.weight.total_cmp(&b.weight))?;
        Some([slow, *middle, fast])
    }

    /// The model to predict with. Where the service may well never have slowed down, it is taken not
    /// to have, since every other model errs on the same side.
    pub fn likeliest(&self, limit: Option<u32>) -> ServiceModel {
        let is_straight =
            |model: &ServiceModel| model.batching == 0.0 && model.knee >= Some(self.most_in_flight);
        let is_known = self.known_capacity().is_some();
        let middle = self.spread(limit).map(|[_, middle, _]| middle.model);
        middle
            .filter(|_| is_known || self.share(is_straight) < PLAUSIBLE)
            .unwrap_or_default()
    }

    /// The share of the weight that is on models of which this `holds`.
    pub fn share(&self, holds: impl Fn(&ServiceModel) -> bool) -> f64 {
        let weight = |one: &Candidate| one.weight;
        let holding = self.candidates.iter().filter(|one| holds(&one.model));
        holding.map(weight).sum::<f64>()
            / self
                .candidates
                .iter()
                .map(weight)
                .sum::<f64>()
                .max(f64::MIN_POSITIVE)
    }

    /// Answers a second, unless only a lower bound is known.
    pub fn known_capacity(&self) -> Option<f64> {
        let known = self.capacity().filter(|capacity| !capacity.lower_bound);
        known.map(|capacity| capacity.per_second)
    }

    pub fn capacity(&self) -> Option<Capacity> {
        let [low, middle, high] = self
            .between(CAPACITY_TAIL, None)?
            .map(|one| one.model.peak() / one.work);
        let lower_bound = high > KNOWN_WITHIN * low;
        Some(Capacity {
            per_second: if lower_bound { low } else { middle },
            lower_bound,
        })
    }
}

/// How long each of `spans` would have taken alone, in the order given. `None` if that is how long
/// each did take.
pub fn unloaded(spans: &[Span], model: &ServiceModel) -> Option<Vec<u64>> {
    model.knee.filter(|_| !spans.is_empty())?;
    let mut order: Vec<usize> = (0..spans.len()).collect();
    order.sort_by_key(|&index| spans[index].0);
    let sorted: Vec<Span> = order.iter().map(|&index| spans[index]).collect();
    let works = Overlaps::new(&sorted).works(model);
    let interior = interior(&sorted);
    let mut unloaded = vec![0; spans.len()];
    for (request, &index) in order.iter().enumerate() {
        // At the record's edges the number in flight is not known, so a request there borrows.
        let known = if interior.contains(&request) {
            request
        } else {
            interior.start + request % interior.len()
        };
        unloaded[index] = works[known] as u64;
    }
    Some(unloaded)
}
