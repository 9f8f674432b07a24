//! A service that sends requests to itself through the proxy does not wait for itself.

use spillway::forecast::WhatIf;
use spillway::gate::Settings;

use super::lab::Scores;
use super::lab::calls::{Pages, goodput, self_calls};
use super::lab::trial::scores;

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

#[test]
fn no_what_if_is_valid_once_calls_have_been_found() {
    let mut world = self_calls(Pages::Overload, 2).world;
    world.window = Some(20.0);
    let (settings, mut curve) = (Settings::automatic(), None);
    let outcome = world.watch(&settings, |_, gates| curve = Some(gates[0].curve().clone()));
    let traffic = outcome.window.traffic().fitted(&curve.unwrap());
    let said = WhatIf::new(&settings, &traffic, 1.5, None);
    let doubt = said.forecast.best().1.doubt.as_deref();
    assert!(
        doubt.is_some_and(|it| it.contains("to itself")),
        "{doubt:?}"
    );
}
