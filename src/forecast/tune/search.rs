//! The search: a grid ranked by the formulas, then a descent by simulation from the best of it.

use std::collections::BTreeMap;

use super::goals::{Goals, Standing};
use super::{Loads, Trial};
use crate::config::{self, Hysteresis, TokenBank, Upstream};
use crate::forecast::analytic;
use crate::gate::Throttle;
use crate::measure::{Stretch, Traffic};

/// The simulated arrivals that one search may use. Counting work, not time, keeps its answer the same on every machine.
pub const EFFORT: u64 = 16_000_000;
const LONGEST_QUEUE: f64 = 20_000.0;
/// The formulas rank a grid of at most this queue, whose shape is then scaled up.
const LONGEST_SOLVED: u32 = 300;
/// Token rates to try, in percent of capacity. A rate near capacity slows the backlog's rise and so lengthens the cycle,
/// but leaves no room for the service to get faster.
const TOKEN_RATES: [u32; 6] = [300, 200, 150, 125, 110, 103];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    queue: u32,
    onset: u32,
    abatement: u32,
    throttle_percent: u32,
    /// An index into [`TOKEN_RATES`].
    tokens: usize,
}

pub struct Search<'a> {
    base: &'a Upstream,
    loads: &'a Loads,
    service_time: f64,
    capacity: f64,
    /// The queue that takes as long as a request may wait.
    natural: f64,
    /// Less could not drain the backlog at the highest load.
    least_throttle: u32,
    ranked: Vec<(Candidate, Standing)>,
    tried: BTreeMap<Candidate, Trial>,
}

/// The highest `value` among the stretches that are more than a flicker.
pub fn busiest(traffic: &Traffic, value: impl Fn(&Stretch) -> f64) -> f64 {
    traffic
        .stretches
        .iter()
        .filter(|stretch| stretch.offered * 50 >= traffic.offered())
        .map(value)
        .fold(0.0, f64::max)
}

impl<'a> Search<'a> {
    /// `peak_work` is the highest arrival rate times the service time.
    pub fn new(
        base: &'a Upstream,
        loads: &'a Loads,
        goals: &Goals,
        concurrency: u32,
        peak_work: f64,
    ) -> Self {
        let service_time = loads.usual.service_seconds();
        let least_throttle = (100.0 - 97.0 * f64::from(concurrency) / peak_work)
            .clamp(10.0, 100.0)
            .ceil() as u32;
        let capacity = f64::from(concurrency) / service_time;
        let natural = (goals.max_wait_p99.unwrap_or(10.0 * service_time) * capacity)
            .clamp(1.0, LONGEST_QUEUE);
        let mut search = Self {
            base,
            loads,
            service_time,
            capacity,
            natural,
            least_throttle,
            ranked: Vec::new(),
            tried: BTreeMap::new(),
        };
        let grid = search.grid(natural as u32);
        search.ranked = grid
            .into_iter()
            .map(|candidate| (candidate, search.solve(candidate).unwrap_or_default()))
            .collect();
        search
    }

    fn grid(&self, queue: u32) -> Vec<Candidate> {
        let mut grid = Vec::new();
        for onset in [0.3, 0.5, 0.7, 0.85].map(|share| f64::from(queue) * share) {
            for abatement in [0.05, 0.35, 0.7].map(|share| onset * share) {
                for strength in [0.0, 0.15, 0.4, 1.0] {
                    let throttle_percent = self.least_throttle
                        + (f64::from(100 - self.least_throttle) * strength) as u32;
                    grid.push(self.sound(Candidate {
                        queue,
                        onset: onset as u32,
                        abatement: abatement as u32,
                        throttle_percent,
                        tokens: 0,
                    }));
                }
            }
        }
        grid.sort();
        grid.dedup();
        grid
    }

    fn sound(&self, candidate: Candidate) -> Candidate {
        let queue = candidate.queue.clamp(1, LONGEST_QUEUE as u32);
        let (onset, throttle_percent) = (
            candidate.onset.min(queue - 1),
            candidate.throttle_percent.clamp(self.least_throttle, 100),
        );
        Candidate {
            queue,
            onset,
            abatement: candidate.abatement.min(onset),
            throttle_percent,
            tokens: candidate.tokens.min(TOKEN_RATES.len() - 1),
        }
    }

    fn scaled(&self, candidate: Candidate, factor: f64) -> Candidate {
        let [queue, onset, abatement] = [candidate.queue, candidate.onset, candidate.abatement]
            .map(|size| nudged(size, factor));
        self.sound(Candidate {
            queue,
            onset,
            abatement,
            ..candidate
        })
    }

    fn settings(&self, candidate: Candidate) -> Upstream {
        let throttle = Some(config::Throttle(Throttle::Fixed(
            f64::from(candidate.throttle_percent) / 100.0,
        )));
        let rate = self.capacity * f64::from(TOKEN_RATES[candidate.tokens]) / 100.0;
        // The bank passes any burst that the slots and the queue could hold. A buffer would only add to the wait.
        let bank = candidate.queue + (self.capacity * self.service_time).round() as u32;
        let own = TokenBank::plain(crate::units::figure(rate, 3).parse().unwrap_or(rate), bank);
        Upstream {
            queue: Some(candidate.queue),
            hysteresis: Some(Hysteresis {
                onset: Some(candidate.onset),
                abatement: Some(candidate.abatement),
                throttle,
                levels: None,
            }),
            // A fleet's rate is not one instance's to change.
            token_bank: self
                .base
                .token_bank
                .clone()
                .filter(|bank| bank.shared.is_some())
                .or(Some(own)),
            ramp: None,
            ..self.base.clone()
        }
    }

