//! What has no reference value, against textbook limits and small simulations that share no code
//! with the solvers.

use proptest::prelude::*;

use super::early_discard::OnFull;
use super::hysteresis::Level;
use super::token_bank::Arrivals;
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

fn queue(
    rate: f64,
    service: Shape,
    queue: Option<u32>,
    levels: &[(u32, u32, f64)],
) -> hysteresis::System {
    let levels = levels
        .iter()
        .map(|&(onset, abatement, throttle)| Level {
            onset,
            abatement,
            throttle,
        })
        .collect();
    hysteresis::System {
        rate,
        service,
        service_time: 1.0,
        congested_service: None,
        workers: 1,
        queue,
        levels,
    }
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

#[test]
fn with_no_throttle_the_queue_is_pollaczek_khinchines() {
    for shape in shapes() {
        let wait = 0.8 * (1.0 + shape.scv()) / (2.0 * 0.2);
        for levels in [&[][..], &[(7, 2, 0.0)], &[(3, 0, 0.0), (9, 9, 0.0)]] {
            let solution = queue(0.8, shape.clone(), None, levels).solve().unwrap();
            assert_close(solution.wait.unwrap(), wait, 1e-8);
            assert_close(solution.requests_ahead.unwrap(), 0.8 * (wait + 1.0), 1e-8);
            assert_close(solution.busy_period.unwrap(), 5.0, 1e-8);
        }
    }
}

#[test]
fn several_exponential_workers_are_m_m_c_k() {
    let workers = 5;
    let waiting_places = 7;
    let rate = 6.0;
    let mut states = vec![1.0];
    (1..=workers + waiting_places)
        .for_each(|n| states.push(states[n - 1] * rate / n.min(workers) as f64));
    let total = states.iter().sum::<f64>();
    let full = states[workers + waiting_places];
    let waiting: f64 = states
        .iter()
        .enumerate()
        .map(|(n, weight)| n.saturating_sub(workers) as f64 * weight / total)
        .sum();

    let solution = hysteresis::System {
        workers: 5,
        ..queue(rate, Shape::EXPONENTIAL, Some(7), &[])
    }
    .solve()
    .unwrap();
    assert_close(solution.blocking, full / total, 1e-10);
    assert_close(
        solution.wait.unwrap(),
        waiting / (rate * (1.0 - full / total)),
        1e-10,
    );
    let found = solution.distribution().unwrap().probabilities;
    assert_eq!(found.len(), workers + waiting_places);
    found
        .iter()
        .zip(&states)
        .for_each(|(found, weight)| assert_close(*found, weight / (total - full), 1e-10));
    assert_close(
        ramp::System {
            workers: 5,
            queue: Some(7),
            ..single_phases(rate, Shape::EXPONENTIAL)
        }
        .solve()
        .unwrap()
        .blocking,
        full / total,
        1e-10,
    );
}

/// Blocking, the cycle time, the mean wait and the congested share of one server.
fn simulate_queue(system: &hysteresis::System) -> [f64; 4] {
    let mut random = fastrand::Rng::with_seed(5);
    let mut now = 0.0;
    let mut level = 0;
    let mut line = std::collections::VecDeque::new();
    let mut offered = 0.0;
    let mut served = 0.0;
    let mut onsets = 0.0;
    let mut waited = 0.0;
    let mut congested = 0.0;
    for _ in 0..2_000_000 {
        if line.is_empty() {
            now += gap(&mut random, system.rate);
            line.push_back(now);
            offered += 1.0;
        }
        waited += now - line[0];
        let (shape, mean) = system
            .congested_service
            .clone()
            .filter(|_| level > 0)
            .unwrap_or((system.service.clone(), 1.0));
        let end = now + mean * shape.sample(&mut random);
        congested += if level > 0 { end - now } else { 0.0 };
        let throttle = if level > 0 {
            system.levels[level - 1].throttle
        } else {
            0.0
        };
        loop {
            now += gap(&mut random, system.rate);
            if now > end {
                break;
            }
            offered += 1.0;
            if random.f64() >= throttle
                && system
                    .queue
                    .is_none_or(|queue| line.len() <= queue as usize)
            {
                line.push_back(now);
            }
        }
        now = end;
        served += 1.0;
        line.pop_front();
        let above = system
            .levels
            .iter()
            .filter(|level| line.len() > level.onset as usize)
            .count();
        let held = system
            .levels
            .iter()
            .filter(|level| line.len() > level.abatement as usize)
            .count();
        onsets += f64::from(level == 0 && above > 0);
        level = level.max(above).min(held);
    }
    [
        1.0 - served / offered,
        now / onsets,
        waited / served,
        congested / now,
    ]
}

#[test]
fn levels_heavy_tails_and_a_cheaper_congested_service_match_a_simulation() {
    let cheaper = Some((Shape::Deterministic, 0.5));
    let systems = [
        queue(
            1.6,
            Shape::Lognormal(1.0),
            Some(30),
            &[(6, 2, 0.2), (12, 5, 0.5), (20, 5, 0.9)],
        ),
        queue(
            2.5,
            Shape::Hyperexponential(3.0),
            None,
            &[(4, 1, 0.3), (10, 8, 0.8)],
        ),
        queue(1.2, Shape::Pareto(1.8), Some(25), &[(10, 3, 0.5)]),
        queue(1.3, shapes().pop().unwrap(), None, &[(0, 0, 0.6)]),
        hysteresis::System {
            congested_service: cheaper,
            ..queue(1.5, Shape::EXPONENTIAL, None, &[(10, 3, 0.1)])
        },
    ];
    for system in systems {
        let solution = system.solve().unwrap();
        let solved = [
            solution.blocking,
            solution.cycle.unwrap(),
            solution.wait.unwrap(),
            solution.congested,
        ];
        solved
            .into_iter()
            .zip(simulate_queue(&system))
            .for_each(|(solved, simulated)| assert_close(solved, simulated, 0.015));
    }
}

#[test]
fn infinite_variance_leaves_out_only_the_means() {
    let [unbounded, long] = [None, Some(20_000)].map(|length| {
        queue(0.9, Shape::Pareto(1.9), length, &[(20, 10, 0.5)])
            .solve()
            .unwrap()
    });
    assert_eq!(unbounded.wait, None);
    assert_eq!(unbounded.requests_ahead, None);
    assert_close(unbounded.cycle.unwrap(), long.cycle.unwrap(), 1e-3);
    let distribution = unbounded.distribution().unwrap();
    assert!(distribution.beyond < 1e-3, "{}", distribution.beyond);
    assert_ne!(quantile(&distribution.probabilities, 0.99), None);
}

#[test]
fn the_inverted_distribution_agrees_with_the_recursion_and_with_the_mean() {
    // At a throttled load of 0.999 the tail is far longer than the transform, so only Daigle's
    // correction can give it.
    for (rate, shape) in [
        (0.8, Shape::Deterministic),
        (1.8, Shape::EXPONENTIAL),
        (1.998, Shape::Erlang(2)),
        (1.5, Shape::Hyperexponential(5.0)),
    ] {
        let solution = queue(rate, shape, None, &[(62, 50, 0.5)]).solve().unwrap();
        let distribution = solution.distribution().unwrap();
        assert!(
            distribution.inversion_error.unwrap() < 1e-12,
            "{rate}: {:?}",
            distribution.inversion_error
        );
        assert_close(distribution.probabilities.iter().sum(), 1.0, 1e-8);
        assert_close(
            (0..)
                .zip(&distribution.probabilities)
                .map(|(n, share)| f64::from(n) * share)
                .sum(),
            solution.requests_ahead.unwrap(),
            1e-7,
        );
    }
}

fn bank(arrivals: Arrivals, token_gaps: Shape, bank: u32, buffer: u32) -> token_bank::System {
    token_bank::System {
        arrivals,
        token_rate: 1.0,
        token_gaps,
        bank,
        buffer,
    }
}

#[test]
fn poisson_tokens_make_the_bank_m_m_1_k() {
    let solution = bank(Arrivals::poisson(1.25), Shape::EXPONENTIAL, 4, 6)
        .solve()
        .unwrap();
    let total: f64 = (0..=10).map(|n| 0.8f64.powi(n)).sum();
    assert_close(solution.blocking, 1.0 / total, 1e-10);
    (0..)
        .zip(solution.levels)
        .for_each(|(n, share)| assert_close(share, 0.8f64.powi(n) / total, 1e-10));
}

#[test]
fn renewal_tokens_and_modulated_arrivals_match_a_simulation() {
    for shape in shapes() {
        let solution = bank(
            Arrivals::modulated(0.9, 5.0, 2.0, 8.0).unwrap(),
            shape.clone(),
            3,
            2,
        )
        .solve()
        .unwrap();
        let mut random = fastrand::Rng::with_seed(6);
        let mut level = 3;
        let mut high = false;
        let mut offered = 0.0;
        let mut refused = 0.0;
        let mut waited = 0.0;
        for _ in 0..1_000_000 {
            level = (level + 1).min(3);
            let mut left = shape.sample(&mut random);
            while left > 0.0 {
                let (arriving, switching) = if high { (2.5, 0.5) } else { (0.5, 0.125) };
                let step = gap(&mut random, arriving + switching);
                waited += step.min(left) * f64::from(-level.min(0));
                left -= step;
                if left > 0.0 && random.f64() * (arriving + switching) < switching {
                    high = !high;
                } else if left > 0.0 {
                    offered += 1.0;
                    refused += f64::from(level == -2);
                    level = (level - 1).max(-2);
                }
            }
        }
        assert_close(solution.blocking, refused / offered, 0.02);
        assert_close(solution.wait, waited / (offered - refused), 0.02);
    }
}

fn fluid(mean_pause: f64, buffer: Option<f64>, on_full: OnFull) -> early_discard::System {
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

fn single_phases(rate: f64, service: Shape) -> ramp::System {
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
