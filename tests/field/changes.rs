//! The defaults before a service that slows, stalls or recovers while it is in use.

use fastrand::Rng;
use spillway::gate::Settings;

use super::lab::service::Kind;
use super::lab::traffic::{Spread, arrivals, jobs};
use super::lab::world::World;
use super::lab::{Scores, history};
use super::scenarios::scenario;

/// 16 workers of 20 ms, which can answer 800 requests a second, and whose speed changes at these times.
fn pool(phases: &[(f64, f64)], speeds: &[(f64, f64)], clients: u64, seed: u64) -> World {
    let random = &mut Rng::with_seed(seed);
    let times = arrivals(phases, 1, random);
    let mut jobs = jobs(times, 0.02, Spread::Lognormal(0.5), random);
    jobs.iter_mut()
        .for_each(|job| job.client = random.u64(..clients));
    World {
        changes: speeds.iter().map(|&(at, speed)| (at, 16, speed)).collect(),
        seed,
        ..World::new(Kind::Pool, 16, jobs, 2.0)
    }
}

/// Answers in time to the requests of these seconds, in a second.
fn answer_rate(world: &World, during: std::ops::Range<f64>) -> f64 {
    let outcome = world.run(&Settings::automatic());
    let (_, answered) = outcome.among(world, |job| during.contains(&job.at));
    answered.len() as f64 / (during.end - during.start)
}

#[test]
fn a_service_that_slows_in_the_middle_of_a_surge_keeps_its_workers_busy() {
    for (seed, speed) in (0..).zip([0.5, 0.4, 0.33, 0.28, 0.25, 0.22, 0.2]) {
        for kind in [Kind::Pool, Kind::Cores { thrash: 0.0 }] {
            let world = World {
                kind,
                ..pool(&[(3.0, 300.0), (22.0, 1100.0)], &[(9.0, speed)], 1, seed)
            };
            let share = answer_rate(&world, 10.0..25.0) / (800.0 * speed);
            assert!(share > 0.9, "{kind:?} at {speed} of its speed: {share}");
        }
    }
}

#[test]
fn a_slowdown_is_an_overload_however_many_clients_share_the_traffic() {
    for (seed, clients) in (0..).zip([1, 10, 40, 200, 1000].repeat(8)) {
        let world = pool(
            &[(20.0, 600.0), (20.0, 150.0)],
            &[(20.0, 0.125)],
            clients,
            seed,
        );
        let share = answer_rate(&world, 27.0..40.0) / 100.0;
        assert!(share > 0.9, "seed {seed}, {clients} clients: {share}");
    }
}

/// That would end the overload, and a long queue would build before the next began.
#[test]
fn the_quick_answers_that_follow_a_probe_are_not_taken_for_a_recovery() {
    for seed in [27, 28, 35, 75, 86, 88] {
        let random = &mut Rng::with_seed(seed);
        let times = arrivals(&[(0.48, 3200.0), (3.94, 19_200.0)], 1, random);
        let jobs = jobs(times, 0.02, Spread::Lognormal(1.27), random);
        let world = World {
            seed,
            ..World::new(Kind::Cores { thrash: 0.0 }, 128, jobs, 1000.0)
        };
        let outcome = world.run(&Settings::automatic());
        let (_, latencies) = outcome.among(&world, |job| job.at > 2.45);
        let median = latencies[latencies.len() / 2];
        assert!(median < 0.05, "seed {seed}: {median}");
    }
}

/// A queue forms again at once, but it is a burst that the service will clear.
#[test]
fn an_overload_ends_with_its_surge_though_the_service_shrinks_and_stumbles() {
    let refused = |seed: u64| {
        let random = &mut Rng::with_seed(seed);
        let (size, mean) = [(8, 0.02), (4, 0.02), (16, 0.1)][seed as usize % 3];
        let capacity = f64::from(size) / mean;
        // Each length is given as the answers that the shrunk service would give in it.
        let phases = [(400.0, 0.7), (2400.0, 3.0), (800.0, 0.7)];
        let phases = phases.map(|(answers, load)| (answers / capacity, load * capacity));
        let ends = phases[0].0 + phases[1].0;
        let times = arrivals(&phases, 1, random);
        let jobs = jobs(times, mean, Spread::Lognormal(0.8), random);
        let world = World {
            changes: vec![(ends, size, 0.7), (ends + 160.0 / capacity, size, 1.0)],
            seed,
            ..World::new(Kind::Pool, 2 * size, jobs, 50.0 * mean)
        };
        let outcome = world.run(&Settings::automatic());
        let (offered, answered) = outcome.among(&world, |job| job.at > ends);
        offered - answered.len()
    };
    let total: usize = (0..60).map(refused).sum();
    assert!(total < 3 * 60, "{total} refused in 60 runs");
}

#[test]
fn a_stall_does_not_lower_the_limit() {
    for seed in 0..12 {
        let length = [0.3, 0.8, 1.5][seed as usize % 3];
        let speeds = [(4.0, 1e-6), (4.0 + length, 1.0)];
        let mut lowest = u32::MAX;
        pool(&[(8.0, 400.0)], &speeds, 1, seed).watch(&Settings::automatic(), |at, gates| {
            let gauges = gates[0].gauges();
            if at > 4.0 && !gauges.limit_reason.is_probe() {
                lowest = lowest.min(gauges.limit);
            }
        });
        assert!(lowest >= 14, "seed {seed}: {lowest}");
    }
}

#[test]
fn a_knee_that_the_service_has_outgrown_does_not_hold_a_surge_back() {
    let served = |seed: u64| {
        let random = &mut Rng::with_seed(seed);
        let (size, mean) = [(4, 0.05), (8, 0.2), (24, 0.5)][seed as usize % 3];
        let capacity = f64::from(size) / mean;
        // A busy calm shows the knee. The service then grows eightfold, and its traffic fivefold.
        let calm = 1500.0 / capacity;
        let phases = [
            (calm, 0.75 * capacity),
            (100.0 * mean + 5.0, 3.75 * capacity),
        ];
        let times = arrivals(&phases, 1, random);
        let jobs = jobs(times, mean, Spread::Lognormal(0.5), random);
        let world = World {
            changes: vec![(calm, 8 * size, 1.0)],
            seed,
            ..World::new(Kind::Cores { thrash: 0.1 }, size, jobs, 30.0 * mean + 3.0)
        };
        let outcome = world.run(&Settings::automatic());
        let (offered, answered) = outcome.among(&world, |job| job.at > calm);
        answered.len() as f64 / offered as f64
    };
    Scores((0..60).map(served).collect()).assert("after growth", 0.985, (0.9, 0));
}

#[test]
fn a_batch_that_can_keep_up_is_seldom_held_down_for_its_latency() {
    let loses = |seed: &u64| {
        let (world, goals) = scenario("surge within a batch", *seed);
        goals[0].score(&world, &world.run(&Settings::automatic())).0 < goals[0].share
    };
    let losing = (0..60).filter(loses).count();
    assert!(losing <= 3, "{losing} of 60");
}

/// `cargo bench --bench family` has more.
#[test]
fn a_slice_of_the_histories_is_served_well_and_seldom_collapses() {
    let quick = (0..150)
        .map(history)
        .filter(|it| it.world.jobs.len() < 40_000);
    let phases = quick.flat_map(|it| it.scores());
    let scores = Scores(phases.map(|(_, score)| score.min(1.0)).collect());
    scores.assert("histories", 0.98, (0.7, 3));
}
