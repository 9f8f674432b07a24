//! Each control of the papers, beside the live prediction of it.

use spillway::forecast::Forecast;

use super::rig::*;

const HYSTERESIS: &str =
    "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.5 }";

#[test]
fn the_observed_blocking_and_cycle_are_those_that_were_counted() {
    for seed in SEEDS {
        let mut rig = Rig::new(HYSTERESIS, 4);
        let replies = rig.play(&Clients::new(0.010, seed).send(50.0, 480.0));
        let observed = rig.observed();
        let cycle = 50.0 / rig.gate.totals().onsets as f64;
        assert_near(
            "blocking",
            observed.blocking_ratio,
            refused_share(&replies),
            1e-9,
        );
        assert_near("cycle", observed.cycle_seconds, cycle, 0.04 * cycle);
    }
}

#[test]
fn hysteresis_blocks_and_cycles_as_both_models_predict() {
    for seed in SEEDS {
        let mut rig = Rig::new(HYSTERESIS, 4);
        let counted = refused_share(&rig.play(&Clients::new(0.010, seed).send(50.0, 480.0)));
        let cycle = rig.observed().cycle_seconds.unwrap();
        for (model, prediction) in rig.forecast().models() {
            let figures = prediction.figures;
            assert_near(
                &format!("{model} blocking"),
                figures.blocking_ratio,
                counted,
                0.02,
            );
            assert_near(
                &format!("{model} cycle"),
                figures.cycle_seconds,
                cycle,
                0.2 * cycle,
            );
            assert_eq!(prediction.doubt, None, "{model}");
        }
    }
}

/// Shows that the tolerances above can tell one setting from another.
#[test]
fn a_prediction_for_other_thresholds_misses_the_cycle() {
    let mut rig = Rig::new(HYSTERESIS, 4);
    rig.play(&Clients::new(0.010, 1).send(50.0, 480.0));
    let cycle = rig.observed().cycle_seconds.unwrap();
    let other = upstream(&HYSTERESIS.replace("onset = 12", "onset = 20"));
    for (model, prediction) in Forecast::new(&other.gate(), &rig.traffic()).models() {
        let predicted = prediction.figures.cycle_seconds.unwrap();
        assert!(
            predicted > 1.2 * cycle,
            "{model}: {predicted} against {cycle}"
        );
    }
}

/// The expected shares are Berger's, for Poisson arrivals at the token rate. `sim::tests` counts
/// the refusals themselves.
#[test]
fn the_token_bank_is_predicted_to_refuse_as_berger_says() {
    for (bank, buffer, expected) in [(1, 0, 0.368), (5, 0, 0.094), (2, 3, 0.094)] {
        for seed in SEEDS {
            let keys = format!("token_bank = {{ rate = 200, bank = {bank}, buffer = {buffer} }}");
            let mut rig = Rig::new(&keys, 1000);
            rig.play(&Clients::new(0.001, seed).send(50.0, 200.0));
            let analytic = rig.forecast().analytic;
            assert_near(&keys, analytic.figures.blocking_ratio, expected, 0.02);
            assert_eq!(analytic.doubt, None, "{keys}");
        }
    }
}

#[test]
fn the_ramp_blocks_and_serves_as_predicted() {
    for seed in SEEDS {
        let mut rig = Rig::new(
            "concurrency = 4\npatience = '2s'\nramp = { start = 4, end = 16 }",
            4,
        );
        let counted = refused_share(&rig.play(&Clients::new(0.020, seed).send(40.0, 240.0)));
        let predicted = rig.forecast().analytic.figures;
        assert_near("blocking", predicted.blocking_ratio, counted, 0.03);
        assert_near("goodput", predicted.goodput_ratio, 1.0 - counted, 0.03);
    }
}
