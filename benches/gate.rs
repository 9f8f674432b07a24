//! What the gate's decisions cost, with more and more requests waiting. `cargo bench --bench gate`

#[allow(dead_code, unused_imports)]
#[path = "../src/gate/mod.rs"]
mod gate;

use std::collections::VecDeque;
use std::hint::black_box;
use std::time::Instant;

use gate::*;

const REQUESTS: u64 = 2_000_000;

/// Nanoseconds for one request: the decision on its arrival, and the one at its end together.
fn request_cost(waiting: u32) -> f64 {
    let settings = Settings {
        concurrency: Concurrency::Fixed(64),
        queue: 20_000,
        patience: Some(3600 * SECOND),
        hysteresis: Hysteresis::Levels(vec![Level { onset: 15_000, abatement: 50, throttle: Throttle::Fixed(0.5) }]),
        token_bank: Some(TokenBank { rate: 1e6, bank: 100_000, buffer: 40, standby: None }),
        ..Settings::open()
    };
    let (mut gate, mut slots) = (Gate::new(0, settings, fastrand::Rng::with_seed(1)), VecDeque::new());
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

fn main() {
    let rounds: Vec<[f64; 3]> = (0..9).map(|_| [0, 10, 10_000].map(request_cost)).collect();
    let median = |value: fn(&[f64; 3]) -> f64| {
        let mut values: Vec<f64> = rounds.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    };
    let decisions =
        [median(|costs| costs[0]), median(|costs| costs[1]), median(|costs| costs[2])].map(|both| both / 2.0);
    let growth = median(|costs| costs[2] / costs[1]);
    println!("a decision, with 0, 10 and 10,000 waiting: {decisions:.1?} ns; 10,000 cost {growth:.2} times what 10 do");
    assert!(decisions.iter().all(|&nanos| nanos < 100.0) && growth < 1.1, "a target was missed");
}
