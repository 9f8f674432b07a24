//! Tran-Gia and van Hoorn's queue: requests bring batches of work phases, fewer when they have
//! waited past their patience, and are refused with a probability that rises with the phases they
//! find.
//!
//! A phase's time is a mixture of Erlang stages, so the system is a Markov chain whose count of
//! phases falls one at a time. The flow down across each count equals the flow up, which gives each
//! count's probabilities from the lower ones. Unlike the paper, it needs no cut-off k0: it goes on
//! until what is left is negligible.

use std::collections::VecDeque;

use super::counts::Counts;
use super::workers::Slack;
use super::{MAX_WORK, Shape, Solved, Unsolvable, positive, require};

pub const MAX_STATES: usize = 1_000_000;
const MAX_PHASES: u32 = 1000;
const MAX_STAGES: u32 = 200;
/// In phase times. The tables of batch sizes grow with it.
const MAX_PATIENCE: f64 = 1e5;
/// An unbounded queue is cut off where ln of its weight is this far under the peak: about 3e-20.
const LOG_CUTOFF: f64 = 45.0;

#[derive(Clone, Debug)]
pub struct System {
    pub rate: f64,
    /// The shape and the mean of one phase.
    pub service: Shape,
    pub service_time: f64,
    /// More than one is for requests of a single phase; the count of phases is then the backlog.
    pub workers: u32,
    /// The paper's N0 and N1.
    pub min_phases: u32,
    pub max_phases: u32,
    /// N_LIM: a request with this many phases is sure to count as completed.
    pub sure_from: u32,
    /// γ: the chance that one with the fewest does.
    pub min_completion: f64,
    pub patience: f64,
    /// The start and the end of the ramp, L1 and L2.
    pub control: Option<(u32, u32)>,
    /// The most phases that a request may find and still be admitted.
    pub queue: Option<u32>,
}

pub struct Solution {
    pub blocking: f64,
    /// Over requests offered.
    pub completion: f64,
    /// Completed requests a second.
    pub goodput: f64,
    pub utilization: f64,
    pub mean_phases: f64,
    /// Phases that an admitted request brings.
    pub mean_batch: f64,
    /// The share of time with 0, 1, 2, … phases in the system.
    pub states: Vec<f64>,
}

/// One exponential stage of a phase.
struct Stage {
    rate: f64,
    /// The chance that a phase begins here.
    entry: f64,
    /// Whether the phase ends after it, or goes on to the next stage.
    last: bool,
}

impl System {
    pub fn solve(&self) -> Solved<Solution> {
        self.check()?;
        let slack = Slack::new(self.workers, self.rate * self.service_time)?;
        let batches = Batches::new(self);
        let mut states = self.weights(&self.stages()?, &batches)?;
        let log_total = super::log_sum([
            states[0].ln() + slack.log_stretch,
            states[1..].iter().sum::<f64>().ln(),
        ]);
        states[0] = (states[0].ln() + slack.log_stretch - log_total).exp();
        states[1..]
            .iter_mut()
            .for_each(|weight| *weight = (weight.ln() - log_total).exp());

        let mut blocking = 0.0;
        let mut admitted = 0.0;
        let mut completion = 0.0;
        let mut brought = 0.0;
        for (found, share) in states.iter().enumerate() {
            let admitting = share * (1.0 - self.refusal(found));
            blocking += share * self.refusal(found);
            admitted += admitting;
            for (phases, chance) in batches.after(found) {
                completion += admitting * chance * self.completion(phases);
                brought += admitting * chance * f64::from(phases);
            }
        }
        Ok(Solution {
            blocking: blocking.min(1.0),
            completion: completion.min(1.0),
            goodput: self.rate * completion,
            utilization: (self.rate * brought * self.phase_time()).min(1.0),
            mean_phases: states
                .iter()
                .enumerate()
                .map(|(phases, share)| phases as f64 * share)
                .sum(),
            mean_batch: brought / admitted,
            states,
        })
    }

