//! A seeded family of healthy sites through some minutes of an ordinary day. Traffic and latency wander, a few endpoints
//! take seconds, and the service always has room. So a limit can only do harm.

use fastrand::Rng;
use spillway::gate::Settings;

use super::log_uniform;
use super::service::Kind;
use super::traffic::{Job, Spread, arrivals, exponential, jobs};
use super::world::World;

/// Rates stay as they are for this many seconds at a time.
const STEP: f64 = 2.0;
/// A day lasts for about this many requests, within the two bounds in seconds.
const REQUESTS: f64 = 12_000.0;
const SECONDS: (f64, f64) = (120.0, 600.0);
/// A request is held up if it takes this many seconds longer than with no proxy, and twice as long.
const HELD_UP: f64 = 1.0;

/// What happens now and then, for 10 to 60 s.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Events {
    None,
    /// One endpoint gets 3 to 20 times its traffic, as from a crawler.
    Rushes,
    /// About half of the endpoints take 1.5 to 4 times as long, as while a backup runs.
    Lags,
    Both,
}

/// Between two times, these endpoints' rates or latencies are multiplied by a factor.
struct Spell {
    during: std::ops::Range<f64>,
    /// A bit for each.
    endpoints: u64,
    factor: f64,
}

pub struct Day {
    pub world: World,
    /// Its parameters, for a report.
    pub description: String,
}

/// Shares of the requests that no proxy answers in time.
#[derive(Clone, Copy, Debug)]
pub struct Harm {
    pub lost: f64,
    pub held_up: f64,
}

/// Spells that begin about a minute apart until `end`. `draw` gives each its endpoints and its factor.
fn spells(end: f64, random: &mut Rng, draw: impl Fn(&mut Rng) -> (u64, f64)) -> Vec<Spell> {
    let (mut spells, mut at) = (Vec::new(), 20.0 + 40.0 * exponential(random));
    while at < end {
        let until = at + log_uniform(10.0, 60.0, random);
        let (endpoints, factor) = draw(random);
        spells.push(Spell {
            during: at..until,
            endpoints,
            factor,
        });
        at = until + 40.0 * exponential(random);
    }
    spells
}

fn factor_at(spells: &[Spell], at: f64, endpoint: u32) -> f64 {
    let holds = |it: &&Spell| it.during.contains(&at) && it.endpoints >> endpoint & 1 == 1;
    spells.iter().find(holds).map_or(1.0, |it| it.factor)
}

/// For each step until `end`, a factor that mostly lies between 0.7 and 1.4, and changes over about half a minute.
fn tide(end: f64, random: &mut Rng) -> Vec<f64> {
    let mut log: f64 = 0.0;
    let next = |_| {
        log = 0.93 * log + 0.3 * (random.f64() - 0.5);
        log.exp()
    };
    (0..(end / STEP) as usize).map(next).collect()
}

/// The most work that arrives in a second, as a mean over ten.
fn peak_work(jobs: &[Job], end: f64) -> f64 {
    let mut seconds = vec![0.0; end as usize + 1];
    jobs.iter()
        .for_each(|job| seconds[job.at as usize] += job.work);
    let means = seconds
        .windows(10)
        .map(|ten| ten.iter().sum::<f64>() / 10.0);
    means.fold(0.0, f64::max)
}

/// 5 to 200 requests a second to 4 to 30 endpoints, whose popularity follows Zipf's law. They take from a sixth to six
/// times the site's 10 to 300 ms. Up to three more take 1 to 12 s, and have 0.2 to 3% of the requests each. At its
/// peak the service is 10 to 70% busy.
pub fn day(events: Events, seed: u64) -> Day {
    let random = &mut Rng::with_seed(seed.wrapping_mul(0xa076_1d64_78bd_642f));
    let (rate, typical) = (
        log_uniform(5.0, 200.0, random),
        log_uniform(0.01, 0.3, random),
    );
    let end = (REQUESTS / rate).clamp(SECONDS.0, SECONDS.1);
    let (ordinary, slow) = (log_uniform(4.0, 31.0, random) as u32, random.u32(..4));
    let ranks: f64 = (1..=ordinary).map(|rank| 1.0 / f64::from(rank)).sum();
    let endpoints = 1..=ordinary + slow;
    let mut rushes = spells(end, random, |random| {
        (
            1 << random.u32(endpoints.clone()),
            log_uniform(3.0, 20.0, random),
        )
    });
    let mut lags = spells(end, random, |random| {
        (random.u64(..), log_uniform(1.5, 4.0, random))
    });
    rushes.retain(|_| matches!(events, Events::Rushes | Events::Both));
    lags.retain(|_| matches!(events, Events::Lags | Events::Both));

    let (tide, mut all) = (tide(end, random), Vec::new());
    let mut description =
        format!("{events:?} {seed}: {rate:.0} a second to {ordinary} at {typical:.3} s");
    for endpoint in endpoints {
        let (share, mean) = if endpoint <= ordinary {
            (
                1.0 / f64::from(endpoint) / ranks,
                typical * log_uniform(1.0 / 6.0, 6.0, random),
            )
        } else {
            let (share, mean) = (
                log_uniform(0.002, 0.03, random),
                log_uniform(1.0, 12.0, random),
            );
            description += &format!(", {:.2} at {mean:.1} s", share * rate);
            (share, mean)
        };
        let phase = |(step, tide): (u32, &f64)| {
            let rush = factor_at(&rushes, STEP * f64::from(step), endpoint);
            (STEP, share * rate * tide * rush)
        };
        let times = arrivals(&(0..).zip(&tide).map(phase).collect::<Vec<_>>(), 1, random);
        let sent = jobs(
            times,
            mean,
            Spread::Lognormal(0.3 + 0.7 * random.f64()),
            random,
        );
        all.extend(sent.into_iter().map(|job| Job {
            endpoint,
            work: job.work * factor_at(&lags, job.at, endpoint),
            client: log_uniform(1.0, 500.0, random) as u64,
            ..job
        }));
    }
    let size = (peak_work(&all, end) / log_uniform(0.1, 0.7, random)).ceil() as u32;
    let kind = [Kind::Pool, Kind::Cores { thrash: 0.0 }][random.usize(..2)];
    let patience = log_uniform(10.0, 60.0, random);
    Day {
        description: format!("{description}, {kind:?} of {size}, clients wait {patience:.0} s"),
        world: World {
            seed,
            ..World::new(kind, size, all, patience)
        },
    }
}

impl Day {
    pub fn harm(&self) -> Harm {
        let [bare, gated] =
            [Settings::open(), Settings::automatic()].map(|it| self.world.run(&it).latencies);
        let possible = bare
            .iter()
            .zip(gated)
            .filter_map(|(&bare, gated)| Some((bare?, gated)));
        let (mut all, mut lost, mut held_up) = (0.0, 0.0, 0.0);
        for (bare, gated) in possible {
            all += 1.0;
            lost += f64::from(gated.is_none());
            held_up += f64::from(gated.is_some_and(|it| it > bare + HELD_UP.max(bare)));
        }
        Harm {
            lost: lost / all,
            held_up: held_up / all,
        }
    }
}
