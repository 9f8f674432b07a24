//! Requests that are slower than usual as well as more are served, if the service has room for them.

use super::lab::bursts::{after_a_quick_trickle, fan_outs, slow_rush, whole_batches};
use super::lab::trial::scores;

#[test]
fn a_fan_out_of_slower_requests_is_not_taken_for_a_knee() {
    scores(100, |seed| fan_outs(false, seed)).assert("fan-outs", 0.94, (0.5, 5));
}

#[test]
fn the_steps_for_a_fan_out_do_not_bury_cores_that_thrash() {
    scores(100, |seed| fan_outs(true, seed)).assert("fan-outs on cores", 0.85, (0.5, 6));
}

#[test]
fn real_traffic_is_served_after_a_trickle_of_far_quicker_requests() {
    scores(100, after_a_quick_trickle).assert("after a trickle", 0.96, (0.5, 4));
}

#[test]
fn latency_does_not_hold_back_a_short_rush() {
    scores(100, slow_rush).assert("slow rushes", 0.91, (0.5, 8));
}

#[test]
fn nor_a_server_that_works_in_whole_batches() {
    scores(150, whole_batches).assert("whole batches", 0.98, (0.8, 5));
}
