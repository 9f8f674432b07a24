//! `concurrency = "auto"`, over many kinds of upstream. `cargo test sim::automatic -- --nocapture`
//! prints the figures.

use super::services::{Breaking, SharedCpu};
use super::*;
use spillway::gate::seconds;

const WORKERS: [u32; 6] = [1, 2, 8, 32, 128, 500];
const MEANS: [f64; 3] = [0.001, 0.1, 5.0];

fn shapes() -> [Shape; 4] {
    [
        Shape::Deterministic,
        Shape::EXPONENTIAL,
        Shape::Lognormal(4.0),
        Shape::Pareto(1.8),
    ]
}

/// A 5-second service with a heavy tail can hold its only worker for minutes, so the queue's
/// timeout is lifted.
fn simulation<S: Service>(service: S, seed: u64) -> Simulation<S, Ends> {
    Simulation::new(
        0,
        settings("queue_timeout = '24h'"),
        service,
        Ends::default(),
        seed,
    )
}

/// Of the requests that arrived in `span`: how many were served, and their median latency in
/// seconds.
fn served(ends: &[End], span: (f64, f64)) -> (f64, f64) {
    let within = ends.iter().filter(|end| {
        end.outcome == Outcome::Served && (span.0..span.1).contains(&seconds(end.job.at))
    });
    let mut latencies: Vec<Nanos> = within.map(|end| end.at - end.job.at).collect();
    latencies.sort_unstable();
    (
        latencies.len() as f64,
        latencies
            .get(latencies.len() / 2)
            .map_or(f64::INFINITY, |&median| seconds(median)),
    )
}

/// The storm of `benches/storm.rs`, over 300 seeds.
#[test]
fn goodput_and_latency_hold_through_a_surge_a_slowdown_and_added_workers() {
    // Seconds, arrivals a second, the mean service time, workers; the least goodput and the longest
    // median.
    let phases = [
        (5.0, 280.0, 0.02, 8, 0.99, 0.04),
        (8.0, 1200.0, 0.02, 8, 0.9, 0.04),
        (8.0, 1200.0, 0.04, 8, 0.9, 0.08),
        (8.0, 1200.0, 0.02, 16, 0.9, 0.04),
        (5.0, 280.0, 0.02, 8, 0.99, 0.04),
    ];
    let mut results = vec![Vec::new(); phases.len()];
    for seed in 100..400 {
        let mut simulation = simulation(Modelled::pool(None), seed);
        let mut from = 0.0;
        let mut spans = Vec::new();
        simulation.leave_after = Some(SECOND / 2);
        for (phase, (length, rate, mean, workers, ..)) in (0..).zip(phases) {
            simulation.service.resize(workers);
            let jobs = poisson(
                rate,
                (from, from + length),
                &Shape::Lognormal(0.64f64.exp_m1()),
                mean,
                10 * seed + phase,
            );
            jobs.iter().for_each(|&job| simulation.offer(job));
            spans.push((
                (from, from + length),
                (jobs.len() as f64).min(length * workers as f64 / mean),
            ));
            from += length;
        }
        simulation.drain();
        for (results, (span, possible)) in results.iter_mut().zip(spans) {
            let (count, median) = served(&simulation.observer.0, span);
            results.push((count / possible, median));
        }
    }
    for (phase, results) in results.iter().enumerate() {
        let (.., min_goodput, max_median) = phases[phase];
        let goodputs = || results.iter().map(|&(goodput, _)| goodput);
        let medians = || results.iter().map(|&(_, median)| median);
        let met = results
            .iter()
            .filter(|&&(goodput, median)| goodput >= min_goodput && median <= max_median)
            .count();
        println!(
            "goodput {:.3} (worst {:.3}), median {:.4} s (worst {:.4}); {met} met the targets",
            goodputs().sum::<f64>() / 300.0,
            goodputs().fold(1.0, f64::min),
            medians().sum::<f64>() / 300.0,
            medians().fold(0.0, f64::max)
        );
        // The algorithm rests on noisy measurements, so a rare run misses.
        assert!(met >= 285, "phase {phase}: {met} of 300 met the targets");
    }
}

#[test]
fn half_of_capacity_from_a_cold_start_is_never_refused() {
    let mut refusing = Vec::new();
    for (workers, mean, shape) in WORKERS.into_iter().flat_map(|w| {
        MEANS
            .into_iter()
            .flat_map(move |m| shapes().map(|s| (w, m, s)))
    }) {
        let rate = 0.5 * f64::from(workers) / mean;
        let jobs = poisson(rate, (0.0, 10_000.0 / rate), &shape, mean, workers.into());
        let mut simulation = simulation(Modelled::pool(Some(workers)), 1);
        jobs.iter().for_each(|&job| simulation.offer(job));
        let refused = simulation.gate().totals().refused;
        refusing.extend(
            (refused > 0).then(|| format!("{workers} workers, {mean} s, {shape:?}: {refused}")),
        );
    }
    assert!(refusing.is_empty(), "{refusing:#?}");
}

