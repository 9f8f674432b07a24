//! A seeded family of services of which one part is overloaded, as a pool of database connections is. Beside the
//! *costly* endpoints that need that part there are *others*, which may not.

use fastrand::Rng;
use spillway::gate::Settings;

use super::service::Kind;
use super::slowdowns::ROOM;
use super::traffic::{Job, Spread, Target, arrivals, jobs};
use super::world::World;
use super::{log_uniform, seeded};

/// The others' endpoints are numbered from here.
pub const FIRST_OTHER: u32 = 100;
/// They get at most this many requests a second.
const MOST_OTHERS: f64 = 600.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Others {
    /// They do not need the part, and take a hundredth to a third as long as the costly requests.
    Apart,
    /// The same, and they take a third as long to twice as long.
    ApartAndAlike,
    /// They are as cheap as the first, and need the same shared cores, or the same pool.
    OnTheCores,
    InThePool,
    /// Most of their requests do not need the part, and the rest are costly.
    MostlyCached,
}

/// Of a load of 1.5 to 4 times the part's capacity, after one of 30 to 60%.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// Only the costly requests multiply.
    Surge,
    SurgeOfAll,
    /// The part slows, and traffic stays as it was.
    Slowdown,
    /// Spillway starts in the first kind of surge.
    Restart,
}

pub struct OverloadedPart {
    pub world: World,
    /// When the overload begins and ends, and the seconds of work that the part can do meanwhile.
    pub span: std::ops::Range<f64>,
    capacity: f64,
    pub description: String,
}

/// Of the requests that come in the overload.
#[derive(Clone, Copy, Debug)]
pub struct Score {
    /// The share of the others' that are answered in time.
    pub others: f64,
    /// The share of the part's time that goes to answers in time.
    pub goodput: f64,
    /// All answers in time, over those with no proxy.
    pub over_no_proxy: f64,
}

/// 2 to 100 workers of 20 to 900 ms, with up to 5 costly endpoints and 29 others. Those get 0.2 to 8 times as many requests.
pub fn overloaded_part(others: Others, cause: Cause, seed: u64) -> OverloadedPart {
    let random = &mut seeded(seed);
    let (size, mean, rate) = loop {
        let size = log_uniform(2.0, 100.0, random) as u32;
        let mean = log_uniform(0.02, 0.9, random);
        if (4.0..300.0).contains(&(f64::from(size) / mean)) {
            break (size, mean, f64::from(size) / mean);
        }
    };
    let (light, load) = (0.3 + 0.3 * random.f64(), log_uniform(1.5, 4.0, random));
    let (slowing, surges) = match cause {
        Cause::Surge | Cause::Restart => (1.0, [load / light, 1.0]),
        Cause::SurgeOfAll => (1.0, [load / light; 2]),
        Cause::Slowdown => (load / light, [1.0; 2]),
    };
    let calm = f64::from(cause != Cause::Restart) * (40.0 * mean).max(10.0);
    let length = (60.0 * mean * slowing).max(25.0);
    let draw = |rate: f64, surge: f64, mean: f64, random: &mut Rng| {
        let times = arrivals(&[(calm, rate), (length, surge * rate)], 1, random);
        let spread = Spread::Lognormal(0.3 + 0.6 * random.f64());
        jobs(times, mean, spread, random)
    };
    let mut all = draw(light * rate, surges[0], mean, random);
    let endpoints = log_uniform(1.0, 6.0, random) as u32;
    (all.iter_mut()).for_each(|job| job.endpoint = random.u32(1..=endpoints));

    let (cheapness, multiple) = others.draw_traffic(random);
    let multiple = multiple.min(MOST_OTHERS / (light * rate * surges[1]));
    let mut rest = draw(multiple * light * rate, surges[1], mean / cheapness, random);
    others.aim(&mut rest, (cheapness, multiple), random);
    all.extend(rest);

    let kind = others.draw_kind(random);
    let patience =
        log_uniform(1.0, 10.0, random).max(mean * slowing * log_uniform(6.0, 15.0, random));
    OverloadedPart {
        world: World {
            changes: vec![(calm, size, slowing.recip())],
            seed,
            ..World::new(kind, size, all, patience)
        },
        span: calm..calm + length,
        capacity: f64::from(size) * length / slowing,
        description: format!(
            "{others:?} {cause:?} {seed}: {kind:?} of {size} at {mean:.3} s and {load:.1} times capacity, \
             beside {multiple:.1} times as many that are {cheapness:.1} times as quick"
        ),
    }
}

