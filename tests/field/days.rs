//! A healthy site loses nothing through an ordinary day, though its traffic and its latency wander.

use super::lab::Scores;
use super::lab::days::{Events, day};

fn served(events: Events, seed: u64) -> f64 {
    let day = day(events, seed);
    let served = 1.0 - day.harm().lost;
    if served < 0.999 {
        println!("{served:.3}: {}", day.description);
    }
    served
}

/// `cargo bench --bench family` has more seeds.
fn scores(events: Events) -> Scores {
    Scores((0..40).map(|seed| served(events, seed)).collect())
}

#[test]
fn on_an_uneventful_day_nothing_is_lost_and_little_waits() {
    let harms: Vec<_> = (0..40).map(|seed| day(Events::None, seed).harm()).collect();
    assert!(harms.iter().all(|harm| harm.lost == 0.0), "{harms:?}");
    let prompt = harms.iter().map(|harm| 1.0 - harm.held_up).collect();
    Scores(prompt).assert("not held up", 0.998, (0.97, 0));
}

#[test]
fn a_rush_that_the_service_has_room_for_is_served_in_full() {
    scores(Events::Rushes).assert("days with rushes", 0.9999, (0.999, 0));
}

#[test]
fn days_with_lags_lose_next_to_nothing() {
    scores(Events::Lags).assert("days with lags", 0.999, (0.99, 1));
    scores(Events::Both).assert("days with rushes and lags", 0.997, (0.99, 3));
}

/// In each, a lag makes more requests to a slow endpoint stay open, and each last longer, as a crowd of them would.
#[test]
fn a_slow_endpoint_that_lags_does_not_take_the_site_down() {
    for seed in [148, 186, 206] {
        assert!(served(Events::Lags, seed) > 0.99, "seed {seed}");
    }
}

/// Here it is found heavy in error. The other endpoints need ten times the slots that it is then given.
#[test]
fn usual_traffic_passes_a_limit_that_is_for_heavy_requests() {
    assert!(served(Events::Both, 141) > 0.97);
}