/// Half of capacity, and then threefold overload. Returns, for the last half of that, the work done
/// over capacity and the median latency over the mean service time.
fn overload(service: impl Service, workers: u32, mean: f64, shape: &Shape) -> (f64, f64) {
    let capacity = f64::from(workers) / mean;
    let calm = 20.0 * mean + 500.0 / capacity;
    let storm = 150.0 * mean + 6000.0 / capacity;
    let jobs = [
        poisson(0.5 * capacity, (0.0, calm), shape, mean, 1),
        poisson(3.0 * capacity, (calm, calm + storm), shape, mean, 2),
    ]
    .concat();
    let mut simulation = simulation(service, 3);
    jobs.iter().for_each(|&job| simulation.offer(job));
    simulation.drain();
    let ends = &simulation.observer.0;
    let span = (calm + storm / 2.0, calm + storm);
    let done = ends.iter().filter(|end| {
        end.outcome == Outcome::Served && (span.0..span.1).contains(&seconds(end.job.at))
    });
    (
        done.map(|end| seconds(end.job.work)).sum::<f64>() / (f64::from(workers) * storm / 2.0),
        served(ends, span).1 / mean,
    )
}

#[test]
fn long_overload_keeps_every_kind_of_upstream_busy_and_quick() {
    for (kind, min_work) in [("pool", 0.9), ("shared CPU", 0.9), ("thrashing", 0.75)] {
        // One core that thrashes can lock up before it has answered enough to be measured.
        // `max_concurrency` is for that.
        for workers in WORKERS
            .into_iter()
            .filter(|&workers| workers > 1 || kind != "thrashing")
        {
            let run = |(mean, shape): (f64, Shape)| match kind {
                "pool" => overload(Modelled::pool(Some(workers)), workers, mean, &shape),
                _ => overload(
                    SharedCpu::new(workers, if kind == "thrashing" { 0.3 } else { 0.0 }),
                    workers,
                    mean,
                    &shape,
                ),
            };
            let results: Vec<_> = [0.02, 5.0]
                .into_iter()
                .cycle()
                .zip(shapes())
                .map(run)
                .collect();
            println!("{kind:>10} {workers:>3}: {results:.2?}");
            // The least onset is 3, which for one or two workers is several service times.
            let max_latency = 2.5 + 10.0 / f64::from(workers);
            for (work, latency) in results {
                assert!(work >= min_work, "{kind} of {workers}: {work}");
                assert!(latency <= max_latency, "{kind} of {workers}: {latency}");
            }
        }
    }
}

#[test]
fn a_failing_upstream_never_raises_the_limit_or_the_estimated_capacity() {
    for (breaks_at, takes) in [
        (20.0, 1e-4),
        (20.0, 2.0),
        (2.0, 1e-4),
        (2.0, 2.0),
        (0.0, 1e-4),
        (0.0, 2.0),
    ] {
        let service = Breaking {
            pool: Modelled::pool(Some(8)),
            failing: Modelled::pool(None),
            breaks_at: nanos(breaks_at),
            takes: nanos(takes),
        };
        let mut simulation = simulation(service, 1);
        let jobs = [
            poisson(200.0, (0.0, 5.0), &Shape::EXPONENTIAL, 0.02, 1),
            poisson(1200.0, (5.0, 180.0), &Shape::EXPONENTIAL, 0.02, 2),
        ];
        let mut capacities = Vec::new();
        for &job in jobs.iter().flatten() {
            simulation.offer(job);
            if seconds(job.at) > breaks_at + 5.0 {
                assert!(
                    simulation.gate().gauges().limit <= 24,
                    "{breaks_at} {takes}: {:?}",
                    simulation.gate().gauges()
                );
                let capacity = || {
                    simulation
                        .gate()
                        .curve()
                        .quantile(0.1, |fit| fit.capacity())
                        .unwrap_or(0.0)
                };
                capacities.extend((job.at % 64 == 0).then(capacity));
            }
        }
        let highest = capacities.iter().copied().fold(0.0, f64::max);
        assert!(
            highest <= capacities[0],
            "the estimated capacity rose from {} to {highest}",
            capacities[0]
        );
    }
}

#[test]
fn a_start_in_the_middle_of_an_overload_soon_settles() {
    for (workers, seed) in WORKERS.into_iter().zip(0..) {
        let length = 3.0 + 20.0 / f64::from(workers);
        let mut simulation = simulation(Modelled::pool(Some(workers)), seed);
        poisson(
            150.0 * f64::from(workers),
            (0.0, length),
            &Shape::Lognormal(0.9),
            0.02,
            seed,
        )
        .iter()
        .for_each(|&job| simulation.offer(job));
        simulation.drain();
        let (count, median) = served(&simulation.observer.0, (length / 2.0, length));
        let goodput = count / (25.0 * f64::from(workers) * length);
        assert!(goodput > 0.88, "{workers} workers: {goodput}");
        let max_median = 0.05 + 0.2 / f64::from(workers);
        assert!(median < max_median, "{workers} workers: {median}");
    }
}
