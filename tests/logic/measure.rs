//! Windows, histograms and burstiness, on traffic whose make-up is known.

use super::sim::poisson;
use spillway::gate::{
    Concurrency, Ending, Entry, Gate, Hysteresis, Level, Nanos, SECOND, Settings, Throttle, nanos,
};
use spillway::measure::*;
use spillway::model::Shape;

/// Each of `times` is an arrival that is served at once. The window ticks four times a second.
fn window(times: impl IntoIterator<Item = Nanos>, end: Nanos, length: Nanos) -> (Window, Gate<()>) {
    let mut gate = Gate::new(0, Settings::open(), fastrand::Rng::with_seed(0));
    let mut window = Window::default();
    let mut recorder = Recorder::default();
    let mut times = times.into_iter().peekable();
    for tick in (0..=end).step_by(SECOND as usize / 4) {
        while let Some(at) = times.next_if(|&at| at <= tick) {
            recorder.offered(at, &Default::default());
            let Entry::Decided(Ok(slot)) = gate.arrive(at, &Default::default(), || ()) else {
                unreachable!()
            };
            recorder.answered(at, 5_000_000, 0, true);
            gate.finish(at, slot, Ending::Answered);
        }
        gate.advance(tick);
        window.tick(length, &gate, &mut recorder);
    }
    (window, gate)
}

fn times(rate: f64, span: (f64, f64)) -> impl Iterator<Item = Nanos> {
    poisson(rate, span, &Shape::Deterministic, 0.0, 1)
        .into_iter()
        .map(|job| job.at)
}

#[test]
fn a_window_is_cut_where_the_rate_changes_and_nowhere_else() {
    let steady = window(times(300.0, (0.0, 90.0)), 90 * SECOND, 60 * SECOND)
        .0
        .traffic();
    assert_eq!(steady.stretches.len(), 1);
    assert!(
        (steady.seconds() - 60.0).abs() < 0.6,
        "{}",
        steady.seconds()
    );
    let service = steady.service_seconds();
    assert!((service - 0.005).abs() < 1e-9, "{service}");
    let surge = window(
        times(100.0, (10.0, 30.0)).chain(times(900.0, (30.0, 50.0))),
        50 * SECOND,
        60 * SECOND,
    )
    .0
    .traffic();
    let found: Vec<_> = surge
        .stretches
        .iter()
        .map(|stretch| (stretch.seconds.round(), (stretch.rate() / 100.0).round()))
        .collect();
    assert_eq!(found, [(10.0, 0.0), (20.0, 1.0), (20.0, 9.0)]);
    for stretch in &surge.stretches {
        assert_eq!(stretch.arrivals.len() as u64, stretch.offered);
    }
}

#[test]
fn old_traffic_is_forgotten() {
    let (window, gate) = window(times(300.0, (0.0, 5.0)), 20 * SECOND, 10 * SECOND);
    assert_eq!(window.traffic().offered(), 0);
    assert_eq!(window.observed(gate.totals()).blocking_ratio, None);
}

#[test]
fn a_brief_overload_has_a_cycle_time_in_a_long_window_until_it_is_forgotten() {
    let settings = Settings {
        concurrency: Concurrency::Fixed(1),
        queue: 1,
        hysteresis: Hysteresis::Levels(vec![Level {
            onset: 0,
            abatement: 0,
            throttle: Throttle::Fixed(1.0),
        }]),
        ..Settings::open()
    };
    let mut gate = Gate::new(0, settings, fastrand::Rng::with_seed(0));
    let (mut window, mut recorder) = (Window::default(), Recorder::default());
    let mut cycles = Vec::new();
    for second in 0..3700 {
        let at = second * SECOND;
        // Five onsets, two seconds apart.
        if (2..=10).contains(&second) && second % 2 == 0 {
            let mut arrive = || gate.arrive(at, &Default::default(), || ());
            let (Entry::Decided(Ok(slot)), Entry::Waiting(_)) = (arrive(), arrive()) else {
                unreachable!()
            };
            gate.finish(at, slot, Ending::Answered);
            let ((), waited) = gate.next_verdict().unwrap();
            gate.finish(at, waited.unwrap(), Ending::Answered);
        }
        gate.advance(at);
        window.tick(3600 * SECOND, &gate, &mut recorder);
        cycles.push(window.observed(gate.totals()).cycle_seconds);
    }
    assert_eq!(gate.totals().onsets, 5);
    assert_eq!(cycles[3], None);
    assert!(cycles[4..3600].iter().all(|&cycle| cycle == Some(2.0)));
    assert_eq!(cycles[3699], None);
}

#[test]
fn the_record_of_arrivals_is_bounded_at_any_rate_and_keeps_the_rate() {
    let traffic = window(times(200_000.0, (0.0, 4.0)), 4 * SECOND, 60 * SECOND)
        .0
        .traffic();
    let recorded: usize = traffic
        .stretches
        .iter()
        .map(|stretch| stretch.arrivals.len())
        .sum();
    let time: Nanos = traffic.stretches.iter().map(|stretch| stretch.taped).sum();
    assert!((20_000..=30_000).contains(&recorded), "{recorded}");
    let rate = recorded as f64 / spillway::gate::seconds(time);
    assert!((rate / 200_000.0 - 1.0).abs() < 0.02, "{rate}");
}

#[test]
fn quantiles_are_within_a_bin() {
    let mut histogram = Histogram::<7>::default();
    (1..=10_000).for_each(|n| histogram.add(n * 100_000));
    let p99 = histogram.quantile(0.99).unwrap();
    assert!((p99 / 0.99 - 1.0).abs() < 0.01, "{p99}");
    assert_eq!(Histogram::<7>::default().quantile(0.5), None);
}

/// Arrivals whose rate switches between two `rates`, after exponential `stays` with these means.
pub fn modulated_times(rates: [f64; 2], stays: [f64; 2], end: f64) -> Vec<Nanos> {
    let mut random = fastrand::Rng::with_seed(2);
    let mut from = 0.0;
    let mut all = Vec::new();
    for state in [0, 1].into_iter().cycle() {
        let to = from + stays[state] * Shape::EXPONENTIAL.sample(&mut random);
        all.extend(
            poisson(
                rates[state],
                (from, to.min(end)),
                &Shape::Deterministic,
                0.0,
                random.u64(..),
            )
            .iter()
            .map(|job| job.at),
        );
        from = to;
        if from > end {
            break;
        }
    }
    all
}

#[test]
fn burstiness_tells_poisson_from_paced_and_from_bursty() {
    let of = |times: Vec<Nanos>| {
        let arrivals = times
            .into_iter()
            .map(|at| Arrival {
                at,
                ..Arrival::default()
            })
            .collect();
        Burstiness::of(&Stretch {
            taped: nanos(100.0),
            arrivals,
            ..Stretch::default()
        })
    };
    let random = of(times(200.0, (0.0, 100.0)).collect());
    assert!(matches!(random, Burstiness::Poisson), "{random:?}");
    let paced = of((0..10_000).map(|n| n * SECOND / 100).collect());
    assert!(matches!(paced, Burstiness::Regular), "{paced:?}");
    let bursty = of(modulated_times([500.0, 100.0], [0.1, 0.4], 100.0));
    assert!(
        matches!(bursty, Burstiness::Bursty { close: true, .. }),
        "{bursty:?}"
    );
    let all_at_once = of(vec![5; 1000]);
    assert!(
        !matches!(all_at_once, Burstiness::Poisson),
        "{all_at_once:?}"
    );
}
