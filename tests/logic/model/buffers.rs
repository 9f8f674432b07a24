//! The fluid buffer of early discard.

use super::*;
use spillway::model::early_discard::OnFull;

pub fn fluid(mean_pause: f64, buffer: Option<f64>, on_full: OnFull) -> early_discard::System {
    early_discard::System {
        upload_rate: 3.0,
        drain_rate: 1.0,
        mean_pause,
        mean_size: 3.0,
        threshold: 4.0,
        buffer,
        on_full,
    }
}

#[test]
fn the_fluid_buffers_moments_match_a_simulation_and_its_density() {
    for (pause, buffer) in [(1.0, None), (2.0, Some(7.0)), (8.0, None)] {
        let solution = fluid(pause, buffer, OnFull::Lose).solve().unwrap();
        let mut random = fastrand::Rng::with_seed(7);
        let mut level = 0.0f64;
        let mut time = 0.0;
        let mut squares = 0.0;
        let mut refused = 0.0;
        for _ in 0..2_000_000 {
            let quiet = gap(&mut random, 1.0 / pause);
            let low = (level - quiet).max(0.0);
            let burst = if low < 4.0 {
                gap(&mut random, 1.0)
            } else {
                0.0
            };
            let high = (low + 2.0 * burst).min(buffer.unwrap_or(f64::MAX));
            squares += (level.powi(3) - low.powi(3)) / 3.0
                + (high.powi(3) - low.powi(3)) / 6.0
                + (burst - (high - low) / 2.0) * high * high;
            level = high;
            time = time + quiet + burst;
            refused += f64::from(low >= 4.0);
        }
        assert_close(solution.moments[1], squares / time, 0.01);
        assert_close(solution.blocking, refused / 2e6, 0.02);
        let integral = |n| {
            (0..70_000)
                .map(|step| (f64::from(step) + 0.5) / 1e3)
                .map(|x| x.powi(n) * solution.density(x) / 1e3)
                .sum::<f64>()
        };
        assert_close(solution.empty + integral(0) + solution.full, 1.0, 1e-6);
        assert_close(
            solution.moments[2],
            integral(3) + solution.full * 343.0,
            1e-6,
        );
    }
}
