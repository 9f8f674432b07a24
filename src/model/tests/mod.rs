//! What has no reference value, against textbook limits and small simulations that share no code
//! with the solvers.

mod banks;
mod buffers;
mod properties;
mod queues;
mod ramps;

use super::*;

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

#[test]
fn counts_keep_the_moments_of_every_shape() {
    for shape in shapes().into_iter().chain([
        Shape::Lognormal(1e-4),
        Shape::Lognormal(900.0),
        Shape::Pareto(40.0),
    ]) {
        for (mean, most) in [(0.01, 5), (1.8, 100), (1.8, 3000), (40.0, 10)] {
            let counts = counts::Counts::new(&shape, mean, most);
            let [above, excess, squared] = counts.overshoot(0);
            assert_close(counts.exactly(0) + above, 1.0, 1e-10);
            assert_close(excess, mean, 1e-9);
            assert_close(squared, mean + mean * mean * (1.0 + shape.scv()), 1e-9);
        }
    }
}
