//! What `[upstream.NAME.fair]` promises.

use fastrand::Rng;
use spillway::forecast::Forecast;
use spillway::gate::{Fair, Ramp, SECOND, Settings, Throttle};

use super::contests::{NAMES, contest};
use super::lab::questions::fixed;
use super::lab::service::Kind;
use super::lab::traffic::{Job, Spread, arrivals, jobs};
use super::lab::world::World;

/// As for the scenarios, each goal is for the median run.
#[test]
fn every_contest_meets_its_goals() {
    for name in NAMES {
        let runs: Vec<_> = (1000..1005).map(|seed| contest(name, seed)).collect();
        for (index, &(figure, _, goal)) in runs[0].iter().enumerate() {
            let mut values: Vec<f64> = runs.iter().map(|run| run[index].1).collect();
            values.sort_by(f64::total_cmp);
            println!("{name}, {figure}: {values:.3?}");
            assert!(values[2] >= goal, "{name}, {figure}: {values:?} for {goal}");
        }
    }
}

/// Until its rate has been measured, a hog is as light as the others, and waits in their lane.
#[test]
fn the_start_of_a_flood_does_not_fill_the_lane_of_light_clients() {
    for seed in 0..6 {
        let (figure, served, _) = contest("large hog", seed)[0];
        assert!(served > 0.998, "seed {seed}, {figure}: {served}");
    }
}

/// A browser's first page looks like the start of a flood, and its own waiters tighten the throttle.
#[test]
fn a_hog_is_not_served_before_a_newcomers_page() {
    let served = (0..20).map(|seed| contest("pages beside a hog", seed)[0].1);
    let mean = served.sum::<f64>() / 20.0;
    assert!(mean > 0.997, "{mean}");
}

/// Before 8 workers for a minute, from clients with these rates and mean service times.
fn world(clients: impl IntoIterator<Item = (f64, f64)>) -> World {
    let random = &mut Rng::with_seed(5);
    let mut all = Vec::new();
    for (client, (rate, mean)) in (1..).zip(clients) {
        let times = arrivals(&[(60.0, rate)], 1, random);
        let sent = jobs(times, mean, Spread::Lognormal(0.5), random);
        all.extend(sent.into_iter().map(|job| Job { client, ..job }));
    }
    World {
        window: Some(40.0),
        ..World::new(Kind::Pool, 8, all, 1e3)
    }
}

fn hog_and_others(hog: f64) -> World {
    world([(hog, 0.02)].into_iter().chain([(8.0, 0.02); 20]))
}

fn fair(settings: &Settings) -> Settings {
    Settings {
        fair: Some(Fair::default()),
        ..settings.clone()
    }
}

#[test]
fn fairness_changes_who_is_refused_and_not_how_many() {
    let ramp = Settings {
        ramp: Some(Ramp { start: 5, end: 40 }),
        ..fixed(8, 200, 100, Throttle::Fixed(0.5))
    };
    for settings in [fixed(8, 20, 5, Throttle::Fixed(0.7)), ramp] {
        let world = hog_and_others(640.0);
        let [random, chosen] = [&settings, &fair(&settings)].map(|settings| {
            let outcome = world.run(settings);
            let (offered, served) = outcome.among(&world, |job| job.client > 1);
            let figures = outcome.window.observed(outcome.gates[0].totals());
            (figures, served.len() as f64 / offered as f64)
        });
        assert!(random.1 < 0.6, "{random:?}");
        assert!(chosen.1 > 0.99, "{chosen:?}");
        let blocking = chosen.0.blocking_ratio.unwrap() - random.0.blocking_ratio.unwrap();
        assert!(blocking.abs() < 0.01, "{random:?} {chosen:?}");
        if let Some(cycle) = random.0.cycle_seconds {
            let ratio = chosen.0.cycle_seconds.unwrap() / cycle;
            assert!((ratio - 1.0).abs() < 0.1, "{random:?} {chosen:?}");
        }
    }
}

#[test]
fn a_throttle_that_never_abates_refuses_exactly_its_share() {
    for share in [0.1, 0.5] {
        for world in [hog_and_others(1500.0), world([(8.0, 0.02); 200])] {
            let settings = Settings {
                queue: 100_000,
                ..fair(&fixed(8, 5, 0, Throttle::Fixed(share)))
            };
            let refused = world.run(&settings).refusals.len() as f64 / world.jobs.len() as f64;
            assert!((refused - share).abs() < 0.005, "{refused} for {share}");
        }
    }
}

#[test]
fn the_simulation_foresees_blocking_among_keys_of_like_and_unlike_costs() {
    let unlike = world([(200.0, 0.1), (300.0, 0.005)]);
    for world in [hog_and_others(1000.0), unlike] {
        let settings = fair(&fixed(8, 20, 5, Throttle::Auto));
        let outcome = world.run(&settings);
        let observed = outcome.window.observed(outcome.gates[0].totals());
        let said = Forecast::new(&settings, &outcome.window.traffic()).simulation;
        let error = said.figures.blocking_ratio.unwrap() - observed.blocking_ratio.unwrap();
        assert!(error.abs() < 0.03, "{said:?} for {observed:?}");
    }
}

#[test]
fn with_no_overload_nothing_is_refused_and_one_client_alone_gets_everything() {
    let calm = hog_and_others(150.0);
    assert_eq!(calm.run(&Settings::automatic()).refusals, [0.0; 0]);
    let alone = world([(1200.0, 0.02)]);
    let (_, served) = alone.run(&Settings::automatic()).among(&alone, |_| true);
    assert!(
        served.len() as f64 > 0.97 * 400.0 * 60.0,
        "{}",
        served.len()
    );
}

#[test]
fn equal_clients_are_refused_in_runs_and_none_for_longer_than_the_rotation() {
    let world = world([(10.0, 0.02); 120]);
    let outcome = world.run(&Settings {
        fair: Some(Fair {
            rotation: 10 * SECOND,
        }),
        ..Settings::automatic()
    });
    let mut changes = 0;
    for client in 1..=120 {
        let own = world.jobs.iter().zip(&outcome.latencies);
        let own: Vec<_> = own.filter(|(job, _)| job.client == client).collect();
        let served = own.iter().filter(|(_, latency)| latency.is_some());
        let times: Vec<f64> = served.map(|(job, _)| job.at).chain([60.0]).collect();
        let longest = times
            .windows(2)
            .map(|two| two[1] - two[0])
            .fold(0.0, f64::max);
        assert!(
            longest < 10.0,
            "client {client} was shut out for {longest} s"
        );
        changes += (own.windows(2))
            .filter(|two| two[0].1.is_some() != two[1].1.is_some())
            .count();
    }
    // At random, with a third served, the outcome would change in four of nine requests.
    let share = changes as f64 / world.jobs.len() as f64;
    assert!(share < 0.15, "the outcome changed in {share} of requests");
}

#[test]
fn the_repeat_of_a_refused_request_is_refused_before_a_first_try() {
    let world = World {
        tries: 3,
        ..world([(700.0, 0.02)])
    };
    let mean_latency = |settings: &Settings| {
        let (_, latencies) = world.run(settings).among(&world, |_| true);
        // It counts from the first try, so it is lower when fewer are served on a later one.
        latencies.iter().sum::<f64>() / latencies.len() as f64
    };
    let settings = fixed(8, 6, 3, Throttle::Fixed(0.8));
    let [random, chosen] = [&settings, &fair(&settings)].map(mean_latency);
    assert!(
        chosen < 0.8 * random,
        "mean latencies of {chosen} and {random}"
    );
}
