//! M/G/1 whose arrival rate is throttled between onset and abatement (Roughan and Pearce).
//!
//! `chain` counts how often each backlog is left behind by a departure, for each time that none is.
//! This file turns those counts into time averages by renewal-reward. That is where it departs from
//! the papers, whose equations for utilization and the congested share take a share of departures
//! for a share of time.

mod chain;
mod distribution;

use super::counts::Counts;
use super::workers::Slack;
use super::{MAX_WORK, Shape, Solved, finite, log_sum, positive, require};
use chain::{Chain, Regime};

pub const MAX_STATES: u32 = 100_000;
/// With a heavy tail any state can jump to any other, and this many stay within [`MAX_WORK`].
const MAX_HEAVY_STATES: usize = 35_000;
const MAX_LEVELS: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Level {
    pub onset: u32,
    pub abatement: u32,
    pub throttle: f64,
}

#[derive(Clone, Debug)]
pub struct System {
    pub rate: f64,
    pub service: Shape,
    pub service_time: f64,
    /// The shape and the mean of a service that starts while congested, if they differ (the papers'
    /// Remark 3).
    pub congested_service: Option<(Shape, f64)>,
    pub workers: u32,
    /// `None` is unbounded.
    pub queue: Option<u32>,
    /// In rising order. With none, this is a plain M/G/c queue.
    pub levels: Vec<Level>,
}

pub struct Solution {
    pub blocking: f64,
    /// The part of `blocking` that met a full queue.
    pub queue_full: f64,
    pub congested: f64,
    /// The share of time at each level, from the uncongested one up.
    pub level_shares: Vec<f64>,
    pub utilization: f64,
    pub throughput: f64,
    /// Onsets a second.
    pub onset_rate: f64,
    /// From one onset to the next.
    pub cycle: Option<f64>,
    /// From an onset to its abatement.
    pub congested_period: Option<f64>,
    /// From every worker being busy to one being free.
    pub busy_period: Option<f64>,
    pub busy_period_requests: Option<f64>,
    /// In the system, as an admitted request finds it.
    pub requests_ahead: Option<f64>,
    pub wait: Option<f64>,
    system: System,
    chain: Chain,
    slack: Slack,
    log_admitted: f64,
}

/// Sums over the departures of one level, in units of `exp(log_unit)`.
#[derive(Clone, Copy, Default)]
struct Sums {
    log_unit: f64,
    departures: f64,
    /// Of the backlog left behind.
    backlog: f64,
    overflows: f64,
    /// Of the time that all requests spend waiting.
    waiting: f64,
}

