//! Kinds of traffic in which clients contend for one service, each with what fairness owes them.

use std::collections::BTreeMap;

use fastrand::Rng;
use spillway::gate::{Class, Concurrency, Settings};

use super::lab::service::Kind;
use super::lab::traffic::{Job, Spread, Target, arrivals, exponential, jobs};
use super::lab::world::{Outcome, World};

pub const NAMES: [&str; 25] = [
    "hog",
    "large hog",
    "hog beside one",
    "slow hog",
    "costly hog",
    "costly surge on a large pool",
    "pages beside a hog",
    "new hog before a fleet",
    "many hogs",
    "two hogs",
    "weights",
    "four balancers",
    "crowd",
    "mixed",
    "mixed in one pool",
    "mixed on cores",
    "mixed with a large cheap share",
    "visits",
    "slow visits",
    "visits to a fleet",
    "visits to an automatic fleet",
    "flood of keys",
    "burst beside others",
    "priority",
    "retries first",
];

/// A figure, and the least that it should be.
pub type Score = (&'static str, f64, f64);

/// The surge begins after this many seconds, and ends at the second number.
const CALM: f64 = 4.0;
const END: f64 = 24.0;

struct Contest {
    random: Rng,
    jobs: Vec<Job>,
    /// Every time is this many times as long.
    scale: f64,
}

impl Contest {
    /// Poisson arrivals from each of `clients`, at one rate in the calm and another in the surge.
    fn send(&mut self, clients: std::ops::Range<u64>, (calm, surge): (f64, f64), mean: f64) {
        for client in clients {
            let phases = [(CALM, calm), (END - CALM, surge)];
            let times = arrivals(&phases, 1, &mut self.random);
            self.add(client, times, mean);
        }
    }

    fn add(&mut self, client: u64, times: Vec<f64>, mean: f64) {
        let times = times.into_iter().map(|at| at * self.scale).collect();
        let sent = jobs(
            times,
            mean * self.scale,
            Spread::Lognormal(0.8),
            &mut self.random,
        );
        self.jobs
            .extend(sent.into_iter().map(|job| Job { client, ..job }));
    }

    /// New clients at `rate` in the surge, each with `size` requests about `gap` apart.
    fn visit(&mut self, rate: f64, size: usize, gap: f64, is_regular: bool) {
        let starts = arrivals(
            &[(CALM, rate / 4.0), (END - CALM, rate)],
            1,
            &mut self.random,
        );
        for (client, start) in (1000..).zip(starts) {
            let mut pause = || {
                if is_regular {
                    gap
                } else {
                    gap * exponential(&mut self.random)
                }
            };
            let times = std::iter::successors(Some(start), |at| Some(at + pause())).take(size);
            let times = times.collect();
            self.add(client, times, 0.02);
        }
    }

    fn pool(self, size: u32, patience: f64) -> World {
        World {
            seed: self.random.get_seed(),
            ..World::new(Kind::Pool, size, self.jobs, patience * self.scale)
        }
    }
}

/// A world that has been run, to be judged on the surge.
struct Judge {
    world: World,
    outcome: Outcome,
    scale: f64,
}

impl Judge {
    fn new(world: World, scale: f64, limit: Option<u32>) -> Self {
        let mut settings = Settings::automatic();
        if let Some(limit) = limit {
            settings.concurrency = Concurrency::Fixed(limit);
        }
        Self {
            outcome: world.run(&settings),
            world,
            scale,
        }
    }

    fn is_in_surge(&self, job: &Job) -> bool {
        (CALM..END).contains(&(job.at / self.scale))
    }

    fn served(&self, counts: impl Fn(u64) -> bool) -> f64 {
        let counts = |job: &Job| self.is_in_surge(job) && counts(job.client);
        let (offered, latencies) = self.outcome.among(&self.world, counts);
        latencies.len() as f64 / offered as f64
    }

    /// The goal for the median latency, over what it was.
    fn quickness(&self, goal: f64, counts: impl Fn(u64) -> bool) -> f64 {
        let counts = |job: &Job| self.is_in_surge(job) && counts(job.client);
        let (_, latencies) = self.outcome.among(&self.world, counts);
        goal * self.scale / latencies[latencies.len() / 2]
    }

    /// The share of the service's time that went to their answers in time.
    fn work(&self, counts: impl Fn(u64) -> bool) -> f64 {
        let ends = self.world.jobs.iter().zip(&self.outcome.latencies);
        let work = ends
            .filter(|(job, _)| job.target == Target::Workers)
            .filter(|(job, end)| end.is_some() && self.is_in_surge(job) && counts(job.client))
            .map(|(job, _)| job.work);
        work.sum::<f64>() / f64::from(self.world.size) / (END - CALM) / self.scale
    }

    /// Visits that lay within the surge and lost no request, over `possible` a second.
    fn whole_visits(&self, possible: f64, length: f64) -> f64 {
        let mut visits = BTreeMap::new();
        for (job, latency) in self.world.jobs.iter().zip(&self.outcome.latencies) {
            visits.entry(job.client).or_insert((job.at, true)).1 &= latency.is_some();
        }
        let starts = CALM + 2.0..END - length;
        let whole = visits
            .values()
            .filter(|(at, whole)| *whole && starts.contains(at));
        whole.count() as f64 / possible / (starts.end - starts.start)
    }

    fn others_and_goodput(&self, hogs: u64, median: f64) -> Vec<Score> {
        vec![
            ("others served", self.served(|client| client > hogs), 0.99),
            (
                "others quick",
                self.quickness(median, |client| client > hogs),
                1.0,
            ),
            ("goodput", self.work(|_| true), 0.95),
        ]
    }
}

/// `part` over `whole`, or its inverse if that is less.
fn nearness(part: f64, whole: f64) -> f64 {
    (part / whole).min(whole / part)
}

pub fn contest(name: &str, seed: u64) -> Vec<Score> {
    let scale = if name == "slow hog" { 25.0 } else { 1.0 };
    let mut contest = Contest {
        random: Rng::with_seed(seed),
        jobs: Vec::new(),
        scale,
    };
    let limit = (name == "visits to a fleet").then_some(10);
    let judge = |world| Judge::new(world, scale, limit);
    match name {
        "hog" | "slow hog" => {
            contest.send(1..2, (50.0, 1000.0), 0.02);
            contest.send(10..30, (8.0, 8.0), 0.02);
            judge(contest.pool(8, 1.0)).others_and_goodput(1, 0.045)
        }
        "hog beside one" => {
            contest.send(1..2, (50.0, 2000.0), 0.02);
            contest.send(2..3, (5.0, 5.0), 0.02);
            judge(contest.pool(8, 1.0)).others_and_goodput(1, 0.045)
        }
        "large hog" => {
            contest.send(1..2, (100.0, 3000.0), 0.1);
            contest.send(10..310, (2.0, 2.0), 0.1);
            judge(contest.pool(100, 2.0)).others_and_goodput(1, 0.2)
        }
        "costly hog" => {
            contest.send(1..2, (2.0, 40.0), 0.4);
            contest.send(10..20, (30.0, 30.0), 0.01);
            let judge = judge(contest.pool(8, 4.0));
            vec![
                ("others served", judge.served(|client| client > 1), 0.97),
                ("goodput", judge.work(|_| true), 0.95),
            ]
        }
        "costly surge on a large pool" => {
            contest.send(1..4, (5.0, 130.0), 0.25);
            contest.send(10..40, (5.0, 5.0), 0.04);
            judge(contest.pool(40, 3.0)).others_and_goodput(3, 0.1)
        }
        "pages beside a hog" => {
            contest.send(1..2, (50.0, 1000.0), 0.02);
            for client in 10..50 {
                let times = arrivals(&[(END, 2.5)], 25, &mut contest.random);
                contest.add(client, times, 0.02);
            }
            let judge = judge(contest.pool(8, 2.0));
            vec![
                ("pages served", judge.served(|client| client > 1), 0.99),
                ("goodput", judge.work(|_| true), 0.95),
            ]
        }
        "new hog before a fleet" => {
            contest.send(1..2, (0.0, 3000.0), 0.02);
            contest.send(10..50, (6.0, 6.0), 0.02);
            let world = World {
                kind: Kind::Cores { thrash: 0.0 },
                instances: 3,
                ..contest.pool(18, 1.0)
            };
            judge(world).others_and_goodput(1, 0.13)
        }
        "many hogs" => {
            contest.send(1..41, (2.0, 30.0), 0.02);
            contest.send(100..150, (1.0, 1.0), 0.02);
            judge(contest.pool(8, 1.0)).others_and_goodput(40, 0.045)
        }
        "two hogs" => {
            contest.send(1..2, (50.0, 500.0), 0.02);
            contest.send(2..3, (10.0, 400.0), 0.1);
            let judge = judge(contest.pool(8, 2.0));
            let [first, second] = [1, 2].map(|hog| judge.work(|client| client == hog));
            // Slot time is what is shared, and it includes a wait inside the service that both bear.
            vec![
                ("alike", nearness(first, second), 0.5),
                ("goodput", first + second, 0.95),
            ]
        }
        "weights" => {
            contest.send(1..3, (50.0, 600.0), 0.02);
            let judge = judge(World {
                describe: |job, request| request.weight = if job.client == 1 { 3.0 } else { 1.0 },
                ..contest.pool(8, 1.0)
            });
            let [first, second] = [1, 2].map(|hog| judge.work(|client| client == hog));
            vec![
                ("in proportion", nearness(first, 3.0 * second), 0.85),
                ("goodput", first + second, 0.95),
            ]
        }
        "four balancers" | "crowd" => {
            let clients = if name == "crowd" { 300 } else { 4 };
            contest.send(
                0..clients,
                (200.0 / clients as f64, 1200.0 / clients as f64),
                0.02,
            );
            let judge = judge(contest.pool(8, 1.0));
            vec![
                ("quick", judge.quickness(0.06, |_| true), 1.0),
                ("goodput", judge.work(|_| true), 0.95),
            ]
        }
        "mixed" | "mixed in one pool" | "mixed on cores" => {
            contest.send(1..2, (40.0, 240.0), 0.1);
            contest.send(2..3, (500.0, 500.0), 0.001);
            let mut world = World {
                describe: |job, request| request.endpoint = job.client as u32,
                ..contest.pool(8, 2.0)
            };
            if name == "mixed on cores" {
                world.kind = Kind::Cores { thrash: 0.04 };
            }
            if name == "mixed" {
                let cheap = world.jobs.iter_mut().filter(|job| job.client == 2);
                cheap.for_each(|job| job.target = Target::Timer);
            }
            // In one pool a cheap request also waits for the costly ones that the service has queued.
            let median = if name == "mixed in one pool" {
                0.05
            } else {
                0.03
            };
            judge(world).others_and_goodput(1, median)
        }
        "mixed with a large cheap share" => {
            contest.send(1..2, (45.0, 420.0), 0.19);
            contest.send(2..3, (440.0, 440.0), 0.016);
            let world = World {
                describe: |job, request| request.endpoint = job.client as u32,
                ..contest.pool(29, 8.0)
            };
            judge(world).others_and_goodput(1, 0.1)
        }
        "visits" | "visits to a fleet" | "visits to an automatic fleet" => {
            let instances = if name == "visits" { 1 } else { 3 };
            contest.visit(80.0 * instances as f64, 10, 0.1, true);
            let judge = judge(World {
                instances,
                ..contest.pool(8 * instances as u32, 1.0)
            });
            let whole = judge.whole_visits(40.0 * instances as f64, 1.0);
            // Instances choose alike only as far as their limits are alike.
            let goal = if name == "visits to an automatic fleet" {
                0.5
            } else {
                0.6
            };
            vec![
                ("whole", whole, goal),
                ("goodput", judge.work(|_| true), 0.95),
            ]
        }
        "slow visits" => {
            contest.visit(160.0, 6, 0.4, false);
            let judge = judge(contest.pool(8, 1.0));
            vec![
                ("whole", judge.whole_visits(400.0 / 6.0, 3.0), 0.5),
                ("goodput", judge.work(|_| true), 0.95),
            ]
        }
        "flood of keys" => {
            contest.visit(2000.0, 1, 0.0, true);
            contest.jobs.retain(|job| job.at > CALM);
            contest.send(10..30, (12.0, 12.0), 0.02);
            let judge = judge(contest.pool(8, 1.0));
            vec![
                ("steady served", judge.served(|client| client < 1000), 0.99),
                ("goodput", judge.work(|_| true), 0.95),
            ]
        }
        "burst beside others" => {
            for at in [8.0, 14.0, 20.0] {
                contest.add(1, vec![at; 400], 0.02);
            }
            contest.send(10..30, (6.0, 6.0), 0.02);
            let judge = judge(contest.pool(8, 3.0));
            let (_, waits) = judge.outcome.among(&judge.world, |job| job.client > 1);
            vec![
                ("all served", judge.served(|_| true), 1.0),
                ("others quick", 0.2 / waits[waits.len() * 99 / 100], 1.0),
            ]
        }
        "priority" => {
            contest.send(1..2, (50.0, 300.0), 0.02);
            contest.send(10..50, (2.0, 20.0), 0.02);
            let judge = judge(World {
                describe: |job, request| {
                    if job.client == 1 {
                        request.class = Class::High;
                    }
                },
                ..contest.pool(8, 1.0)
            });
            vec![
                ("high served", judge.served(|client| client == 1), 0.99),
                ("goodput", judge.work(|_| true), 0.95),
            ]
        }
        "retries first" => {
            contest.send(1..2, (100.0, 300.0), 0.02);
            contest.send(2..3, (0.001, 600.0), 0.02);
            let judge = judge(World {
                describe: |job, request| request.retries = u8::from(job.client == 2),
                ..contest.pool(8, 1.0)
            });
            vec![
                (
                    "first tries served",
                    judge.served(|client| client == 1),
                    0.97,
                ),
                ("goodput", judge.work(|_| true), 0.95),
            ]
        }
        _ => panic!("there is no contest {name:?}"),
    }
}
