//! A seeded family of services that get nothing but long requests: subscriptions or polls, which need no worker, or
//! generations of tokens, which do.

use fastrand::Rng;
use spillway::gate::Settings;

use super::service::Kind;
use super::traffic::{Job, Pollers, Spread, Target, aimed, arrivals, exponential, jobs};
use super::trial::{Trial, told};
use super::world::{HEALTHZ, World};
use super::{log_uniform, seeded};

/// Clients wait this long for a stream's headers.
const PATIENCE: f64 = 10.0;
const SECONDS: f64 = 120.0;
const STREAMS: u32 = 1;

/// What else the service gets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Beside {
    Nothing,
    HealthChecks,
    /// Up to a third of the requests for a stream are answered at once, as with a 401.
    Denials,
    /// Nothing, and each of 200 rooms has a path.
    Rooms,
}

fn health_checks(seconds: f64, random: &mut Rng) -> Vec<Job> {
    let times = (0..seconds as u32).map(f64::from).collect();
    let checks = jobs(times, 0.001, Spread::Lognormal(0.3), random);
    aimed(checks, Target::Timer, HEALTHZ)
}

/// 0.2 to 50 clients a second subscribe, each for 10 s to 10 minutes on average. In half of the runs, those that were
/// subscribed before a restart all come back too, within 1 to 10 s.
pub fn subscriptions(is_busy: bool, beside: Beside, seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let (rate, stay) = (
        log_uniform(0.2, 50.0, random),
        log_uniform(10.0, 600.0, random),
    );
    let (returning, within) = ((rate * stay).min(2000.0), log_uniform(1.0, 10.0, random));
    let returning = returning * f64::from(random.bool());
    let phases = [
        (within, rate + returning / within),
        (SECONDS - within, rate),
    ];
    let spread = [
        Spread::Exponential,
        Spread::Lognormal(0.6),
        Spread::Lognormal(1.5),
    ];
    let spread = spread[random.usize(..3)];
    let streams = jobs(arrivals(&phases, 1, random), stay, spread, random);
    let mut all = aimed(streams, Target::Subscription { is_busy }, STREAMS);
    let denied = f64::from(beside == Beside::Denials) * random.f64() / 3.0;
    for job in &mut all {
        if random.f64() < denied {
            (job.target, job.work) = (Target::Timer, 0.005 * exponential(random));
        }
    }
    if beside == Beside::HealthChecks {
        all.iter_mut().for_each(|job| job.at += 5.0);
        all.extend(health_checks(SECONDS, random));
    }
    let mut world = World {
        seed,
        ..World::new(Kind::Pool, 1, all, PATIENCE)
    };
    if beside == Beside::Rooms {
        world.paths.of_polls = 200;
    }
    Trial {
        world,
        ideal: Settings::open(),
        counts: |job| job.endpoint != HEALTHZ,
        description: format!(
            "{beside:?} {seed}: {rate:.1} a second for {stay:.0} s ({spread:?}), and {returning:.0} within {within:.1} s"
        ),
    }
}

/// Nothing but long polls with a timeout of 20 to 58 s. 5 to 1,500 clients join within 1 to 200 s.
pub fn long_polls(seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let pollers = Pollers::draw(log_uniform(20.0, 58.0, random), (5.0, 1500.0), random);
    let Pollers {
        clients, timeout, ..
    } = pollers;
    let within = log_uniform(1.0, 200.0, random);
    let polls = pollers.polls((0.0, within), 300.0, random);
    Trial {
        world: World {
            seed,
            ..World::new(Kind::Pool, 1, polls, timeout + PATIENCE)
        },
        counts: |_| true,
        ideal: Settings::open(),
        description: format!("{seed}: {clients} polls of {timeout:.0} s, within {within:.0} s"),
    }
}

/// The same, with a path for each of this many rooms.
pub fn long_polls_in_rooms(rooms: u32, seed: u64) -> Trial {
    let mut trial = long_polls(seed);
    trial.world.paths.of_polls = rooms;
    trial
}

/// Generations of 2 to 30 s, in a service with room for any number. 1 to 40 are open in light traffic, which lasts for up to
/// 60 of their lengths. Then 3 to 10 times as many come. Score it by [`share_not_held_up`].
pub fn rush_of_generations(seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let (mean, open) = (
        log_uniform(2.0, 30.0, random),
        log_uniform(1.0, 40.0, random),
    );
    let (calm, rise) = (
        log_uniform(2.0, 60.0, random),
        log_uniform(3.0, 10.0, random),
    );
    let phases = [(calm * mean, open / mean), (4.0 * mean, rise * open / mean)];
    let spread = Spread::Lognormal(0.3 + 0.6 * random.f64());
    let streams = jobs(arrivals(&phases, 1, random), mean, spread, random);
    let all = aimed(streams, Target::Generation { thinks: false }, STREAMS);
    Trial {
        world: World {
            seed,
            ..World::new(Kind::Pool, u32::MAX, all, 20.0 * mean)
        },
        counts: |_| true,
        ideal: Settings::open(),
        description: format!(
            "{seed}: {open:.1} streams of {mean:.1} s for {calm:.0} lengths, then {rise:.1} times as many"
        ),
    }
}

/// The share of a trial's requests that get a slot within two seconds. Its service must have room for all.
pub fn share_not_held_up(trial: &Trial) -> f64 {
    let latencies = trial.world.run(&Settings::automatic()).latencies;
    let jobs = trial.world.jobs.iter().zip(&latencies);
    let prompt = jobs.filter(|(job, took)| took.is_some_and(|it| it - job.work < 2.0));
    prompt.count() as f64 / latencies.len() as f64
}

/// 2 to 64 streams of 1 to 20 s are generated at once, at 1.5 to 4 times capacity, from a cold start or after a calm.
/// The rest wait inside the service, and have had their headers. If each `thinks` first, they take three times as long.
pub fn generations(thinks: bool, beside: Beside, seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let (size, mean) = (
        log_uniform(2.0, 64.0, random) as u32,
        log_uniform(1.0, 20.0, random) * if thinks { 3.0 } else { 1.0 },
    );
    let slowdown = 2.0 * random.f64();
    let (capacity, load) = (f64::from(size) / mean, log_uniform(1.5, 4.0, random));
    let calm = 20.0 * mean * f64::from(random.bool());
    let phases = [(calm, 0.4 * capacity), (60.0 * mean, load * capacity)];
    let spread = Spread::Lognormal(0.3 + 0.6 * random.f64());
    let streams = jobs(
        arrivals(&phases, 1, random),
        mean / (1.0 + slowdown),
        spread,
        random,
    );
    let mut all = aimed(streams, Target::Generation { thinks }, STREAMS);
    if beside == Beside::HealthChecks {
        all.extend(health_checks(calm + 60.0 * mean, random));
    }
    Trial {
        world: World {
            seed,
            ..World::new(Kind::Batch { slowdown }, size, all, 8.0 * mean)
        },
        counts: |job| job.endpoint != HEALTHZ,
        ideal: told(size),
        description: format!(
            "{beside:?} {seed}: {size} streams of {mean:.1} s at {load:.1} times capacity, after {calm:.0} s"
        ),
    }
}
