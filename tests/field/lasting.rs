//! The defaults long after light traffic has last shown the service's own latency.

use fastrand::Rng;
use spillway::gate::Settings;

use super::lab::service::Kind;
use super::lab::traffic::{Spread, arrivals, jobs};
use super::lab::world::World;
use super::lab::{history, lasting_fleet};

/// `cargo bench --bench family` has more.
#[test]
fn most_fleets_stay_under_three_times_the_size_of_the_service_in_an_overload_that_lasts() {
    let fleets = (0..4000).step_by(2);
    let fleets = fleets.filter_map(|seed| lasting_fleet(seed, 50_000));
    let mut crowding: Vec<f64> = fleets.map(|member| member.crowding()).collect();
    crowding.sort_by(f64::total_cmp);
    let median = crowding[crowding.len() / 2];
    assert!(crowding.len() > 30 && median < 3.0, "{crowding:.1?}");
}

/// An instance that falls alone sees no change in latency, as if the service had slowed.
#[test]
fn instances_before_shared_cores_seldom_outbid_each_other_after_one_has_given_way() {
    let slowdown = |seed: u64| {
        let random = &mut Rng::with_seed(seed);
        let (size, mean, instances) =
            [(18, 0.02, 3), (12, 0.3, 2), (32, 0.08, 4)][seed as usize % 3];
        let capacity = f64::from(size) / mean;
        let phases = [
            (200.0 * mean, 0.3 * capacity),
            (1000.0 * mean, 3.0 * capacity),
        ];
        let jobs = jobs(
            arrivals(&phases, 1, random),
            mean,
            Spread::Lognormal(0.8),
            random,
        );
        let world = World {
            instances,
            seed,
            ..World::new(Kind::Cores { thrash: 0.0 }, size, jobs, 50.0 * mean)
        };
        let outcome = world.run(&Settings::automatic());
        let (_, latencies) = outcome.among(&world, |job| job.at > 900.0 * mean);
        latencies[latencies.len() / 2] / mean
    };
    let mut slowdowns: Vec<f64> = (0..60).map(slowdown).collect();
    slowdowns.sort_by(f64::total_cmp);
    let runaways = slowdowns.iter().filter(|&&it| it > 6.0).count();
    assert!(runaways <= 3, "{slowdowns:.1?}");
}

/// Each phase is given by its history's seed and its index. It must be under capacity, and score above `least`.
fn assert_served(phases: &[(u64, usize)], least: f64) {
    for &(seed, phase) in phases {
        let (is_overload, score) = history(seed).scores()[phase];
        assert!(!is_overload && score > least, "seed {seed}: {score}");
    }
}

/// In each of these the baseline is too low, so the service seems crowded at any limit.
#[test]
fn latency_does_not_hold_the_limit_under_a_knee_that_the_curve_is_sure_of() {
    assert_served(
        &[(20_117, 4), (101_157, 1), (100_004, 2), (102_824, 1)],
        0.95,
    );
}

/// In each of these the service has slowed gradually, and its latency passes for a crowd's.
#[test]
fn probes_lift_a_limit_that_latency_holds_under_what_light_traffic_needs() {
    assert_served(&[(100_269, 4), (101_372, 4)], 0.9);
}
