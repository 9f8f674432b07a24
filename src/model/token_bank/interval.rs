//! What the arrivals do between one token and the next, by uniformization.

use nalgebra::DMatrix;

use super::{Arrivals, product_work};
use crate::model::counts::Counts;
use crate::model::{MAX_WORK, Shape, Solved, require};

const NEGLIGIBLE: f64 = 1e-100;
/// The ticks of the uniformizing clock that are tried first, and at most.
const FIRST_TICKS: usize = 256;
const MAX_TICKS: usize = 1 << 21;
/// The probability that may be left unaccounted for after the last tick.
const TOLERANCE: f64 = 1e-18;

/// Matrices from the phase at the start of the interval to another phase, by the number of
/// arrivals. Past its end, a list is negligible; at index `capacity`, it holds that many arrivals
/// or more.
pub(super) struct Interval {
    /// The probability of k arrivals in the whole interval.
    pub counts: Vec<DMatrix<f64>>,
    /// The mean time for which exactly k have arrived.
    pub times: Vec<DMatrix<f64>>,
}

impl Interval {
    pub fn new(
        arrivals: &Arrivals,
        gaps: &Shape,
        token_rate: f64,
        capacity: usize,
    ) -> Solved<Self> {
        let phases = arrivals.phases();
        let leaving = arrivals.leaving_rates();
        let clock = leaving.iter().copied().fold(0.0, f64::max);
        let mut silent = &arrivals.silent / clock;
        for (phase, rate) in leaving.iter().enumerate() {
            silent[(phase, phase)] = (clock - rate) / clock;
        }
        let arriving = &arrivals.arriving / clock;
        // After enough ticks of the clock, either the interval is over or `capacity` have surely
        // arrived.
        let mut ticks = FIRST_TICKS;
        loop {
            let weights = Counts::new(gaps, clock / token_rate, ticks);
            let needed = (0..ticks)
                .find(|&tick| weights.above(tick) < NEGLIGIBLE)
                .unwrap_or(ticks);
            let work = needed as f64 * needed.min(capacity) as f64 * product_work(phases) * 4.0;
            require!(
                work <= 4.0 * MAX_WORK && ticks <= MAX_TICKS,
                "too much happens between two tokens for this capacity; use a smaller bank and \
                 buffer, fewer or slower phases, or a token gap with a lighter tail"
            );
            let (interval, unsettled) = Self::sum(
                arrivals,
                (&silent, &arriving),
                &weights,
                (needed, capacity),
                clock,
            );
            if unsettled * weights.above(needed) < TOLERANCE {
                return Ok(interval);
            }
            ticks *= 4;
        }
    }

    /// Also returns the chance that fewer than `capacity` have arrived at the last tick.
    fn sum(
        arrivals: &Arrivals,
        (silent, arriving): (&DMatrix<f64>, &DMatrix<f64>),
        weights: &Counts,
        (ticks, capacity): (usize, usize),
        clock: f64,
    ) -> (Self, f64) {
        let phases = arrivals.phases();
        let zero = DMatrix::zeros(phases, phases);
        let length = ticks.min(capacity) + 1;
        let mut interval = Self {
            counts: vec![zero.clone(); length],
            times: vec![zero.clone(); length],
        };
        let mut after = vec![zero.clone(); length];
        after[0].fill_with_identity();
        let either = silent + arriving;
        let mut next = zero;
        for tick in 0..=ticks {
            let chance = weights.exactly(tick);
            let time = weights.above(tick) / clock;
            for k in (0..=(tick + 1).min(length - 1)).rev() {
                interval.counts[k].zip_apply(&after[k], |sum, term| *sum += chance * term);
                interval.times[k].zip_apply(&after[k], |sum, term| *sum += time * term);
                next.gemm(
                    1.0,
                    &after[k],
                    if k == capacity { &either } else { silent },
                    0.0,
                );
                if k > 0 {
                    next.gemm(1.0, &after[k - 1], arriving, 1.0);
                }
                next.apply(|term| *term = if *term < NEGLIGIBLE { 0.0 } else { *term });
                std::mem::swap(&mut after[k], &mut next);
            }
        }
        let shares = arrivals.phase_shares();
        let settled = DMatrix::from_fn(phases, phases, |_, to| shares[to]);
        interval.counts[length - 1] += &settled * weights.above(ticks);
        interval.times[length - 1] +=
            settled * ((weights.excess(ticks) - weights.above(ticks)).max(0.0) / clock);
        let unsettled = if length > capacity {
            after[..capacity].iter().map(DMatrix::sum).sum()
        } else {
            1.0
        };
        (interval, unsettled)
    }
}
