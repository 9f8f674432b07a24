//! What `spillway run --upstream URL` promises.

use spillway::gate::{LimitReason, Settings};

use super::lab::questions::Site;
use super::lab::service::Kind;
use super::lab::traffic::{Spread, arrivals, jobs};
use super::lab::world::World;
use super::lab::{Member, member, member_under};
use super::scenarios::{NAMES, scenario};

const SEEDS: std::ops::Range<u64> = 1000..1009;

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// One run is noisy, since even the service's own capacity varies with the work drawn. So each goal is for the median run.
#[test]
fn every_scenario_meets_its_goals() {
    for name in NAMES {
        let goals = scenario(name, 0).1;
        let run = |seed| {
            let world = scenario(name, seed).0;
            let outcome = world.run(&Settings::automatic());
            goals
                .iter()
                .map(|goal| goal.score(&world, &outcome))
                .collect::<Vec<_>>()
        };
        let runs: Vec<_> = SEEDS.map(run).collect();
        for (index, goal) in goals.iter().enumerate() {
            let share = median(runs.iter().map(|run| run[index].0).collect());
            let latency = median(runs.iter().map(|run| run[index].1).collect());
            println!("{name}: {share:.3} at {latency:.3} s");
            assert!(
                share >= goal.share,
                "{name}: {share} was answered in time, of a goal of {}",
                goal.share
            );
            assert!(
                latency <= goal.median,
                "{name}: the median was {latency} s, of a goal of {}",
                goal.median
            );
        }
    }
}

#[test]
fn a_few_slow_workers_are_seldom_left_with_a_long_queue_inside() {
    let is_slow = |seed: &u64| {
        let (world, goals) = scenario("slow", *seed);
        goals[0].score(&world, &world.run(&Settings::automatic())).1 > goals[0].median
    };
    let slow = (0..200).filter(is_slow).count();
    assert!(slow <= 6, "{slow} of 200");
}

#[test]
fn the_scenarios_of_overload_collapse_without_a_gate() {
    for name in ["cpu", "cold", "slow", "wide", "batch", "fleet"] {
        let (world, goals) = scenario(name, 1);
        let (share, _) = goals[0].score(&world, &world.run(&Settings::open()));
        assert!(share < 0.4, "{name}: {share}");
    }
}

#[test]
fn the_instances_of_a_fleet_come_to_serve_equal_shares() {
    let least_over_most = |seed| {
        let world = scenario("fleet", seed).0;
        let mut halfway = Vec::new();
        let outcome = world.watch(&Settings::automatic(), |at, gates| {
            if at < 15.0 {
                halfway = gates.iter().map(|gate| gate.totals().admitted).collect();
            }
        });
        let later = outcome.gates.iter().zip(halfway);
        let admitted: Vec<_> = later
            .map(|(gate, before)| gate.totals().admitted - before)
            .collect();
        *admitted.iter().min().unwrap() as f64 / *admitted.iter().max().unwrap() as f64
    };
    let evenness = median(SEEDS.map(least_over_most).collect());
    assert!(evenness > 0.55, "{evenness}");
}

/// `cargo bench --bench family` has all of them.
#[test]
fn a_slice_of_the_family_does_about_as_well_as_the_best_fixed_limit() {
    let quick = (1..120)
        .step_by(2)
        .filter_map(|seed| member_under(seed, 30_000));
    let score = |member: Member| {
        let score = member.score();
        println!("{score:.3}: {}", member.description);
        score
    };
    let scores: Vec<f64> = quick.map(score).collect();
    assert!(scores.len() >= 30, "only {} members", scores.len());
    let mean = scores.iter().sum::<f64>() / scores.len() as f64;
    assert!(mean >= 0.93, "the mean is {mean}, of {scores:.2?}");
}

fn steady(kind: Kind, size: u32, phases: &[(f64, f64)], mean: f64, patience: f64) -> World {
    let random = &mut fastrand::Rng::with_seed(3);
    World::new(
        kind,
        size,
        jobs(
            arrivals(phases, 1, random),
            mean,
            Spread::Lognormal(0.8),
            random,
        ),
        patience,
    )
}

