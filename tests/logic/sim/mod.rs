//! Whole workloads through the gate, in virtual time.

mod automatic;
mod invariants;
mod services;
mod workloads;

use spillway::gate::{Nanos, Outcome, Request, SECOND, Settings, Slot, nanos};
use spillway::model::Shape;
use spillway::sim::*;

/// Poisson arrivals from `from` to `to`, in seconds.
pub fn poisson(
    rate: f64,
    (from, to): (f64, f64),
    service: &Shape,
    mean: f64,
    seed: u64,
) -> Vec<Job> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut at = from;
    let next = || {
        at += Shape::EXPONENTIAL.sample(&mut random) / rate;
        (at < to).then(|| Job {
            at: nanos(at),
            work: nanos(mean * service.sample(&mut random)),
            request: Request::default(),
        })
    };
    std::iter::from_fn(next).collect()
}

/// A gate as the keys under `[upstream.app]` describe it.
pub fn settings(keys: &str) -> Settings {
    spillway::config::Config::from_toml(&format!("[upstream.app]\nurl = 'http://x'\n{keys}"))
        .unwrap()
        .upstream["app"]
        .gate()
}

pub fn play(settings: Settings, jobs: &[Job]) -> Report {
    let mut simulation = Simulation::new(0, settings, Modelled::pool(None), Tally::default(), 7);
    jobs.iter().for_each(|&job| simulation.offer(job));
    simulation.drain();
    simulation.report(0)
}

/// Every request's end.
#[derive(Default)]
struct Ends(Vec<End>);

struct End {
    at: Nanos,
    job: Job,
    outcome: Outcome,
    started: Option<Nanos>,
}

impl Observer for Ends {
    fn ended(&mut self, at: Nanos, job: &Job, outcome: Outcome, slot: Option<&Slot>) {
        self.0.push(End {
            at,
            job: *job,
            outcome,
            started: slot.map(|slot| slot.started),
        });
    }
}

fn ends(settings: Settings, jobs: &[Job], leave_after: Option<Nanos>) -> Vec<End> {
    let mut simulation = Simulation::new(0, settings, Modelled::pool(None), Ends::default(), 7);
    simulation.leave_after = leave_after;
    jobs.iter().for_each(|&job| simulation.offer(job));
    simulation.drain();
    simulation.observer.0
}
