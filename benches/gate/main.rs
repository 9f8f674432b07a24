//! What the gate's decisions cost, alone and behind their lock. `cargo bench --bench gate`

mod lock;

use std::collections::VecDeque;
use std::hint::black_box;
use std::time::Instant;

use spillway::gate::*;

const REQUESTS: u64 = 2_000_000;

/// Nanoseconds for one request: the decision on its arrival, and the one at its end together.
fn request_cost(waiting: u32) -> f64 {
    let settings = Settings {
        concurrency: Concurrency::Fixed(64),
        queue: 20_000,
        patience: Some(3600 * SECOND),
        hysteresis: Hysteresis::Levels(vec![Level {
            onset: 15_000,
            abatement: 50,
            throttle: Throttle::Fixed(0.5),
        }]),
        token_bank: Some(TokenBank {
            rate: 1e6,
            bank: 100_000,
            buffer: 40,
            standby: None,
        }),
        ..Settings::open()
    };
    let (mut gate, mut slots) = (
        Gate::new(0, settings, fastrand::Rng::with_seed(1)),
        VecDeque::new(),
    );
    let arrive = |gate: &mut Gate<u32>, slots: &mut VecDeque<Slot>, now| {
        if let Entry::Decided(verdict) = gate.arrive(now, black_box(&Request::default()), || 0) {
            slots.push_back(verdict.unwrap());
        }
    };
    (0..63 + waiting).for_each(|_| arrive(&mut gate, &mut slots, 0));
    let began = Instant::now();
    for now in (1..=REQUESTS).map(|request| request * 10_000) {
        arrive(&mut gate, &mut slots, now);
        gate.finish(now + 5000, slots.pop_front().unwrap(), Ending::Answered);
        slots.extend(gate.next_verdict().map(|(_, verdict)| verdict.unwrap()));
    }
    began.elapsed().as_nanos() as f64 / REQUESTS as f64
}

/// The same under the default settings, before 64 workers of about 1 ms at this `load`. Learning the curve is included.
fn automatic_cost(load: f64, keys: u32, fair: Option<Fair>) -> f64 {
    let settings = Settings {
        fair,
        ..Settings::automatic()
    };
    let mut gate = Gate::new(0, settings, fastrand::Rng::with_seed(1));
    let gap = 15_625.0 / load;
    let mut running: VecDeque<(Nanos, Slot)> = VecDeque::new();
    let mut random = fastrand::Rng::with_seed(2);
    let mut last_end = 0;
    let mut start = |running: &mut VecDeque<_>, slot: Slot| {
        last_end = (last_end + 15_625).max(slot.started + 1_000_000);
        running.push_back((last_end, slot));
    };
    let mut now = 0;
    let began = Instant::now();
    for _ in 0..REQUESTS {
        now += (2.0 * gap * random.f64()) as Nanos;
        while let Some((end, slot)) = running.pop_front_if(|(end, _)| *end <= now) {
            gate.finish(end, slot, Ending::Answered);
            std::iter::from_fn(|| gate.next_verdict())
                .flat_map(|(_, verdict)| verdict)
                .for_each(|slot| start(&mut running, slot));
        }
        let mut request = Request {
            key: key_hash(&random.u32(..keys).to_le_bytes()),
            identity: random.u32(..),
            ..Request::default()
        };
        // In two steps, as the daemon takes them.
        if gate.screen(now, black_box(&mut request)).is_ok()
            && let Entry::Decided(Ok(slot)) = gate.enter(now, &request, || 0)
        {
            start(&mut running, slot);
        }
    }
    let decisions = gate.totals().offered + gate.totals().admitted;
    began.elapsed().as_nanos() as f64 / decisions as f64
}

fn main() {
    let mut costs = Vec::new();
    for (load, keys, goal) in [
        (0.5, 1, 100.0),
        (3.0, 1, 100.0),
        (0.5, 10_000, 150.0),
        (3.0, 10_000, 150.0),
    ] {
        let cost = (0..5)
            .map(|_| automatic_cost(load, keys, Some(Fair::default())))
            .fold(f64::MAX, f64::min);
        println!(
            "a decision with no numbers given, at {load} times capacity from {keys} keys: {cost:.1} ns"
        );
        costs.push(cost / goal);
    }
    let [with, without] = [Some(Fair::default()), None].map(|fair| {
        let costs = (0..5).map(|_| automatic_cost(0.5, 10_000, fair));
        costs.fold(f64::MAX, f64::min)
    });
    println!(
        "fairness among 10000 keys adds {:.0} ns to the two decisions of a forwarded request",
        2.0 * (with - without)
    );
    let rounds: Vec<[f64; 3]> = (0..9).map(|_| [0, 10, 10_000].map(request_cost)).collect();
    let median = |value: fn(&[f64; 3]) -> f64| {
        let mut values: Vec<f64> = rounds.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    };
    let decisions = [
        median(|costs| costs[0]),
        median(|costs| costs[1]),
        median(|costs| costs[2]),
    ]
    .map(|both| both / 2.0);
    let growth = median(|costs| costs[2] / costs[1]);
    println!(
        "a decision, with 0, 10 and 10,000 waiting: {decisions:.1?} ns; 10,000 cost {growth:.2} times what 10 do"
    );
    let binding_rate = lock::binding_rate();
    assert!(
        decisions.iter().all(|&nanos| nanos < 100.0)
            && growth < 1.1
            && binding_rate >= 1e6
            && costs.iter().all(|&share| share < 1.0),
        "a target was missed"
    );
}
