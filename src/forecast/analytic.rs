//! The formulas' prediction for a whole window: each steady stretch is solved alone, and the
//! answers are weighted.

use super::Prediction;
use super::assumptions::Assumptions;
use super::formulas::{Estimate, Load};
use crate::gate::{EarlyDiscard, Settings};
use crate::measure::{Burstiness, Figures, Stretch, Traffic, Uploads};
use crate::model::early_discard::{OnFull, System};
use crate::model::{Solved, Unsolvable};
use crate::sim::Report;

/// A share of requests too small to spoil a prediction.
pub(super) const SLIGHT: f64 = 0.005;
/// A stretch counts towards the 99th percentile of wait if it holds one in this many arrivals.
const PERCENTILE_DIVISOR: u64 = 100;

/// `simulated` changes no figure. It only shows which assumptions must hold for this traffic, and
/// whether the formulas' approximations do.
pub fn predict(settings: &Settings, traffic: &Traffic, simulated: Option<&Report>) -> Prediction {
    solve(settings, traffic, simulated)
        .unwrap_or_else(|Unsolvable(why)| Prediction::impossible(&why))
}

fn solve(settings: &Settings, traffic: &Traffic, simulated: Option<&Report>) -> Solved<Prediction> {
    let patterns: Vec<Burstiness> = traffic.stretches.iter().map(Burstiness::of).collect();
    let uploads = settings.early_discard.filter(|_| traffic.uploads.read > 0);
    let discarded = uploads.map_or(Ok(0.0), |discard| discarded(discard, &traffic.uploads))?;
    let upload_share = (traffic.uploads.offered as f64 / traffic.offered() as f64).min(1.0);
    let discarded = discarded * upload_share;
    let surviving = 1.0 - discarded;
    let estimates = estimates(settings, traffic, &patterns, surviving)?;
    let (mut figures, wait_p99) = combine(&estimates);
    figures.blocking_ratio = figures
        .blocking_ratio
        .map(|rest| discarded + surviving * rest);
    figures.goodput_ratio = figures.goodput_ratio.map(|rest| surviving * rest);
    let assumptions = Assumptions {
        settings,
        traffic,
        patterns: &patterns,
        simulated,
        figures: &figures,
        discarded: uploads.map(|_| discarded),
        room_refuses: estimates
            .iter()
            .any(|(_, estimate)| estimate.room_blocking > SLIGHT),
    };
    Ok(Prediction::new(
        figures,
        Some(wait_p99),
        assumptions.doubt(),
    ))
}

/// One for each stretch, of which `surviving` gets past early discard.
pub(super) fn estimates<'a>(
    settings: &Settings,
    traffic: &'a Traffic,
    patterns: &[Burstiness],
    surviving: f64,
) -> Solved<Vec<(&'a Stretch, Estimate)>> {
    let estimate = |(index, stretch): (usize, &'a Stretch)| {
        let Some((service, mean)) = stretch.service.as_ref().filter(|_| stretch.offered > 0) else {
            return Ok((stretch, Estimate::default()));
        };
        let (slots, scale) = super::slots(settings, traffic, stretch);
        let bursts = if let Some(Burstiness::Bursty { process, .. }) = patterns.get(index) {
            Some(process)
        } else {
            None
        };
        let load = Load {
            rate: stretch.rate() * surviving,
            bursts,
            service,
            service_time: mean * scale * traffic.service.slowdown(stretch.offered_work(), slots),
            slots,
        };
        Ok((stretch, load.estimate(settings)?))
    };
    traffic.stretches.iter().enumerate().map(estimate).collect()
}

/// The window's figures, and the highest 99th percentile of wait among the stretches that hold 1%
/// of it.
pub(super) fn combine(parts: &[(&Stretch, Estimate)]) -> (Figures, f64) {
    let time = |stretch: &Stretch, _: &Estimate| stretch.seconds;
    let offered = |stretch: &Stretch, _: &Estimate| stretch.offered as f64;
    let slot_time = |stretch: &Stretch, _: &Estimate| stretch.seconds * stretch.limit.max(1.0);
    let admitted =
        |stretch: &Stretch, part: &Estimate| stretch.offered as f64 * (1.0 - part.blocking);
    // A cycle runs from onset to onset, so the calm before the first and after the last is no part
    // of one.
    let has_onsets =
        |(stretch, part): &(&Stretch, Estimate)| stretch.seconds * part.onset_rate >= 1.0;
    let cycling = parts
        .iter()
        .position(has_onsets)
        .zip(parts.iter().rposition(has_onsets))
        .map_or(parts, |(first, last)| &parts[first..=last]);
    let onset_rate = weighted_mean(cycling, time, |part| part.onset_rate);
    let figures = Figures {
        blocking_ratio: weighted_mean(parts, offered, |part| part.blocking),
        cycle_seconds: onset_rate
            .map(|rate| 1.0 / rate)
            .filter(|cycle| cycle.is_finite()),
        congested_ratio: weighted_mean(parts, time, |part| part.congested),
        utilization_ratio: weighted_mean(parts, slot_time, |part| part.utilization),
        wait_seconds: weighted_mean(parts, admitted, |part| part.wait),
        goodput_ratio: weighted_mean(parts, offered, |part| part.goodput),
    };
    let total: u64 = parts.iter().map(|(stretch, _)| stretch.offered).sum();
    let wait_p99 = parts
        .iter()
        .filter(|(stretch, _)| stretch.offered * PERCENTILE_DIVISOR >= total)
        .map(|(_, part)| part.wait_p99)
        .fold(0.0, f64::max);
    (figures, wait_p99)
}

/// `None` if nothing has any weight.
fn weighted_mean(
    parts: &[(&Stretch, Estimate)],
    weight: impl Fn(&Stretch, &Estimate) -> f64,
    value: impl Fn(&Estimate) -> f64,
) -> Option<f64> {
    let weights = parts.iter().map(|(stretch, part)| weight(stretch, part));
    let terms = parts
        .iter()
        .map(|(stretch, part)| weight(stretch, part) * value(part));
    let mean = terms.sum::<f64>() / weights.sum::<f64>();
    mean.is_finite().then_some(mean)
}

/// The share of uploads that early discard refuses or cuts off.
fn discarded(settings: EarlyDiscard, uploads: &Uploads) -> Solved<f64> {
    if uploads.drained == 0.0 || uploads.draining_time == 0.0 || uploads.bytes == 0.0 {
        return Ok(0.0);
    }
    let system = System {
        upload_rate: uploads.bytes / uploads.reading_time.max(1e-9),
        drain_rate: uploads.drained / uploads.draining_time,
        mean_pause: (uploads.quiet_time / uploads.offered.max(1) as f64).max(1e-9),
        mean_size: uploads.bytes / uploads.read as f64,
        threshold: settings.threshold as f64,
        buffer: Some(settings.buffer as f64),
        on_full: if settings.abort_on_full {
            OnFull::Abort
        } else {
            OnFull::Wait
        },
    };
    let solution = system.solve()?;
    let aborted = if settings.abort_on_full {
        solution.reaches_full
    } else {
        0.0
    };
    Ok(solution.blocking + (1.0 - solution.blocking) * aborted)
}
