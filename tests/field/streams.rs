//! A service of nothing but subscriptions or polls is not held back, and one that generates tokens still is.

use super::lab::streams::{
    Beside, generations, long_polls, long_polls_in_rooms, rush_of_generations, share_not_held_up,
    subscriptions,
};
use super::lab::trial::scores;
use super::lab::{Scores, member};

#[test]
fn quiet_subscriptions_are_all_let_through() {
    for beside in [
        Beside::Nothing,
        Beside::HealthChecks,
        Beside::Denials,
        Beside::Rooms,
    ] {
        let scores = scores(40, |seed| subscriptions(false, beside, seed));
        scores.assert(&format!("quiet, {beside:?}"), 0.999, (0.999, 0));
    }
}

#[test]
fn so_are_nearly_all_busy_ones_once_they_have_lasted() {
    for beside in [Beside::Nothing, Beside::HealthChecks, Beside::Rooms] {
        let scores = scores(40, |seed| subscriptions(true, beside, seed));
        scores.assert(&format!("busy, {beside:?}"), 0.99, (0.9, 0));
    }
}

#[test]
fn polls_are_told_by_their_timeout_with_nothing_to_compare_them_with() {
    scores(60, long_polls).assert("long polls", 0.97, (0.9, 3));
}

#[test]
fn so_are_those_on_a_few_paths_or_on_one_for_each_room() {
    for rooms in [5, 200, 20_000] {
        let scores = scores(40, |seed| long_polls_in_rooms(rooms, seed));
        scores.assert(&format!("{rooms} rooms"), 0.95, (0.7, 0));
    }
}

/// While a queue grows inside them, each answer takes as long as the one before it, and over 12 s.
#[test]
fn large_services_of_even_cost_are_not_taken_for_polls() {
    let scores = [11, 795, 865].map(|seed| member(seed).score());
    Scores(scores.to_vec()).assert("even costs", 0.95, (0.9, 0));
}

#[test]
fn a_rush_of_generations_is_let_in_while_their_first_tokens_come_promptly() {
    let shares = (0..60).map(|seed| share_not_held_up(&rush_of_generations(seed)));
    Scores(shares.collect()).assert("a rush", 0.94, (0.6, 1));
}

/// Those that wait inside the service are as quiet as any subscription.
#[test]
fn generations_are_limited_though_their_headers_come_at_once() {
    for beside in [Beside::Nothing, Beside::HealthChecks] {
        let scores = scores(60, |seed| generations(false, beside, seed));
        scores.assert(&format!("generations, {beside:?}"), 0.94, (0.8, 2));
    }
}

#[test]
fn so_are_those_that_are_all_silent_at_first() {
    let scores = scores(60, |seed| generations(true, Beside::Nothing, seed));
    scores.assert("generations that think", 0.92, (0.8, 4));
}
