//! Berger's rate-control throttle: tokens and jobs both queue, and jobs arrive by a Markovian
//! process.
//!
//! The state just before a token is the deficit, `bank − tokens + jobs`, with the arrival phase. It
//! runs from 0 to `bank + buffer` whatever the split (Theorem 1), and falls by at most one at a
//! step. So the chain is solved by eliminating one deficit after another, in blocks the size of the
//! phase count.

mod arrivals;
mod interval;

use nalgebra::{DMatrix, RowDVector};

use super::{MAX_WORK, Shape, Solved, positive, require};
pub use arrivals::Arrivals;
use interval::Interval;

pub const MAX_CAPACITY: u64 = 100_000;
/// Stands in for a sum that has underflowed, so that dividing by it stays finite.
const MIN_DIVISOR: f64 = 1e-200;

#[derive(Clone, Debug)]
pub struct System {
    pub arrivals: Arrivals,
    pub token_rate: f64,
    /// The shape of the gap between tokens.
    pub token_gaps: Shape,
    pub bank: u32,
    pub buffer: u32,
}

pub struct Solution {
    pub blocking: f64,
    pub token_loss: f64,
    pub throughput: f64,
    /// Over admitted requests.
    pub wait: f64,
    pub mean_tokens: f64,
    pub mean_jobs: f64,
    /// The share of time at each level, tokens minus jobs, from `-buffer` up to `bank`.
    pub levels: Vec<f64>,
}

impl System {
    pub fn solve(&self) -> Solved<Solution> {
        let rate = self.arrivals.rate();
        self.check(rate)?;
        let capacity = (self.bank + self.buffer) as usize;
        let interval = Interval::new(&self.arrivals, &self.token_gaps, self.token_rate, capacity)?;
        let phases = self.arrivals.phases();
        require!(
            capacity as f64 * interval.counts.len() as f64 * product_work(phases) <= 3.0 * MAX_WORK,
            "a capacity of {capacity} is too large for these arrivals and tokens; use a smaller \
             bank and buffer"
        );
        let before_token = deficits(&Jumps::new(&interval.counts), capacity);

        let times = Jumps::new(&interval.times);
        let mut shares = vec![RowDVector::zeros(phases); capacity + 1];
        for (deficit, weight) in before_token.iter().enumerate() {
            times.spread(
                &(weight * self.token_rate),
                deficit.max(1) - 1,
                0,
                &mut shares,
            );
        }
        let blocking = ((&shares[capacity] * &self.arrivals.arriving).sum() / rate).min(1.0);
        let throughput =
            self.token_rate * before_token[1..].iter().map(RowDVector::sum).sum::<f64>();
        let levels: Vec<f64> = shares.iter().rev().map(RowDVector::sum).collect();
        let mean = |count: &dyn Fn(usize) -> usize| {
            levels
                .iter()
                .enumerate()
                .map(|(i, p)| count(i) as f64 * p)
                .sum()
        };
        let mean_jobs: f64 = mean(&|index| (self.buffer as usize).saturating_sub(index));
        let mean_tokens = mean(&|index| index.saturating_sub(self.buffer as usize));
        require!(
            throughput > 0.0 && blocking >= 0.0,
            "the arrivals are too extreme to solve; bring their rates nearer"
        );
        let token_loss = before_token[0].sum();
        Ok(Solution {
            blocking,
            token_loss,
            throughput,
            wait: mean_jobs / throughput,
            mean_tokens,
            mean_jobs,
            levels,
        })
    }

    fn check(&self, rate: f64) -> Solved<()> {
        positive("rate", rate)?;
        positive("token rate", self.token_rate)?;
        self.token_gaps.check()?;
        let capacity = u64::from(self.bank) + u64::from(self.buffer);
        require!(
            capacity > 0,
            "with no bank and no buffer every request is refused; make one of them 1 or more"
        );
        require!(
            capacity <= MAX_CAPACITY,
            "bank + buffer is {capacity}; the limit is {MAX_CAPACITY}"
        );
        let load = rate / self.token_rate;
        require!(
            (1e-12..=200.0).contains(&load),
            "{load:.4e} requests come for each token; the model takes 1e-12 to 200"
        );
        Ok(())
    }
}

/// The cost of one product of matrices, in multiplications.
fn product_work(phases: usize) -> f64 {
    const CALL_OVERHEAD: f64 = 20.0;
    phases.pow(3) as f64 + CALL_OVERHEAD
}

/// Matrices by the number of arrivals, with their sums from each number up.
struct Jumps<'a> {
    exactly: &'a [DMatrix<f64>],
    at_least: Vec<DMatrix<f64>>,
}

