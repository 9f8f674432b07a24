//! The defaults long after light traffic has last shown the service's own latency.

use fastrand::Rng;
use spillway::gate::Settings;

use super::lab::service::Kind;
use super::lab::traffic::{Job, Spread, arrivals, jobs};
use super::lab::world::World;
use super::lab::{history, lasting_fleet, member};

const CORES: Kind = Kind::Cores { thrash: 0.0 };
const RUNS: usize = 60;

/// The figures of `RUNS` seeds, in rising order.
fn sorted(figure: impl Fn(u64) -> f64) -> Vec<f64> {
    let mut figures: Vec<f64> = (0..RUNS as u64).map(figure).collect();
    figures.sort_by(f64::total_cmp);
    figures
}

/// For `size` workers that take `mean` seconds. Each phase is a length in those service times, and a load.
fn traffic(size: u32, mean: f64, phases: &[(f64, f64)], random: &mut Rng) -> Vec<Job> {
    let in_seconds = |&(length, load): &(f64, f64)| (length * mean, load * f64::from(size) / mean);
    let phases: Vec<_> = phases.iter().map(in_seconds).collect();
    jobs(
        arrivals(&phases, 1, random),
        mean,
        Spread::Lognormal(0.8),
        random,
    )
}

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

/// The median latency in the last 300 service times of an overload, in service times. The two `phases` are of light traffic and of the
/// overload, as lengths in service times and as loads.
fn final_slowdown(
    kind: Kind,
    (size, mean, instances): (u32, f64, usize),
    phases: [(f64, f64); 2],
    seed: u64,
) -> f64 {
    let jobs = traffic(size, mean, &phases, &mut Rng::with_seed(seed));
    let world = World {
        instances,
        seed,
        ..World::new(kind, size, jobs, 50.0 * mean)
    };
    let outcome = world.run(&Settings::automatic());
    let from = (phases[0].0 + phases[1].0 - 300.0) * mean;
    let (_, latencies) = outcome.among(&world, |job| job.at > from);
    latencies[latencies.len() / 2] / mean
}

/// An instance that falls alone sees no change in latency, as if the service had slowed.
#[test]
fn instances_before_shared_cores_seldom_outbid_each_other_after_one_has_given_way() {
    let fleets = [(18, 0.02, 3), (12, 0.3, 2), (32, 0.08, 4)];
    let phases = [(200.0, 0.3), (1000.0, 3.0)];
    let slowdowns = sorted(|seed| final_slowdown(CORES, fleets[seed as usize % 3], phases, seed));
    println!("{slowdowns:.1?}");
    assert!(slowdowns[RUNS - 4] <= 6.0, "{slowdowns:.1?}");
}

/// One that takes enough of the service has no queue, as if the overload had ended.
#[test]
fn instances_that_start_together_in_an_overload_seldom_take_a_crowd_for_light_traffic() {
    let fleets = [(11, 0.02, 5), (12, 0.5, 6), (9, 0.1, 3)];
    let phases = [(0.0, 1.6), (1500.0, 1.6)];
    let slowdowns =
        sorted(|seed| final_slowdown(Kind::Pool, fleets[seed as usize % 3], phases, seed));
    println!("{slowdowns:.1?}");
    assert!(slowdowns[RUNS - 7] <= 6.5, "{slowdowns:.1?}");
}

/// To one instance, this looks just like a crowd that others have sent.
#[test]
fn a_service_that_slows_as_a_surge_begins_is_kept_busy() {
    let goodput = |light: f64, surge: f64, seed: u64| {
        let random = &mut Rng::with_seed(seed);
        let (size, mean) = [(20, 0.1), (60, 0.3), (12, 0.04)][seed as usize % 3];
        let slowing = 3.0 + 3.0 * random.f64();
        let jobs = traffic(
            size,
            mean,
            &[(100.0, light), (60.0 * slowing, surge)],
            random,
        );
        let world = World {
            changes: vec![(100.0 * mean, size, 1.0 / slowing)],
            seed,
            ..World::new(CORES, size, jobs, 100.0 * mean)
        };
        let outcome = world.run(&Settings::automatic());
        let (_, answered) = outcome.among(&world, |job| job.at > 100.0 * mean);
        answered.len() as f64 / (60.0 * f64::from(size))
    };
    for (light, surge, least) in [
        (0.3, 1.5, 0.92),
        (0.15, 1.5, 0.85),
        (0.08, 1.5, 0.75),
        (0.1, 0.5, 0.6),
    ] {
        let scores = sorted(|seed| goodput(light, surge, seed));
        let mean = scores.iter().sum::<f64>() / RUNS as f64;
        println!(
            "load {light}, then {surge}: mean {mean:.3}, worst {:.3}",
            scores[0]
        );
        assert!(mean > least, "load {light}, then {surge}: {scores:.2?}");
    }
}

/// Its 18 cores become 49. A probe of a seventh more is lost in the noise.
#[test]
fn a_service_that_grows_in_a_long_overload_is_soon_sent_more() {
    let (is_overload, score) = history(100_668).scores()[2];
    assert!(is_overload && score > 0.9, "{score}");
}

/// Its last calm round ends as the surge begins, with hundreds in flight and few answers.
#[test]
fn the_onset_of_a_surge_does_not_excuse_the_crowd_that_follows() {
    let score = member(4508).score();
    assert!(score > 0.85, "{score}");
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
