//! Seeded workloads against answers that come from elsewhere.

use super::*;
use spillway::gate::Class;

fn blocking(keys: &str, jobs: &[Job]) -> f64 {
    play(settings(keys), jobs).figures.blocking_ratio.unwrap()
}

#[test]
fn poisson_arrivals_at_the_token_rate_are_refused_as_berger_says() {
    let jobs = poisson(100.0, (0.0, 5000.0), &Shape::Deterministic, 0.001, 1);
    let split = |bank, buffer| {
        blocking(
            &format!("token_bank = {{ rate = 100, bank = {bank}, buffer = {buffer} }}"),
            &jobs,
        )
    };
    // A bucket whose refill restarts when it is full would give 0.5.
    assert!((split(1, 0) - 0.368).abs() < 0.002, "{}", split(1, 0));
    assert!((split(5, 0) - 0.094).abs() < 0.002, "{}", split(5, 0));
    assert_eq!(split(5, 0), split(2, 3));
}

#[test]
fn refusals_spare_the_high_class_and_keep_their_total() {
    let keys = "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.6 }";
    let mut jobs = poisson(640.0, (0.0, 300.0), &Shape::Lognormal(0.5), 0.01, 2);
    let classless = play(settings(keys), &jobs).figures;
    let mut random = fastrand::Rng::with_seed(3);
    jobs.iter_mut()
        .filter(|_| random.f64() < 0.2)
        .for_each(|job| job.request.class = Class::High);
    let ends = ends(settings(keys), &jobs, None);
    let high: Vec<_> = ends
        .iter()
        .filter(|end| end.job.request.class == Class::High)
        .collect();
    let refused = high
        .iter()
        .filter(|end| end.outcome != Outcome::Served)
        .count();
    assert!(refused * 100 < high.len(), "{refused} of {}", high.len());
    let classed = play(settings(keys), &jobs).figures;
    let change = classed.congested_ratio.unwrap() - classless.congested_ratio.unwrap();
    assert!(change.abs() < 0.01, "{change}");
}

#[test]
fn a_fixed_half_cannot_hold_a_threefold_surge_and_auto_can() {
    let jobs = poisson(1200.0, (0.0, 60.0), &Shape::Lognormal(0.5), 0.01, 4);
    let run = |throttle| {
        play(
            settings(&format!(
                "concurrency = 4\n\
                 hysteresis = {{ onset = 20, abatement = 10, throttle = {throttle} }}"
            )),
            &jobs,
        )
    };
    let fixed = run("0.5");
    let auto = run("'auto'");
    assert_eq!(fixed.onsets, 1);
    assert!(fixed.wait_p50_seconds > Some(2.0), "{fixed:?}");
    assert!(auto.onsets > 100, "{auto:?}");
    assert!(auto.wait_p99_seconds < Some(0.1), "{auto:?}");
    assert!(auto.figures.utilization_ratio > Some(0.99), "{auto:?}");
    assert_eq!(auto.outcomes.share(&[Outcome::QueueFull]), 0.0);
}

#[test]
fn patience_keeps_goodput_from_collapsing() {
    let jobs = poisson(640.0, (0.0, 60.0), &Shape::Lognormal(0.9), 0.01, 5);
    let goodput = |keys: &str| {
        let ends = ends(
            settings(&format!("concurrency = 4\nqueue = 5000\n{keys}")),
            &jobs,
            Some(3 * SECOND / 10),
        );
        ends.iter()
            .filter(|end| end.outcome == Outcome::Served && end.at > 5 * SECOND)
            .count() as f64
            / (400.0 * 55.0)
    };
    let oldest_first = goodput("patience = '300ms'");
    assert!(oldest_first > 0.95, "{oldest_first}");
    let newest_first = goodput("patience = '300ms'\norder = 'adaptive-lifo'");
    assert!(newest_first > 0.95, "{newest_first}");
    let unprotected = goodput("");
    assert!(unprotected < 0.4, "{unprotected}");
}
