//! The defaults long after light traffic has last shown the service's own latency.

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

/// In each of these the baseline is too low, so the service seems crowded at any limit.
#[test]
fn latency_does_not_hold_the_limit_under_a_knee_that_the_curve_is_sure_of() {
    for (seed, phase) in [(20_117, 4), (101_157, 1), (100_004, 2), (102_824, 1)] {
        let (is_overload, score) = history(seed).scores()[phase];
        assert!(!is_overload && score > 0.95, "seed {seed}: {score}");
    }
}
