//! Seeded what-if questions, each put to the product and then tried on the lab's own service.

use fastrand::Rng;
use spillway::forecast::WhatIf;
use spillway::gate::{Concurrency, Hysteresis, Level, SECOND, Settings, Throttle, TokenBank};
use spillway::measure::{Figures, Traffic};

use super::family::log_uniform;
use super::seeded;
use super::service::Kind;
use super::traffic::{Spread, Target, aimed, arrivals, jobs};
use super::world::{UNNAMED, World};

/// The window holds this many times what the service can do in one service time, within the bounds.
const WINDOW_SERVICES: f64 = 1000.0;
const WINDOW_REQUESTS: (f64, f64) = (6000.0, 30_000.0);

/// Seconds for which the automatic thresholds may take an overload for a burst, and hold its queue.
const SETTLING: f64 = 10.0;

/// A service, its clients, and its past: a quiet time at 60% of capacity, and then one window.
pub struct Site {
    pub kind: Kind,
    pub size: u32,
    pub mean: f64,
    pub spread: Spread,
    pub tries: u32,
    pub patience: f64,
    /// For each request, how many more go to an endpoint that needs no worker and is ten times as quick.
    pub cached: f64,
    pub seed: u64,
}

impl Site {
    pub fn pool(size: u32, seed: u64) -> Self {
        Self {
            kind: Kind::Pool,
            size,
            mean: 0.02,
            spread: Spread::Lognormal(0.4),
            tries: 1,
            patience: 1e3,
            cached: 0.0,
            seed,
        }
    }

    pub fn capacity(&self) -> f64 {
        let slowdown = if let Kind::Batch { slowdown } = self.kind {
            slowdown
        } else {
            0.0
        };
        f64::from(self.size) / self.mean / (1.0 + slowdown)
    }

    /// In seconds.
    pub fn window(&self) -> f64 {
        (WINDOW_SERVICES * f64::from(self.size)).clamp(WINDOW_REQUESTS.0, WINDOW_REQUESTS.1)
            / self.capacity()
    }

    /// `phases` are seconds, and multiples of capacity.
    pub fn world(&self, phases: &[(f64, f64)], seed: u64) -> World {
        let random = &mut Rng::with_seed(self.seed ^ seed << 32);
        let phases: Vec<_> = phases
            .iter()
            .map(|&(time, load)| (time, load * self.capacity()))
            .collect();
        let mut all = jobs(arrivals(&phases, 1, random), self.mean, self.spread, random);
        if self.cached > 0.0 {
            let phases: Vec<_> = phases.iter().map(|it| (it.0, self.cached * it.1)).collect();
            let cached = jobs(
                arrivals(&phases, 1, random),
                self.mean / 10.0,
                self.spread,
                random,
            );
            all.extend(aimed(cached, Target::Timer, UNNAMED));
            all.sort_by(|a, b| a.at.total_cmp(&b.at));
        }
        World {
            tries: self.tries,
            window: Some(self.window()),
            seed: self.seed + seed,
            ..World::new(self.kind, self.size, all, self.patience)
        }
    }

    /// What the daemon knows after a window at `load` times capacity.
    pub fn measure(&self, settings: &Settings, load: f64) -> Traffic {
        let world = self.world(&[(self.window() / 2.0, 0.6), (self.window(), load)], 1);
        let mut seen = None;
        let last = world.jobs.last().map_or(0.0, |job| job.at);
        let outcome = world.watch(settings, |at, gates| {
            if at == last {
                seen = Some((gates[0].curve().clone(), gates[0].gauges().capacity_unknown));
            }
        });
        let (curve, capacity_unknown) = seen.expect("there is a last job");
        Traffic {
            capacity_unknown,
            ..outcome.window.traffic().fitted(&curve)
        }
    }

    /// What happens in two windows at `load`, once the change has settled.
    pub fn truth(&self, settings: &Settings, load: f64) -> Figures {
        let window = self.window();
        let world = World {
            window: Some(2.0 * window),
            ..self.world(
                &[
                    (window / 2.0, 0.6),
                    (2.0 * window + (0.2 * window).max(SETTLING), load),
                ],
                2,
            )
        };
        let mut totals = None;
        let outcome = world.watch(settings, |_, gates| totals = Some(*gates[0].totals()));
        outcome.window.observed(&totals.expect("there are jobs"))
    }
}

