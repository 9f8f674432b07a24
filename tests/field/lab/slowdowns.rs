//! A seeded family of services that wait for a dependency which becomes slow. They have room for any number of
//! requests, as an asynchronous server has, so a limit can only do harm.

use fastrand::Rng;
use spillway::gate::Settings;

use super::log_uniform;
use super::service::Kind;
use super::traffic::{Job, Spread, Target, arrivals, exponential, jobs};
use super::world::World;

/// More requests than any of these services is ever sent at once.
pub const ROOM: u32 = 100_000;
/// Each endpoint's share of the requests, and its cost in multiples of the mean.
const COSTS: [(f64, f64); 4] = [(0.5, 0.26), (0.35, 0.86), (0.12, 2.6), (0.03, 8.6)];
/// Requests hang in this part of the share that other troubles meet.
const HUNG_SHARE: f64 = 2.0 / 3.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    /// Every request takes 2.5 to 10 times as long, from one moment on.
    Sudden,
    /// The same over 3 to 20 of the slower latencies.
    Gradual,
    /// The same on and off, for a few latencies at a time.
    Flickering,
    /// 10 to 100 times as long, with only 2 to 20 requests a second.
    Severe,
    /// Clients try three times.
    WithRetries,
    /// Traffic rises 1.3 to 3 times at the same moment.
    WithSurge,
    /// 5 to 50% of requests get a 503 from then on.
    WithErrors,
    /// There are 2 to 6 instances of Spillway.
    InFleet,
    /// 5 to 90% of requests take 8 to 60 times as long.
    SomeRequests,
    /// 5 to 90% wait for a timeout of 1 to 8 s.
    Timeouts,
    /// A sudden slowdown, and clients wait only 1 to 3 times the slower mean. So many leave even with no proxy.
    Impatient,
    /// 3 to 60% of requests hang for 10 to 40 s, long after their clients have left.
    SomeHang,
    /// The same, where those are all the requests of one endpoint.
    EndpointHangs,
}

impl Trouble {
    fn is_hang(self) -> bool {
        matches!(self, Self::SomeHang | Self::EndpointHangs)
    }

    #[allow(dead_code, reason = "the benchmark uses it")]
    pub const ALL: [(&str, Self); 13] = [
        ("Sudden", Self::Sudden),
        ("Gradual", Self::Gradual),
        ("On and off", Self::Flickering),
        ("Severe, in light traffic", Self::Severe),
        ("With retries", Self::WithRetries),
        ("With a surge", Self::WithSurge),
        ("With errors", Self::WithErrors),
        ("In a fleet", Self::InFleet),
        ("Some requests", Self::SomeRequests),
        ("Timeouts", Self::Timeouts),
        ("Impatient clients", Self::Impatient),
        ("Some requests hang", Self::SomeHang),
        ("One endpoint hangs", Self::EndpointHangs),
    ];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Site {
    /// Its requests cost alike.
    Plain,
    /// It has an endpoint for each of `COSTS`.
    Mixed,
}

pub struct Slowdown {
    pub world: World,
    /// When the trouble begins.
    from: f64,
    /// Its parameters, for a report.
    pub description: String,
}

/// 20 to 500 requests a second that take 5 to 200 ms, and then `trouble` for 15 of the slower latencies or 2.5 hangs,
/// and at least 25 s.
pub fn slowdown(trouble: Trouble, site: Site, seed: u64) -> Slowdown {
    let random = &mut Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ trouble as u64);
    let mean = log_uniform(0.005, 0.2, random);
    let rate = match trouble {
        Trouble::Severe => log_uniform(2.0, 20.0, random),
        _ => log_uniform(20.0, 500.0, random),
    };
    let slow = match trouble {
        Trouble::Severe => (mean * log_uniform(10.0, 100.0, random)).min(5.0),
        Trouble::SomeRequests => (mean * log_uniform(8.0, 60.0, random)).min(4.0),
        Trouble::Timeouts => log_uniform(1.0, 8.0, random),
        _ if trouble.is_hang() => log_uniform(10.0, 40.0, random),
        _ => mean * log_uniform(2.5, 10.0, random),
    };
    let (surge, share) = (
        log_uniform(1.3, 3.0, random),
        log_uniform(0.05, 0.9, random),
    );
    let later_rate = if trouble == Trouble::WithSurge {
        surge * rate
    } else {
        rate
    };
    // An endpoint with a long past is slower to be taken for one of polls.
    let (past, length) = if trouble.is_hang() {
        (log_uniform(300.0, 5000.0, random), 2.5 * slow)
    } else {
        (300.0, 15.0 * slow)
    };
    let from = (past / rate).max(8.0);
    let phases = [(from, rate), (length.max(25.0), later_rate)];
    let spread = Spread::Lognormal(0.3 + 0.6 * random.f64());
    let mut jobs = jobs(arrivals(&phases, 1, random), mean, spread, random);
    if trouble == Trouble::EndpointHangs {
        for job in &mut jobs {
            job.endpoint = 1 + u32::from(random.f64() < share * HUNG_SHARE);
        }
    }
    if site == Site::Mixed {
        mix_costs(&mut jobs, random);
    }
    let first = jobs.partition_point(|job| job.at < from);
    afflict(&mut jobs[first..], trouble, (mean, slow), share, random);

