//! A seeded family of everyday traffic that the service can keep up with, each scored against no proxy.

use fastrand::Rng;
use spillway::gate::Settings;

use super::log_uniform;
use super::service::Kind;
use super::traffic::{Job, Pollers, Spread, Target, aimed, arrivals, jobs};
use super::world::{Paths, World};

/// Bounds the requests that one run simulates.
const MAX_RATE: f64 = 3000.0;
const POLLS: u32 = 20;
const CHECKS: u32 = 30;
const BROKEN: u32 = 40;

pub struct Mix {
    pub world: World,
    pub has_polls: bool,
    /// Its parts, for a report.
    pub description: String,
    /// Seconds: of the whole run, of an ordinary request's work, and of its latency in a full service.
    end: f64,
    mean: f64,
    latency: f64,
}

/// A cold start before 1 to 200 workers at 10 to 75% load, over up to six endpoints. Some have long polls,
/// health checks, a broken path, pauses or several instances as well.
pub fn mix(seed: u64) -> Mix {
    let random = &mut Rng::with_seed(seed.wrapping_mul(0xd134_2543_de82_ef95));
    let size = log_uniform(1.0, 200.0, random) as u32;
    let mean = log_uniform(0.003, 2.0, random).max(f64::from(size) / MAX_RATE);
    let (kind, latency) = [
        (Kind::Pool, mean),
        (Kind::Pool, mean),
        (Kind::Cores { thrash: 0.0 }, mean),
        (Kind::Cores { thrash: 0.04 }, mean),
        (Kind::Batch { slowdown: 1.5 }, 2.5 * mean),
    ][random.usize(..5)];
    let load = 0.1 + 0.65 * random.f64();
    let mut mix = Mix {
        world: World::new(kind, size, Vec::new(), 5.0),
        has_polls: false,
        description: format!("{kind:?} of {size} at {mean:.3} s and {load:.2} of capacity"),
        end: (60.0 * latency + 600.0 * latency / f64::from(size)).max(40.0),
        mean,
        latency,
    };
    mix.add_endpoints(load, random);
    for (endpoint, one_in) in [(POLLS, 2), (POLLS + 1, 6)] {
        if random.u32(..one_in) == 0 {
            mix.add_polls(endpoint, random);
        }
    }
    if random.u32(..4) == 0 {
        let rate = log_uniform(0.2, 50.0, random);
        mix.add_side_traffic(Target::Timer, CHECKS, rate, random);
    }
    if random.u32(..6) == 0 {
        let rate = (mix.capacity() * log_uniform(0.02, 0.5, random)).min(300.0);
        mix.add_side_traffic(Target::Broken, BROKEN, rate, random);
    }
    mix.world.seed = seed;
    if random.u32(..6) == 0 {
        mix.world.instances = random.usize(2..=4);
        mix.description += &format!(", {} instances", mix.world.instances);
    }
    if random.u32(..5) == 0 {
        mix.add_pauses(random);
    }
    mix
}

impl Mix {
    /// The same requests to a site with more paths.
    pub fn over_paths(mut self, of_work: u32, of_polls: u32) -> Self {
        self.world.paths = Paths { of_work, of_polls };
        self.description += &format!(", {:?}", self.world.paths);
        self
    }

    /// In ordinary requests a second.
    fn capacity(&self) -> f64 {
        f64::from(self.world.size) / self.latency
    }

