//! What-if's answers, against what then happens to a service that shares no code with its model.

use spillway::forecast::recovery::Trouble;
use spillway::forecast::{Forecast, TrackRecord, WhatIf};
use spillway::gate::{SECOND, Settings, Throttle, nanos};
use spillway::measure::{ClientOverrides, Figures};

use super::lab::questions::{Answered, Site, ask, fixed};
use super::lab::service::Kind;
use super::lab::traffic::Spread;
use super::lab::world::World;

fn slots(limit: u32) -> Settings {
    fixed(limit, 12, 4, Throttle::Auto)
}

fn question(site: &Site, before: (&Settings, f64), after: (&Settings, f64)) -> Answered {
    let traffic = site.measure(before.0, before.1);
    Answered {
        said: WhatIf::new(after.0, &traffic, after.1 / before.1, None),
        truth: site.truth(after.0, after.1),
        description: String::new(),
    }
}

#[track_caller]
fn assert_comes_true(answer: &Answered) {
    let said = answer.said.forecast.best().1;
    assert!(
        answer.is_valid() && answer.is_right(),
        "{said:?}, then {:?}",
        answer.truth
    );
}

#[test]
fn fewer_slots_cost_nothing_when_the_service_only_queued_the_rest() {
    for (size, seed) in [(8, 1), (3, 2), (21, 3)] {
        let (many, few) = (slots(4 * size), slots(size + 2));
        assert_comes_true(&question(
            &Site::pool(size, seed),
            (&many, 1.5),
            (&few, 1.5),
        ));
    }
}

#[test]
fn more_slots_do_not_make_more_cores_and_the_unseen_is_named() {
    let site = Site {
        kind: Kind::Cores { thrash: 0.04 },
        ..Site::pool(4, 1)
    };
    let answer = question(&site, (&slots(8), 1.5), (&slots(32), 1.5));
    let doubt = answer.said.forecast.best().1.doubt.as_deref();
    assert_eq!(
        doubt,
        Some("the upstream has not been seen with more than 8 requests in flight")
    );
    assert!(answer.is_in_range() && answer.said.range["blocking_ratio"][0] > 0.2);
}

#[test]
fn capacity_and_the_effect_of_more_load_are_known_before_any_overload() {
    let automatic = Settings::automatic();
    for (size, seed) in [(2, 1), (8, 2), (8, 3), (12, 4)] {
        let site = Site::pool(size, seed);
        let capacity = site.measure(&automatic, 0.6).fit.capacity().unwrap();
        assert!(
            !capacity.lower_bound && (capacity.per_second / site.capacity() - 1.0).abs() < 0.1,
            "{size}: {capacity:?}"
        );
        assert_comes_true(&question(&site, (&automatic, 0.7), (&automatic, 1.75)));
    }
}

#[test]
fn shared_cores_show_their_capacity_at_ordinary_load() {
    for seed in 0..24 {
        let site = Site {
            kind: Kind::Cores { thrash: 0.0 },
            ..Site::pool(2 + seed as u32 % 12, seed + 1)
        };
        let traffic = site.measure(&Settings::automatic(), 0.6);
        let ratio = traffic.fit.known_capacity().map(|it| it / site.capacity());
        assert!(
            ratio.is_some_and(|ratio| (ratio - 1.0).abs() < 0.1),
            "{seed}: {ratio:?}"
        );
    }
}

#[test]
fn a_batch_that_has_never_been_full_may_be_full_at_the_next_request() {
    for seed in 1..=4 {
        let site = Site {
            kind: Kind::Batch { slowdown: 1.5 },
            ..Site::pool(12, seed)
        };
        let answer = question(&site, (&slots(12), 1.2), (&slots(24), 1.5));
        assert!(!answer.is_valid() && answer.is_in_range(), "{seed}");
    }
}