    /// The chance that a request which finds this many phases is refused (equation 4.1).
    pub fn refusal(&self, found: usize) -> f64 {
        match self.control {
            _ if self.queue.is_some_and(|queue| found > queue as usize) => 1.0,
            Some((start, end)) => {
                ((found as f64 - f64::from(start)) / f64::from(end - start)).clamp(0.0, 1.0)
            }
            None => 0.0,
        }
    }

    /// Equation 3.9.
    fn completion(&self, phases: u32) -> f64 {
        if phases >= self.sure_from {
            return 1.0;
        }
        let progress =
            f64::from(phases - self.min_phases) / f64::from(self.sure_from - self.min_phases);
        self.min_completion + (1.0 - self.min_completion) * progress
    }

    fn phase_time(&self) -> f64 {
        self.service_time / f64::from(self.workers.max(1))
    }

    fn check(&self) -> Solved<()> {
        positive("rate", self.rate)?;
        positive("service time", self.service_time)?;
        positive("patience", self.patience)?;
        self.service.check()?;
        let least = self.min_phases;
        let most = self.max_phases;
        require!(
            1 <= least && least <= most && most <= MAX_PHASES,
            "the phases need 1 ≤ min ≤ max ≤ {MAX_PHASES}"
        );
        require!(
            (least..=most).contains(&self.sure_from),
            "sure-from must lie from {least} to {most} phases"
        );
        require!(
            (0.0..=1.0).contains(&self.min_completion),
            "min-completion is a probability, from 0 to 1"
        );
        require!(
            self.workers == 1 || most == 1,
            "several workers are modelled only for requests of one phase"
        );
        let patient = self.patience / self.phase_time();
        require!(
            least == most || patient <= MAX_PATIENCE,
            "the patience is {patient:.0} phase times; the limit is {MAX_PATIENCE}"
        );
        let load = self.rate * self.phase_time() * f64::from(least);
        require!(
            (1e-12..=1e3).contains(&load),
            "the load is {load:.4e}; the model takes loads from 1e-12 to 1000"
        );
        if let Some((start, end)) = self.control {
            require!(
                start < end,
                "the ramp's end, {end}, must be above its start, {start}"
            );
            require!(
                (end as usize) < MAX_STATES / 2,
                "the ramp's end is limited to {}",
                MAX_STATES / 2 - 1
            );
        }
        require!(
            self.control.is_some() || self.queue.is_some() || load < 1.0,
            "the load is {load:.4} even if every request brings its fewest phases, so without \
             control there is no steady state; give a start and an end, or a rate under {:.6}",
            self.rate / load
        );
        Ok(())
    }

    fn stages(&self) -> Solved<Vec<Stage>> {
        let mean = self.phase_time();
        match self.service {
            Shape::Erlang(count) if count <= MAX_STAGES => Ok((1..=count)
                .map(|n| Stage {
                    rate: f64::from(count) / mean,
                    entry: f64::from(u8::from(n == 1)),
                    last: n == count,
                })
                .collect()),
            Shape::Hyperexponential(scv) => Ok(Shape::branches(scv)
                .map(|(entry, branch)| Stage {
                    rate: 1.0 / (branch * mean),
                    entry,
                    last: true,
                })
                .into()),
            _ => Err(Unsolvable(format!(
                "the ramp model takes exp, erlang:K up to {MAX_STAGES}, or hyperexp:SCV phases"
            ))),
        }
    }