    /// Each has its own cost and share of the `load`. Some come in bursts, some begin late, and some grow sixfold.
    fn add_endpoints(&mut self, load: f64, random: &mut Rng) {
        let count = [1, 2, 3, 6][random.usize(..4)];
        let shares: Vec<f64> = (0..count).map(|_| log_uniform(0.1, 1.0, random)).collect();
        let clients = log_uniform(1.0, 300.0, random) as u64;
        let costliest = if self.mean < 0.2 { 60.0 } else { 8.0 };
        let cheapest = f64::from(self.world.size) / MAX_RATE / self.mean;
        for (endpoint, share) in (1..).zip(&shares) {
            let cost = match count {
                1 => 1.0,
                _ => log_uniform(0.1, costliest, random).max(cheapest),
            };
            let alone = self.capacity() / cost;
            let rate = load * alone * share / shares.iter().sum::<f64>();
            let burst = match random.u32(..3) {
                0 => log_uniform(3.0, 60.0, random).min(alone / 2.0).max(1.0) as u32,
                _ => 1,
            };
            let late = f64::from(count > 1 && random.u32(..4) == 0) * self.end / 2.0 * random.f64();
            let quiet = f64::from(random.u32(..3) == 0) * (self.end - late) * random.f64();
            let phases = [
                (late, 0.0),
                (quiet, rate / 6.0),
                (self.end - late - quiet, rate),
            ];
            let spread = [
                Spread::Lognormal(0.3),
                Spread::Lognormal(0.8),
                Spread::Exponential,
            ][random.usize(..3)];
            let work = self.mean * cost;
            let sent = jobs(arrivals(&phases, burst, random), work, spread, random);
            self.world.jobs.extend(sent.into_iter().map(|job| Job {
                endpoint,
                // The same for all of a burst.
                client: (job.at.to_bits() >> 8) % clients,
                ..job
            }));
            self.world.patience = self.world.patience.max(12.0 * self.latency * cost);
            self.description += &format!(", {rate:.1}/s of {work:.2} s in bursts of {burst}");
        }
    }

    fn add_polls(&mut self, endpoint: u32, random: &mut Rng) {
        let least = f64::from(random.bool()) * 10.0 * self.latency;
        let timeout = log_uniform(5.0, 30.0, random).max(least);
        let pollers = Pollers::draw(timeout, (2.0, 600.0), random);
        let begin = f64::from(random.bool()) * 0.6 * self.end * random.f64();
        let joining = (begin, log_uniform(0.3, 20.0, random));
        let polls = pollers.polls(joining, self.end, random);
        self.world
            .jobs
            .extend(aimed(polls, Target::Timer, endpoint));
        self.world.patience = self.world.patience.max(timeout + 5.0);
        self.has_polls = true;
        self.description += &format!(
            ", {} polls of {timeout:.0} s from {begin:.0} s",
            pollers.clients
        );
    }

    fn add_side_traffic(&mut self, target: Target, endpoint: u32, rate: f64, random: &mut Rng) {
        let times = arrivals(&[(self.end, rate)], 1, random);
        let sent = jobs(times, 0.002, Spread::Lognormal(0.5), random);
        self.world.jobs.extend(aimed(sent, target, endpoint));
        self.description += &format!(", {rate:.1}/s to {target:?}");
    }

    /// As for garbage collection.
    fn add_pauses(&mut self, random: &mut Rng) {
        let every = log_uniform(3.0, 20.0, random);
        let length = log_uniform(0.1, 1.0, random).min(every / 10.0);
        for at in (1..=(self.end / every) as u32).map(|nth| f64::from(nth) * every) {
            let size = self.world.size;
            self.world
                .changes
                .extend([(at, size, 1e-6), (at + length, size, 1.0)]);
        }
        self.description += &format!(", pauses of {length:.1} s");
    }

    /// Of the requests that the bare service answers in time, the share that are with the defaults too. `None` if
    /// the bare service is late with more than one in 500.
    pub fn score(&self) -> Option<f64> {
        let in_time = |settings: &Settings| {
            let latencies = self.world.run(settings).latencies;
            let sound = self
                .world
                .jobs
                .iter()
                .zip(latencies)
                .filter(|(job, _)| job.endpoint != BROKEN);
            sound
                .map(|(_, latency)| latency.is_some())
                .collect::<Vec<_>>()
        };
        let bare = in_time(&Settings::open());
        let possible = bare.iter().filter(|&&answered| answered).count() as f64;
        (possible >= 0.998 * bare.len() as f64).then(|| {
            let both = bare.iter().zip(in_time(&Settings::automatic()));
            both.filter(|&(&bare, gated)| bare && gated).count() as f64 / possible
        })
    }
}
