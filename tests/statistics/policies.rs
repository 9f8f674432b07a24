//! Priorities, patience, the automatic limit and reloads, under overload.

use spillway::gate::{Class, Nanos, Outcome, SECOND, Slot, nanos};
use spillway::sim::{Job, Modelled, Observer, Simulation};

use super::rig::*;

#[test]
fn the_high_class_is_spared_and_the_prediction_still_holds() {
    for seed in SEEDS {
        let mut rig = Rig::new(
            "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.6 }",
            4,
        );
        let mut clients = Clients::new(0.020, seed);
        clients.high_share = 0.2;
        let replies = rig.play(&clients.send(25.0, 320.0));
        let high = refused_share(
            replies
                .iter()
                .filter(|reply| reply.job.request.class == Class::High),
        );
        assert!(high <= 0.01, "{high} of the high class was refused");
        let predicted = rig.forecast().analytic.figures.blocking_ratio;
        assert_near("blocking", predicted, refused_share(&replies), 0.03);
    }
}

/// Counts the requests that were served, of those sent after the first two seconds.
struct ServedOnceSettled(u32);

impl Observer for ServedOnceSettled {
    fn ended(&mut self, _: Nanos, job: &Job, outcome: Outcome, _: Option<&Slot>) {
        if outcome == Outcome::Served && job.at >= 2 * SECOND {
            self.0 += 1;
        }
    }
}

/// Goodput over capacity at a load of 1.6, when clients leave after 300 ms. That is only 7.5 mean
/// service times, against 30 in `sim::tests`.
fn goodput_of_impatient_clients(keys: &str, seed: u64) -> f64 {
    const CAPACITY: f64 = 8.0 / 0.040;
    let settings = upstream(&format!("concurrency = 8\nqueue = 5000\n{keys}")).gate();
    let mut simulation = Simulation::new(
        0,
        settings,
        Modelled::pool(Some(8)),
        ServedOnceSettled(0),
        seed,
    );
    simulation.leave_after = Some(nanos(0.3));
    for job in Clients::new(0.040, seed).send(22.0, 1.6 * CAPACITY) {
        simulation.offer(job);
    }
    simulation.drain();
    f64::from(simulation.observer.0) / (20.0 * CAPACITY)
}

#[test]
fn patience_keeps_goodput_in_either_order() {
    for keys in [
        "patience = '300ms'",
        "patience = '300ms'\norder = 'adaptive-lifo'",
    ] {
        for seed in SEEDS {
            let goodput = goodput_of_impatient_clients(keys, seed);
            assert!(goodput > 0.85, "{keys}: {goodput} of capacity");
        }
    }
}

#[test]
fn a_long_queue_without_patience_loses_most_of_its_goodput() {
    for seed in SEEDS {
        let goodput = goodput_of_impatient_clients("", seed);
        assert!(goodput < 0.5, "{goodput} of capacity");
    }
}

#[test]
fn predictions_hold_under_an_automatic_limit() {
    for seed in SEEDS {
        let mut rig = Rig::new("window = '40s'", 5);
        let mut clients = Clients::new(0.025, seed);
        let replies = rig.play(&[clients.send(5.0, 120.0), clients.send(45.0, 400.0)].concat());
        let counted = refused_share(replies.iter().filter(|reply| reply.job.at >= 10 * SECOND));
        assert!(counted > 0.4, "{counted} was refused at twice the capacity");
        let cycle = rig.observed().cycle_seconds.unwrap();
        for (model, prediction) in rig.forecast().models() {
            let figures = prediction.figures;
            assert_near(
                &format!("{model} blocking"),
                figures.blocking_ratio,
                counted,
                0.03,
            );
            assert_near(
                &format!("{model} cycle"),
                figures.cycle_seconds,
                cycle,
                0.25 * cycle,
            );
        }
    }
}

#[test]
fn twenty_reloads_neither_waste_tokens_nor_add_any() {
    let keys = |rate: f64, queue: u32| {
        format!(
            "concurrency = 8\nqueue = {queue}\n\
             token_bank = {{ rate = {rate}, bank = 50, buffer = 20 }}"
        )
    };
    for seed in SEEDS {
        let mut rig = Rig::new(&keys(200.0, 100), 8);
        let mut clients = Clients::new(0.010, seed);
        let mut replies = Vec::new();
        let mut halved_at = 0.0;
        for round in 1..=20 {
            replies.extend(rig.offer(&clients.send(0.25, 500.0)));
            let rate = if round < 10 { 200.0 } else { 100.0 };
            rig.reload(upstream(&keys(rate, 100 + round)));
            if round == 10 {
                halved_at = rig.seconds();
            }
        }
        replies.extend(rig.offer(&clients.send(2.0, 500.0)));
        replies.extend(rig.drain());
        let tokens = 50.0 + 200.0 * halved_at + 100.0 * (rig.seconds() - halved_at);
        let served = replies
            .iter()
            .filter(|reply| reply.outcome == Outcome::Served)
            .count() as f64;
        assert!(served <= tokens, "{served} passed on {tokens} tokens");
        assert!(
            served >= 0.97 * tokens,
            "{served} passed on {tokens} tokens"
        );
    }
}