impl<'a> Jumps<'a> {
    fn new(exactly: &'a [DMatrix<f64>]) -> Self {
        let mut at_least = exactly.to_vec();
        for k in (1..at_least.len()).rev() {
            let (lower, upper) = at_least.split_at_mut(k);
            lower[k - 1] += &upper[0];
        }
        Self { exactly, at_least }
    }

    /// The jumps of `least` or more from `base`, each with where it lands. None lands above `top`.
    fn from(
        &self,
        base: usize,
        least: usize,
        top: usize,
    ) -> impl DoubleEndedIterator<Item = (usize, &DMatrix<f64>)> {
        let ks = least..self.exactly.len().min(top + 1 - base);
        ks.map(move |k| {
            (
                base + k,
                if base + k == top {
                    &self.at_least[k]
                } else {
                    &self.exactly[k]
                },
            )
        })
    }

    /// Adds `weight` times each of those jumps to where it lands.
    fn spread(
        &self,
        weight: &RowDVector<f64>,
        base: usize,
        least: usize,
        onto: &mut [RowDVector<f64>],
    ) {
        for (landing, jump) in self.from(base, least, onto.len() - 1) {
            onto[landing].gemm(1.0, weight, jump, 1.0);
        }
    }
}

/// The stationary distribution of the deficit and the phase, just before a token.
fn deficits(jumps: &Jumps, capacity: usize) -> Vec<RowDVector<f64>> {
    let down = &jumps.exactly[0];
    let zero = DMatrix::zeros(down.nrows(), down.nrows());
    // For each deficit: the visits to it before the deficit is lower, and the phase in which it
    // first is.
    let mut stays = vec![zero.clone(); capacity + 1];
    let mut falls = vec![zero.clone(); capacity + 1];
    let returns = |deficit: usize, falls: &[DMatrix<f64>]| {
        let mut sum = zero.clone();
        let mut next = zero.clone();
        let base = deficit.max(1) - 1;
        for (landing, jump) in jumps.from(base, deficit - base, capacity).rev() {
            next.copy_from(jump);
            next.gemm(1.0, &sum, falls.get(landing + 1).unwrap_or(&zero), 1.0);
            std::mem::swap(&mut sum, &mut next);
        }
        sum
    };
    for deficit in (1..=capacity).rev() {
        stays[deficit] = visits(
            returns(deficit, &falls),
            down.column_sum().as_slice().to_vec(),
        );
        falls[deficit] = &stays[deficit] * down;
    }

    let mut weights = vec![arrivals::stationary(returns(0, &falls))];
    let mut log_units = vec![0.0];
    let mut landings = vec![RowDVector::zeros(down.nrows()); capacity + 1];
    jumps.spread(&weights[0], 0, 1, &mut landings);
    for deficit in 1..=capacity {
        let reach = deficit..(deficit + jumps.exactly.len()).min(capacity + 1);
        let mut sum = RowDVector::zeros(down.nrows());
        let mut next = RowDVector::zeros(down.nrows());
        for landing in reach.clone().rev() {
            next.copy_from(&landings[landing]);
            next.gemm(1.0, &sum, falls.get(landing + 1).unwrap_or(&zero), 1.0);
            std::mem::swap(&mut sum, &mut next);
        }
        let weight = sum * &stays[deficit];
        let unit = weight.sum().max(MIN_DIVISOR);
        landings[reach]
            .iter_mut()
            .for_each(|landed| *landed /= unit);
        log_units.push(log_units[deficit - 1] + unit.ln());
        weights.push(weight / unit);
        jumps.spread(&weights[deficit], deficit - 1, 2, &mut landings);
    }
    let log_total = super::log_sum(log_units.iter().copied());
    weights
        .iter()
        .zip(log_units)
        .map(|(weight, log)| weight * (log - log_total).exp())
        .collect()
}

/// `(I − moves)⁻¹`, where each row of `moves` falls short of 1 by its entry in `exits`.
///
/// Each pivot is a sum of the ways out, so that an exit of 1e-100 is not lost beside 1 as it would
/// be in an LU solver.
fn visits(mut moves: DMatrix<f64>, mut exits: Vec<f64>) -> DMatrix<f64> {
    let size = exits.len();
    let mut visits = DMatrix::identity(size, size);
    for pivot in 0..size {
        moves[(pivot, pivot)] = 0.0;
        let out = (exits[pivot] + moves.row(pivot).sum()).max(MIN_DIVISOR);
        moves.row_mut(pivot).unscale_mut(out);
        visits.row_mut(pivot).unscale_mut(out);
        exits[pivot] /= out;
        for row in (0..size).filter(|&row| row != pivot) {
            let share = std::mem::take(&mut moves[(row, pivot)]);
            exits[row] += share * exits[pivot];
            for column in 0..size {
                moves[(row, column)] += share * moves[(pivot, column)];
                visits[(row, column)] += share * visits[(pivot, column)];
            }
        }
    }
    visits
}
