//! An overload of one part of a service does not cost the requests that need no such part.

use spillway::gate::{Hysteresis, Level, Settings, Throttle};

use super::lab::Scores;
use super::lab::parts::{Cause, FIRST_OTHER, Others, OverloadedPart, Score, overloaded_part};
use super::lab::traffic::{Job, Target};
use super::lab::trial::told;

/// `cargo bench --bench family` has more seeds.
fn scores(others: Others, cause: Cause) -> Vec<Score> {
    let score = |seed| {
        let part = overloaded_part(others, cause, seed);
        let score = part.score();
        if score.over_no_proxy < 0.99 {
            println!("{score:.3?}: {}", part.description);
        }
        score
    };
    (0..30).map(score).collect()
}

fn of(scores: &[Score], figure: fn(&Score) -> f64) -> Scores {
    Scores(scores.iter().map(|it| figure(it).min(1.0)).collect())
}

#[test]
fn quick_endpoints_that_an_overload_does_not_reach_are_served() {
    for cause in [Cause::Surge, Cause::SurgeOfAll, Cause::Slowdown] {
        let scores = scores(Others::Apart, cause);
        of(&scores, |it| it.others).assert(&format!("the others, {cause:?}"), 0.9, (0.6, 2));
        of(&scores, |it| it.over_no_proxy).assert("over no proxy", 0.98, (0.9, 2));
    }
}

#[test]
fn so_are_most_after_a_restart_or_if_they_are_no_quicker() {
    let restarts = scores(Others::Apart, Cause::Restart);
    of(&restarts, |it| it.others).assert("the others, after a restart", 0.8, (0.5, 4));
    let alike = scores(Others::ApartAndAlike, Cause::SurgeOfAll);
    of(&alike, |it| it.others).assert("others that are alike", 0.8, (0.5, 4));
}

/// In each, the limit rises on the quick answers, and a pile of the others' requests gets next to nothing answered in time.
#[test]
fn a_part_that_slows_is_protected_though_most_answers_stay_quick() {
    for seed in [34, 39, 52, 64, 65, 74] {
        let part = overloaded_part(Others::ApartAndAlike, Cause::Slowdown, seed);
        let goodput = part.score().goodput;
        assert!(goodput > 0.65, "{goodput:.2}: {}", part.description);
    }
}

#[test]
fn a_part_that_only_waits_is_not_taken_for_a_full_one() {
    let over_no_proxy = |vary: fn(OverloadedPart) -> OverloadedPart| {
        let parts = (0..30).map(|seed| vary(overloaded_part(Others::Apart, Cause::Slowdown, seed)));
        Scores(parts.map(|it| it.score().over_no_proxy.min(1.0)).collect())
    };
    over_no_proxy(OverloadedPart::with_room).assert("a slow part with room", 0.99, (0.95, 1));
    over_no_proxy(OverloadedPart::with_timeouts).assert("a part with timeouts", 0.97, (0.8, 1));
}

/// Cores that thrash may stay buried under what they were sent, so it is not always every request.
#[test]
fn once_a_slowed_part_has_recovered_nothing_is_lost_to_the_limit() {
    for seed in 0..30 {
        let mut part = overloaded_part(Others::ApartAndAlike, Cause::Slowdown, seed);
        let (world, length) = (&mut part.world, part.span.end - part.span.start);
        let recovery = part.span.start + 0.4 * length;
        world.changes.push((recovery, world.size, 1.0));
        let [answered, bare] = [Settings::automatic(), Settings::open()].map(|settings| {
            let counts = |job: &Job| job.at > recovery + 0.4 * length;
            world.run(&settings).among(world, counts).1.len()
        });
        assert!(
            answered >= bare,
            "{answered} of {bare}: {}",
            part.description
        );
    }
}

#[test]
fn cheap_requests_that_need_the_same_workers_cannot_crowd_the_service() {
    for others in [Others::InThePool, Others::OnTheCores] {
        let scores = scores(others, Cause::SurgeOfAll);
        of(&scores, |it| it.goodput).assert(&format!("goodput, {others:?}"), 0.95, (0.8, 1));
    }
}

#[test]
fn an_endpoint_does_not_pass_on_its_cached_answers_if_its_misses_load_the_part() {
    let scores = scores(Others::MostlyCached, Cause::SurgeOfAll);
    of(&scores, |it| it.goodput).assert("goodput, beside misses", 0.85, (0.7, 3));
}

/// The others pass at first. From halfway through the overload they need the workers too, and are costly.
#[test]
fn an_endpoint_that_is_reached_after_all_takes_slots_again() {
    let goodput = |seed| {
        let mut part = overloaded_part(Others::Apart, Cause::Surge, seed);
        let (jobs, from) = (
            &mut part.world.jobs,
            part.span.start.midpoint(part.span.end),
        );
        let costly = jobs.iter().take_while(|it| it.endpoint < FIRST_OTHER);
        let works: Vec<f64> = costly.map(|it| it.work).collect();
        let later = (jobs.iter_mut()).filter(|it| it.endpoint >= FIRST_OTHER && it.at > from);
        for (job, &work) in later.zip(works.iter().cycle()) {
            (job.target, job.work) = (Target::Workers, work);
        }
        part.score().goodput
    };
    Scores((0..30).map(goodput).collect()).assert("goodput, once the cache is lost", 0.9, (0.7, 2));
}

#[test]
fn a_limit_or_thresholds_that_the_operator_gives_apply_to_every_request() {
    let level = Level {
        onset: 20,
        abatement: 5,
        throttle: Throttle::Fixed(0.9),
    };
    let with_thresholds = Settings {
        hysteresis: Hysteresis::Levels(vec![level]),
        ..Settings::automatic()
    };
    let served = [Settings::automatic(), told(8), with_thresholds].map(|settings| {
        let parts = (0..10).map(|seed| overloaded_part(Others::Apart, Cause::SurgeOfAll, seed));
        parts.map(|it| it.score_of(&settings).others).sum::<f64>() / 10.0
    });
    assert!(
        served[0] > 0.9 && served[1] < 0.6 && served[2] < 0.6,
        "{served:?}"
    );
}
