//! Traffic that rises and stays under capacity is served, however little the gate has seen before.

use super::lab::Scores;
use super::lab::rises::{Before, only_polls, rise};
use super::lab::world::{HEALTHZ, UNNAMED};

#[track_caller]
fn assert_served(least: f64, seeds: &[u64]) {
    for &seed in seeds {
        let rise = rise(Before::Trickle, seed);
        let score = rise.score();
        assert!(score > least, "{score}: {}", rise.description);
    }
}

/// In each of these a few costly requests hold the slots, and the rounds are of six cheap answers.
#[test]
fn small_rounds_do_not_hold_the_limit_still_before_a_service_with_room() {
    assert_served(0.93, &[26, 1071, 1315]);
}

/// `cargo bench --bench family` has more, and the large ones.
#[test]
fn a_rise_from_nothing_or_from_a_trickle_loses_next_to_nothing() {
    for before in [Before::Nothing, Before::Trickle] {
        let rises = (0..150).map(|seed| rise(before, seed));
        let small = rises.filter(|rise| rise.world.jobs.len() < 6000);
        Scores(small.map(|rise| rise.score()).collect()).assert("rises", 0.998, (0.9, 0));
    }
}

#[test]
fn health_checks_do_not_use_up_the_cold_start_of_a_new_instance() {
    for endpoint in [HEALTHZ, UNNAMED] {
        let rises = (0..300).map(|seed| rise(Before::Nothing, seed));
        let small = rises.filter(|rise| rise.world.jobs.len() < 6000);
        let scores = small.map(|rise| rise.after_checks(endpoint).score());
        Scores(scores.collect()).assert("rises after checks", 0.998, (0.9, 0));
    }
}

#[test]
fn costly_requests_that_hold_every_slot_are_not_taken_for_a_stall() {
    // These still lose some. Their rounds hold so few costly answers that the knee is put too low for a while.
    assert_served(0.5, &[865, 1847, 1921]);
}

#[test]
fn latencies_that_draw_together_and_do_not_rise_show_no_queue() {
    assert_served(0.99, &[149, 194, 290, 508]);
}

#[test]
fn costly_requests_that_pile_up_beside_quick_ones_do_not_stop_the_limit_rising() {
    assert_served(0.99, &[85, 163, 235, 247]);
}

#[test]
fn one_costly_request_in_a_trickle_does_not_put_the_knee_at_one() {
    assert_served(0.9, &[1831, 681]);
}

/// With no quick requests to compare them with, they are limited as slow work is until the limit has risen.
#[test]
fn a_service_that_gets_only_polls_has_most_of_them_answered_after_a_restart() {
    let scores = (0..40).map(|seed| only_polls(seed).score());
    Scores(scores.collect()).assert("only polls", 0.92, (0.5, 1));
}
