//! Named kinds of trouble, each with the share of requests to answer in time and the longest median latency.

use fastrand::Rng;

use super::lab::service::Kind;
use super::lab::traffic::{Job, Spread, Target, aimed, arrivals, jobs};
use super::lab::world::{Outcome, World};

pub const NAMES: [&str; 29] = [
    "pages",
    "pause",
    "small",
    "polls",
    "errors",
    "busy",
    "sheds",
    "cpu",
    "cold",
    "slow",
    "wide",
    "batch",
    "fleet",
    "retries",
    "degrades",
    "storm",
    "long burst",
    "poll wave",
    "polls on one path",
    "polls in overload",
    "sheds in overload",
    "tokens beside health checks",
    "costly beside cheap",
    "reports on shared cores",
    "slows gradually",
    "surge within a batch",
    "large fleet",
    "idle giant",
    "bursty overload",
];

pub struct Goal {
    /// Of the jobs with this target that arrive in this span of seconds.
    target: Target,
    span: (f64, f64),
    /// If only one endpoint's jobs count.
    endpoint: Option<u32>,
    /// The share is of this many a second, where that is less than what was offered.
    capacity: f64,
    pub share: f64,
    pub median: f64,
}

impl Goal {
    /// The share answered in time, and its median latency.
    pub fn score(&self, world: &World, outcome: &Outcome) -> (f64, f64) {
        let (from, to) = self.span;
        let (offered, latencies) = outcome.among(world, |job| {
            job.target == self.target
                && self.endpoint.is_none_or(|it| it == job.endpoint)
                && (from..to).contains(&job.at)
        });
        let possible = (offered as f64).min(self.capacity * (to - from));
        (
            latencies.len() as f64 / possible,
            latencies
                .get(latencies.len() / 2)
                .copied()
                .unwrap_or(f64::INFINITY),
        )
    }
}

fn served(from: f64, share: f64, median: f64) -> Goal {
    goodput((from, 1e9), f64::INFINITY, share, median)
}

fn goodput(span: (f64, f64), capacity: f64, share: f64, median: f64) -> Goal {
    Goal {
        target: Target::Workers,
        span,
        endpoint: None,
        capacity,
        share,
        median,
    }
}

fn timers(share: f64, median: f64) -> Goal {
    Goal {
        target: Target::Timer,
        ..served(0.0, share, median)
    }
}