impl System {
    pub fn solve(&self) -> Solved<Solution> {
        self.check()?;
        let slack = Slack::new(self.workers, self.rate * self.service_time)?;
        let regimes = self.regimes(self.top() + 1)?;
        let chain = Chain::solve(&regimes, self.queue.map(|queue| queue as usize));
        let sums: Vec<Sums> = (0..regimes.len())
            .map(|level| self.sums(&regimes, &chain, level))
            .collect();
        let log_total = |levels: std::ops::Range<usize>, part: &dyn Fn(&Sums, &Regime) -> f64| {
            log_sum(
                levels.map(|level| sums[level].log_unit + part(&sums[level], &regimes[level]).ln()),
            )
        };
        let all = 0..regimes.len();
        let time = |sums: &Sums, regime: &Regime| sums.departures * regime.service_time;
        let log_idle = slack.log_stretch - self.rate.ln();
        let log_busy = log_total(all.clone(), &time);
        let log_time = log_sum([log_idle, log_busy]);
        let log_congested = log_total(1..regimes.len(), &time);
        let log_departures = log_total(all.clone(), &|sums, _| sums.departures);
        // Requests that find two or more workers free do not show in the one-server chain.
        let unseen = (slack.busy.iter().rev().skip(1).sum::<f64>()).ln() + slack.log_stretch;
        let log_admitted = log_sum([log_departures, unseen]);
        let of_time = |log: f64| (log - log_time).exp();
        let of_admitted = |log: f64| (log - log_admitted).exp();

        let throttled = log_total(all.clone(), &|sums, regime| {
            time(sums, regime) * regime.throttle
        });
        let queue_full = of_time(log_total(all.clone(), &|sums, _| sums.overflows)) / self.rate;
        let found_slack = of_admitted(slack.log_stretch);
        let workers = f64::from(self.workers);
        let ahead = found_slack * slack.mean_busy()
            + (1.0 - found_slack).max(0.0) * (workers - 1.0)
            + of_admitted(log_total(all.clone(), &|sums, _| sums.backlog));
        let per_onset = |log: f64| finite((log - chain.log_onsets).exp());
        let unbounded_variance =
            self.queue.is_none() && regimes.iter().any(|r| r.rate > 0.0 && r.scv.is_infinite());
        let mean = |value: f64| finite(value).filter(|_| !unbounded_variance);
        let mut level_shares: Vec<f64> = all
            .clone()
            .map(|level| of_time(log_total(level..level + 1, &time)))
            .collect();
        level_shares[0] += of_time(log_idle);
        Ok(Solution {
            blocking: (of_time(throttled) + queue_full).min(1.0),
            queue_full,
            congested: of_time(log_congested),
            level_shares,
            utilization: (of_time(log_busy) + of_time(log_idle) * slack.mean_busy() / workers)
                .min(1.0),
            throughput: of_time(log_admitted),
            onset_rate: of_time(chain.log_onsets),
            cycle: per_onset(log_time),
            congested_period: per_onset(log_congested),
            busy_period: finite(log_busy.exp()),
            busy_period_requests: finite(log_departures.exp()),
            requests_ahead: mean(ahead),
            wait: mean(of_admitted(log_total(all, &|sums, _| sums.waiting))),
            system: self.clone(),
            chain,
            slack,
            log_admitted,
        })
    }

    /// The highest backlog that the chain holds one by one.
    fn top(&self) -> usize {
        self.queue
            .or(self.levels.last().map(|level| level.onset))
            .unwrap_or(0) as usize
    }

    fn check(&self) -> Solved<()> {
        positive("rate", self.rate)?;
        for (shape, mean) in [self.service_at(0), self.service_at(1)] {
            shape.check()?;
            positive("service time", mean)?;
            let load = self.rate * mean / f64::from(self.workers.max(1));
            require!(
                (1e-12..=250.0).contains(&load),
                "the load is {load:.4e}; the model takes loads from 1e-12 to 250"
            );
        }
        require!(
            self.levels.len() <= MAX_LEVELS,
            "there are more than {MAX_LEVELS} levels"
        );
        require!(
            self.top() <= MAX_STATES as usize,
            "the onset and the queue are limited to {MAX_STATES}"
        );
        for &Level {
            onset,
            abatement,
            throttle,
        } in &self.levels
        {
            require!(
                abatement <= onset,
                "abatement {abatement} is above onset {onset}; set it to {onset} or less"
            );
            require!(
                (0.0..=1.0).contains(&throttle),
                "the throttle is {throttle}; it is a share, from 0 to 1"
            );
            require!(
                self.queue.is_none_or(|queue| onset < queue),
                "onset {onset} is out of the queue's reach; lower it, or raise the queue to {} or \
                 more",
                u64::from(onset) + 1
            );
        }
        for pair in self.levels.windows(2) {
            let rising = pair[0].onset < pair[1].onset && pair[0].abatement <= pair[1].abatement;
            require!(
                rising,
                "each level needs a higher onset than the one before, and no lower an abatement"
            );
        }
        let load =
            self.rate * self.service_at(self.levels.len()).1 / f64::from(self.workers.max(1));
        let throttled = load * (1.0 - self.levels.last().map_or(0.0, |level| level.throttle));
        require!(
            self.queue.is_some() || throttled < 1.0 - 1e-12,
            "the throttled load is {throttled:.4}, so an unbounded queue has no steady state; \
             use a throttle above {:.4}, or give a queue",
            1.0 - 1.0 / load
        );
        Ok(())
    }

