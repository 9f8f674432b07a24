//! One steady stretch of traffic through the models of the controls that are on.
//!
//! The models are exact one at a time. Together they are composed in series, on the approximation
//! that what one control lets through is again a Poisson stream: see `docs/predictions.md`.

use crate::gate::{self, Hysteresis, Level, Settings, seconds, service_allowance};
use crate::model::token_bank::Arrivals;
use crate::model::{Shape, Solved, hysteresis, quantile, ramp, token_bank};

/// A larger bank, buffer or queue is solved at this size, where it already behaves as an unbounded
/// one would.
const MAX_SOLVED_BANK: u32 = 500;
const MAX_SOLVED_QUEUE: u32 = 10_000;
/// Outside an overload the automatic queue is solved at no less than this, so that chance alone
/// does not fill it.
const MIN_BURST_QUEUE: f64 = 100.0;
/// At this many times the token rate the bank is always empty, and needs no solving.
const SATURATING_LOAD: f64 = 100.0;

/// Steady traffic, and the slots that serve it. Times are in seconds.
pub struct Load<'a> {
    pub rate: f64,
    /// The pattern that the token bank sees, if not Poisson.
    pub bursts: Option<&'a Arrivals>,
    pub service: &'a Shape,
    pub service_time: f64,
    pub slots: u32,
}

/// The formulas' answer for one stretch. Times are in seconds, and shares from 0 to 1.
#[derive(Default)]
pub struct Estimate {
    pub blocking: f64,
    /// The part of `blocking` that is not the token bank's.
    pub room_blocking: f64,
    pub onset_rate: f64,
    pub congested: f64,
    pub utilization: f64,
    pub wait: f64,
    pub wait_p99: f64,
    pub goodput: f64,
}

/// What the token bank lets through at one congestion level.
struct Passed {
    rate: f64,
    /// The mean wait for a token.
    wait: f64,
}

/// The mean over congestion levels of the wait for a token, each weighted by the requests that pass
/// there.
fn mean_token_wait(level_shares: &[f64], passed: &[Passed]) -> f64 {
    let levels = || level_shares.iter().zip(passed);
    let waited: f64 = levels()
        .map(|(share, passed)| share * passed.rate * passed.wait)
        .sum();
    let flow: f64 = levels().map(|(share, passed)| share * passed.rate).sum();
    waited / flow
}

/// The waiting room's answer, for what the token bank lets through.
struct Room {
    estimate: Estimate,
    /// The share of time at each congestion level.
    level_shares: Vec<f64>,
    /// The share of admitted requests that wait for 0, 1, 2, … completions.
    found: Vec<f64>,
}

