//! What one run of requests says of a model of the service.
//!
//! A model turns each request's time into its work. How much work a request is cannot depend on how
//! many others were in flight, so under the true model the works show no trend with that number.

use super::{Candidate, MODEL_ERROR};
use crate::measure::ServiceModel;
use crate::measure::spans::{Overlaps, Span, interior};

/// Works are compared within blocks of this many, so that a change of speed is not taken for a bend.
pub const BLOCK: usize = 1000;
/// Requests are grouped by the number that they found in flight, cut at these quantiles.
const GROUP_EDGES: [f64; 8] = [0.1, 0.3, 0.5, 0.7, 0.85, 0.93, 0.98, 1.0];
/// This share of requests may overtake a pool's queue, as threads reorder them. Each further one
/// costs this much log-likelihood.
const TOLERATED_OVERTAKING: f64 = 0.001;
const OVERTAKING_COST: f64 = 2.0;
/// Where a queue explains the record, models without one lose up to this much log-likelihood.
pub const QUEUE_EVIDENCE: f64 = 8.0;
/// Added to each work over the mean before its logarithm is taken, so that the shortest do not decide.
const WORK_OFFSET: f64 = 0.1;
/// The histogram of those logarithms.
const BINS: usize = 160;
const BINS_IN_A_DEVIATION: f64 = 6.0;

/// What the record makes of one model.
pub struct Tested {
    pub candidate: Candidate,
    pub log_likelihood: f64,
    /// Of the works.
    pub variance: f64,
}

impl Tested {
    /// The works' squared coefficient of variation.
    pub fn scv(&self) -> f64 {
        self.variance / (self.candidate.work * 1e9).powi(2)
    }
}

/// A run of requests, with each one's group.
pub struct Record {
    pub overlaps: Overlaps,
    pub interior: std::ops::Range<usize>,
    groups: Vec<usize>,
}

impl Record {
    pub fn new(spans: &[Span]) -> Self {
        let interior = interior(spans);
        let overlaps = Overlaps::new(spans);
        let found = || interior.clone().map(|request| overlaps.found_by(request));
        let mut sorted: Vec<u32> = found().collect();
        sorted.sort_unstable();
        let edges = GROUP_EDGES.map(|share| sorted[((sorted.len() - 1) as f64 * share) as usize]);
        Self {
            groups: found()
                .map(|found| edges.partition_point(|&edge| edge < found))
                .collect(),
            overlaps,
            interior,
        }
    }

    /// Each interior request's work under `model`.
    fn works(&self, model: ServiceModel) -> Vec<f64> {
        let mut works = self.overlaps.works(&model);
        works.truncate(self.interior.end);
        works.drain(..self.interior.start);
        works
    }

    /// How much likelier it is, as a logarithm, that requests queued for this many `workers` than that
    /// none queued. Without a queue, some would have ended before a worker was free for them.
    pub fn evidence_of_order(&self, workers: u32) -> f64 {
        let durations = self.works(ServiceModel::default());
        let works = self.works(ServiceModel::pool(workers));
        // Each wait is set against the next request's duration, which met the same load.
        let waits = durations.iter().zip(&works).map(|(all, own)| all - own);
        let pairs = waits.zip(&durations[1..]);
        let expected = pairs.filter(|(wait, next)| *next < wait).count() as f64;
        let seen = works.iter().filter(|&&work| work <= 0.0).count() as f64;
        (expected / 2.0 - OVERTAKING_COST * seen).clamp(0.0, QUEUE_EVIDENCE)
    }

    pub fn test(&self, model: ServiceModel) -> Tested {
        let works = self.works(model);
        let count = works.len() as f64;
        let mut groups = [(0.0, 0.0); GROUP_EDGES.len()];
        let mut squares = 0.0;
        let block = block_length(works.len());
        for (works, members) in works.chunks(block).zip(self.groups.chunks(block)) {
            let mean = mean_work(works);
            for (work, &group) in works.iter().zip(members) {
                let deviation = work / mean - 1.0;
                squares += deviation * deviation;
                groups[group].0 += deviation;
                groups[group].1 += 1.0;
            }
        }
        let scv = squares / count;
        let misfit = |&(sum, members): &(f64, f64)| {
            (sum / members).powi(2) / (scv / members + MODEL_ERROR * MODEL_ERROR)
        };
        let trend: f64 = groups
            .iter()
            .filter(|group| group.1 > 0.0)
            .map(misfit)
            .sum();
        let overtakers = works.iter().filter(|&&work| work <= 0.0).count() as f64;
        let overtaking = (overtakers - TOLERATED_OVERTAKING * count).max(0.0);
        let mean = mean_work(&works);
        Tested {
            candidate: Candidate {
                model,
                work: mean / 1e9,
                weight: 0.0,
            },
            log_likelihood: -trend / 2.0 - OVERTAKING_COST * overtaking,
            variance: (scv + MODEL_ERROR * MODEL_ERROR) * mean * mean,
        }
    }

    /// The logarithm of the chance that each request ended just when it did, if `model` is true and
    /// works follow their own histogram. Unlike [`Record::test`], it sees all that a request met in its
    /// life: where requests share cores, the number at the start says little.
    pub fn log_density(&self, model: ServiceModel) -> f64 {
        let works = self.works(model);
        let mut logs = Vec::with_capacity(works.len());
        let mut scales = 0.0;
        for works in works.chunks(block_length(works.len())) {
            let mean = mean_work(works);
            logs.extend(
                works
                    .iter()
                    .map(|work| (work.max(0.0) / mean + WORK_OFFSET).ln()),
            );
            scales += works.len() as f64 * mean.ln();
        }
        // A density of logarithms becomes one of works, and then one of times.
        let per_work = -scales - logs.iter().sum::<f64>();
        let log_paces: Vec<f64> = (0..=self.overlaps.most_in_flight() as usize)
            .map(|in_flight| model.pace(in_flight).ln())
            .collect();
        let at_end = |request| log_paces[self.overlaps.left_by(request) as usize];
        own_log_density(&logs) + per_work + self.interior.clone().map(at_end).sum::<f64>()
    }
}

/// At least a nanosecond, so that it can be divided by.
fn mean_work(works: &[f64]) -> f64 {
    (works.iter().sum::<f64>() / works.len() as f64).max(1.0)
}

/// Cuts `count` into equal blocks of at most [`BLOCK`].
fn block_length(count: usize) -> usize {
    count.div_ceil(count.div_ceil(BLOCK))
}

/// The log-likelihood of `values` under their own histogram. Each is shared between two bins, so that
/// the result moves smoothly with them.
fn own_log_density(values: &[f64]) -> f64 {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let variance = values.iter().map(|one| (one - mean).powi(2)).sum::<f64>() / count;
    let width = (variance + MODEL_ERROR * MODEL_ERROR).sqrt() / BINS_IN_A_DEVIATION;
    let mut bins = [0.0; BINS + 1];
    for value in values {
        let at = ((value - mean) / width + BINS as f64 / 2.0).clamp(0.0, BINS as f64 - 1.0);
        let beyond = at - at as usize as f64;
        bins[at as usize] += 1.0 - beyond;
        bins[at as usize + 1] += beyond;
    }
    let filled = bins.into_iter().filter(|&held: &f64| held > 0.0);
    filled.map(|held| held * (held / count / width).ln()).sum()
}
