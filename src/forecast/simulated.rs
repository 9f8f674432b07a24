//! Predicts by playing the recorded arrivals through the real gate, with service times drawn from
//! those recorded.

use super::draws::{Draws, Gaps};
use crate::gate::{Concurrency, Nanos, Settings, seconds};
use crate::measure::Traffic;
use crate::sim::{Job, Modelled, Report, SEED, Simulation, Tally};

/// A short record is played again, with fresh draws, until about this many have arrived.
pub const LIVE_ARRIVALS: usize = 40_000;
/// A stretch with fewer service times than this borrows those of the stretch that has most.
const MIN_SERVICES: usize = 30;
/// More passes over a very short record would only repeat its accidents.
const MAX_PASSES: usize = 100;
/// A log may span years, and the clock has room for a few centuries.
const MAX_SIMULATED_TIME: Nanos = 1 << 60;

/// An overload that fills this share of the window is taken to be a lasting one.
const MOST_OF_THE_WINDOW: f64 = 0.75;
/// An automatic limit loses this share of the service's time in an overload, to its probes.
const PROBING_COST: f64 = 0.01;

/// Plays `traffic` as often as fits in `arrivals`, and at least once. `None` if it has no arrival
/// or no service time on record.
pub fn run(settings: &Settings, traffic: &Traffic, arrivals: usize) -> Option<Report> {
    let stretches = &traffic.stretches;
    let recorded: usize = stretches.iter().map(|stretch| stretch.arrivals.len()).sum();
    let richest = (0..stretches.len()).max_by_key(|&index| stretches[index].services.len())?;
    if recorded == 0 || stretches[richest].services.is_empty() {
        return None;
    }
    let length: Nanos = stretches.iter().map(|stretch| stretch.taped).sum();
    let passes = (arrivals / recorded)
        .min((MAX_SIMULATED_TIME / length.max(1)) as usize)
        .clamp(1, MAX_PASSES);
    let mut player = Player {
        settings,
        traffic,
        richest,
        draws: stretches.iter().map(Draws::new).collect(),
        gaps: stretches.iter().map(Gaps::new).collect(),
        random: fastrand::Rng::with_seed(recorded as u64),
        simulation: Simulation::new(
            0,
            settings.clone(),
            Modelled::new(traffic.service),
            Tally::default(),
            SEED,
        ),
        start: 0,
        first_onset: None,
        overload_lasts: false,
        cycles: 0,
        cycling_time: 0,
    };
    player.simulation.set_clients(traffic.clients);
    for pass in 0..passes {
        player.play_pass(pass == 0);
    }
    Some(player.finish(passes))
}

/// Plays the stretches end to end into one simulation.
struct Player<'a> {
    settings: &'a Settings,
    traffic: &'a Traffic,
    /// The stretch with the most service times, for those that have too few of their own.
    richest: usize,
    draws: Vec<Draws>,
    gaps: Vec<Gaps>,
    random: fastrand::Rng,
    simulation: Simulation<Modelled, Tally>,
    /// When the next stretch begins.
    start: Nanos,
    /// The count and the time of the first onset in this pass.
    first_onset: Option<(u64, Nanos)>,
    /// The latest stretch is a lasting overload.
    overload_lasts: bool,
    /// The cycles that lay within one pass, and the time that they took.
    cycles: u64,
    cycling_time: Nanos,
}

impl Player<'_> {
    fn play_pass(&mut self, is_first: bool) {
        for (index, stretch) in self.traffic.stretches.iter().enumerate() {
            if stretch.taped > 0 {
                self.play_stretch(index, is_first);
            }
        }
        if let Some((count, at)) = self.first_onset.take() {
            let totals = self.simulation.gate().totals();
            self.cycles += totals.onsets - count;
            self.cycling_time += totals.last_onset - at;
        }
    }

    fn play_stretch(&mut self, index: usize, is_first_pass: bool) {
        let stretch = &self.traffic.stretches[index];
        let (slots, scale) = super::slots(self.settings, self.traffic, stretch);
        let is_probing =
            self.settings.concurrency.fixed().is_none() && self.traffic.service.knee.is_some();
        let scale = scale * (1.0 + PROBING_COST * f64::from(is_probing));
        let settings = Settings {
            concurrency: Concurrency::Fixed(slots),
            ..self.settings.clone()
        };
        let is_exact = self.traffic.is_log && is_first_pass;
        if !is_exact || self.settings.concurrency.fixed().is_none() {
            self.simulation.reconfigure(self.start, settings);
        }
        let load = stretch.offered_work() * scale / self.traffic.service.throughput(slots.into());
        // The record may begin long after the queue did, and be too short for one to build up
        // again.
        let is_most = stretch.offered as f64 > MOST_OF_THE_WINDOW * self.traffic.offered() as f64;
        let is_cut = self.start == 0 || seconds(stretch.taped) < stretch.seconds / 2.0 || is_most;
        self.overload_lasts = load > 1.0 && is_most && !self.traffic.is_log;
        if load > 1.0 && is_cut && !is_exact {
            self.simulation.assume_overload(self.start);
        }
        let source = if stretch.services.len() >= MIN_SERVICES {
            index
        } else {
            self.richest
        };
        let services = &self.traffic.stretches[source].services;
        // Service times rise and fall with an automatic limit, so where nothing takes that out of them
        // they are mixed over the stretch as it is.
        let is_mixed =
            self.settings.concurrency.fixed().is_none() && self.traffic.service.knee.is_none();
        if !is_first_pass {
            self.gaps[index].redraw(stretch, &mut self.random);
        }
        let (mut nearest, mut at) = (0, self.start);
        for (number, arrival) in stretch.arrivals.iter().enumerate() {
            while nearest + 1 < services.len() && services[nearest].0 < arrival.at {
                nearest += 1;
            }
            let near = (!is_mixed).then_some(nearest);
            let drawn = self.draws[source].draw(&mut self.random, arrival.key, near);
            // A log has each request's own time, which the first pass keeps.
            let own = stretch
                .services
                .get(number)
                .filter(|(at, _)| is_first_pass && !is_mixed && *at == arrival.at);
            let (_, service) = own.unwrap_or(&services[drawn]);
            at += self.gaps[index].before(number);
            self.offer(Job {
                at,
                work: (*service as f64 * scale) as Nanos,
                request: arrival.request(at),
            });
        }
        self.start += stretch.taped;
    }

    fn offer(&mut self, job: Job) {
        let onsets_before = self.simulation.gate().totals().onsets;
        self.simulation.offer(job);
        let totals = self.simulation.gate().totals();
        if totals.onsets > onsets_before {
            self.first_onset
                .get_or_insert((totals.onsets, totals.last_onset));
        }
    }

    fn finish(mut self, passes: usize) -> Report {
        let waiting = self.simulation.gate().gauges().waiting;
        let offered = self.simulation.gate().totals().offered;
        self.simulation.drain();
        let mut report = self.simulation.report(0);
        // The queue began empty, so it took in requests that one which had stood all along would not.
        if let Some(blocking) = &mut report.figures.blocking_ratio
            && self.overload_lasts
        {
            *blocking = (*blocking + f64::from(waiting) / offered as f64).min(1.0);
        }
        // The calm between one pass's last onset and the next one's first is no cycle of the real
        // traffic, unless onsets are so rare that no pass has two. Poisson arrivals have no such seam.
        let is_seamless = matches!(&self.gaps[..], [only] if only.are_redrawn());
        if passes > 1 && !is_seamless && self.cycles * 2 > report.onsets {
            report.figures.cycle_seconds = Some(seconds(self.cycling_time) / self.cycles as f64);
        }
        report
    }
}