    let patience = match trouble {
        Trouble::Impatient => slow * log_uniform(1.0, 3.0, random),
        Trouble::Timeouts => (slow * log_uniform(2.0, 20.0, random)).max(3.0),
        _ if trouble.is_hang() => log_uniform(2.0, 10.0, random),
        _ => (slow * log_uniform(6.0, 20.0, random)).max(3.0),
    };
    let mut world = World {
        seed,
        ..World::new(Kind::Pool, ROOM, jobs, patience)
    };
    match trouble {
        Trouble::WithRetries => world.tries = 3,
        Trouble::InFleet => world.instances = random.usize(2..=6),
        _ => {}
    }
    Slowdown {
        world,
        from,
        description: format!(
            "{trouble:?} {site:?} {seed}: {rate:.0} a second at {mean:.3} s, then {later_rate:.0} at {slow:.3} s"
        ),
    }
}

/// Splits each endpoint into four, whose numbers are ten apart.
fn mix_costs(jobs: &mut [Job], random: &mut Rng) {
    for job in jobs {
        let mut luck = random.f64();
        let is_drawn = |&(share, _): &(f64, f64)| {
            luck -= share;
            luck < 0.0
        };
        let index = COSTS.iter().position(is_drawn).unwrap_or(0);
        job.endpoint += 10 * index as u32;
        job.work *= COSTS[index].1;
    }
}

/// Slows these `jobs` from a `mean` latency to a `slow` one. Some troubles meet only a `share` of them.
fn afflict(
    jobs: &mut [Job],
    trouble: Trouble,
    (mean, slow): (f64, f64),
    share: f64,
    random: &mut Rng,
) {
    let (from, factor) = (jobs[0].at, slow / mean);
    let period = slow * log_uniform(3.0, 20.0, random);
    let (mut is_on, mut next_flicker) = (false, from);
    for job in jobs {
        let luck = random.f64();
        while job.at >= next_flicker {
            is_on = !is_on;
            next_flicker += period * exponential(random);
        }
        match trouble {
            Trouble::Gradual => {
                job.work *= 1.0 + (factor - 1.0) * ((job.at - from) / period).min(1.0);
            }
            Trouble::Flickering if !is_on => {}
            Trouble::SomeRequests | Trouble::Timeouts if luck >= share => {}
            Trouble::SomeHang if luck >= share * HUNG_SHARE => {}
            Trouble::EndpointHangs if job.endpoint % 10 == 1 => {}
            Trouble::Timeouts | Trouble::SomeHang | Trouble::EndpointHangs => job.work += slow,
            Trouble::WithErrors if luck < share.min(0.5) => job.target = Target::Broken,
            _ => job.work *= factor,
        }
    }
}

impl Slowdown {
    /// Answers in time with the defaults, over those with no proxy, once the trouble has begun.
    pub fn score(&self) -> f64 {
        let answered = |settings| {
            let outcome = self.world.run(&settings);
            let (_, latencies) = outcome.among(&self.world, |job| job.at > self.from);
            latencies.len() as f64
        };
        (answered(Settings::automatic()) / answered(Settings::open())).min(1.0)
    }
}
