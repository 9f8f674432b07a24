//! Requests that are slower than usual as well as more are served, if the service has room for them.

use spillway::gate::{LimitReason, Settings};

use super::lab::bursts::{
    after_a_quick_trickle, fan_outs, lasting_change, slow_rush, whole_batches,
};
use super::lab::seeded;
use super::lab::service::Kind;
use super::lab::traffic::{Spread, arrivals, jobs};
use super::lab::trial::scores;
use super::lab::world::World;

#[test]
fn a_fan_out_of_slower_requests_is_not_taken_for_a_knee() {
    scores(100, |seed| fan_outs(false, seed)).assert("fan-outs", 0.975, (0.5, 1));
}

#[test]
fn the_steps_for_a_fan_out_do_not_bury_cores_that_thrash() {
    scores(100, |seed| fan_outs(true, seed)).assert("fan-outs on cores", 0.89, (0.5, 1));
}

#[test]
fn real_traffic_is_served_after_a_trickle_of_far_quicker_requests() {
    scores(100, after_a_quick_trickle).assert("after a trickle", 0.98, (0.5, 2));
}

/// The limit falls to two or three, where a probe shows nothing.
#[test]
fn the_limit_does_not_stay_low_when_traffic_becomes_slower_work_for_good() {
    scores(100, lasting_change).assert("lasting changes", 0.965, (0.5, 1));
}

/// A step that seemed to find room would leave the cores crowded for as long as the overload lasts.
#[test]
fn a_long_tail_of_costs_is_seldom_taken_for_slower_work() {
    let is_crowded = |&seed: &u64| {
        let (random, cores) = (&mut seeded(seed), 1 << (seed % 4));
        let capacity = f64::from(cores) / 0.02;
        let phases = [(5.0, 0.5 * capacity), (10.0, 3.0 * capacity)];
        let times = arrivals(&phases, 1, random);
        let all = jobs(times, 0.02, Spread::Lognormal(1.27), random);
        let world = World::new(Kind::Cores { thrash: 0.0 }, cores, all, 1000.0);
        let outcome = world.run(&Settings::automatic());
        let (_, latencies) = outcome.among(&world, |job| job.at > 10.0);
        latencies[latencies.len() / 2] > 0.02 * (2.5 + 10.0 / f64::from(cores))
    };
    let crowded = (0..200).filter(is_crowded).count();
    println!("{crowded} were crowded");
    assert!(crowded <= 6, "{crowded}");
}

#[test]
fn a_long_step_is_shown_as_a_probe() {
    let mut highest_rise = 0.0;
    let mut limit = 4.0;
    (fan_outs(false, 1).world).watch(&Settings::automatic(), |_, gates| {
        let gauges = gates[0].gauges();
        if gauges.limit_reason == LimitReason::ProbingHigher {
            highest_rise = f64::max(highest_rise, f64::from(gauges.limit) / limit);
        } else {
            limit = gauges.limit.into();
        }
    });
    assert!(highest_rise > 2.0, "{highest_rise}");
}

#[test]
fn latency_does_not_hold_back_a_short_rush() {
    scores(100, slow_rush).assert("slow rushes", 0.91, (0.5, 8));
}

#[test]
fn nor_a_server_that_works_in_whole_batches() {
    scores(150, whole_batches).assert("whole batches", 0.98, (0.8, 5));
}