pub fn fixed(limit: u32, onset: u32, abatement: u32, throttle: Throttle) -> Settings {
    Settings {
        concurrency: Concurrency::Fixed(limit),
        queue: 4 * onset + 50,
        queue_timeout: 600 * SECOND,
        hysteresis: Hysteresis::Levels(vec![Level {
            onset,
            abatement,
            throttle,
        }]),
        ..Settings::open()
    }
}

fn site(seed: u64, random: &mut Rng) -> Site {
    let kind = match random.u32(..10) {
        0..=4 => Kind::Pool,
        5..=6 => Kind::Cores { thrash: 0.0 },
        7..=8 => Kind::Cores {
            thrash: log_uniform(0.02, 0.3, random),
        },
        _ => Kind::Batch {
            slowdown: log_uniform(0.5, 3.0, random),
        },
    };
    let spread = match random.u32(..4) {
        0 => Spread::Exponential,
        1 => Spread::Pareto(2.2 + random.f64()),
        _ => Spread::Lognormal(0.1 + 0.8 * random.f64()),
    };
    Site {
        kind,
        size: log_uniform(1.0, 48.0, random).round() as u32,
        mean: log_uniform(0.01, 0.5, random),
        spread,
        tries: if random.u32(..4) == 0 {
            random.u32(2..=4)
        } else {
            1
        },
        patience: 1e3,
        cached: 0.0,
        seed,
    }
}

fn settings(site: &Site, random: &mut Rng) -> Settings {
    if random.u32(..4) == 0 {
        return Settings::automatic();
    }
    let limit = (f64::from(site.size) * log_uniform(0.7, 3.0, random))
        .round()
        .max(1.0);
    let onset = (limit * log_uniform(1.0, 4.0, random)) as u32 + 6;
    let abatement = (f64::from(onset) * (0.2 + 0.5 * random.f64())) as u32;
    let throttle = if random.bool() {
        Throttle::Auto
    } else {
        Throttle::Fixed(0.7 + 0.3 * random.f64())
    };
    let bank = TokenBank {
        rate: site.capacity() * log_uniform(0.8, 2.0, random),
        bank: onset,
        buffer: random.u32(..10),
        standby: None,
    };
    Settings {
        token_bank: (random.u32(..4) == 0).then_some(bank),
        ..fixed(limit as u32, onset, abatement, throttle)
    }
}

pub struct Answered {
    pub said: WhatIf,
    pub truth: Figures,
    /// Its parameters, for a report.
    pub description: String,
}

/// A change of load, of settings or of both.
pub fn ask(seed: u64) -> Answered {
    let random = &mut seeded(seed);
    let site = site(seed, random);
    let before = settings(&site, random);
    // Clients that have never been refused have not shown that they retry.
    let present = log_uniform(if site.tries > 1 { 1.1 } else { 0.6 }, 1.8, random);
    let (other, factor) = (settings(&site, random), log_uniform(0.7, 2.5, random));
    let (after, factor) = match random.u32(..3) {
        0 => (before.clone(), factor),
        1 => (other, 1.0),
        _ => (other, factor),
    };
    let traffic = site.measure(&before, present);
    Answered {
        said: WhatIf::new(&after, &traffic, factor, None),
        truth: site.truth(&after, present * factor),
        description: format!(
            "{:.2?} of {} at {:.3} s, {:.1?}, {} tries; {:?} at {present:.2}, then {:?} at {:.2}; fitted {:?}",
            site.kind,
            site.size,
            site.mean,
            site.spread,
            site.tries,
            before.concurrency.fixed(),
            after.concurrency.fixed(),
            present * factor,
            traffic.fit.likeliest(after.concurrency.fixed()),
        ),
    }
}

impl Answered {
    pub fn is_valid(&self) -> bool {
        self.said.forecast.best().1.valid
    }

    /// Within 0.03 in blocking, and 20% in cycle time where refusals are common enough to have one.
    pub fn is_right(&self) -> bool {
        let said = &self.said.forecast.best().1.figures;
        let (blocking, truth) = (
            said.blocking_ratio.unwrap_or(-1.0),
            self.truth.blocking_ratio.unwrap_or(0.0),
        );
        let cycle = said
            .cycle_seconds
            .zip(self.truth.cycle_seconds)
            .filter(|_| truth >= 0.01);
        (blocking - truth).abs() <= 0.03
            && cycle.is_none_or(|(said, truth)| (said / truth - 1.0).abs() <= 0.2)
    }

    pub fn is_in_range(&self) -> bool {
        let range = self.said.range.get("blocking_ratio");
        range
            .zip(self.truth.blocking_ratio)
            .is_some_and(|(&[low, high], truth)| (low..=high).contains(&truth))
    }
}
