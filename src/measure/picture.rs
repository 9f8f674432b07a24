//! The capacity curve as the status page draws it: what was seen, and what is made of that.

use serde::Serialize;

use super::{Overlaps, Traffic};
use crate::gate::seconds;

/// Neither the evidence nor the curve has more points than this.
const POINTS: usize = 40;
/// The evidence is of at most this many of the latest requests, and a point needs this many answers.
const MAX_SPANS: usize = 20_000;
const MIN_ANSWERS: u32 = 10;
/// The curve goes on to this many times the most that has been in flight.
const REACH: f64 = 1.5;

#[derive(Clone, Debug, Serialize)]
pub struct CurvePicture {
    /// `None` until capacity is known.
    knee: Option<u32>,
    evidence: Vec<Seen>,
    fitted: Vec<Fitted>,
}

#[derive(Clone, Debug, Serialize)]
struct Seen {
    in_flight: f64,
    per_second: f64,
    answers: u32,
}

/// Answers a second, with the least and the most that the evidence allows.
#[derive(Clone, Debug, Serialize)]
struct Fitted {
    in_flight: u32,
    low: f64,
    per_second: f64,
    high: f64,
}

impl CurvePicture {
    /// `None` with too few requests to fit.
    pub fn of(traffic: &Traffic) -> Option<Self> {
        let fit = &traffic.fit;
        let reach = (REACH * f64::from(fit.most_in_flight)) as u32 + 2;
        let fitted = |in_flight: u32| {
            let spread = fit.spread(Some(in_flight.max(1)))?;
            let [low, per_second, high] =
                spread.map(|one| one.model.throughput(in_flight.into()) / one.work);
            Some(Fitted {
                in_flight,
                low,
                per_second,
                high,
            })
        };
        let steps = (0..=reach).step_by((reach as usize).div_ceil(POINTS));
        Some(Self {
            fitted: steps.map(fitted).collect::<Option<_>>()?,
            knee: fit.known_capacity().and(fit.likeliest(None).knee),
            evidence: evidence(traffic),
        })
    }
}

fn evidence(traffic: &Traffic) -> Vec<Seen> {
    let mut spans = traffic.spans[traffic.spans.len().saturating_sub(MAX_SPANS)..].to_vec();
    spans.retain(|&(began, _)| traffic.passers.is_comparable(began));
    spans.sort_unstable();
    let visits: Vec<_> = (0..).zip(Overlaps::new(&spans).visits()).skip(1).collect();
    let merged = |run: &[(u32, (u64, u32))]| {
        let time: f64 = run.iter().map(|(_, (time, _))| seconds(*time)).sum();
        let answers = run.iter().map(|(_, (_, answers))| answers).sum();
        let weighted = run
            .iter()
            .map(|&(at, (time, _))| f64::from(at) * seconds(time));
        (answers >= MIN_ANSWERS && time > 0.0).then(|| Seen {
            in_flight: weighted.sum::<f64>() / time,
            per_second: f64::from(answers) / time,
            answers,
        })
    };
    let run = visits.len().div_ceil(POINTS).max(1);
    visits.chunks(run).filter_map(merged).collect()
}
