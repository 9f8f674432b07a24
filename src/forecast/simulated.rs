//! Predicts by playing the recorded arrivals through the real gate, with service times drawn from those recorded near each.

use crate::gate::{Concurrency, Nanos, Settings, seconds};
use crate::measure::Traffic;
use crate::sim::{Job, Pool, Report, SEED, Simulation, Tally};

/// A short tape is played again, with fresh draws, until about this many have arrived.
pub const LIVE_ARRIVALS: usize = 40_000;
/// A service time is drawn from this many recorded on either side, so that a slowdown stays where it happened.
const NEIGHBOURS: usize = 500;

pub fn run(settings: &Settings, traffic: &Traffic, arrivals: usize) -> Option<Report> {
    let taped: usize = traffic
        .stretches
        .iter()
        .map(|stretch| stretch.arrivals.len())
        .sum();
    let richest = traffic
        .stretches
        .iter()
        .map(|stretch| &stretch.services)
        .max_by_key(|services| services.len())?;
    if taped == 0 || richest.is_empty() {
        return None;
    }
    let mut random = fastrand::Rng::with_seed(taped as u64);
    let mut simulation =
        Simulation::new(0, settings.clone(), Pool::new(None), Tally::default(), SEED);
    let (mut start, mut cycles, mut cycling): (Nanos, u64, Nanos) = (0, 0, 0);
    // A log may span years, and the clock has room for a few centuries.
    let length: Nanos = traffic.stretches.iter().map(|stretch| stretch.taped).sum();
    for playing in 0..(arrivals / taped)
        .min(((1 << 60) / length.max(1)) as usize)
        .clamp(1, 100)
    {
        let mut first_onset = None;
        for stretch in traffic.stretches.iter().filter(|stretch| stretch.taped > 0) {
            let (slots, scale) = super::slots(settings, traffic, stretch);
            simulation.reconfigure(
                start,
                Settings {
                    concurrency: Concurrency::Fixed(slots),
                    ..settings.clone()
                },
            );
            let load = stretch.rate()
                * stretch
                    .service
                    .as_ref()
                    .map_or(0.0, |(_, mean)| mean * scale)
                / f64::from(slots);
            // The tape may begin long after the queue did, and be too short for one to build up again.
            if load > 1.0 && (start == 0 || seconds(stretch.taped) < stretch.seconds / 2.0) {
                simulation.assume_overload(start);
            }
            let services = if stretch.services.len() >= 30 {
                &stretch.services
            } else {
                richest
            };
            let mut nearest = 0;
            for (index, arrival) in stretch.arrivals.iter().enumerate() {
                while nearest + 1 < services.len() && services[nearest].0 < arrival.at {
                    nearest += 1;
                }
                // Reflecting at the ends keeps every recorded time equally likely.
                let span = 2 * services.len();
                let drawn = (nearest + span * NEIGHBOURS + random.usize(..=2 * NEIGHBOURS)
                    - NEIGHBOURS)
                    % span;
                // A log has each request's own time, which the first playing keeps.
                let own = stretch
                    .services
                    .get(index)
                    .filter(|(at, _)| playing == 0 && *at == arrival.at);
                let (_, service) = match settings.concurrency {
                    Concurrency::Fixed(_) => own.unwrap_or(&services[drawn.min(span - 1 - drawn)]),
                    // Service times rise and fall with an automatic limit, so they are mixed over the stretch as it is.
                    Concurrency::Auto { .. } => &services[random.usize(..services.len())],
                };
                let work = (*service as f64 * scale) as Nanos;
                let at = start + arrival.at;
                let before = simulation.gate().totals().onsets;
                simulation.offer(Job {
                    at,
                    work,
                    request: arrival.request(at),
                });
                let totals = simulation.gate().totals();
                if totals.onsets > before {
                    first_onset.get_or_insert((totals.onsets, totals.last_onset));
                }
            }
            start += stretch.taped;
        }
        // The calm between one playing's last onset and the next one's first is no cycle of the real traffic, unless
        // onsets are so rare that no playing has two.
        if let Some((count, at)) = first_onset {
            cycles += simulation.gate().totals().onsets - count;
            cycling += simulation.gate().totals().last_onset - at;
        }
    }
    simulation.drain();
    let mut report = simulation.report(0);
    if cycles * 2 > report.onsets {
        report.figures.cycle_seconds = Some(seconds(cycling) / cycles as f64);
    }
    Some(report)
}
