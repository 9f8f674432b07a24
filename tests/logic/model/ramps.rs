//! The ramp.

use super::*;

pub fn single_phases(rate: f64, service: Shape) -> ramp::System {
    let min_phases = 1;
    let max_phases = 1;
    let sure_from = 1;
    ramp::System {
        rate,
        service,
        service_time: 1.0,
        workers: 1,
        min_phases,
        max_phases,
        sure_from,
        min_completion: 1.0,
        patience: 1.0,
        control: None,
        queue: None,
    }
}

#[test]
fn one_phase_a_request_and_no_ramp_is_pollaczek_khinchine() {
    for shape in [Shape::Erlang(7), Shape::Hyperexponential(9.0)] {
        let expected = 0.9 + 0.81 * (1.0 + shape.scv()) / 0.2;
        assert_close(
            single_phases(0.9, shape).solve().unwrap().mean_phases,
            expected,
            1e-9,
        );
    }
}
