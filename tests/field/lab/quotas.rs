//! A seeded family of services with a rate limit of their own for each client. One client is far over it and gets 429s,
//! while the service has room.

use spillway::gate::Settings;

use super::service::Kind;
use super::slowdowns::ROOM;
use super::traffic::{Spread, Target, arrivals, jobs};
use super::trial::Trial;
use super::world::World;
use super::{log_uniform, seeded};

const GREEDY: u64 = 0;

/// Other clients send 5 to 200 requests a second of 10 to 500 ms. From 10 s on, the greedy one sends half as many to ten times
/// as many, up to 50 at once. `is_known` is whether the proxy can tell the clients apart.
pub fn greedy_client(is_known: bool, seed: u64) -> Trial {
    let random = &mut seeded(seed);
    let (rate, mean) = (
        log_uniform(5.0, 200.0, random),
        log_uniform(0.01, 0.5, random),
    );
    let (greed, burst) = (
        log_uniform(0.5, 10.0, random),
        log_uniform(1.0, 50.0, random) as u32,
    );
    let (clients, allowed) = (
        log_uniform(3.0, 300.0, random) as u64,
        log_uniform(0.01, 0.5, random),
    );
    let spread = Spread::Lognormal(0.6);
    let mut all = jobs(arrivals(&[(50.0, rate)], 1, random), mean, spread, random);
    (all.iter_mut()).for_each(|job| job.client = random.u64(1..=clients));
    let times = arrivals(&[(10.0, 1e-9), (40.0, greed * rate)], burst, random);
    let bucket = log_uniform(2.0, 50.0, random);
    let (mut tokens, mut filled_at) = (bucket, 0.0);
    for mut job in jobs(times, mean, spread, random) {
        job.client = GREEDY;
        tokens = bucket.min(tokens + (job.at - filled_at).max(0.0) * allowed * greed * rate);
        filled_at = job.at.max(filled_at);
        if tokens < 1.0 {
            job.target = Target::Broken;
        } else {
            tokens -= 1.0;
        }
        all.push(job);
    }
    let patience = log_uniform(1.0, 10.0, random).max(10.0 * mean);
    let mut world = World {
        seed,
        ..World::new(Kind::Pool, ROOM, all, patience)
    };
    if !is_known {
        world.describe = |_, request| (request.client, request.key) = (1, 1);
    }
    Trial {
        world,
        ideal: Settings::open(),
        counts: |job| job.client != GREEDY,
        description: format!(
            "{seed}: {rate:.0} a second of {mean:.3} s from {clients} clients, and {greed:.1} times that from one, \
             {burst} at once, of which {allowed:.2} are allowed with a bucket of {bucket:.0}"
        ),
    }
}
