//! A service that sends requests to itself through the proxy does not wait for itself.

use spillway::forecast::WhatIf;
use spillway::gate::{Concurrency, Settings};
use spillway::measure::Traffic;

use super::lab::bursts::fan_outs;
use super::lab::calls::{Pages, goodput, self_calls};
use super::lab::trial::scores;
use super::lab::world::World;
use super::lab::{Scores, mix};

/// In seed 17, three pages a second are enough to fill a small limit with callers.
#[test]
fn pages_are_served_while_the_service_has_room() {
    for pages in [Pages::Steady, Pages::InBursts, Pages::Rush] {
        let scores = scores(60, |seed| self_calls(pages, seed));
        scores.assert(&format!("{pages:?}"), 0.99, (0.9, 1));
    }
}

#[test]
fn in_an_overload_the_pages_are_limited_and_not_their_calls() {
    for (instances, least) in [(1, 0.9), (3, 0.85)] {
        let goodputs = (0..40).map(|seed| {
            let mut trial = self_calls(Pages::Overload, seed);
            trial.world.instances = instances;
            goodput(&trial)
        });
        Scores(goodputs.collect()).assert(&format!("{instances} instances"), least, (0.6, 2));
    }
}

fn traffic(mut world: World, settings: &Settings) -> Traffic {
    world.window = Some(50.0);
    let mut curve = None;
    let outcome = world.watch(settings, |_, gates| curve = Some(gates[0].curve().clone()));
    outcome.window.traffic().fitted(&curve.unwrap())
}

/// With no limit there has been no deadlock to find them by.
#[test]
fn no_what_if_is_valid_for_a_service_that_calls_itself() {
    let asked = Settings {
        concurrency: Concurrency::Fixed(4),
        ..Settings::automatic()
    };
    for (pages, settings, asked) in [
        (
            Pages::Overload,
            Settings::automatic(),
            Settings::automatic(),
        ),
        (Pages::Steady, Settings::open(), asked),
    ] {
        let traffic = traffic(self_calls(pages, 2).world, &settings);
        let said = WhatIf::new(&asked, &traffic, 1.5, None);
        let doubt = said.forecast.best().1.doubt.as_deref();
        assert!(
            doubt.is_some_and(|it| it.contains("to itself")),
            "{pages:?}: {doubt:?}"
        );
    }
}

#[test]
fn calls_show_in_light_traffic_and_other_traffic_shows_none() {
    let found = |world: &dyn Fn(u64) -> World| {
        let shows = |mut world: World| {
            (world.instances, world.window) = (1, Some(50.0));
            let window = world.run(&Settings::open()).window;
            window.traffic().passers.has_calls
        };
        (0..30).filter(|&seed| shows(world(seed))).count()
    };
    assert_eq!(found(&|seed| self_calls(Pages::Steady, seed).world), 30);
    assert_eq!(found(&|seed| mix(seed).world), 0);
    assert_eq!(found(&|seed| fan_outs(false, seed).world), 0);
}