    /// The shape and the mean of a service that starts at this level.
    fn service_at(&self, level: usize) -> (&Shape, f64) {
        match &self.congested_service {
            Some((shape, mean)) if level > 0 => (shape, *mean),
            _ => (&self.service, self.service_time),
        }
    }

    /// One for each level, with arrival counts that hold up to `max_count`.
    fn regimes(&self, max_count: usize) -> Solved<Vec<Regime>> {
        let mut work = 0.0;
        let mut regimes = Vec::new();
        for level in 0..=self.levels.len() {
            let regime = self.regime(level, max_count);
            let highest = regime.exit.map_or(self.top(), |(onset, _)| onset);
            let states = highest.saturating_sub(regime.lowest);
            let reach = if level > 0 && regime.exit.is_some() {
                states
            } else {
                0
            };
            work += states as f64 * regime.arrivals.probabilities.len().max(reach) as f64;
            require!(
                work <= MAX_WORK,
                "a backlog of {} is too large for this service shape; \
                 keep the onset and the queue under {MAX_HEAVY_STATES}",
                self.top()
            );
            regimes.push(regime);
        }
        Ok(regimes)
    }

    fn regime(&self, level: usize, max_count: usize) -> Regime {
        let entered = level.checked_sub(1).map(|below| self.levels[below]);
        let next = self.levels.get(level);
        let throttle = entered.map_or(0.0, |level| level.throttle);
        let (shape, mean) = self.service_at(level);
        let rate = self.rate * (1.0 - throttle);
        let service_time = mean / f64::from(self.workers);
        Regime {
            arrivals: Counts::new(shape, rate * service_time, max_count),
            rate,
            throttle,
            service_time,
            scv: shape.scv(),
            lowest: entered.map_or(0, |level| level.abatement as usize + 1),
            exit: next.map(|next| (next.onset as usize, next.abatement as usize)),
        }
    }

    fn sums(&self, regimes: &[Regime], chain: &Chain, level: usize) -> Sums {
        let regime = &regimes[level];
        let rate = regime.rate;
        let time = regime.service_time;
        // The time that those who arrive during one service spend waiting in it, were there room
        // for all.
        let newcomers = if rate > 0.0 {
            rate * time * time * (1.0 + regime.scv) / 2.0
        } else {
            0.0
        };
        let Some(visits) = chain.log_visits.get(level) else {
            let (log_unit, departures, backlog) = chain.unbounded_level(regimes);
            let empty = f64::from(u8::from(level == 0));
            let waiting = (backlog - (departures - empty)) * time + departures * newcomers;
            return Sums {
                log_unit,
                departures,
                backlog,
                overflows: 0.0,
                waiting,
            };
        };
        let with_room: Vec<f64> = std::iter::once(0.0)
            .chain((1..=self.queue.unwrap_or(0) as usize).scan(0.0, |sum, j| {
                *sum += regime.arrivals.excess(j) / rate.max(f64::MIN_POSITIVE);
                Some(*sum)
            }))
            .collect();
        let mut sums = Sums {
            log_unit: visits.iter().copied().fold(f64::MIN, f64::max),
            ..Sums::default()
        };
        for (backlog, log) in (regime.lowest..).zip(visits) {
            let weight = (log - sums.log_unit).exp();
            let in_system = backlog.max(1);
            let room = self.queue.map(|queue| queue as usize + 1 - in_system);
            sums.departures += weight;
            sums.backlog += weight * backlog as f64;
            sums.overflows += weight * room.map_or(0.0, |room| regime.arrivals.excess(room));
            sums.waiting += weight
                * ((in_system - 1) as f64 * time + room.map_or(newcomers, |room| with_room[room]));
        }
        sums
    }
}