impl Others {
    /// How many times as quick they are as the costly requests, and how many times as many in light traffic.
    fn draw_traffic(self, random: &mut Rng) -> (f64, f64) {
        let cheapness = match self {
            Self::ApartAndAlike => log_uniform(0.5, 3.0, random),
            _ => log_uniform(3.0, 100.0, random),
        };
        let multiple = log_uniform(0.2, 8.0, random);
        match self {
            Self::OnTheCores | Self::InThePool => (cheapness, multiple.min(cheapness / 2.0)),
            _ => (cheapness, multiple),
        }
    }

    fn draw_kind(self, random: &mut Rng) -> Kind {
        match (self, random.u8(..4)) {
            (Self::InThePool, _) => Kind::Pool,
            (Self::OnTheCores, 0..=2) | (_, 2) => Kind::Cores { thrash: 0.0 },
            (_, 3) => Kind::Cores { thrash: 0.05 },
            _ => Kind::Pool,
        }
    }

    /// Spreads their `jobs` over endpoints of unlike costs, by Zipf's law.
    fn aim(self, jobs: &mut [Job], (cheapness, multiple): (f64, f64), random: &mut Rng) {
        let endpoints = 0..log_uniform(1.0, 30.0, random) as u32;
        let costs: Vec<f64> = endpoints.map(|_| log_uniform(0.5, 2.0, random)).collect();
        for job in jobs {
            let nth = log_uniform(1.0, costs.len() as f64 + 1.0, random) as usize - 1;
            job.endpoint = FIRST_OTHER + nth as u32;
            job.work *= costs[nth];
            match self {
                Self::OnTheCores | Self::InThePool => {}
                Self::MostlyCached if random.f64() < 0.3 / multiple.max(1.0) => {
                    job.work *= cheapness;
                }
                _ => job.target = Target::Timer,
            }
        }
    }
}

impl OverloadedPart {
    /// The part has room for any number of requests, so a limit can only do harm.
    pub fn with_room(mut self) -> Self {
        (self.world.kind, self.world.size) = (Kind::Pool, ROOM);
        self.world.changes[0].1 = ROOM;
        self
    }

    /// With room, and in place of the slowdown, 30 to 100% of the costly requests wait for a timeout. That is 0.2 to 3
    /// times as long as their clients wait.
    pub fn with_timeouts(mut self) -> Self {
        let random = &mut Rng::with_seed(self.world.seed);
        let timeout = self.world.patience * log_uniform(0.2, 3.0, random);
        let share = log_uniform(0.3, 1.5, random);
        for job in &mut self.world.jobs {
            if job.endpoint < FIRST_OTHER && job.at > self.span.start && random.f64() < share {
                job.work += timeout;
            }
        }
        self.world.changes[0].2 = 1.0;
        self.with_room()
    }

    pub fn score(&self) -> Score {
        self.score_of(&Settings::automatic())
    }

    pub fn score_of(&self, settings: &Settings) -> Score {
        let (world, counts) = (&self.world, |job: &Job| job.at >= self.span.start);
        let outcome = world.run(settings);
        let (offered, others) = outcome.among(world, |it| counts(it) && it.endpoint >= FIRST_OTHER);
        let work = (world.jobs.iter().zip(&outcome.latencies))
            .filter(|(job, _)| counts(job) && job.target == Target::Workers)
            .filter(|(job, latency)| latency.is_some_and(|it| self.span.contains(&(job.at + it))))
            .map(|(job, _)| job.work);
        let bare = world.run(&Settings::open()).among(world, counts).1.len();
        Score {
            others: others.len() as f64 / offered as f64,
            goodput: (work.sum::<f64>() / self.capacity).min(1.0),
            over_no_proxy: outcome.among(world, counts).1.len() as f64 / bare.max(1) as f64,
        }
    }
}
