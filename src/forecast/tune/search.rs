//! The search: a grid ranked by the formulas, then a descent by simulation from the best of it.

use std::collections::{BTreeMap, BTreeSet};

use super::goals::{Goals, Performance};
use super::{Loads, Trial};
use crate::config::{self, Hysteresis, TokenBank, Upstream};
use crate::forecast::analytic;
use crate::gate::Throttle;
use crate::measure::{Stretch, Traffic};

/// The simulated arrivals that one search may use. Counting work, not time, keeps its answer the
/// same on every machine.
pub const EFFORT: u64 = 16_000_000;
/// No longer queue is ever recommended.
const MAX_QUEUE: f64 = 20_000.0;
/// The formulas rank a grid of at most this queue, whose shape is then scaled up.
const MAX_SOLVED_QUEUE: u32 = 300;
/// Token rates to try, in percent of capacity, after no token bank at all. A rate near capacity slows
/// the backlog's rise and so lengthens the cycle, but refuses bursts that the slots could have served.
const TOKEN_RATES: [Option<u32>; 6] = [None, Some(200), Some(150), Some(125), Some(110), Some(103)];
/// A stretch with less than one in this many arrivals is a flicker, and is not planned for.
const FLICKER_DIVISOR: u64 = 50;
/// The weakest throttle tried brings the highest load down to this percentage of capacity, and is
/// no weaker than the bound.
const DRAINING_PERCENT: f64 = 97.0;
const MIN_THROTTLE_PERCENT: f64 = 10.0;
/// With no goal for the wait, the search starts from a queue that takes this many service times.
const DEFAULT_WAIT_SERVICES: f64 = 10.0;
/// The grid: onsets as shares of the queue, abatements as shares of the onset, and throttles from
/// the weakest, 0, to refusing all, 1.
const GRID_ONSETS: [f64; 4] = [0.3, 0.5, 0.7, 0.85];
const GRID_ABATEMENTS: [f64; 3] = [0.05, 0.35, 0.7];
const GRID_STRENGTHS: [f64; 4] = [0.0, 0.15, 0.4, 1.0];
/// The onset and the abatement that win a tie, as shares of the natural queue.
const USUAL_ONSET: f64 = 0.7;
const USUAL_ABATEMENT: f64 = 0.25;
/// A token bank, and each step down in its rate, must earn this much, so that only a goal brings one in.
const TOKEN_BANK_COST: f64 = 0.03;
const TOKEN_STEP_COST: f64 = 0.002;
/// The cost of distance from the usual sizes, which only breaks ties.
const ODDNESS_COST: f64 = 1e-5;
/// The descent starts from this many of the grid's best, and may simulate at least this many
/// candidates, however long the record.
const STARTING_POINTS: usize = 4;
const MIN_TRIALS: u64 = 12;
/// It starts again from the next best while it may do better and has effort left, up to this many times in all.
const DESCENTS: usize = 4;
/// It moves a size by the first factor, takes the square root whenever no move helps, and stops
/// under the second.
const FIRST_STEP: f64 = 1.4;
const LAST_STEP: f64 = 1.03;
/// One move scales every size to bring the wait to this share of its goal, by a factor within the
/// bounds.
const WAIT_AIM: f64 = 0.9;
const MIN_WAIT_FACTOR: f64 = 0.2;
const MAX_WAIT_FACTOR: f64 = 3.0;
/// With no goal for the wait, that move tries this many times the room.
const UNBOUNDED_WAIT_FACTOR: f64 = 4.0;
/// It is left out if it would change the sizes by no more than this share.
const NEGLIGIBLE_MOVE: f64 = 0.05;

/// One point of the search.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    queue: u32,
    onset: u32,
    abatement: u32,
    throttle_percent: u32,
    /// An index into [`TOKEN_RATES`].
    tokens: usize,
}

impl Candidate {
    /// How far its sizes are from the usual shares of the `natural` queue. Where the traffic cannot
    /// tell settings apart, this leaves them the room for bursts that the goal allows.
    fn oddness(&self, natural: f64) -> f64 {
        let distance =
            |size: u32, share: f64| (f64::from(size + 1) / (share * natural + 1.0)).ln().abs();
        distance(self.queue, 1.0)
            + distance(self.onset, USUAL_ONSET)
            + distance(self.abatement, USUAL_ABATEMENT)
    }
}

/// What one descent goes by.
struct Descent<'a> {
    goals: &'a Goals,
    cost: &'a dyn Fn(&Candidate, &Performance) -> f64,
    max_tried: usize,
    may_add_bank: bool,
}

