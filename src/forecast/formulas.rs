//! One steady stretch of traffic through the models of the controls that are on.
//!
//! The models are exact one at a time. Together they are composed in series, on the approximation that what one control
//! lets through is again a Poisson stream: see `docs/predictions.md`.

use crate::gate::{self, Hysteresis, Level, Settings, seconds, service_allowance};
use crate::model::token_bank::Arrivals;
use crate::model::{Shape, Solved, hysteresis, quantile, ramp, token_bank};

/// A larger bank, buffer or queue is solved at this size, where it already behaves as an unbounded one would.
const LARGEST_BANK: u32 = 500;
const LARGEST_QUEUE: u32 = 10_000;

pub struct Load<'a> {
    pub rate: f64,
    /// The pattern that the token bank sees, if not Poisson.
    pub bursts: Option<&'a Arrivals>,
    pub service: &'a Shape,
    pub service_time: f64,
    pub slots: u32,
}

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

/// The waiting room's answer, for what the token bank lets through.
struct Room {
    estimate: Estimate,
    /// The share of time at each congestion level.
    level_shares: Vec<f64>,
    /// The share of admitted requests that wait for 0, 1, 2, … completions.
    found: Vec<f64>,
}

impl Load<'_> {
    pub fn estimate(&self, settings: &Settings) -> Solved<Estimate> {
        let levels = self.levels(settings);
        let throttles = std::iter::once(0.0).chain(levels.iter().map(|level| level.throttle));
        let passed = throttles.enumerate().map(|(level, throttle)| {
            self.through_bank(settings, level, self.rate * (1.0 - throttle))
        });
        let passed: Vec<(f64, f64)> = passed.collect::<Solved<_>>()?;
        let rate = passed[0].0;
        let thinned =
            levels
                .iter()
                .zip(&passed[1..])
                .map(|(&level, &(left, _))| hysteresis::Level {
                    throttle: (1.0 - left / rate).max(0.0),
                    ..level
                });
        let mut queue = self.useful_queue(settings);
        if settings.hysteresis == Hysteresis::FollowLimit {
            let burst = (gate::BURST_SECONDS / self.completion_time()).max(100.0) as u32;
            queue = queue.min(
                self.following()
                    .map_or(burst, |level| level.queue_following(self.load())),
            );
        }
        let by_levels = self.hysteresis(
            rate,
            queue,
            thinned.filter(|level| level.onset < queue).collect(),
        )?;
        // With a ramp as well, the control that refuses more is the one that holds the backlog.
        let by_ramp = settings
            .ramp
            .map(|ramp| self.ramp(rate, queue, ramp))
            .transpose()?;
        let Room {
            estimate,
            level_shares,
            found,
        } = by_ramp
            .filter(|room| room.estimate.blocking >= by_levels.estimate.blocking)
            .unwrap_or(by_levels);

        let flows = || {
            level_shares
                .iter()
                .zip(&passed)
                .map(|(share, &(rate, wait))| (share * rate, wait))
        };
        let token_wait = flows().map(|(flow, wait)| flow * wait).sum::<f64>()
            / flows().map(|(flow, _)| flow).sum::<f64>();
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
    fn longest_wait(&self, settings: &Settings) -> f64 {
        let deviation = self
            .samples()
            .map(|(time, share)| share * (time - self.service_time).abs())
            .sum();
        let patience = settings.patience.map(seconds);
        patience.map_or(f64::MAX, |patience| {
            patience - service_allowance(self.service_time, deviation, patience)
        })
    }

    /// Patience acts as a shorter queue: the gate refuses a request whose expected wait is too long.
    fn useful_queue(&self, settings: &Settings) -> u32 {
        let wait = self
            .longest_wait(settings)
            .min(seconds(settings.queue_timeout));
        settings
            .queue
            .min(LARGEST_QUEUE)
            .min((wait / self.completion_time()) as u32)
    }

    /// The rate that the bank passes at this congestion level, and its mean wait.
    fn through_bank(&self, settings: &Settings, level: usize, rate: f64) -> Solved<(f64, f64)> {
        let Some(bank) = settings
            .token_bank
            .filter(|bank| rate > 0.0 && (level > 0 || bank.standby.is_none()))
        else {
            return Ok((rate, 0.0));
        };
        let buffer = bank
            .buffer
            .min((self.longest_wait(settings) * bank.rate) as u32);
        if rate > 100.0 * bank.rate {
            return Ok((bank.rate, f64::from(buffer) / bank.rate));
        }
        let system = token_bank::System {
            arrivals: self
                .bursts
                .map_or(Arrivals::poisson(rate), |process| process.at_rate(rate)),
            token_rate: bank.rate,
            token_gaps: Shape::Deterministic,
            bank: bank.bank.min(LARGEST_BANK).max(u32::from(buffer == 0)),
            buffer: buffer.min(LARGEST_BANK),
        };
        let solution = system.solve()?;
        // In overload the buffer stands full, and so does the part of it that was left out.
        let left_out = if rate > bank.rate {
            f64::from(buffer - system.buffer) / bank.rate
        } else {
            0.0
        };
        Ok((solution.throughput.min(rate), solution.wait + left_out))
    }

    fn hysteresis(&self, rate: f64, queue: u32, levels: Vec<hysteresis::Level>) -> Solved<Room> {
        let (service, service_time) = (self.service.clone(), self.service_time);
        let system = hysteresis::System {
            rate,
            service,
            service_time,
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

    /// The share of admitted requests whose wait and service fit in `patience`, taking each wait as its mean.
    fn in_time(&self, found: &[f64], patience: f64) -> f64 {
        let within = |(time, share): (f64, f64)| {
            let completions = ((patience - time) / self.completion_time() + 1.0).max(0.0) as usize;
            share * found.iter().take(completions).sum::<f64>()
        };
        self.samples().map(within).sum::<f64>().min(1.0)
    }
}
