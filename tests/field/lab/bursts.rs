//! Seeded families in which traffic rises and its requests grow slower at the same moment, on one endpoint. To the gate
//! that looks like a full service.

use fastrand::Rng;
use spillway::gate::Settings;

use super::service::Kind;
use super::traffic::{Job, Spread, arrivals, jobs};
use super::trial::{Trial, told};
use super::world::World;
use super::{log_uniform, seeded};

const SPREAD: Spread = Spread::Lognormal(0.5);
/// A pool of this size has room for every request.
const AMPLE: u32 = u32::MAX;
/// The client of the requests that come once the traffic has risen.
const LATER: u64 = 2;

/// Only the jobs from the time `rise` on count.
fn trial(mut world: World, rise: f64, seed: u64, description: String) -> Trial {
    let later = world.jobs.iter_mut().filter(|job| job.at >= rise);
    later.for_each(|job| job.client = LATER);
    Trial {
        ideal: match world.kind {
            Kind::Cores { .. } => told(world.size),
            _ => Settings::open(),
        },
        world: World { seed, ..world },
        counts: |job| job.client == LATER,
        description: format!("{seed}: {description}"),
    }
}

/// Arrivals at this `rate` for some `seconds` from a `start`, which take this long on average.
fn spell((start, seconds): (f64, f64), rate: f64, mean: f64, random: &mut Rng) -> Vec<Job> {
    let times = arrivals(&[(seconds, rate)], 1, random);
    jobs(
        times.iter().map(|at| start + at).collect(),
        mean,
        SPREAD,
        random,
    )
}

/// After 5 to 100 s of light traffic, a job sends 100 to 600 requests at once, four times. They take 2 to 15 times the usual
/// 10 to 100 ms. The service has room for them, or is cores that `thrash` and need 1 to 6 s for a burst.
pub fn fan_outs(thrash: bool, seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let (rate, mean) = (
        log_uniform(1.0, 10.0, random),
        log_uniform(0.01, 0.1, random),
    );
    let (burst, slower) = (
        log_uniform(100.0, 600.0, random),
        log_uniform(2.0, 15.0, random),
    );
    let (calm, cleared_in) = (
        log_uniform(5.0, 100.0, random),
        log_uniform(1.0, 6.0, random),
    );
    let mut all = spell((0.0, calm + 50.0), rate, mean, random);
    for start in [0.0, 12.0, 24.0, 36.0] {
        let times = (0..burst as u32).map(|nth| calm + start + f64::from(nth) * 0.0003);
        all.extend(jobs(times.collect(), slower * mean, SPREAD, random));
    }
    let (kind, size) = if thrash {
        let cores = burst * slower * mean / cleared_in;
        (Kind::Cores { thrash: 0.1 }, cores.ceil() as u32)
    } else {
        (Kind::Pool, AMPLE)
    };
    let world = World::new(kind, size, all, (8.0 * slower * mean).max(3.0));
    let description = format!("{burst:.0} of {slower:.1} times {mean:.3} s, after {calm:.0} s");
    trial(world, calm, seed, description)
}

/// Light traffic of requests that take 10 ms to 1 s, with 0.3 to 20 in flight.
struct Light {
    seconds: f64,
    rate: f64,
    mean: f64,
    patience: f64,
    /// How many times as many requests then come.
    rise: f64,
}

impl Light {
    fn draw(random: &mut Rng) -> Self {
        let mean = log_uniform(0.01, 1.0, random);
        Self {
            seconds: log_uniform(10.0, 100.0, random),
            rate: (log_uniform(0.3, 20.0, random) / mean).min(300.0),
            mean,
            patience: log_uniform(3.0, 15.0, random).max(8.0 * mean),
            rise: log_uniform(2.0, 20.0, random),
        }
    }

    fn then(&self, kind: Kind, size: u32, all: Vec<Job>, seed: u64) -> Trial {
        let Self {
            rate, mean, rise, ..
        } = self;
        let description = format!("{rate:.1} a second of {mean:.3} s, and a rise of {rise:.1}");
        trial(
            World::new(kind, size, all, self.patience),
            self.seconds,
            seed,
            description,
        )
    }
}

/// For 2 to 8 s, 2 to 20 times as many requests come as well, and take up to 8 times as long. The service has room.
pub fn slow_rush(seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let light = Light::draw(random);
    let slow = (log_uniform(1.0, 8.0, random) * light.mean).min(light.patience / 8.0);
    let during = (light.seconds, log_uniform(2.0, 8.0, random));
    let mut all = spell((0.0, light.seconds + 20.0), light.rate, light.mean, random);
    all.extend(spell(during, light.rise * light.rate, slow, random));
    light.then(Kind::Pool, AMPLE, all, seed)
}

/// A trickle of up to three requests a second, which are up to 20 times as quick as the real traffic that then begins.
pub fn after_a_quick_trickle(seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let light = Light::draw(random);
    let (trickle, quicker) = (
        log_uniform(0.1, 3.0, random),
        log_uniform(1.0, 20.0, random),
    );
    let rate = (light.rise * light.rate).min(2000.0);
    let mut all = spell((0.0, light.seconds), trickle, light.mean / quicker, random);
    all.extend(spell((light.seconds, 20.0), rate, light.mean, random));
    light.then(Kind::Pool, AMPLE, all, seed)
}

/// After 20 to 1,000 light requests, 3 to 100 times as many come for at least 40 s and 60 latencies, and take 1.5 to 20 times
/// as long. They keep 5 to 200 workers busy, which is 50 to 85% of the service.
pub fn lasting_change(seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let mean = log_uniform(0.02, 1.5, random);
    let busy = log_uniform(5.0, 200.0, random).min(600.0 * mean);
    let (rise, slower) = (
        log_uniform(3.0, 100.0, random),
        log_uniform(1.5, 20.0, random),
    );
    let rate = busy / mean / rise;
    let light = Light {
        seconds: log_uniform(20.0, 1000.0, random) / rate,
        rate,
        mean: mean / slower,
        patience: log_uniform(3.0, 15.0, random).max(10.0 * mean),
        rise,
    };
    let mut all = spell((0.0, light.seconds), rate, light.mean, random);
    let later = (light.seconds, (60.0 * mean).max(40.0));
    all.extend(spell(later, rise * rate, mean, random));
    let size = busy / (0.5 + 0.35 * random.f64());
    light.then(Kind::Pool, size.ceil() as u32, all, seed)
}

/// A server that works in whole batches of 4 to 256, as for inference. Its traffic rises to 30 to 85% of capacity, and each
/// request then waits for the batch before its own.
pub fn whole_batches(seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let mut light = Light::draw(random);
    let size = log_uniform(8.0, 256.0, random)
        .min(1000.0 * light.mean)
        .max(4.0);
    let rate = (0.3 + 0.55 * random.f64()) * size / light.mean;
    light.rate = rate / light.rise;
    let phases = [(light.seconds, light.rate), (20.0, rate)];
    let all = jobs(
        arrivals(&phases, 1, random),
        light.mean,
        Spread::Lognormal(0.1),
        random,
    );
    light.then(Kind::Steps, size as u32, all, seed)
}