pub struct Search<'a> {
    base: &'a Upstream,
    loads: &'a Loads,
    service_time: f64,
    capacity: f64,
    /// The queue that takes as long as a request may wait.
    natural: f64,
    /// Less could not drain the backlog at the highest load.
    min_throttle: u32,
    /// The grid, with what the formulas say of each point.
    ranked: Vec<(Candidate, Performance)>,
    /// What has been simulated. The effort bounds its size.
    tried: BTreeMap<Candidate, Trial>,
}

/// The highest `value` among the stretches that are more than a flicker.
pub fn busiest(traffic: &Traffic, value: impl Fn(&Stretch) -> f64) -> f64 {
    traffic
        .stretches
        .iter()
        .filter(|stretch| stretch.offered * FLICKER_DIVISOR >= traffic.offered())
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
        let served = loads.usual.service.throughput(concurrency.into());
        let min_throttle = (100.0 - DRAINING_PERCENT * served / peak_work)
            .clamp(MIN_THROTTLE_PERCENT, 100.0)
            .ceil() as u32;
        let capacity = served / service_time;
        let natural = (goals
            .max_wait_p99
            .unwrap_or(DEFAULT_WAIT_SERVICES * service_time)
            * capacity)
            .clamp(1.0, MAX_QUEUE);
        let mut search = Self {
            base,
            loads,
            service_time,
            capacity,
            natural,
            min_throttle,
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
        for onset in GRID_ONSETS.map(|share| f64::from(queue) * share) {
            for abatement in GRID_ABATEMENTS.map(|share| onset * share) {
                for strength in GRID_STRENGTHS {
                    let throttle_percent =
                        self.min_throttle + (f64::from(100 - self.min_throttle) * strength) as u32;
                    grid.push(self.clamped(Candidate {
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

    /// The nearest candidate that is a valid configuration, and within the search's bounds.
    fn clamped(&self, candidate: Candidate) -> Candidate {
        let queue = candidate.queue.clamp(1, MAX_QUEUE as u32);
        let onset = candidate.onset.min(queue - 1);
        let throttle_percent = candidate.throttle_percent.clamp(self.min_throttle, 100);
        Candidate {
            queue,
            onset,
            abatement: candidate.abatement.min(onset),
            throttle_percent,
            tokens: candidate.tokens.min(TOKEN_RATES.len() - 1),
        }
    }

    fn scaled(&self, candidate: Candidate, factor: f64) -> Candidate {
        self.clamped(Candidate {
            queue: nudged(candidate.queue, factor),
            onset: nudged(candidate.onset, factor),
            abatement: nudged(candidate.abatement, factor),
            ..candidate
        })
    }

    fn settings(&self, candidate: Candidate) -> Upstream {
        let throttle = Some(config::Throttle(Throttle::Fixed(
            f64::from(candidate.throttle_percent) / 100.0,
        )));
        // The bank passes any burst that the slots and the queue could hold. A buffer would only
        // add to the wait.
        let bank = candidate.queue + (self.capacity * self.service_time).round() as u32;
        let own = TOKEN_RATES[candidate.tokens].map(|percent| {
            let rate = self.capacity * f64::from(percent) / 100.0;
            TokenBank::plain(crate::units::figure(rate, 3).parse().unwrap_or(rate), bank)
        });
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
                .or(own),
            ramp: None,
            ..self.base.clone()
        }
    }

    /// What the formulas say of a candidate, without its token bank.
    fn solve(&self, candidate: Candidate) -> Option<Performance> {
        let shrink = (f64::from(MAX_SOLVED_QUEUE) / f64::from(candidate.queue)).min(1.0);
        let settings = Upstream {
            token_bank: None,
            ..self.settings(self.scaled(candidate, shrink))
        }
        .gate();
        let solve = |traffic| {
            let (figures, wait_p99) =
                analytic::combine(&analytic::estimates(&settings, traffic, &[], 1.0).ok()?);
            let performance = Performance::of_one(wait_p99 / shrink, &figures);
            Some(Performance {
                cycle: performance.cycle.map(|cycle| cycle / shrink),
                ..performance
            })
        };
        self.loads
            .each()
            .map(solve)
            .reduce(|usual, surge| Some(usual?.with_surge(surge?)))?
    }

    /// The candidates one move away.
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
            .map(|candidate| self.clamped(candidate))
            .collect()
    }

    /// The best settings that `effort` finds. What earlier calls have simulated is used again, and
    /// costs nothing.
    pub fn best(&mut self, goals: &Goals, effort: u64) -> Option<(Upstream, Trial)> {
        let service_time = self.service_time;
        let natural = self.natural;
        let cost = |candidate: &Candidate, performance: &Performance| {
            goals.cost(performance, service_time)
                + TOKEN_BANK_COST * f64::from(candidate.tokens > 0)
                + TOKEN_STEP_COST * candidate.tokens as f64
                + ODDNESS_COST * candidate.oddness(natural)
        };
        let arrivals_per_trial = self
            .loads
            .each()
            .map(|traffic| {
                traffic
                    .offered()
                    .max(super::simulated::LIVE_ARRIVALS as u64)
            })
            .sum::<u64>()
            + self
                .loads
                .trouble
                .map_or(0, |_| super::RECOVERY_BUDGET as u64 / 4);
        let max_tried = self.tried.len() + (effort / arrivals_per_trial).max(MIN_TRIALS) as usize;
        self.ranked
            .sort_by(|a, b| cost(&a.0, &a.1).total_cmp(&cost(&b.0, &b.1)));
        let ranked: Vec<Candidate> = self.ranked.iter().map(|(point, _)| *point).collect();
        let known: Vec<Candidate> = self.tried.keys().copied().collect();
        let mut best = None;
        // A descent may end short of the goals, or with a token bank that helped at first and that another
        // can do without. So the later ones try none.
        for (number, starts) in ranked.chunks(STARTING_POINTS).take(DESCENTS).enumerate() {
            let descent = Descent {
                goals,
                cost: &cost,
                max_tried,
                may_add_bank: number == 0,
            };
            let earlier = if number == 0 { &known[..] } else { &[] };
            let found = self.descend(&descent, [starts, earlier].concat());
            best = self.cheapest(&descent, best.iter().chain(&found));
            let is_met = goals.judge(&self.tried[&best?]).iter().all(|goal| goal.met);
            if self.tried.len() >= max_tried || (is_met && best?.tokens == 0) {
                break;
            }
        }
        best.map(|best| (self.settings(best), self.tried[&best].clone()))
    }

    /// Of those `candidates` that have been simulated.
    fn cheapest<'c>(
        &self,
        descent: &Descent,
        candidates: impl Iterator<Item = &'c Candidate>,
    ) -> Option<Candidate> {
        let scored = candidates.filter_map(|candidate| {
            let performance = Performance::of(self.tried.get(candidate)?);
            Some(((descent.cost)(candidate, &performance), *candidate))
        });
        let (_, best) = scored.min_by(|a, b| a.0.total_cmp(&b.0))?;
        Some(best)
    }

    /// Moves from the best of `waiting` to a better neighbour, until there is none.
    fn descend(&mut self, descent: &Descent, mut waiting: Vec<Candidate>) -> Option<Candidate> {
        let mut seen = BTreeSet::new();
        let mut leader = None;
        let mut step = FIRST_STEP;
        loop {
            let has_effort = self.tried.len() < descent.max_tried;
            let fresh = waiting.iter().copied().find(|candidate| {
                !seen.contains(candidate) && (has_effort || self.tried.contains_key(candidate))
            });
            if let Some(candidate) = fresh {
                seen.insert(candidate);
                if !self.tried.contains_key(&candidate) {
                    let trial = self.loads.simulate(&self.settings(candidate))?;
                    self.tried.insert(candidate, trial);
                }
            }
            let best = self.cheapest(descent, seen.iter())?;
            if fresh.is_some() && leader.is_none_or(|leader| leader == best) {
                continue;
            }
            if leader.replace(best) == Some(best) {
                step = step.sqrt();
            }
            if self.tried.len() >= descent.max_tried || step < LAST_STEP {
                return Some(best);
            }
            waiting = self.neighbours(best, step, wait_factor(descent.goals, &self.tried[&best]));
            waiting.retain(|candidate| descent.may_add_bank || candidate.tokens == 0);
        }
    }
}

/// Waits grow about in step with the thresholds, so scaling them all by this can bring the wait to
/// its goal.
fn wait_factor(goals: &Goals, trial: &Trial) -> Option<f64> {
    let factor = match goals.max_wait_p99 {
        Some(goal) => (WAIT_AIM * goal / Performance::of(trial).wait_p99)
            .clamp(MIN_WAIT_FACTOR, MAX_WAIT_FACTOR),
        None => UNBOUNDED_WAIT_FACTOR,
    };
    ((factor - 1.0).abs() > NEGLIGIBLE_MOVE).then_some(factor)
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
