//! Markovian arrival processes.

use nalgebra::{DMatrix, RowDVector};

use crate::model::{Shape, Solved, positive, require};

pub const MAX_PHASES: usize = 16;
/// How far a row of C + D may be from 0, as a share of its rates. A file's numbers are rounded.
const ROW_SUM_TOLERANCE: f64 = 1e-4;

#[derive(Clone, Debug)]
pub struct Arrivals {
    /// Rates of the changes of phase that bring no arrival: the paper's C, without its diagonal.
    pub(super) silent: DMatrix<f64>,
    /// Rates of those that bring one: the paper's D.
    pub(super) arriving: DMatrix<f64>,
}

impl Arrivals {
    pub fn poisson(rate: f64) -> Self {
        Self {
            silent: DMatrix::zeros(1, 1),
            arriving: DMatrix::from_element(1, 1, rate),
        }
    }

    /// Independent gaps with two exponential branches.
    pub fn hyperexponential(rate: f64, scv: f64) -> Solved<Self> {
        Shape::Hyperexponential(scv).check()?;
        let branches = Shape::branches(scv);
        let arriving = DMatrix::from_fn(2, 2, |from, to| rate / branches[from].1 * branches[to].0);
        Ok(Self {
            silent: DMatrix::zeros(2, 2),
            arriving,
        })
    }

    /// A Poisson process whose rate switches between a high and a low one, `ratio` apart, with
    /// these mean stays.
    pub fn modulated(rate: f64, ratio: f64, high_stay: f64, low_stay: f64) -> Solved<Self> {
        positive("ratio of the two rates", ratio)?;
        positive("stay at the high rate", high_stay)?;
        positive("stay at the low rate", low_stay)?;
        let low = rate * (high_stay + low_stay) / (ratio * high_stay + low_stay);
        Ok(Self {
            silent: DMatrix::from_row_slice(2, 2, &[0.0, 1.0 / high_stay, 1.0 / low_stay, 0.0]),
            arriving: DMatrix::from_row_slice(2, 2, &[ratio * low, 0.0, 0.0, low]),
        })
    }

    /// From the rows of C and then the rows of D.
    pub fn from_rows(rows: &[Vec<f64>]) -> Solved<Self> {
        let phases = rows.len() / 2;
        let square = phases > 0
            && rows.len().is_multiple_of(2)
            && rows.iter().all(|row| row.len() == phases);
        require!(
            square,
            "a MAP is two square matrices of one size: the rows of C (D0), then the rows of D (D1)"
        );
        require!(
            phases <= MAX_PHASES,
            "the MAP has {phases} phases; the limit is {MAX_PHASES}"
        );
        let silent = DMatrix::from_fn(phases, phases, |i, j| if i == j { 0.0 } else { rows[i][j] });
        let arriving = DMatrix::from_fn(phases, phases, |i, j| rows[phases + i][j]);
        let valid = silent
            .iter()
            .chain(&arriving)
            .all(|rate| (0.0..1e18).contains(rate));
        require!(
            valid,
            "only the diagonal of C may be negative, and every rate must be finite"
        );
        let process = Self { silent, arriving };
        for (phase, leaving) in process.leaving_rates().into_iter().enumerate() {
            let sum = rows[phase][phase] + leaving;
            require!(
                sum.abs() <= ROW_SUM_TOLERANCE * leaving,
                "row {} of C + D adds up to {sum}; it must add up to 0",
                phase + 1
            );
        }
        let mut reach = &process.silent + &process.arriving + DMatrix::identity(phases, phases);
        // Each squaring doubles the length of the paths that are counted.
        for _ in 0..MAX_PHASES.ilog2() {
            reach = reach.map(|rate| f64::from(u8::from(rate > 0.0))).pow(2);
        }
        require!(
            reach.min() > 0.0,
            "some phase of the MAP cannot be reached from another; remove it"
        );
        require!(
            process.arriving.max() > 0.0,
            "D is all zeros, so nothing ever arrives"
        );
        Ok(process)
    }

    /// The same process, run faster or slower to give this mean rate.
    pub fn at_rate(&self, rate: f64) -> Self {
        let factor = rate / self.rate();
        Self {
            silent: &self.silent * factor,
            arriving: &self.arriving * factor,
        }
    }

    /// The mean arrivals a second.
    pub fn rate(&self) -> f64 {
        (self.phase_shares() * &self.arriving).sum()
    }

    pub(super) fn phases(&self) -> usize {
        self.arriving.nrows()
    }

    /// For each phase, the rate of all events in it, silent or not.
    pub(super) fn leaving_rates(&self) -> Vec<f64> {
        (&self.silent + &self.arriving)
            .column_sum()
            .iter()
            .copied()
            .collect()
    }

    /// The share of time in each phase.
    pub(super) fn phase_shares(&self) -> RowDVector<f64> {
        stationary(&self.silent + &self.arriving)
    }
}

/// The stationary vector of a small chain, from its off-diagonal rates or probabilities (Grassmann,
/// Taksar and Heyman).
pub(super) fn stationary(mut moves: DMatrix<f64>) -> RowDVector<f64> {
    let size = moves.nrows();
    for last in (1..size).rev() {
        let out = moves.row(last).columns(0, last).sum().max(1e-150);
        for from in 0..last {
            moves[(from, last)] /= out;
            for to in 0..last {
                moves[(from, to)] += moves[(from, last)] * moves[(last, to)];
            }
        }
    }
    let mut shares = RowDVector::from_element(size, 1.0);
    for to in 1..size {
        shares[to] = (0..to).map(|from| shares[from] * moves[(from, to)]).sum();
    }
    &shares / shares.sum()
}
