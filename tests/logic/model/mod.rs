//! What has no reference value, against textbook limits and small simulations that share no code
//! with the solvers.

mod banks;
mod buffers;
mod properties;
mod queues;
mod ramps;

use spillway::model::*;

#[track_caller]
fn assert_close(found: f64, expected: f64, relative: f64) {
    assert!(
        (found - expected).abs() <= relative * expected.abs(),
        "{found} is not within {relative} of {expected}"
    );
}

fn shapes() -> Vec<Shape> {
    let samples = Shape::from_samples(vec![(0.0, 1.0), (1.0, 5.0), (9.0, 1.0)])
        .unwrap()
        .0;
    vec![
        Shape::Deterministic,
        Shape::Erlang(3),
        Shape::Hyperexponential(4.0),
        Shape::Lognormal(2.0),
        Shape::Pareto(2.5),
        samples,
    ]
}

fn gap(random: &mut fastrand::Rng, rate: f64) -> f64 {
    -(1.0 - random.f64()).ln() / rate
}
