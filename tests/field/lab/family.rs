//! A seeded family of services and workloads, each scored against the best fixed limit for it.

use fastrand::Rng;
use spillway::gate::{Concurrency, Order, Settings, nanos};

use super::service::Kind;
use super::traffic::{Spread, Target, aimed, arrivals, jobs};
use super::world::{HEALTHZ, SCRIPTS, UNNAMED, World};

pub struct Member {
    pub world: World,
    /// Its parameters, for a report.
    pub description: String,
    /// No calm comes before its surge.
    pub starts_cold: bool,
    burst: u32,
    /// In a full service with no queue.
    slow_latency: f64,
}

pub fn log_uniform(from: f64, to: f64, random: &mut Rng) -> f64 {
    from * (to / from).powf(random.f64())
}

/// Neighbouring seeds give unlike draws.
pub fn seeded(seed: u64) -> Rng {
    Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// 1 to 1,000 workers of 1 ms to 10 s, under a surge that comes after a calm or finds the gate cold.
pub fn member(seed: u64) -> Member {
    member_under(seed, usize::MAX).expect("any size will do")
}

/// The same, if it has fewer than `requests`. It takes no time to pass over one that has millions.
pub fn member_under(seed: u64, requests: usize) -> Option<Member> {
    draw(seed, requests, 60.0)
}

/// The same with a surge of 3,000 latencies, if it has several instances. That is two minutes for requests of 40 ms.
pub fn lasting_fleet(seed: u64, requests: usize) -> Option<Member> {
    draw(seed, requests, 3000.0).filter(|member| member.world.instances > 1)
}

/// The surge lasts for at least this many `latencies`.
fn draw(seed: u64, requests: usize, latencies: f64) -> Option<Member> {
    let random = &mut seeded(seed);
    let size = log_uniform(0.7, 1000.0, random).round() as u32;
    let mean = log_uniform(0.001, 10.0, random);
    let (kind, slowest) = match random.u32(..10) {
        0..=3 => (Kind::Pool, 1.0),
        4..=5 => (Kind::Cores { thrash: 0.0 }, 1.0),
        6..=7 => (
            Kind::Cores {
                thrash: log_uniform(0.03, 0.6, random),
            },
            1.0,
        ),
        _ => {
            let slowdown = log_uniform(0.5, 4.0, random);
            (Kind::Batch { slowdown }, 1.0 + slowdown)
        }
    };
    let (spread, tail) = match random.u32(..6) {
        0 => (Spread::Lognormal(0.1), 1.0),
        1..=2 => (Spread::Lognormal(0.4 + 0.6 * random.f64()), 1.0),
        3 => (Spread::Exponential, 1.0),
        4 => (Spread::Pareto(1.6 + random.f64()), 1.5),
        _ => {
            let share = 0.1 + 0.2 * random.f64();
            let endpoint = if seed.is_multiple_of(3) { 1 } else { 2 };
            (
                Spread::Mixed {
                    share,
                    ratio: log_uniform(5.0, 50.0, random),
                    endpoint,
                },
                3.0,
            )
        }
    };
    let latency = mean * slowest;
    let capacity = f64::from(size) / latency;
    let burst = if random.u32(..4) == 0 {
        random.u32(3..=30)
    } else {
        1
    };
    let instances = if size >= 4 && random.u32(..5) == 0 {
        random.usize(2..=(size as usize / 2).min(8))
    } else {
        1
    };
    let patience = (latency * tail * log_uniform(6.0, 50.0, random)).max(0.25);
    let calm = if random.u32(..4) == 0 {
        0.0
    } else {
        10.0 * latency + 100.0 / capacity
    };
    let calm_load = 0.2 + 0.5 * random.f64();
    let surge_load = log_uniform(1.2, 5.0, random);
    // Long enough for clients to give up, which takes many service times when those are short.
    let surge =
        (latencies * latency + 1000.0 / capacity).max((4.0 * patience).min(100_000.0 / capacity));
    if surge * surge_load * capacity > 2.0 * requests as f64 {
        return None;
    }
    let phases = [(calm, calm_load * capacity), (surge, surge_load * capacity)];
    let times = Some(arrivals(&phases, burst, random)).filter(|it| it.len() < requests)?;
    let world = World::new(kind, size, jobs(times, mean, spread, random), patience);
    let description = format!(
        "{kind:.2?} of {size} at {mean:.3} s, {spread:.1?}, bursts of {burst}, {instances} instances, patience {:.0} latencies, \
         {} {surge_load:.1} times capacity",
        patience / latency,
        if calm > 0.0 { "calm, then" } else { "cold at" },
    );
    Some(Member {
        world: World {
            instances,
            seed,
            ..world
        },
        description,
        starts_cold: calm == 0.0,
        burst,
        slow_latency: latency * tail,
    })
}

impl Member {
    /// The same requests from this many clients, each of which sends whole bursts.
    pub fn among(mut self, clients: u64) -> Self {
        let random = &mut Rng::with_seed(self.world.seed);
        for burst in self.world.jobs.chunks_mut(self.burst as usize) {
            let client = random.u64(..clients);
            burst.iter_mut().for_each(|job| job.client = client);
        }
        self.description += &format!(", {clients} clients");
        self
    }

    /// The same requests to a site with this many paths.
    pub fn over_paths(mut self, paths: u32) -> Self {
        self.world.paths.of_work = paths;
        self.description += &format!(", {paths} paths");
        self
    }

    /// Each request brings three for static files, which need no worker and are not scored.
    pub fn with_files(mut self) -> Self {
        let random = &mut Rng::with_seed(!self.world.seed);
        let work = (self.slow_latency / 50.0).min(0.002);
        let times = self.world.jobs.iter().flat_map(|job| [job.at; 3]);
        let files = jobs(times.collect(), work, Spread::Lognormal(0.5), random);
        let files = aimed(files, Target::Timer, UNNAMED);
        self.world.jobs.extend(files);
        self.description += ", with static files";
        self
    }

    /// A health check comes before any other request, and with every 20th. It needs no worker and is not scored.
    pub fn with_checks(mut self) -> Self {
        let random = &mut Rng::with_seed(!self.world.seed);
        let work = (self.slow_latency / 50.0).min(0.0005);
        let later = self.world.jobs.iter().step_by(20).map(|job| job.at);
        let times = std::iter::once(0.0).chain(later).collect();
        let checks = jobs(times, work, Spread::Lognormal(0.5), random);
        self.world
            .jobs
            .extend(aimed(checks, Target::Timer, UNNAMED));
        self.description += ", with health checks";
        self
    }

    /// Its files or checks have the usual name of this `endpoint`.
    fn named(mut self, endpoint: u32) -> Self {
        let jobs = self.world.jobs.iter_mut();
        jobs.filter(|job| job.endpoint == UNNAMED)
            .for_each(|job| job.endpoint = endpoint);
        self.description += " of the usual names";
        self
    }

    /// 30 paths for each endpoint, and 200 static files.
    pub fn into_website(self) -> Self {
        self.over_paths(30).with_files().named(SCRIPTS)
    }

    /// 30 paths for each endpoint, and `/healthz`.
    pub fn into_api(self) -> Self {
        self.over_paths(30).with_checks().named(HEALTHZ)
    }

    /// With clients that give up after five times the latency of a slow request, however short that is.
    pub fn impatient(mut self) -> Self {
        self.world.patience = 5.0 * self.slow_latency;
        self.description += ", impatient";
        self
    }

    /// Answers that came in time, and before the arrivals ended. Working off a long queue after that is not goodput.
    pub fn answered(&self, settings: &Settings) -> f64 {
        let end = self.world.last_arrival();
        let latencies = self.world.run(settings).latencies;
        let ends = self
            .world
            .jobs
            .iter()
            .zip(latencies)
            .filter(|(job, _)| job.target != Target::Timer)
            .filter_map(|(job, latency)| Some(job.at + latency?));
        ends.filter(|&at| at <= end).count() as f64
    }

    /// The mean number in flight in the second half of the run with no numbers given, over the service's size.
    /// Requests take about that many times as long as they need to.
    pub fn crowding(&self) -> f64 {
        let end = self.world.last_arrival();
        let (mut looks, mut in_flight) = (0.0, 0.0);
        self.world.watch(&Settings::automatic(), |at, gates| {
            if at > end / 2.0 {
                let gauges = gates.iter().map(|gate| gate.gauges());
                in_flight += f64::from(gauges.map(|it| it.in_flight + it.idle).sum::<u32>());
                looks += 1.0;
            }
        });
        in_flight / looks / f64::from(self.world.size)
    }

    /// Answers in time from an operator who knows the clients' patience, and sets this many slots for
    /// each of the service's workers.
    pub fn told(&self, factor: f64) -> f64 {
        self.answered(&Settings {
            concurrency: Concurrency::Fixed(self.slots(factor)),
            queue: 20_000,
            patience: Some(nanos(self.world.patience)),
            order: Order::AdaptiveLifo,
            ..Settings::open()
        })
    }

    fn slots(&self, factor: f64) -> u32 {
        (f64::from(self.world.size) / self.world.instances as f64 * factor).ceil() as u32
    }

    /// The most that such an operator can get.
    pub fn best_fixed(&self) -> f64 {
        let mut factors = vec![0.6, 0.8, 1.0, 1.15, 1.5, 2.2];
        factors.dedup_by_key(|factor| self.slots(*factor));
        let told = factors.into_iter().map(|factor| self.told(factor));
        told.fold(0.0, f64::max)
    }

    /// Answers in time with no numbers given, over those of the best fixed limit.
    pub fn score(&self) -> f64 {
        self.answered(&Settings::automatic()) / self.best_fixed()
    }
}