#[test]
fn a_burst_that_clears_within_two_seconds_is_served_at_any_size_and_speed() {
    for (size, mean) in [(1, 0.001), (1, 0.2), (8, 0.02), (64, 0.1), (500, 0.5)] {
        let capacity = f64::from(size) / mean;
        let calm = 5.0 + 300.0 / capacity;
        let phases = [
            (calm, 0.3 * capacity),
            (0.01, 180.0 * capacity),
            (5.0, 0.3 * capacity),
        ];
        let world = steady(Kind::Pool, size, &phases, mean, 30.0);
        assert_eq!(
            world.run(&Settings::automatic()).refusals,
            [0.0; 0],
            "{size} workers of {mean} s"
        );
    }
}

#[test]
fn a_cold_start_before_a_large_idle_service_refuses_nothing() {
    for (size, mean) in [(100, 0.3), (300, 1.0), (1000, 4.0), (1000, 10.0)] {
        let rate = 0.6 * f64::from(size) / mean;
        let world = steady(Kind::Pool, size, &[(20.0 * mean, rate)], mean, 20.0 * mean);
        let refused = world.run(&Settings::automatic()).refusals.len();
        assert_eq!(refused, 0, "{size} workers of {mean} s");
    }
}

#[test]
fn a_crowd_that_comes_at_once_before_a_silent_service_waits_for_about_two_seconds() {
    let world = steady(Kind::Pool, 1000, &[(0.1, 3000.0)], 100.0, 5000.0);
    let outcome = world.run(&Settings::automatic());
    let waits =
        (world.jobs.iter().zip(outcome.latencies)).map(|(job, took)| took.unwrap() - job.work);
    let longest = waits.fold(0.0, f64::max);
    assert!((1.5..2.5).contains(&longest), "{longest} s");
}

#[test]
fn first_answers_that_are_quick_by_luck_are_seldom_taken_for_the_usual_latency() {
    let refuses = |seed: &u64| {
        let random = &mut fastrand::Rng::with_seed(*seed);
        let (size, mean) = [(30, 0.6), (90, 5.0), (150, 1.0)][*seed as usize % 3];
        let times = arrivals(&[(12.0 * mean, 0.5 * f64::from(size) / mean)], 1, random);
        let jobs = jobs(times, mean, Spread::Exponential, random);
        let world = World::new(Kind::Pool, size, jobs, 100.0 * mean);
        !world.run(&Settings::automatic()).refusals.is_empty()
    };
    let refusing = (0..450).filter(refuses).count();
    // A round of a few answers can also be slow by luck, and that looks the same as a small service.
    assert!(refusing <= 3, "{refusing} of 450 cold starts refused");
}

#[test]
fn a_service_that_thrashes_before_its_first_answer_is_not_sent_more_for_ever() {
    (0..6).for_each(thrash_from_a_cold_start);
}

fn thrash_from_a_cold_start(seed: u64) {
    let random = &mut fastrand::Rng::with_seed(seed);
    let times = arrivals(&[(1000.0, 40.0)], 1, random);
    let jobs = jobs(times, 4.0, Spread::Lognormal(0.2), random);
    let world = World::new(Kind::Cores { thrash: 0.13 }, 38, jobs, 300.0);
    let mut most = 0;
    let outcome = world.watch(&Settings::automatic(), |_, gates| {
        most = most.max(gates[0].gauges().in_flight);
    });
    assert!(most < 1000, "{most} were in flight");
    let (_, answered) = outcome.among(&world, |job| job.at > 750.0);
    let capacity = 38.0 / 4.0 * 250.0;
    assert!(answered.len() as f64 > 0.9 * capacity, "{}", answered.len());
}

#[test]
fn when_every_answer_comes_too_late_a_lower_limit_is_tried_whatever_the_curve_says() {
    // One worker, whose first answers are slow enough by chance to let the limit rise to about 20.
    let score = member(2530).score();
    assert!(score > 0.8, "{score}");
}

/// Answers in time to requests from `from` on, as a share of `capacity` a second.
fn goodput(world: &World, (from, to): (f64, f64), capacity: f64) -> f64 {
    let outcome = world.run(&Settings::automatic());
    let (_, answered) = outcome.among(world, |job| (from..to).contains(&job.at));
    answered.len() as f64 / (capacity * (to - from))
}

