//! How long the solvers take. `cargo bench --bench models`

use std::hint::black_box;
use std::time::Instant;

use spillway::model::token_bank::Arrivals;
use spillway::model::{Shape, hysteresis, token_bank};

/// Prints the median of 21 runs, and returns whether it is under the target.
fn time<T>(name: &str, target_millis: f64, solve: impl Fn() -> T) -> bool {
    let once = |_| {
        let began = Instant::now();
        black_box(solve());
        began.elapsed().as_secs_f64() * 1e3
    };
    let mut runs: Vec<f64> = (0..21).map(once).collect();
    runs.sort_by(f64::total_cmp);
    println!(
        "{name:<58}{:>9.3} ms   {:.2} of the target",
        runs[10],
        runs[10] / target_millis
    );
    runs[10] < target_millis
}

fn main() {
    let mut met = true;
    for (onset, abatement, target) in [(100, 90, 1.0), (5000, 4500, 100.0)] {
        for service in [
            Shape::EXPONENTIAL,
            Shape::Deterministic,
            Shape::Lognormal(2.0),
            Shape::Pareto(1.5),
        ] {
            let name = format!("hysteresis {onset}/{abatement}, {service:?}");
            let levels = vec![hysteresis::Level {
                onset,
                abatement,
                throttle: 0.5,
            }];
            let system = hysteresis::System {
                rate: 1.8,
                service,
                service_time: 1.0,
                congested_service: None,
                workers: 1,
                queue: None,
                levels,
            };
            met &= time(&name, target, || system.solve().unwrap());
            if system.service.scv() <= 1.0 {
                met &= time("    with its distribution", target, || {
                    system.solve().unwrap().distribution().unwrap()
                });
            }
        }
    }
    for token_gaps in [Shape::Deterministic, Shape::EXPONENTIAL] {
        let name = format!("token bank of 1000, two phases, {token_gaps:?} tokens");
        let arrivals = Arrivals::modulated(90.0, 5.0, 0.2, 0.8).unwrap();
        let system = token_bank::System {
            arrivals,
            token_rate: 100.0,
            token_gaps,
            bank: 600,
            buffer: 400,
        };
        met &= time(&name, 100.0, || system.solve().unwrap());
    }
    assert!(met, "a target was missed");
}