pub fn scenario(name: &str, seed: u64) -> (World, Vec<Goal>) {
    let mut random = Rng::with_seed(seed);
    let mut bursts = |phases: &[(f64, f64)], burst: u32, mean: f64, sigma: f64| -> Vec<Job> {
        jobs(
            arrivals(phases, burst, &mut random),
            mean,
            Spread::Lognormal(sigma),
            &mut random,
        )
    };
    let pool = |size, jobs, patience| World::new(Kind::Pool, size, jobs, patience);
    let cores = |jobs| World::new(Kind::Cores { thrash: 0.04 }, 4, jobs, 1.0);
    let batch = |jobs| World::new(Kind::Batch { slowdown: 1.5 }, 48, jobs, 6.0);
    let (world, goals) = match name {
        "pages" => (
            pool(8, bursts(&[(25.0, 120.0)], 30, 0.02, 0.8), 3.0),
            vec![served(0.0, 0.999, 0.07)],
        ),
        "pause" => {
            let changes = [5.0, 10.0, 15.0, 20.0]
                .into_iter()
                .flat_map(|at| [(at, 8, 0.0), (at + 0.4, 8, 1.0)])
                .collect();
            (
                World {
                    changes,
                    ..pool(8, bursts(&[(25.0, 160.0)], 1, 0.02, 0.8), 3.0)
                },
                vec![served(0.0, 0.999, 0.03)],
            )
        }
        "small" => (
            pool(2, bursts(&[(40.0, 14.0)], 1, 0.1, 0.8), 5.0),
            vec![served(0.0, 0.999, 0.16)],
        ),
        "polls" | "polls on one path" => {
            let polls = bursts(&[(3.0, 0.01), (12.0, 6.0)], 1, 8.0, 0.1);
            let polls = aimed(polls, Target::Timer, if name == "polls" { 9 } else { 1 });
            let world = pool(
                8,
                [bursts(&[(25.0, 160.0)], 1, 0.02, 0.8), polls].concat(),
                12.0,
            );
            (world, vec![served(0.0, 0.999, 0.03), timers(0.999, 8.5)])
        }
        "poll wave" => {
            let polls = aimed(
                bursts(&[(3.0, 0.01), (0.2, 5000.0), (10.0, 100.0)], 1, 5.0, 0.3),
                Target::Timer,
                9,
            );
            let world = pool(
                8,
                [bursts(&[(25.0, 240.0)], 1, 0.02, 0.8), polls].concat(),
                20.0,
            );
            (world, vec![served(0.0, 0.999, 0.03), timers(0.999, 6.0)])
        }
        "polls in overload" => {
            let polls = aimed(bursts(&[(25.0, 10.0)], 1, 8.0, 0.1), Target::Timer, 9);
            let world = pool(
                8,
                [bursts(&[(5.0, 160.0), (20.0, 1200.0)], 1, 0.02, 0.8), polls].concat(),
                12.0,
            );
            (world, vec![goodput((5.0, 25.0), 400.0, 0.95, 0.05)])
        }
        "errors" => {
            let broken = aimed(bursts(&[(20.0, 200.0)], 1, 0.001, 0.8), Target::Broken, 9);
            (
                pool(
                    8,
                    [bursts(&[(20.0, 300.0)], 1, 0.02, 0.8), broken].concat(),
                    2.0,
                ),
                vec![served(0.0, 0.999, 0.03)],
            )
        }
        "busy" => (
            pool(
                8,
                bursts(&[(3.0, 1200.0), (22.0, 340.0)], 1, 0.02, 0.8),
                3.0,
            ),
            vec![served(6.0, 0.995, 0.045)],
        ),
        "sheds" => (
            World::new(
                Kind::Shedding,
                8,
                bursts(&[(25.0, 300.0)], 1, 0.02, 0.8),
                2.0,
            ),
            vec![served(5.0, 0.97, 0.045)],
        ),
        "sheds in overload" => (
            World::new(
                Kind::Shedding,
                50,
                bursts(&[(4.0, 200.0), (20.0, 1500.0)], 1, 0.1, 0.8),
                2.0,
            ),
            vec![goodput((4.0, 24.0), 500.0, 0.95, 0.2)],
        ),
        "long burst" => {
            let burst = bursts(&[(5.0, 0.001), (0.05, 14_000.0)], 1, 0.02, 0.8);
            (
                pool(
                    8,
                    [bursts(&[(15.0, 160.0)], 1, 0.02, 0.8), burst].concat(),
                    3.0,
                ),
                vec![served(0.0, 0.999, 1.0)],
            )
        }
        "idle giant" => (
            pool(1000, bursts(&[(20.0, 300.0)], 1, 2.0, 0.5), 20.0),
            vec![served(0.0, 0.999, 2.2)],
        ),
        "cpu" => (
            cores(bursts(&[(4.0, 120.0), (20.0, 600.0)], 1, 0.02, 0.8)),
            vec![goodput((4.0, 24.0), 200.0, 0.95, 0.065)],
        ),
        "cold" => (
            cores(bursts(&[(20.0, 600.0)], 1, 0.02, 0.8)),
            vec![goodput((0.0, 20.0), 200.0, 0.92, 0.065)],
        ),
        "slow" => (
            pool(4, bursts(&[(8.0, 4.0), (35.0, 24.0)], 1, 0.5, 0.4), 3.0),
            vec![goodput((8.0, 43.0), 8.0, 0.95, 1.3)],
        ),
        "wide" => (
            pool(
                200,
                bursts(&[(5.0, 250.0), (25.0, 1200.0)], 1, 0.5, 0.6),
                3.0,
            ),
            vec![goodput((5.0, 30.0), 400.0, 0.95, 1.05)],
        ),
        "batch" => (
            batch(bursts(&[(6.0, 10.0), (34.0, 90.0)], 1, 0.6, 0.7)),
            vec![goodput((6.0, 40.0), 32.0, 0.93, 2.2)],
        ),
        "tokens beside health checks" => {
            let checks = aimed(bursts(&[(80.0, 20.0)], 1, 0.001, 0.2), Target::Timer, 9);
            let world = batch([bursts(&[(20.0, 5.0), (60.0, 45.0)], 1, 1.2, 0.5), checks].concat());
            (
                World {
                    patience: 12.0,
                    ..world
                },
                vec![goodput((20.0, 80.0), 16.0, 0.8, 6.0)],
            )
        }
        "costly beside cheap" => {
            let cheap = aimed(bursts(&[(24.0, 500.0)], 1, 0.001, 0.8), Target::Timer, 9);
            let world = pool(
                8,
                [bursts(&[(4.0, 40.0), (20.0, 240.0)], 1, 0.1, 0.8), cheap].concat(),
                2.0,
            );
            (world, vec![goodput((4.0, 24.0), 80.0, 0.95, 0.4)])
        }
        "reports on shared cores" => {
            // The reports are slow enough to pass for polls, and together with the rest ask for 2.6 times the capacity.
            let reports = bursts(&[(20.0, 1e-9), (60.0, 12.8)], 1, 3.0, 0.5);
            let jobs = [
                bursts(&[(80.0, 640.0)], 1, 0.005, 0.5),
                aimed(reports, Target::Workers, 7),
            ];
            let goal = Goal {
                endpoint: Some(7),
                ..goodput((20.0, 80.0), 12.8 / 2.6, 0.6, 15.0)
            };
            (
                World::new(Kind::Cores { thrash: 0.04 }, 16, jobs.concat(), 24.0),
                vec![goal],
            )
        }
        "slows gradually" => {
            // In an overload, the service becomes eight times as slow over six seconds.
            let step = |step: i32| (6.0 + 0.3 * f64::from(step), 16, 0.9_f64.powi(step));
            let world = World {
                changes: (1..=20).map(step).collect(),
                ..pool(
                    16,
                    bursts(&[(3.0, 400.0), (27.0, 1200.0)], 1, 0.02, 0.8),
                    4.0,
                )
            };
            (world, vec![goodput((13.0, 30.0), 97.0, 0.92, 0.4)])
        }
        "surge within a batch" => {
            // Latency trebles, and the service still keeps up.
            let jobs = bursts(&[(10.0, 13.0), (60.0, 102.0)], 1, 0.1, 0.7);
            (
                World::new(Kind::Batch { slowdown: 4.0 }, 64, jobs, 8.0),
                vec![served(0.0, 0.99, 0.5)],
            )
        }
        "fleet" | "large fleet" => {
            // Twelve instances have little more than a worker each, and each keeps a few requests in flight and waiting.
            let (instances, median) = if name == "fleet" {
                (4, 0.13)
            } else {
                (12, 0.2)
            };
            let world = pool(
                16,
                bursts(&[(4.0, 200.0), (26.0, 1200.0)], 1, 0.04, 0.8),
                1.0,
            );
            (
                World { instances, ..world },
                vec![goodput((4.0, 30.0), 400.0, 0.95, median)],
            )
        }
        "retries" => {
            let world = pool(8, bursts(&[(25.0, 280.0)], 1, 0.02, 0.8), 0.5);
            (
                World {
                    changes: vec![(6.0, 8, 0.0), (9.0, 8, 1.0)],
                    tries: 3,
                    ..world
                },
                vec![served(10.0, 0.99, 0.035)],
            )
        }
        "degrades" => (
            World {
                changes: vec![(10.0, 16, 0.1), (20.0, 16, 1.0)],
                ..pool(16, bursts(&[(30.0, 500.0)], 1, 0.02, 0.8), 1.0)
            },
            vec![
                goodput((10.0, 20.0), 80.0, 0.92, 0.4),
                served(20.0, 0.99, 0.03),
            ],
        ),
        "bursty overload" => (
            pool(
                8,
                bursts(&[(4.0, 120.0), (26.0, 800.0)], 30, 0.02, 0.8),
                1.0,
            ),
            vec![goodput((4.0, 30.0), 400.0, 0.93, 0.15)],
        ),
        "storm" => {
            let world = pool(
                8,
                bursts(&[(5.0, 280.0), (24.0, 1200.0), (5.0, 280.0)], 1, 0.02, 0.8),
                0.5,
            );
            let goals = vec![
                goodput((0.0, 5.0), 400.0, 0.99, 0.04),
                goodput((5.0, 13.0), 400.0, 0.9, 0.04),
                goodput((13.0, 21.0), 200.0, 0.9, 0.08),
                goodput((21.0, 29.0), 800.0, 0.9, 0.04),
                served(29.0, 0.99, 0.04),
            ];
            (
                World {
                    changes: vec![(13.0, 8, 0.5), (21.0, 16, 1.0), (29.0, 8, 1.0)],
                    ..world
                },
                goals,
            )
        }
        _ => panic!("there is no scenario {name:?}"),
    };
    (World { seed, ..world }, goals)
}