#[test]
fn a_cold_start_does_not_bury_its_first_requests_in_a_crowd() {
    let mut total = 0.0;
    for (size, mean) in [(16, 0.3), (40, 0.5), (100, 1.5)] {
        let capacity = f64::from(size) / mean;
        for seed in 0..8 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let times = arrivals(&[(100.0 * mean, 2.2 * capacity)], 1, random);
            let jobs = jobs(times, mean, Spread::Lognormal(0.1), random);
            let world = World::new(Kind::Cores { thrash: 0.25 }, size, jobs, 25.0 * mean);
            let found = goodput(&world, (0.0, 100.0 * mean), capacity);
            assert!(
                found > 0.8,
                "{size} cores of {mean} s, seed {seed}: {found}"
            );
            total += found;
        }
    }
    assert!(total / 24.0 > 0.9, "a mean of {}", total / 24.0);
}

/// With `--nocapture`, it gives the figures of docs/benchmarks.md. One such core is there too, and mostly collapses.
#[test]
fn a_cold_start_in_a_steep_surge_seldom_collapses_three_cores_that_thrash() {
    let collapses = |seed: &u64| {
        let (size, mean) = (1 + *seed as u32 % 4, [0.05, 0.3, 1.0][*seed as usize % 3]);
        let (capacity, end) = (f64::from(size) / mean, 200.0 * mean);
        let random = &mut fastrand::Rng::with_seed(*seed);
        let times = arrivals(&[(end, 4.0 * capacity)], 1, random);
        let jobs = jobs(times, mean, Spread::Lognormal(0.6), random);
        let world = World::new(Kind::Cores { thrash: 0.4 }, size, jobs, 25.0 * mean);
        goodput(&world, (0.0, end), capacity) < 0.5
    };
    let collapsed = [0, 1, 2, 3].map(|first| (first..800).step_by(4).filter(collapses).count());
    println!("Of 200 runs on 1, 2, 3 and 4 cores, {collapsed:?} collapsed");
    assert!(collapsed[2] + collapsed[3] <= 15, "{collapsed:?}");
}

#[test]
fn costly_requests_that_end_late_are_not_taken_for_a_slowdown() {
    let spread = Spread::Mixed {
        share: 0.2,
        ratio: 35.0,
        endpoint: 1,
    };
    for seed in 0..6 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let jobs = jobs(arrivals(&[(300.0, 350.0)], 1, random), 2.0, spread, random);
        let world = World::new(Kind::Cores { thrash: 0.0 }, 400, jobs, 90.0);
        let found = goodput(&world, (100.0, 280.0), 200.0);
        assert!(found > 0.9, "seed {seed}: {found}");
    }
}

#[test]
fn no_instance_of_a_fleet_crowds_the_others_out() {
    for seed in 10..30 {
        let (world, goals) = scenario("fleet", seed);
        let (_, latency) = goals[0].score(&world, &world.run(&Settings::automatic()));
        assert!(latency < 1.3 * goals[0].median, "seed {seed}: {latency} s");
    }
}

#[test]
fn a_fleet_that_starts_in_an_overload_does_not_bid_latency_up() {
    for (size, mean, instances) in [(16, 0.04, 4), (48, 0.15, 3)] {
        let phases = [(26.0, 2.5 * f64::from(size) / mean)];
        let latency = |seed| {
            let world = World {
                instances,
                seed,
                ..steady(Kind::Pool, size, &phases, mean, 30.0 * mean)
            };
            let outcome = world.run(&Settings::automatic());
            median(outcome.among(&world, |_| true).1)
        };
        let found = median(SEEDS.map(latency).collect()) / mean;
        assert!(found < 4.5, "{size} workers: {found} service times");
    }
}

#[test]
fn answers_that_are_late_from_waiting_do_not_keep_the_limit_under_the_knee() {
    // Two cores, whose first answers put the knee at one, and bursts that outlast the clients' patience.
    let score = member(1952).score();
    assert!(score > 0.8, "{score}");
}

