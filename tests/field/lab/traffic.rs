//! Seeded arrivals and amounts of work. Times are in seconds.

use fastrand::Rng;

use super::log_uniform;

/// What the service does with a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    Workers,
    /// It is answered after its time, and needs no worker: a poll, or a cheap endpoint.
    Timer,
    /// It always gets a 503.
    Broken,
    /// A stream of events that needs no worker. Its client closes it after its time.
    Subscription {
        is_busy: bool,
    },
    /// It needs a worker, and streams tokens while it has one. Its headers come at once. One that `thinks` is silent at first.
    Generation {
        thinks: bool,
    },
    /// After its time, the service sends this many requests to itself through the gate, one after another. Those are the
    /// jobs that follow it, and they come at [`ON_CALL`].
    Caller {
        calls: usize,
    },
}

/// The time of a job that only a [`Target::Caller`] sends.
pub const ON_CALL: f64 = f64::INFINITY;

#[derive(Clone, Copy, Debug)]
pub struct Job {
    pub at: f64,
    pub work: f64,
    pub target: Target,
    pub endpoint: u32,
    pub client: u64,
}

/// The spread of amounts of work, which have a mean of 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spread {
    /// With this sigma.
    Lognormal(f64),
    Exponential,
    /// With this exponent, cut off at 50.
    Pareto(f64),
    /// A share of the requests cost `ratio` times as much as the rest, and go to this `endpoint`. The rest go to 1.
    Mixed {
        share: f64,
        ratio: f64,
        endpoint: u32,
    },
}

pub fn exponential(random: &mut Rng) -> f64 {
    -(1.0 - random.f64()).ln()
}

fn lognormal(sigma: f64, random: &mut Rng) -> f64 {
    let normal = (2.0 * exponential(random)).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
    (sigma * normal - sigma * sigma / 2.0).exp()
}

impl Spread {
    /// An amount of work, and its endpoint.
    fn draw(self, random: &mut Rng) -> (f64, u32) {
        match self {
            Spread::Lognormal(sigma) => (lognormal(sigma, random), 1),
            Spread::Exponential => (exponential(random), 1),
            Spread::Pareto(exponent) => (
                ((exponential(random) / exponent).exp() * (exponent - 1.0) / exponent).min(50.0),
                1,
            ),
            Spread::Mixed {
                share,
                ratio,
                endpoint,
            } => {
                let cheap = lognormal(0.4, random) / (1.0 + share * (ratio - 1.0));
                if random.f64() < share {
                    (cheap * ratio, endpoint)
                } else {
                    (cheap, 1)
                }
            }
        }
    }
}

/// Poisson arrivals through consecutive phases of (seconds, arrivals a second), in bursts of `burst`.
pub fn arrivals(phases: &[(f64, f64)], burst: u32, random: &mut Rng) -> Vec<f64> {
    let mut times = Vec::new();
    let mut start = 0.0;
    for &(seconds, rate) in phases {
        let mut at = start;
        loop {
            at += exponential(random) * f64::from(burst) / rate;
            if at >= start + seconds {
                break;
            }
            times.extend((0..burst).map(|index| at + f64::from(index) * (0.02 / rate).min(0.0002)));
        }
        start += seconds;
    }
    times
}

pub fn jobs(times: Vec<f64>, mean: f64, spread: Spread, random: &mut Rng) -> Vec<Job> {
    let job = |at| {
        let (work, endpoint) = spread.draw(random);
        Job {
            at,
            work: mean * work,
            target: Target::Workers,
            endpoint,
            client: 1,
        }
    };
    times.into_iter().map(job).collect()
}

/// The same jobs, sent elsewhere.
pub fn aimed(jobs: Vec<Job>, target: Target, endpoint: u32) -> Vec<Job> {
    jobs.into_iter()
        .map(|job| Job {
            target,
            endpoint,
            ..job
        })
        .collect()
}

/// Clients that each poll again as soon as an event or the timeout has ended their last poll.
pub struct Pollers {
    pub clients: u32,
    pub timeout: f64,
    pub between_events: f64,
    /// A client gives its poll up after this long, and sends another.
    pub patience: f64,
}

impl Pollers {
    /// `clients` is the fewest and the most.
    pub fn draw(timeout: f64, clients: (f64, f64), random: &mut Rng) -> Self {
        Self {
            clients: log_uniform(clients.0, clients.1, random) as u32,
            timeout,
            between_events: timeout * log_uniform(0.4, 4.0, random),
            patience: f64::INFINITY,
        }
    }

    /// The clients join over the `spread` seconds from `begin`.
    pub fn polls(&self, (begin, spread): (f64, f64), end: f64, random: &mut Rng) -> Vec<Job> {
        let mut polls = Vec::new();
        for _ in 0..self.clients {
            let mut at = begin + spread * random.f64();
            while at < end {
                let work = self.timeout.min(self.between_events * exponential(random));
                polls.push(Job {
                    at,
                    work,
                    target: Target::Timer,
                    endpoint: 1,
                    client: 1,
                });
                at += work.min(self.patience) + 0.02;
            }
        }
        polls
    }
}
