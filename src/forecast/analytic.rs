//! The formulas' prediction for a whole window: each steady stretch is solved alone, and the answers are weighted.

use super::Prediction;
use super::formulas::{Estimate, Load};
use crate::gate::{EarlyDiscard, Hysteresis, Outcome, Settings};
use crate::measure::{Burstiness, Figures, Stretch, Traffic, Uploads};
use crate::model::early_discard::{OnFull, System};
use crate::model::{Solved, Unsolvable};
use crate::sim::Report;

/// A share of requests too small to spoil a prediction.
const SLIGHT: f64 = 0.005;

/// `simulated` changes no figure. It only shows which assumptions must hold for this traffic, and whether its queue settles.
pub fn predict(settings: &Settings, traffic: &Traffic, simulated: Option<&Report>) -> Prediction {
    let patterns: Vec<Burstiness> = traffic.stretches.iter().map(Burstiness::of).collect();
    let uploads = settings.early_discard.filter(|_| traffic.uploads.read > 0);
    let discarded = uploads.map_or(Ok(0.0), |discard| discarded(discard, &traffic.uploads));
    let discarded = discarded
        .map(|share| share * (traffic.uploads.offered as f64 / traffic.offered() as f64).min(1.0));
    let solved = discarded.and_then(|discarded| {
        Ok((
            discarded,
            estimates(settings, traffic, &patterns, 1.0 - discarded)?,
        ))
    });
    let (discarded, estimates) = match solved {
        Ok(solved) => solved,
        Err(Unsolvable(why)) => return Prediction::impossible(&why),
    };
    let (mut figures, wait_p99) = combine(&estimates);
    figures.blocking_ratio = figures
        .blocking_ratio
        .map(|rest| discarded + (1.0 - discarded) * rest);
    figures.goodput_ratio = figures.goodput_ratio.map(|rest| (1.0 - discarded) * rest);

    let simulated_share =
        |outcomes: &[Outcome]| simulated.map_or(0.0, |report| report.outcomes.share(outcomes));
    let share_with = |matches: fn(&Burstiness) -> bool| {
        let stretches = traffic
            .stretches
            .iter()
            .zip(&patterns)
            .filter(|(_, pattern)| matches(pattern));
        stretches.map(|(stretch, _)| stretch.offered).sum::<u64>() as f64 / traffic.offered() as f64
    };
    let room_matters = simulated_share(&[
        Outcome::Ramp,
        Outcome::Throttled,
        Outcome::QueueFull,
        Outcome::Expired,
    ]) > SLIGHT
        || estimates
            .iter()
            .any(|(_, estimate)| estimate.room_blocking > SLIGHT);
    let has_levels = settings.hysteresis != Hysteresis::Levels(Vec::new());
    let simulated_wait = simulated.and_then(|report| report.figures.wait_seconds);
    let unsettled = figures
        .wait_seconds
        .zip(simulated_wait)
        .is_some_and(|(steady, simulated)| steady > 3.0 * simulated + traffic.service_seconds());
    let doubt = if traffic.by_arrivals(|stretch| f64::from(stretch.service.is_none())) > 0.2 {
        Some("too many requests have no service time")
    } else if uploads.is_some() && discarded > SLIGHT {
        far_from_one_source(&traffic.uploads)
    } else if share_with(|pattern| matches!(pattern, Burstiness::Regular)) > 0.2 {
        Some("arrivals are more even than Poisson, as from a paced or closed-loop client")
    } else if share_with(|pattern| !matches!(pattern, Burstiness::Poisson)) > 0.2
        && (room_matters || settings.token_bank.is_none())
    {
        Some("arrivals are burstier than Poisson")
    } else if share_with(|pattern| matches!(pattern, Burstiness::Bursty { close: false, .. })) > 0.2
    {
        Some("arrivals are bursty on more time scales than two states can follow")
    } else if simulated_share(&[Outcome::Quota]) > SLIGHT {
        Some("no formula covers the quota")
    } else if settings.ramp.is_some()
        && has_levels
        && simulated_share(&[Outcome::Ramp]).min(simulated_share(&[Outcome::Throttled])) > SLIGHT
    {
        Some("no formula covers a ramp and hysteresis acting together")
    } else if settings
        .token_bank
        .is_some_and(|bank| bank.standby.is_some())
        && figures.congested_ratio > Some(SLIGHT)
    {
        Some("no formula covers a token bank that turns on and off")
    } else if unsettled {
        Some("the queue does not reach the formulas' steady state, as in a brief overload")
    } else {
        uploads.and_then(|_| far_from_one_source(&traffic.uploads))
    };
    Prediction::new(figures, Some(wait_p99), doubt)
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
            service_time: mean * scale,
            slots,
        };
        Ok((stretch, load.estimate(settings)?))
    };
    traffic.stretches.iter().enumerate().map(estimate).collect()
}

/// The window's figures, and the highest 99th percentile of wait among the stretches that hold 1% of it.
pub(super) fn combine(parts: &[(&Stretch, Estimate)]) -> (Figures, f64) {
    type Of = fn(&Stretch, &Estimate) -> f64;
    let mean = |parts: &[(&Stretch, Estimate)], weight: Of, value: Of| {
        let sum = |term: &dyn Fn(&Stretch, &Estimate) -> f64| {
            parts
                .iter()
                .map(|(stretch, part)| term(stretch, part))
                .sum::<f64>()
        };
        Some(sum(&|stretch, part| weight(stretch, part) * value(stretch, part)) / sum(&weight))
            .filter(|mean| mean.is_finite())
    };
    let (time, offered): (Of, Of) = (
        |stretch, _| stretch.seconds,
        |stretch, _| stretch.offered as f64,
    );
    // A cycle runs from onset to onset, so the calm before the first and after the last is no part of one.
    let has_onsets =
        |(stretch, part): &(&Stretch, Estimate)| stretch.seconds * part.onset_rate >= 1.0;
    let cycling = parts
        .iter()
        .position(has_onsets)
        .zip(parts.iter().rposition(has_onsets))
        .map_or(parts, |(first, last)| &parts[first..=last]);
    let figures = Figures {
        blocking_ratio: mean(parts, offered, |_, part| part.blocking),
        cycle_seconds: mean(cycling, time, |_, part| part.onset_rate)
            .map(|rate| 1.0 / rate)
            .filter(|cycle| cycle.is_finite()),
        congested_ratio: mean(parts, time, |_, part| part.congested),
        utilization_ratio: mean(
            parts,
            |stretch, _| stretch.seconds * stretch.limit.max(1.0),
            |_, part| part.utilization,
        ),
        wait_seconds: mean(
            parts,
            |stretch, part| stretch.offered as f64 * (1.0 - part.blocking),
            |_, part| part.wait,
        ),
        goodput_ratio: mean(parts, offered, |_, part| part.goodput),
    };
    let total: u64 = parts.iter().map(|(stretch, _)| stretch.offered).sum();
    (
        figures,
        parts
            .iter()
            .filter(|(stretch, _)| stretch.offered * 100 >= total)
            .map(|(_, part)| part.wait_p99)
            .fold(0.0, f64::max),
    )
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

fn far_from_one_source(uploads: &Uploads) -> Option<&'static str> {
    let scv = uploads.bytes_squared * uploads.read as f64 / uploads.bytes.powi(2) - 1.0;
    if uploads.read < 30 {
        Some("too few uploads in the window")
    } else if uploads.crowded_time > 0.1 * uploads.reading_time {
        Some("uploads overlap, and the model has one on/off source")
    } else if !(0.4..2.5).contains(&scv) {
        Some("upload sizes are far from exponential")
    } else {
        None
    }
}
