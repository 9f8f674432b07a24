//! Predictions against the gate itself, on other traffic of the same kind.

use super::sim::{play, poisson, settings};
use spillway::forecast::*;
use spillway::gate::{Request, nanos};
use spillway::measure::{Arrival, Figures, Traffic};
use spillway::model::Shape;
use spillway::sim::Job;

const HYSTERESIS: &str =
    "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.5 }";

fn traffic(jobs: &[Job]) -> Traffic {
    Traffic::from_requests(
        &jobs
            .iter()
            .map(|job| (Arrival::of(job.at, &job.request), job.work))
            .collect::<Vec<_>>(),
        4.0,
    )
}

fn steady(rate: f64, seconds: f64) -> Vec<Job> {
    poisson(rate, (0.0, seconds), &Shape::Lognormal(0.9), 0.01, 1)
}

fn bursty() -> Vec<Job> {
    let times = super::measure::modulated_times([900.0, 180.0], [0.1, 0.4], 300.0);
    times
        .into_iter()
        .map(|at| Job {
            at,
            work: nanos(0.01),
            request: Request::default(),
        })
        .collect()
}

#[track_caller]
fn assert_agrees(keys: &str, jobs: &[Job], prediction: impl Fn(&Forecast) -> &Prediction) {
    let real = play(settings(keys), jobs).figures;
    let forecast = Forecast::new(&settings(keys), &traffic(jobs));
    let Prediction { figures, valid, .. } = prediction(&forecast);
    for (((name, _), predicted), real) in Figures::NAMES
        .iter()
        .zip(figures.values())
        .zip(real.values())
    {
        let tolerance = if name.ends_with("_ratio") {
            0.025
        } else {
            0.2 * real.unwrap_or(0.0) + 1e-6
        };
        assert!(
            real.is_none_or(|real| (predicted.unwrap() - real).abs() <= tolerance),
            "{keys}: {name} is {real:?}, not {predicted:?}"
        );
    }
    assert!(valid, "{keys}: {forecast:?}");
}

#[track_caller]
fn assert_doubted(keys: &str, traffic: Traffic, reason: &str) {
    let doubt = Forecast::new(&settings(keys), &traffic)
        .analytic
        .doubt
        .unwrap();
    assert!(doubt.contains(reason), "{keys}: {doubt}");
}

#[test]
fn both_models_follow_each_control_and_their_composition() {
    let levels = "concurrency = 4\nhysteresis.levels = [
        { onset = 10, abatement = 4, throttle = 0.2 },
        { onset = 25, abatement = 12, throttle = 0.7 },
    ]";
    let configurations = [
        HYSTERESIS.to_owned(),
        levels.to_owned(),
        format!("{HYSTERESIS}\ntoken_bank = {{ rate = 1000, bank = 20 }}"),
        format!("{HYSTERESIS}\ntoken_bank = {{ rate = 100, bank = 5, buffer = 10 }}")
            .replace("concurrency = 4", "concurrency = 40"),
        "concurrency = 4\nramp = { start = 4, end = 30 }\npatience = '1s'".to_owned(),
        "concurrency = 4\nqueue = 20".to_owned(),
    ];
    for keys in configurations {
        assert_agrees(&keys, &steady(560.0, 150.0), |forecast| &forecast.analytic);
        assert_agrees(&keys, &steady(560.0, 150.0), |forecast| {
            &forecast.simulation
        });
    }
}

#[test]
fn a_surge_within_the_window_is_not_averaged_away() {
    let jobs = [
        steady(100.0, 200.0),
        poisson(640.0, (200.0, 300.0), &Shape::Lognormal(0.9), 0.01, 2),
    ]
    .concat();
    assert_agrees(HYSTERESIS, &jobs, |forecast| &forecast.analytic);
}

/// The limit was 2 and then 6, in front of two workers, so the capacity was 200 a second
/// throughout.
#[test]
fn service_times_that_followed_an_automatic_limit_do_not_add_capacity() {
    let half = |span, service| poisson(500.0, span, &Shape::Lognormal(0.5), service, 1);
    let jobs = [half((0.0, 20.0), 0.01), half((20.0, 40.0), 0.03)].concat();
    for (name, prediction) in Forecast::new(&settings(""), &traffic(&jobs)).models() {
        assert!(
            (prediction.figures.blocking_ratio.unwrap() - 0.6).abs() < 0.02,
            "{name}: {prediction:?}"
        );
    }
}

#[test]
fn bursts_are_fitted_for_the_token_bank_and_void_the_poisson_models() {
    let bank = "concurrency = 100\ntoken_bank = { rate = 400, bank = 20, buffer = 10 }";
    assert!(
        play(settings(bank), &bursty()).figures.blocking_ratio > Some(0.1),
        "Poisson arrivals at this mean would lose nothing"
    );
    assert_agrees(bank, &bursty(), |forecast| &forecast.analytic);
    assert_agrees(HYSTERESIS, &bursty(), |forecast| &forecast.simulation);
    assert_doubted(HYSTERESIS, traffic(&bursty()), "burstier");
}

