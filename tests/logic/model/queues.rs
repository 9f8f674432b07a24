//! The queue with hysteresis.

use super::ramps::single_phases;
use super::*;
use spillway::model::hysteresis::Level;

pub fn queue(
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