#[test]
fn costly_requests_that_pass_for_polls_do_not_pile_up_in_a_surge() {
    // A fifth of the requests cost over 30 times the rest: on cores that thrash, and on a pool.
    for seed in [1304, 176] {
        let score = member(seed).score();
        assert!(score > 0.8, "seed {seed}: {score}");
    }
}

#[test]
fn one_round_that_is_quick_by_luck_does_not_make_all_later_ones_look_crowded() {
    // The quick answers of its second round take a tenth of their usual time.
    let score = member(2646).score();
    assert!(score > 0.8, "{score}");
}

#[test]
fn a_service_that_answers_in_an_instant_is_not_held_to_a_few_slots() {
    let world = steady(Kind::Pool, 1, &[(5.0, 5000.0)], 0.00002, 1.0);
    let mut lowest = u32::MAX;
    world.watch(&Settings::automatic(), |now, gates| {
        if now > 1.0 {
            lowest = lowest.min(gates[0].gauges().limit);
        }
    });
    assert!(lowest >= 10, "{lowest}");
}

#[test]
fn a_few_workers_with_uneven_requests_are_kept_busy_through_a_long_overload() {
    let busy_share = |seed: u64| {
        let site = Site {
            spread: Spread::Exponential,
            mean: 0.2,
            ..Site::pool(2 + seed as u32 % 3, seed)
        };
        let surge = site.window() / 2.0;
        let world = site.world(&[(surge / 4.0, 0.6), (surge, 1.5)], 1);
        let (mut busy, mut workers) = (0, 0);
        world.watch(&Settings::automatic(), |at, gates| {
            if at > surge / 2.0 {
                busy += gates[0].gauges().in_flight.min(site.size);
                workers += site.size;
            }
        });
        f64::from(busy) / f64::from(workers)
    };
    let mean = (0..18).map(busy_share).sum::<f64>() / 18.0;
    assert!(mean > 0.96, "{mean}");
}

#[test]
fn in_a_lasting_overload_those_who_are_served_hardly_wait() {
    for load in [1.2, 2.0, 5.0] {
        let world = steady(Kind::Pool, 8, &[(40.0, 400.0 * load)], 0.02, 60.0);
        let (_, latencies) = world
            .run(&Settings::automatic())
            .among(&world, |job| job.at > 20.0);
        let slowest_in_100 = latencies[latencies.len() * 99 / 100];
        assert!(
            slowest_in_100 < 0.3,
            "at a load of {load}: {slowest_in_100} s"
        );
    }
}

#[test]
fn the_reason_for_the_limit_follows_what_the_service_has_shown() {
    for (kind, load, expected) in [
        (Kind::Pool, 0.2, LimitReason::NoKneeSeen),
        (Kind::Pool, 3.0, LimitReason::Knee),
        (Kind::Shedding, 3.0, LimitReason::Shedding),
    ] {
        let world = steady(kind, 40, &[(20.0, 2000.0 * load)], 0.02, 1.0);
        let mut agreeing = 0;
        world.watch(&Settings::automatic(), |_, gates| {
            agreeing += usize::from(gates[0].gauges().limit_reason == expected)
        });
        assert!(
            agreeing * 2 > world.jobs.len(),
            "{expected:?} for {agreeing} of {}",
            world.jobs.len()
        );
    }
}

#[test]
fn the_curve_finds_the_capacity_from_an_overload() {
    for (kind, size) in [
        (Kind::Pool, 3),
        (Kind::Pool, 100),
        (Kind::Cores { thrash: 0.2 }, 16),
    ] {
        let capacity = f64::from(size) / 0.05;
        let world = steady(kind, size, &[(60.0, 2.0 * capacity)], 0.05, 2.0);
        // The limit's curve forgets within seconds, so one reading of a small service is off by about
        // 6%. Their mean, of one a second over the last 40, is what can be held to the truth.
        let mut readings = Vec::new();
        world.watch(&Settings::automatic(), |now, gates| {
            if now >= 20.0 + readings.len() as f64 {
                readings.extend(gates[0].curve().quantile(0.5, |fit| fit.capacity()));
            }
        });
        let found = readings.iter().sum::<f64>() / readings.len() as f64;
        assert!(
            (found / capacity - 1.0).abs() < 0.05,
            "{kind:?} of {size}: {found} for {capacity}"
        );
    }
}