#[test]
fn a_prediction_says_why_it_cannot_be_trusted() {
    let usual = traffic(&steady(560.0, 20.0));
    assert_doubted(HYSTERESIS, traffic(&steady(560.0, 0.1)), "too few");
    let failing = Traffic {
        faults: 5000,
        ..usual.clone()
    };
    assert_doubted(HYSTERESIS, failing, "fails");
    let with_quota = format!("{HYSTERESIS}\nquota.rate = 300");
    assert_doubted(&with_quota, usual.clone(), "quota");
    let with_ramp = format!("{HYSTERESIS}\nramp = {{ start = 5, end = 40 }}");
    assert_doubted(&with_ramp, usual, "together");
    let instant: Vec<Job> = steady(560.0, 20.0)
        .into_iter()
        .map(|job| Job { work: 0, ..job })
        .collect();
    assert_doubted(HYSTERESIS, traffic(&instant), "no service time");
    let brief = [
        steady(460.0, 3.0),
        poisson(100.0, (3.0, 20.0), &Shape::Lognormal(0.9), 0.01, 2),
    ]
    .concat();
    assert_doubted("concurrency = 4", traffic(&brief), "steady state");
}

#[test]
fn extreme_loads_and_a_load_of_exactly_one_give_finite_figures_or_none() {
    let paced: Vec<Job> = (0..4000)
        .map(|n| Job {
            at: n * 2_500_000,
            work: 10_000_000,
            request: Request::default(),
        })
        .collect();
    for keys in [
        HYSTERESIS,
        "",
        "concurrency = 4\nqueue = 100000\npatience = '1ms'\n\
         token_bank = { rate = 400, bank = 0, buffer = 100000 }",
    ] {
        for (jobs, load) in [
            (&paced[..], 1.0),
            (&paced[..1], 1.0),
            (&[], 1.0),
            (&paced, 1e-3),
            (&paced, 1e6),
        ] {
            let forecast = Forecast::new(&settings(keys), &traffic(jobs).scaled(load));
            let values = forecast
                .models()
                .into_iter()
                .flat_map(|(_, prediction)| prediction.figures.values())
                .flatten();
            for value in values {
                assert!((0.0..f64::INFINITY).contains(&value), "{forecast:?}");
            }
        }
    }
}

fn advise(rate: f64, goals: tune::Goals) -> tune::Advice {
    let present =
        spillway::config::Config::from_toml("upstream.app = { url = 'http://x', concurrency = 4 }")
            .unwrap()
            .upstream
            .remove("app")
            .unwrap();
    tune::recommend(&present, 4, traffic(&steady(rate, 100.0)), &goals).unwrap()
}

#[test]
fn tuned_settings_meet_their_goals_on_fresh_traffic() {
    let advice = advise(
        280.0,
        tune::Goals {
            max_recovery: None,
            max_wait_p99: Some(0.1),
            min_cycle: Some(0.5),
            max_blocking: Some(0.01),
            surge: 3.0,
        },
    );
    assert!(
        advice.goals.iter().all(|goal| goal.met),
        "{:?}",
        advice.goals
    );
    assert!(advice.conflicts.is_empty(), "{:?}", advice.conflicts);
    let untuned = advice.present.surge.unwrap();
    assert!(untuned.wait_p99_seconds > Some(2.0), "{untuned:?}");
    let play_at = |rate| {
        play(
            advice.settings.with(&[]).unwrap().gate(),
            &poisson(rate, (0.0, 200.0), &Shape::Lognormal(0.9), 0.01, 9),
        )
    };
    let usual = play_at(280.0);
    let surge = play_at(840.0);
    assert!(usual.figures.blocking_ratio < Some(0.01), "{usual:?}");
    assert!(surge.wait_p99_seconds < Some(0.1), "{surge:?}");
    assert!(
        surge.figures.cycle_seconds.is_none_or(|cycle| cycle > 0.5),
        "{surge:?}"
    );
    assert!(surge.figures.utilization_ratio > Some(0.9), "{surge:?}");
}

#[test]
fn light_traffic_is_left_the_room_that_its_goal_allows() {
    let advice = advise(
        20.0,
        tune::Goals {
            max_recovery: None,
            max_wait_p99: Some(0.1),
            min_cycle: None,
            max_blocking: None,
            surge: 1.0,
        },
    );
    let burst: Vec<Job> = (0..25)
        .map(|_| Job {
            at: 0,
            work: nanos(0.01),
            request: Request::default(),
        })
        .collect();
    assert_eq!(
        play(advice.settings.gate(), &burst).figures.blocking_ratio,
        Some(0.0),
        "{:?}",
        advice.settings
    );
    assert!(advice.present_suffices);
}

#[test]
fn goals_that_conflict_are_named_with_how_near_each_can_get() {
    let advice = advise(
        380.0,
        tune::Goals {
            max_recovery: None,
            max_wait_p99: Some(0.02),
            min_cycle: None,
            max_blocking: Some(0.005),
            surge: 1.0,
        },
    );
    assert_eq!(
        advice.goals.iter().map(|goal| goal.met).collect::<Vec<_>>(),
        [true, false]
    );
    let [wait, blocking] = &advice.conflicts[..] else {
        panic!("{:?}", advice.conflicts)
    };
    assert!(wait.reaches > Some(0.02), "{wait:?}");
    assert!(blocking.reaches > Some(0.005), "{blocking:?}");
}

#[test]
fn an_overloaded_upstream_is_told_its_least_blocking_and_the_concurrency_it_needs() {
    let overloaded = advise(
        800.0,
        tune::Goals {
            max_recovery: None,
            max_wait_p99: Some(0.1),
            min_cycle: None,
            max_blocking: Some(0.01),
            surge: 1.0,
        },
    );
    let floor = overloaded.blocking_floor;
    assert!((floor - 0.5).abs() < 0.02, "{floor}");
    let needed = overloaded.concurrency_needed;
    assert!(needed > 8, "{needed}");
}