    /// The time spent at each count of phases, in proportion.
    fn weights(&self, stages: &[Stage], batches: &Batches) -> Solved<Vec<f64>> {
        let size = stages.len();
        // The flow that batches bring to each of the next counts, by the stage that they find in
        // service.
        let mut landings = VecDeque::from(vec![vec![0.0; size]; self.max_phases as usize]);
        let spread = |landings: &mut VecDeque<Vec<f64>>, found: usize, by_stage: &[f64]| {
            let rate = self.rate * (1.0 - self.refusal(found));
            for (phases, chance) in batches.after(found) {
                let landing = landings[phases as usize - 1].iter_mut();
                landing
                    .zip(by_stage)
                    .for_each(|(flow, weight)| *flow += rate * chance * weight);
            }
        };
        spread(
            &mut landings,
            0,
            &stages.iter().map(|stage| stage.entry).collect::<Vec<_>>(),
        );
        let mut logs = vec![0.0];
        let mut log_unit = 0.0;
        let mut log_peak = 0.0f64;
        let most =
            MAX_STATES.min((MAX_WORK / (size * self.max_phases as usize) as f64 / 4.0) as usize);
        let last = self
            .control
            .map(|(_, end)| end)
            .or(self.queue)
            .map(|end| (end + self.max_phases) as usize);
        while last.is_none_or(|last| logs.len() <= last) {
            require!(
                logs.len() < most,
                "the queue reaches past {most} phases; lower the rate, or end a ramp sooner"
            );
            let rate = self.rate * (1.0 - self.refusal(logs.len()));
            landings.rotate_left(1);
            let landed =
                std::mem::replace(&mut landings[self.max_phases as usize - 1], vec![0.0; size]);
            let (by_batch, _) = stage_times(stages, rate, landed.into_iter());
            let (by_restart, completing) =
                stage_times(stages, rate, stages.iter().map(|stage| stage.entry));
            let passing: f64 = landings.iter().flatten().sum();
            let restarts = (passing + rate * by_batch.iter().sum::<f64>()) / completing;
            let mut by_stage: Vec<f64> = by_batch
                .iter()
                .zip(by_restart)
                .map(|(a, b)| a + restarts * b)
                .collect();
            let weight: f64 = by_stage.iter().sum();
            require!(
                weight.is_finite(),
                "the load is too high for this many stages; lower the rate"
            );
            if weight == 0.0 {
                break;
            }
            landings
                .iter_mut()
                .flatten()
                .chain(&mut by_stage)
                .for_each(|flow| *flow /= weight);
            spread(&mut landings, logs.len(), &by_stage);
            log_unit += weight.ln();
            log_peak = log_peak.max(log_unit);
            logs.push(log_unit);
            // Batches only shrink as the queue grows, so once the weights have fallen this far they
            // never rise again.
            if last.is_none()
                && log_unit < log_peak - LOG_CUTOFF
                && logs.len() > self.max_phases as usize + 1
            {
                break;
            }
        }
        Ok(logs.iter().map(|log| (log - log_peak).exp()).collect())
    }
}

/// The time that `inflow` spends in each stage before a batch arrives or the phase ends; and the
/// flow that ends it.
fn stage_times(
    stages: &[Stage],
    arrival_rate: f64,
    inflow: impl Iterator<Item = f64>,
) -> (Vec<f64>, f64) {
    let mut carried = 0.0;
    let mut completing = 0.0;
    let times = stages.iter().zip(inflow).map(|(stage, inflow)| {
        let time = (inflow + std::mem::take(&mut carried)) / (arrival_rate + stage.rate);
        let leaving = time * stage.rate;
        if stage.last {
            completing += leaving;
        } else {
            carried += leaving;
        }
        time
    });
    (times.collect(), completing)
}

/// Equation 3.10: a request brings one phase fewer for each phase time that it waits past its
/// patience.
///
/// The wait behind k phases is taken as Erlang, so it is at most t when k or more Poisson events
/// fall in t.
struct Batches {
    max_phases: u32,
    events: Vec<Counts>,
}

impl Batches {
    fn new(system: &System) -> Self {
        let patient = system.patience / system.phase_time();
        let events =
            |late: u32| Counts::new(&Shape::Deterministic, patient + f64::from(late), MAX_STATES);
        let choices = system.max_phases - system.min_phases;
        Self {
            max_phases: system.max_phases,
            events: (0..choices).map(events).collect(),
        }
    }

    /// Each batch size with its chance, for a request that finds `found` phases.
    fn after(&self, found: usize) -> impl Iterator<Item = (u32, f64)> {
        let within = self.events.iter().map(move |events| {
            if found == 0 {
                1.0
            } else {
                events.above(found - 1).min(1.0)
            }
        });
        let sizes = (0..=self.max_phases).rev().zip(within.chain([1.0]));
        sizes.scan(0.0, |before: &mut f64, (phases, within)| {
            Some((
                phases,
                (within - std::mem::replace(before, within)).max(0.0),
            ))
        })
    }
}
