//! What holds for any parameters.

use proptest::prelude::*;

use super::banks::bank;
use super::queues::queue;
use super::ramps::single_phases;
use super::*;
use spillway::model::early_discard::OnFull;
use spillway::model::token_bank::Arrivals;

fn any_shape() -> impl Strategy<Value = Shape> {
    prop_oneof![
        Just(Shape::Deterministic),
        (1..200u32).prop_map(Shape::Erlang),
        (0.0..9.0).prop_map(|log: f64| Shape::Hyperexponential(log.exp())),
        (-13.0..9.0).prop_map(|log: f64| Shape::Lognormal(log.exp())),
        (-6.0..5.0).prop_map(|log: f64| Shape::Pareto(1.0 + log.exp())),
    ]
}

fn any_size(least: f64, most: f64) -> impl Strategy<Value = f64> {
    (least.ln()..most.ln()).prop_map(f64::exp)
}

#[track_caller]
fn assert_shares(values: &[f64]) {
    for (index, value) in values.iter().enumerate() {
        assert!(
            (0.0..=1.0 + 1e-9).contains(value),
            "{value}, at {index}, is not a share"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: prop::test_runner::RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn hysteresis_conserves_requests(
        load in any_size(1e-6, 240.0), shape in any_shape(), workers in any_size(1.0, 3000.0),
        (abatement, band, spare) in (0..300u32, 0..300u32, 1..300u32),
        throttle in prop_oneof![0.0..1.0, Just(1.0)],
    ) {
        let workers = workers as u32;
        let onset = abatement + band;
        let rate = load * f64::from(workers);
        let base = queue(rate, shape, Some(onset + spare), &[(onset, abatement, throttle)]);
        let solution = hysteresis::System { workers, ..base }.solve().unwrap();
        let distribution = solution.distribution().unwrap().probabilities;
        assert_shares(&[solution.blocking, solution.congested, solution.utilization]);
        assert_shares(&distribution);
        assert_close(solution.throughput, rate * (1.0 - solution.blocking), 1e-7);
        assert_close(solution.throughput, solution.utilization * f64::from(workers), 1e-7);
        assert_close(distribution.iter().sum(), 1.0, 1e-9);
    }

    #[test]
    fn the_token_bank_conserves_tokens(
        rate in any_size(1e-3, 20.0), shape in any_shape(), scv in any_size(1.0, 50.0),
        sizes in (1..40u32, 0..40u32),
    ) {
        let arrivals = Arrivals::hyperexponential(rate, scv).unwrap();
        let solution = bank(arrivals, shape, sizes.0, sizes.1).solve();
        prop_assume!(solution.is_ok());
        let solution = solution.unwrap();
        assert_shares(&[solution.blocking, solution.token_loss]);
        assert_shares(&solution.levels);
        assert_close(solution.throughput, rate * (1.0 - solution.blocking), 1e-6);
        assert_close(solution.levels.iter().sum(), 1.0, 1e-7);
    }

    #[test]
    fn early_discard_gives_shares(sizes in prop::array::uniform6(any_size(1e-3, 1e12))) {
        let [upload_rate, drain_rate, mean_pause, mean_size, threshold, spare] = sizes;
        let system = early_discard::System {
            upload_rate,
            drain_rate,
            mean_pause,
            mean_size,
            threshold,
            buffer: Some(threshold + spare),
            on_full: OnFull::Wait,
        };
        let solution = system.solve().unwrap();
        assert_shares(&[solution.blocking, solution.reaches_full, solution.empty]);
        assert_shares(&[solution.below_threshold + solution.full]);
        assert_shares(&[solution.moments[0] / (threshold + spare)]);
    }

    #[test]
    fn the_ramp_conserves_work(
        rate in any_size(1e-4, 30.0), scv in any_size(0.05, 50.0),
        (least, more) in (1..9u32, 0..9u32),
        patience in any_size(0.1, 300.0), (start, width) in (0..200u32, 1..200u32),
    ) {
        let max_phases = least + more;
        let control = Some((start, start + width));
        let base = single_phases(rate, Shape::phase_type(scv));
        let system = ramp::System {
            min_phases: least,
            max_phases,
            sure_from: max_phases,
            min_completion: 0.1,
            patience,
            control,
            ..base
        };
        let solution = system.solve().unwrap();
        assert_shares(&[solution.blocking + solution.completion]);
        assert_shares(&solution.states);
        assert_close(solution.utilization, 1.0 - solution.states[0], 1e-8);
    }
}
