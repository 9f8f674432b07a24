//! A seeded family of traffic that rises far above what the gate has seen, and stays under the service's capacity.

use fastrand::Rng;
use spillway::gate::Settings;

use super::log_uniform;
use super::service::Kind;
use super::traffic::{Pollers, Spread, Target, aimed, arrivals, jobs};
use super::world::World;

/// These bound the requests that one run simulates: capacity in a second, and over the whole rise.
const MAX_CAPACITY: f64 = 2000.0;
const MAX_REQUESTS: f64 = 40_000.0;

/// What the gate has seen before the rise.
#[derive(Clone, Copy, Debug)]
pub enum Before {
    Nothing,
    /// 30 to 1,000 requests, at a fiftieth to a fifth of the later rate.
    Trickle,
}

pub struct Rise {
    pub world: World,
    /// Its parameters, for a report.
    pub description: String,
    /// The endpoint of its health checks, which are not scored.
    checks: Option<u32>,
}

fn random(seed: u64) -> Rng {
    Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ 77)
}

/// A third mix cheap requests with costly ones, most of those on one endpoint, as a cache's hits and misses are.
fn spread(random: &mut Rng) -> Spread {
    match random.u32(..6) {
        0 => Spread::Lognormal(0.1),
        1 => Spread::Lognormal(0.4 + 0.8 * random.f64()),
        2 => Spread::Exponential,
        3 => Spread::Pareto(1.6 + random.f64()),
        _ => Spread::Mixed {
            share: log_uniform(0.05, 0.6, random),
            ratio: log_uniform(5.0, 100.0, random),
            endpoint: 1 + u32::from(random.u32(..3) == 0),
        },
    }
}

/// A rise to 30 to 75% of the capacity of 4 to 1,000 workers, for about twenty costly requests' time.
pub fn rise(before: Before, seed: u64) -> Rise {
    let random = &mut random(seed);
    let size = log_uniform(4.0, 1000.0, random) as u32;
    let mean = log_uniform(0.02, 10.0, random).max(f64::from(size) / MAX_CAPACITY);
    let spread = spread(random);
    let load = 0.3 + 0.45 * random.f64();
    let kind = [Kind::Pool, Kind::Pool, Kind::Cores { thrash: 0.0 }][random.usize(..3)];
    let capacity = f64::from(size) / mean;
    let costly = match spread {
        Spread::Mixed { share, ratio, .. } => ratio / (1.0 + share * (ratio - 1.0)),
        Spread::Pareto(_) => 3.0,
        _ => 1.0,
    } * mean;
    let length = (20.0 * costly).max(300.0 / capacity).max(10.0);
    let mut phases = vec![(length.min(MAX_REQUESTS / capacity), load * capacity)];
    if let Before::Trickle = before {
        let rate = log_uniform(0.02, 0.2, random) * load * capacity;
        phases.insert(0, (log_uniform(30.0, 1000.0, random) / rate, rate));
    }
    let jobs = jobs(arrivals(&phases, 1, random), mean, spread, random);
    let patience = (costly * log_uniform(10.0, 40.0, random)).max(5.0);
    Rise {
        world: World {
            seed,
            ..World::new(kind, size, jobs, patience)
        },
        description: format!(
            "{kind:?} of {size} at {mean:.3} s, {spread:.2?}, {load:.2} of capacity after {before:?}"
        ),
        checks: None,
    }
}

/// A restart before a service that gets nothing but long polls, whose 5 to 1,500 clients come back within 20 s.
pub fn only_polls(seed: u64) -> Rise {
    let random = &mut random(seed);
    let timeout = log_uniform(5.0, 30.0, random);
    let pollers = Pollers::draw(timeout, (5.0, 1500.0), random);
    let joining = (0.0, log_uniform(0.3, 20.0, random));
    let polls = pollers.polls(joining, 6.0 * timeout + 20.0, random);
    Rise {
        world: World {
            seed,
            ..World::new(Kind::Pool, 8, polls, timeout + 5.0)
        },
        description: format!("{} polls of {timeout:.0} s", pollers.clients),
        checks: None,
    }
}

impl Rise {
    /// A health check comes to this `endpoint` every second, from ten minutes before the first request.
    pub fn after_checks(mut self, endpoint: u32) -> Self {
        let random = &mut Rng::with_seed(!self.world.seed);
        self.world.jobs.iter_mut().for_each(|job| job.at += 600.0);
        let end = self.world.last_arrival();
        let times = (0..end as u32).map(f64::from).collect();
        let checks = jobs(times, 0.0005, Spread::Lognormal(0.5), random);
        self.world
            .jobs
            .extend(aimed(checks, Target::Timer, endpoint));
        self.checks = Some(endpoint);
        self.description += " but health checks";
        self
    }

    /// The share of the requests that are answered in time with the defaults.
    pub fn score(&self) -> f64 {
        let outcome = self.world.run(&Settings::automatic());
        let (offered, answered) =
            outcome.among(&self.world, |job| Some(job.endpoint) != self.checks);
        answered.len() as f64 / offered as f64
    }
}