#[test]
fn a_fixed_limit_is_not_taken_for_the_one_that_auto_would_find() {
    let site = Site {
        spread: Spread::Exponential,
        ..Site::pool(32, 1)
    };
    let cycle_after = |limit| {
        let traffic = site.measure(&slots(limit), 1.5);
        let said = WhatIf::new(&Settings::automatic(), &traffic, 1.0, None);
        said.forecast.simulation.figures.cycle_seconds.unwrap()
    };
    let (near, far) = (cycle_after(58), cycle_after(100));
    assert!((near / far - 1.0).abs() < 0.05, "{near} and {far}");
}

#[test]
fn a_service_that_has_never_been_full_gives_a_lower_bound_and_no_valid_answer_beyond_it() {
    let (site, automatic) = (Site::pool(200, 1), Settings::automatic());
    let traffic = site.measure(&automatic, 0.6);
    let capacity = traffic.fit.capacity().unwrap();
    assert!(
        capacity.lower_bound && (0.6..=1.0).contains(&(capacity.per_second / site.capacity())),
        "{capacity:?}"
    );
    let doubt = WhatIf::new(&automatic, &traffic, 3.0, None)
        .forecast
        .simulation
        .doubt;
    assert!(doubt.unwrap().contains("lower bound"));
}

#[test]
fn retries_are_recognised_and_simulated_and_none_are_imagined() {
    for tries in [1, 2, 4] {
        let site = Site {
            tries,
            ..Site::pool(8, 1)
        };
        let traffic = site.measure(&slots(8), 1.3);
        assert!(
            (traffic.clients.tries() - f64::from(tries)).abs() < 0.2,
            "{:?}",
            traffic.clients
        );
        assert_eq!(traffic.retry_share > 0.15, tries > 1);
        assert_comes_true(&question(&site, (&slots(8), 1.1), (&slots(8), 1.65)));
    }
}

/// Seconds from the end of an outage to the first second in which nine in ten new requests are
/// answered in time.
fn recovery(site: &Site, settings: &Settings, load: f64, outage: f64) -> Option<f64> {
    let world = World {
        changes: vec![(10.0, site.size, 1e-9), (10.0 + outage, site.size, 1.0)],
        window: None,
        ..site.world(&[(70.0, load)], 3)
    };
    let outcome = world.run(settings);
    let mut quarters = (0..200).map(|quarter| f64::from(quarter) / 4.0);
    quarters.find(|after| {
        let second = 10.0 + outage + after..11.0 + outage + after;
        let (offered, answered) = outcome.among(&world, |job| second.contains(&job.at));
        answered.len() as f64 >= 0.9 * offered as f64
    })
}

#[test]
fn recovery_is_foreseen_with_protection_and_without() {
    for (tries, load) in [(1, 0.6), (3, 0.7)] {
        let site = Site {
            tries,
            patience: 0.5,
            ..Site::pool(8, 1)
        };
        let mut traffic = site.measure(&slots(10), load);
        traffic.clients = traffic.clients.with(ClientOverrides {
            tries: Some(tries),
            backoff: Some(nanos(0.05)),
            leave_after: Some(nanos(0.5)),
        });
        let said = WhatIf::new(&slots(10), &traffic, 1.0, Some(Trouble::Outage(3 * SECOND)));
        for (said, settings) in [
            (said.recovery, slots(10)),
            (said.unprotected, Settings::open()),
        ] {
            let (said, truth) = (said.unwrap(), recovery(&site, &settings, load, 3.0));
            assert_eq!(said.recovers, truth.is_some(), "{said:?}");
            assert_eq!(said.recovers, tries == 1 || settings != Settings::open());
            let error = said
                .recovery_seconds
                .zip(truth)
                .map(|(said, truth)| (said - truth).abs());
            assert!(error < Some(1.0), "{said:?}, then {truth:?}");
        }
    }
}

