//! A seeded family of services that change while they are in use, under traffic that comes and goes.

use fastrand::Rng;
use spillway::gate::Settings;

use super::log_uniform;
use super::service::Kind;
use super::traffic::{Spread, Target, aimed, arrivals, jobs};
use super::world::World;

const PHASES: usize = 5;
/// The share of each phase that is left for the gate to adapt in, and is not scored.
const SETTLING: f64 = 0.35;
/// Bounds the requests that one run simulates.
const MAX_CAPACITY: f64 = 1200.0;

/// A time of steady traffic. Times are in seconds.
struct Phase {
    from: f64,
    length: f64,
    /// In requests a second.
    rate: f64,
    capacity: f64,
}

pub struct History {
    pub world: World,
    /// Its parts, for a report.
    pub description: String,
    phases: Vec<Phase>,
    /// The service as it stands after the last phase.
    size: u32,
    speed: f64,
    /// The latency of a full service at its first speed, and at its lowest.
    latency: f64,
    longest_latency: f64,
}

/// 3 to 100 workers through five phases, half of them overloads. As a phase begins the service may slow to as little as an
/// eighth of its speed, recover, be resized or hang. Some have many clients, several endpoints, health checks or retries.
pub fn history(seed: u64) -> History {
    let random = &mut Rng::with_seed(seed.wrapping_mul(0x2545_f491_4f6c_dd1d));
    let size = log_uniform(3.0, 100.0, random) as u32;
    let mean = log_uniform(0.005, 1.0, random).max(f64::from(size) / MAX_CAPACITY);
    let (kind, latency) = [
        (Kind::Pool, mean),
        (Kind::Pool, mean),
        (Kind::Shedding, mean),
        (Kind::Cores { thrash: 0.0 }, mean),
        (Kind::Cores { thrash: 0.05 }, mean),
        (Kind::Batch { slowdown: 1.5 }, 2.5 * mean),
    ][random.usize(..6)];
    let mut history = History {
        world: World::new(kind, size, Vec::new(), 0.0),
        description: format!("{kind:?} of {size} at {mean:.3} s"),
        phases: Vec::new(),
        size,
        speed: 1.0,
        latency,
        longest_latency: latency,
    };
    (0..PHASES).for_each(|_| history.add_phase(random));
    history.world.seed = seed;
    history.world.patience = (history.longest_latency * log_uniform(8.0, 30.0, random)).max(0.5);
    history.add_traffic(mean, random);
    history
}

impl History {
    fn end(&self) -> f64 {
        self.phases.last().map_or(0.0, |it| it.from + it.length)
    }

    fn add_phase(&mut self, random: &mut Rng) {
        let (from, first_size, speed_before) = (self.end(), self.world.size, self.speed);
        let change = if self.phases.is_empty() {
            "steady"
        } else {
            ["sudden", "gradual", "resized", "hung", "steady", "steady"][random.usize(..6)]
        };
        match change {
            "sudden" | "gradual" if self.speed < 1.0 => self.speed = 1.0,
            "sudden" | "gradual" => self.speed = log_uniform(0.125, 0.6, random),
            "resized" if self.size != first_size => self.size = first_size,
            "resized" => {
                self.size = (f64::from(first_size) * log_uniform(0.3, 3.0, random)).max(2.0) as u32
            }
            _ => {}
        }
        let (size, speed, latency) = (self.size, self.speed, self.latency / self.speed);
        let capacity = f64::from(size) / latency;
        let length = (80.0 * latency + 500.0 / capacity).max(20.0);
        self.world.changes.extend(match change {
            "gradual" => (1..=10)
                .map(|step| f64::from(step) / 10.0)
                .map(|part| {
                    let speed = speed_before * (speed / speed_before).powf(part);
                    (from + part * length / 4.0, size, speed)
                })
                .collect(),
            "hung" => vec![
                (from, size, 1e-6),
                (from + log_uniform(0.3, 3.0, random), size, speed),
            ],
            _ => vec![(from, size, speed)],
        });
        // Half of the time the traffic stays as it was, unless that is neither plainly light nor plainly too much.
        let same = self.phases.last().map_or(0.0, |it| it.rate / capacity);
        let load = match random.u32(..4) {
            0..2 if (0.1..0.85).contains(&same) || (1.3..10.0).contains(&same) => same,
            0 | 2 => 0.2 + 0.65 * random.f64(),
            _ => log_uniform(1.3, 4.0, random),
        };
        self.longest_latency = self.longest_latency.max(latency);
        self.description +=
            &format!("; {change}, {size} at {speed:.2} of the speed, load {load:.1}");
        self.phases.push(Phase {
            from,
            length,
            rate: load * capacity,
            capacity,
        });
    }

    fn add_traffic(&mut self, mean: f64, random: &mut Rng) {
        let spread = [
            Spread::Lognormal(0.3),
            Spread::Lognormal(0.8),
            Spread::Exponential,
        ][random.usize(..3)];
        let rates: Vec<_> = self.phases.iter().map(|it| (it.length, it.rate)).collect();
        let mut sent = jobs(arrivals(&rates, 1, random), mean, spread, random);
        let clients = [1, 5, 40, 400][random.usize(..4)];
        let endpoints = [1, 1, 3, 8][random.usize(..4)];
        let costs: Vec<f64> = (0..endpoints)
            .map(|_| log_uniform(0.2, 5.0, random))
            .collect();
        let mean_cost = costs.iter().sum::<f64>() / f64::from(endpoints);
        for job in &mut sent {
            job.client = random.u64(..clients);
            job.endpoint = random.u32(1..=endpoints);
            job.work *= costs[job.endpoint as usize - 1] / mean_cost;
        }
        self.world.patience *= costs.iter().copied().fold(0.0, f64::max) / mean_cost;
        if random.u32(..3) == 0 {
            let times = arrivals(&[(self.end(), log_uniform(0.3, 30.0, random))], 1, random);
            let checks = jobs(times, 0.001, Spread::Lognormal(0.5), random);
            sent.extend(aimed(checks, Target::Timer, endpoints + 1));
            self.description += "; health checks";
        }
        self.world.jobs = sent;
        self.world.tries = [1, 1, 1, 3][random.usize(..4)];
        self.description += &format!(
            "; {clients} clients, {endpoints} endpoints, {} tries",
            self.world.tries
        );
    }

    /// For each phase: whether it was an overload, and the answers in time with the defaults, over the lesser of
    /// what was offered and the capacity.
    pub fn scores(&self) -> Vec<(bool, f64)> {
        let outcome = self.world.run(&Settings::automatic());
        let score = |phase: &Phase| {
            let scored = phase.from + SETTLING * phase.length..phase.from + phase.length;
            let (offered, answered) = outcome.among(&self.world, |job| {
                job.target == Target::Workers && scored.contains(&job.at)
            });
            let possible = (offered as f64).min(phase.capacity * (scored.end - scored.start));
            (
                phase.rate > phase.capacity,
                answered.len() as f64 / possible,
            )
        };
        self.phases.iter().map(score).collect()
    }
}