    fn solve(&self, candidate: Candidate) -> Option<Standing> {
        let shrink = (f64::from(LONGEST_SOLVED) / f64::from(candidate.queue)).min(1.0);
        let settings = Upstream {
            token_bank: None,
            ..self.settings(self.scaled(candidate, shrink))
        }
        .gate();
        let solve = |traffic| {
            let (figures, wait_p99) =
                analytic::combine(&analytic::estimates(&settings, traffic, &[], 1.0).ok()?);
            let standing = Standing::of_one(wait_p99 / shrink, &figures);
            Some(Standing {
                cycle: standing.cycle.map(|cycle| cycle / shrink),
                ..standing
            })
        };
        self.loads
            .each()
            .map(solve)
            .reduce(|usual, surge| Some(usual?.with_surge(surge?)))?
    }

    fn neighbours(&self, from: Candidate, step: f64, wait_factor: Option<f64>) -> Vec<Candidate> {
        let mut near: Vec<Candidate> = wait_factor
            .map(|factor| self.scaled(from, factor))
            .into_iter()
            .collect();
        for factor in [step, 1.0 / step] {
            let spare = nudged(100 - from.throttle_percent, factor).min(100);
            near.extend([
                self.scaled(from, factor),
                Candidate {
                    onset: nudged(from.onset, factor),
                    ..from
                },
                Candidate {
                    abatement: nudged(from.abatement, factor * factor),
                    ..from
                },
                Candidate {
                    throttle_percent: 100 - spare,
                    ..from
                },
                Candidate {
                    queue: nudged(from.queue, factor),
                    ..from
                },
            ]);
        }
        near.extend(
            [
                from.tokens.saturating_sub(1),
                from.tokens + 1,
                from.tokens + 3,
                TOKEN_RATES.len(),
            ]
            .map(|tokens| Candidate { tokens, ..from }),
        );
        near.into_iter()
            .map(|candidate| self.sound(candidate))
            .collect()
    }

    /// What earlier calls have simulated is used again, and costs nothing.
    pub fn best(&mut self, goals: &Goals, effort: u64) -> Option<(Upstream, Trial)> {
        let (service_time, natural) = (self.service_time, self.natural);
        let cost = |candidate: &Candidate, standing: &Standing| {
            // Where the traffic cannot tell settings apart, they leave the room for bursts that the goal allows.
            let sizes = [
                (candidate.queue, 1.0),
                (candidate.onset, 0.7),
                (candidate.abatement, 0.25),
            ];
            let oddness: f64 = sizes
                .iter()
                .map(|&(size, share)| (f64::from(size + 1) / (share * natural + 1.0)).ln().abs())
                .sum();
            goals.cost(standing, service_time) + 0.001 * candidate.tokens as f64 + 1e-5 * oddness
        };
        let each = self
            .loads
            .each()
            .map(|traffic| {
                traffic
                    .offered()
                    .max(super::simulated::LIVE_ARRIVALS as u64)
            })
            .sum::<u64>();
        let most = self.tried.len() + (effort / each).max(12) as usize;
        self.ranked
            .sort_by(|a, b| cost(&a.0, &a.1).total_cmp(&cost(&b.0, &b.1)));
        let mut waiting: Vec<Candidate> = self
            .ranked
            .iter()
            .take(4)
            .map(|(candidate, _)| *candidate)
            .collect();
        let (mut leader, mut step) = (None, 1.4f64);
        loop {
            let fresh = waiting
                .iter()
                .find(|candidate| !self.tried.contains_key(candidate))
                .copied()
                .filter(|_| self.tried.len() < most);
            if let Some(candidate) = fresh {
                self.tried
                    .insert(candidate, self.loads.simulate(&self.settings(candidate))?);
            }
            let scored = self.tried.iter().map(|(candidate, trial)| {
                (cost(candidate, &Standing::of(trial)), *candidate, trial)
            });
            let (_, best, trial) = scored.min_by(|a, b| a.0.total_cmp(&b.0))?;
            if fresh.is_some() && leader.is_none_or(|leader| leader == best) {
                continue;
            }
            if leader.replace(best) == Some(best) {
                step = step.sqrt();
            }
            if self.tried.len() >= most || step < 1.03 {
                return Some((self.settings(best), trial.clone()));
            }
            // Waits grow about in step with the thresholds, so one move can bring them to their goal.
            let wait_factor = goals.max_wait_p99.map_or(4.0, |goal| {
                (0.9 * goal / Standing::of(trial).wait_p99).clamp(0.2, 3.0)
            });
            waiting = self.neighbours(
                best,
                step,
                Some(wait_factor).filter(|factor| (factor - 1.0).abs() > 0.05),
            );
        }
    }
}

/// Moves by at least one, unless the factor is 1.
fn nudged(size: u32, factor: f64) -> u32 {
    let exact = f64::from(size) * factor;
    if factor > 1.0 {
        (exact as u32).max(size + 1)
    } else {
        exact as u32
    }
}
