//! A seeded family of asynchronous services that send requests to themselves through the proxy, as pages do that are
//! rendered from the site's own API. A page holds its slot while its calls need others.

use spillway::gate::Settings;

use super::service::Kind;
use super::traffic::{Job, ON_CALL, Spread, Target, arrivals, jobs};
use super::trial::Trial;
use super::world::World;
use super::{log_uniform, seeded};

/// The API's endpoints are numbered from here.
const FIRST_API: u32 = 100;
/// The seconds of light traffic, and of what follows.
const CALM: f64 = 20.0;
const LATER: f64 = 40.0;

/// What follows light traffic.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pages {
    /// Nothing does.
    Steady,
    /// They come 5 to 50 at once throughout.
    InBursts,
    /// 3 to 20 times as many come, and the service has room.
    Rush,
    /// They need 1.5 to 4 times what the API can do.
    Overload,
}

/// The share of the API's time in an overload that goes to pages that are answered in time.
pub fn goodput(trial: &Trial) -> f64 {
    let world = &trial.world;
    let latencies = world.run(&Settings::automatic()).latencies;
    let (mut work, mut counts) = (0.0, false);
    for (job, latency) in world.jobs.iter().zip(latencies) {
        if job.at == ON_CALL {
            work += f64::from(counts) * job.work;
        } else {
            counts = latency.is_some_and(|it| (CALM..CALM + LATER).contains(&(job.at + it)));
        }
    }
    work / (LATER * f64::from(world.size))
}

/// Up to 5 pages each make 1 to 4 calls of 5 to 200 ms, to up to 5 endpoints. 2 to 40 pages come in a second of light traffic.
pub fn self_calls(pages: Pages, seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let (rate, mean) = (
        log_uniform(2.0, 40.0, random),
        log_uniform(0.005, 0.2, random),
    );
    let (calls, own) = (random.usize(1..=4), mean * log_uniform(0.1, 2.0, random));
    let need = rate * calls as f64 * mean;
    let (rush, load) = (
        log_uniform(3.0, 20.0, random),
        log_uniform(1.5, 4.0, random),
    );
    let bursts = log_uniform(5.0, 50.0, random) as u32;
    let (size, surge, burst) = match pages {
        Pages::Steady => (10_000.0, 1.0, 1),
        Pages::InBursts => (10_000.0, 1.0, bursts),
        Pages::Rush => (10_000.0, rush, 1),
        Pages::Overload => {
            let size = (need / 0.4).ceil();
            (size, load * size / need, 1)
        }
    };
    let times = arrivals(&[(CALM, rate), (LATER, surge * rate)], burst, random);
    let endpoints = [(); 2].map(|()| log_uniform(1.0, 6.0, random) as u32);
    let mut all = Vec::new();
    for page in jobs(times, own, Spread::Lognormal(0.5), random) {
        all.push(Job {
            target: Target::Caller { calls },
            endpoint: random.u32(1..=endpoints[0]),
            ..page
        });
        for call in jobs(vec![ON_CALL; calls], mean, Spread::Lognormal(0.5), random) {
            all.push(Job {
                endpoint: FIRST_API + random.u32(..endpoints[1]),
                client: 2,
                ..call
            });
        }
    }
    let patience = log_uniform(2.0, 10.0, random).max(8.0 * (own + calls as f64 * mean));
    Trial {
        world: World {
            seed,
            ..World::new(Kind::Pool, size as u32, all, patience)
        },
        ideal: Settings::open(),
        counts: |job| job.endpoint < FIRST_API,
        description: format!(
            "{pages:?} {seed}: {rate:.1} pages a second and then {surge:.1} times that, {burst} at once, \
             each of {own:.3} s and {calls} calls of {mean:.3} s; {size} workers, endpoints {endpoints:?}"
        ),
    }
}