#[test]
fn a_model_that_has_missed_is_not_valid_and_keeps_its_figures() {
    let (site, settings) = (Site::pool(8, 1), slots(8));
    let said = Forecast::new(&settings, &site.measure(&settings, 1.5));
    let observed = |blocking| Figures {
        blocking_ratio: Some(blocking),
        ..Figures::default()
    };
    let mut record = TrackRecord::default();
    let mut judged = |seconds: u64, settings: &Settings, blocking: f64| {
        let mut forecast = said.clone();
        record.judge(
            seconds * SECOND,
            settings,
            (20 * SECOND, 20.0),
            &forecast,
            &observed(blocking),
        );
        record.apply(&mut forecast);
        assert_eq!(forecast.simulation.figures, said.simulation.figures);
        forecast.simulation.valid
    };
    assert!(judged(30, &settings, 0.33));
    assert!(!judged(31, &settings, 0.5));
    // After a reload the window holds the old settings' outcomes.
    assert!(judged(32, &slots(9), 0.5));
    assert!(!judged(52, &slots(9), 0.5));
}

#[test]
fn a_cycle_is_judged_only_when_the_window_holds_enough_of_them() {
    let (site, settings) = (Site::pool(8, 1), slots(8));
    let said = Forecast::new(&settings, &site.measure(&settings, 1.5));
    let cycle = 2.0 * said.simulation.figures.cycle_seconds.unwrap();
    let observed = Figures {
        cycle_seconds: Some(cycle),
        ..said.simulation.figures
    };
    for (cycles, valid) in [(10.0, true), (40.0, false)] {
        let (mut record, mut forecast) = (TrackRecord::default(), said.clone());
        let window = (3600 * SECOND, cycles * cycle);
        record.judge(SECOND, &settings, window, &forecast, &observed);
        record.apply(&mut forecast);
        assert_eq!(forecast.simulation.valid, valid, "after {cycles} cycles");
    }
}

#[test]
fn valid_answers_to_seeded_questions_come_true() {
    let answers: Vec<Answered> = (300..340).map(ask).collect();
    let valid: Vec<_> = answers.iter().filter(|one| one.is_valid()).collect();
    let wrong: Vec<_> = valid
        .iter()
        .filter(|one| !one.is_right())
        .map(|one| &one.description)
        .collect();
    assert!(
        valid.len() >= 24 && wrong.len() <= 2,
        "{} are valid; wrong: {wrong:#?}",
        valid.len()
    );
}

fn partly_cached(seed: u64) -> Site {
    Site {
        cached: [0.5, 2.0, 4.0][seed as usize % 3],
        ..Site::pool([4, 8, 13, 21][seed as usize % 4], seed)
    }
}

#[test]
fn requests_that_pass_an_overload_are_not_predicted_to_be_refused() {
    let automatic = Settings::automatic();
    for site in (0..6).map(partly_cached) {
        let answer = question(&site, (&automatic, 1.6), (&automatic, 2.4));
        assert_comes_true(&answer);
        let traffic = site.measure(&automatic, 1.6);
        let capacity = traffic.capacity().unwrap().per_second;
        assert!((capacity / site.capacity() / (1.0 + site.cached) - 1.0).abs() < 0.1);
        assert!((traffic.latest_rate() / capacity / 1.6 - 1.0).abs() < 0.1);
    }
}

#[test]
fn no_answer_is_valid_if_it_hangs_on_whether_quick_requests_pass() {
    let automatic = Settings::automatic();
    let from_calm = |site| question(&site, (&automatic, 0.7), (&automatic, 2.0));
    let answers: Vec<_> = (0..20).map(partly_cached).map(from_calm).collect();
    assert!(!answers.iter().any(Answered::is_valid));
    // A range is to hold the truth nine times in ten.
    assert!(answers.iter().filter(|it| it.is_in_range()).count() >= 18);

    let site = partly_cached(1);
    let to_fixed = question(&site, (&automatic, 1.6), (&slots(site.size), 1.6));
    let doubt = to_fixed.said.forecast.best().1.doubt.as_deref();
    assert!(
        doubt.is_some_and(|it| it.contains("passed the overload")),
        "{doubt:?}"
    );
}