impl Load<'_> {
    /// Solves the token bank, then the waiting room for what the bank lets through.
    pub fn estimate(&self, settings: &Settings) -> Solved<Estimate> {
        let levels = self.levels(settings);
        let throttles = std::iter::once(0.0).chain(levels.iter().map(|level| level.throttle));
        let passed = throttles.enumerate().map(|(level, throttle)| {
            self.through_bank(settings, level, self.rate * (1.0 - throttle))
        });
        let passed: Vec<Passed> = passed.collect::<Solved<_>>()?;
        let rate = passed[0].rate;
        let Room {
            estimate,
            level_shares,
            found,
        } = self.room(settings, &levels, &passed)?;
        let token_wait = mean_token_wait(&level_shares, &passed);
        let admitted = (rate * (1.0 - estimate.blocking) / self.rate).clamp(0.0, 1.0);
        let patience = settings
            .patience
            .map(|patience| seconds(patience) - token_wait);
        Ok(Estimate {
            blocking: 1.0 - admitted,
            room_blocking: estimate.blocking,
            wait: estimate.wait + token_wait,
            wait_p99: token_wait
                + quantile(&found, 0.99).unwrap_or(found.len()) as f64 * self.completion_time(),
            goodput: admitted * patience.map_or(1.0, |patience| self.in_time(&found, patience)),
            ..estimate
        })
    }

    /// `passed` has an entry for the uncongested state, and then one for each of `levels`.
    fn room(
        &self,
        settings: &Settings,
        levels: &[hysteresis::Level],
        passed: &[Passed],
    ) -> Solved<Room> {
        let rate = passed[0].rate;
        let queue = self.queue(settings);
        // The room sees each level's throttle and the bank behind it as one throttle.
        let thinned = levels
            .iter()
            .zip(&passed[1..])
            .filter(|(level, _)| level.onset < queue)
            .map(|(&level, passed)| hysteresis::Level {
                throttle: (1.0 - passed.rate / rate).max(0.0),
                ..level
            });
        let by_levels = self.hysteresis(rate, queue, thinned.collect())?;
        let Some(ramp) = settings.ramp else {
            return Ok(by_levels);
        };
        // With a ramp as well, the control that refuses more is the one that holds the backlog.
        let by_ramp = self.ramp(rate, queue, ramp)?;
        if by_ramp.estimate.blocking >= by_levels.estimate.blocking {
            Ok(by_ramp)
        } else {
            Ok(by_levels)
        }
    }

    /// The length of queue to solve for.
    fn queue(&self, settings: &Settings) -> u32 {
        let queue = self.useful_queue(settings);
        if settings.hysteresis != Hysteresis::FollowLimit {
            return queue;
        }
        let automatic = match self.following() {
            Some(level) => level.queue_following(self.load()),
            None => (gate::BURST_SECONDS / self.completion_time()).max(MIN_BURST_QUEUE) as u32,
        };
        queue.min(automatic)
    }

    /// The mean time between completions, with every slot in use.
    fn completion_time(&self) -> f64 {
        self.service_time / f64::from(self.slots)
    }

    fn load(&self) -> f64 {
        self.rate * self.completion_time()
    }

    /// The automatic thresholds, which act only in an overload.
    fn following(&self) -> Option<Level> {
        (self.load() > 1.0)
            .then(|| Level::following(self.slots.into(), self.service_time, self.load(), 1.0))
    }

    fn levels(&self, settings: &Settings) -> Vec<hysteresis::Level> {
        let load = self.load();
        let model = |level: &Level| hysteresis::Level {
            onset: level.onset,
            abatement: level.abatement,
            throttle: level.throttle.share(load),
        };
        match &settings.hysteresis {
            Hysteresis::Levels(levels) => levels.iter().map(model).collect(),
            Hysteresis::FollowLimit => self.following().iter().map(model).collect(),
        }
    }

    /// Service times, each with its share of requests.
    fn samples(&self) -> impl Iterator<Item = (f64, f64)> {
        let samples: &[(f64, f64)] = if let Shape::Samples(samples) = self.service {
            samples
        } else {
            &[(1.0, 1.0)]
        };
        samples
            .iter()
            .map(|&(value, share)| (value * self.service_time, share))
    }

    /// How long a request may wait before the gate gives up on it.
    fn max_wait(&self, settings: &Settings) -> f64 {
        let deviation = self
            .samples()
            .map(|(time, share)| share * (time - self.service_time).abs())
            .sum();
        let patience = settings.patience.map(seconds);
        patience.map_or(f64::MAX, |patience| {
            patience - service_allowance(self.service_time, deviation, patience)
        })
    }

    /// Patience acts as a shorter queue: the gate refuses a request whose expected wait is too
    /// long.
    fn useful_queue(&self, settings: &Settings) -> u32 {
        let wait = self.max_wait(settings).min(seconds(settings.queue_timeout));
        settings
            .queue
            .min(MAX_SOLVED_QUEUE)
            .min((wait / self.completion_time()) as u32)
    }

    /// The rate that the bank passes at this congestion level, and its mean wait.
    fn through_bank(&self, settings: &Settings, level: usize, rate: f64) -> Solved<Passed> {
        let Some(bank) = settings
            .token_bank
            .filter(|bank| rate > 0.0 && (level > 0 || bank.standby.is_none()))
        else {
            return Ok(Passed { rate, wait: 0.0 });
        };
        let buffer = bank
            .buffer
            .min((self.max_wait(settings) * bank.rate) as u32);
        if rate > SATURATING_LOAD * bank.rate {
            return Ok(Passed {
                rate: bank.rate,
                wait: f64::from(buffer) / bank.rate,
            });
        }
        let system = token_bank::System {
            arrivals: self
                .bursts
                .map_or(Arrivals::poisson(rate), |process| process.at_rate(rate)),
            token_rate: bank.rate,
            token_gaps: Shape::Deterministic,
            bank: bank.bank.min(MAX_SOLVED_BANK).max(u32::from(buffer == 0)),
            buffer: buffer.min(MAX_SOLVED_BANK),
        };
        let solution = system.solve()?;
        // In overload the buffer stands full, and so does the part of it that was left out.
        let left_out = if rate > bank.rate {
            f64::from(buffer - system.buffer) / bank.rate
        } else {
            0.0
        };
        Ok(Passed {
            rate: solution.throughput.min(rate),
            wait: solution.wait + left_out,
        })
    }

    fn hysteresis(&self, rate: f64, queue: u32, levels: Vec<hysteresis::Level>) -> Solved<Room> {
        let system = hysteresis::System {
            rate,
            service: self.service.clone(),
            service_time: self.service_time,
            congested_service: None,
            workers: self.slots,
            queue: Some(queue),
            levels,
        };
        let solution = system.solve()?;
        let in_system = solution.distribution()?.probabilities;
        let (free, waiting) = in_system.split_at(self.slots as usize);
        let estimate = Estimate {
            blocking: solution.blocking,
            onset_rate: solution.onset_rate,
            congested: solution.congested,
            utilization: solution.utilization,
            wait: solution.wait.unwrap_or(0.0),
            ..Estimate::default()
        };
        Ok(Room {
            estimate,
            level_shares: solution.level_shares,
            found: [&[free.iter().sum()], waiting].concat(),
        })
    }

    fn ramp(&self, rate: f64, queue: u32, ramp: gate::Ramp) -> Solved<Room> {
        let system = ramp::System {
            rate,
            service: Shape::phase_type(self.service.scv()),
            service_time: self.service_time,
            workers: self.slots,
            min_phases: 1,
            max_phases: 1,
            sure_from: 1,
            min_completion: 1.0,
            patience: 1.0,
            control: Some((ramp.start, ramp.end)),
            queue: Some(queue),
        };
        let solution = system.solve()?;
        let admitted = |(backlog, share): (usize, &f64)| {
            share * (1.0 - system.refusal(backlog)) / (1.0 - solution.blocking)
        };
        let waiting: f64 = solution
            .states
            .iter()
            .skip(1)
            .enumerate()
            .map(|(waiting, share)| waiting as f64 * share)
            .sum();
        let estimate = Estimate {
            blocking: solution.blocking,
            utilization: solution.utilization,
            wait: waiting / solution.goodput,
            ..Estimate::default()
        };
        Ok(Room {
            estimate,
            level_shares: vec![1.0],
            found: solution.states.iter().enumerate().map(admitted).collect(),
        })
    }

    /// The share of admitted requests whose wait and service fit in `patience`, taking each wait as
    /// its mean.
    fn in_time(&self, found: &[f64], patience: f64) -> f64 {
        let within = |(time, share): (f64, f64)| {
            let completions = ((patience - time) / self.completion_time() + 1.0).max(0.0) as usize;
            share * found.iter().take(completions).sum::<f64>()
        };
        self.samples().map(within).sum::<f64>().min(1.0)
    }
}
