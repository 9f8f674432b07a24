//! The whole distribution of the number in the system, as an admitted request finds it.
//!
//! With a finite queue the chain has it already. With an unbounded one, the highest level's part
//! has the generating function z Ē(z) / (1 − Ā(z)), where Ē and Ā sum the tails of the height at
//! entry and of the arrivals in one service. That is inverted by FFT, and Daigle's correction
//! removes the aliasing of the geometric tail. Every inversion is checked against the direct
//! recursion, which is used instead where the tail is not geometric.

use rustfft::{Fft, FftDirection, algorithm::Radix4, num_complex::Complex64};

use super::chain::{Chain, Regime};
use super::{MAX_HEAVY_STATES, MAX_STATES, Solution};
use crate::model::{Solved, log_sum};

/// How far above the last onset the direct recursion goes for a heavy tail.
const HEAVY_REACH: usize = 20_000;
/// How far above the last onset an inversion is checked.
const CHECKED_REACH: usize = 256;
/// An inversion is accurate to about this much of its largest term.
const NOISE: f64 = 1e-13;
/// An inversion that differs more from the direct recursion is thrown away.
const MAX_INVERSION_ERROR: f64 = 1e-10;
/// A jump less likely than this is left out of the inversion.
const NEGLIGIBLE_JUMP: f64 = 1e-25;
/// The recursion's list ends at its last probability above this.
const MIN_LISTED: f64 = 1e-16;
/// When the list falls short of 1 by less, that is rounding and not a tail.
const MIN_BEYOND: f64 = 1e-9;

pub struct Distribution {
    /// Of finding 0, 1, 2, … in the system.
    pub probabilities: Vec<f64>,
    /// Of finding more than those.
    pub beyond: f64,
    /// The largest difference from the direct recursion, if the generating function was inverted.
    pub inversion_error: Option<f64>,
}

impl Solution {
    pub fn distribution(&self) -> Solved<Distribution> {
        let (mut backlogs, inversion_error) = match self.system.queue {
            Some(_) => (self.backlogs(&self.chain), None),
            None => self.unbounded_backlogs()?,
        };
        let found_slack = (self.slack.log_stretch - self.log_admitted).exp();
        let mut probabilities: Vec<f64> = self
            .slack
            .busy
            .iter()
            .map(|share| share * found_slack)
            .collect();
        probabilities.extend(backlogs.drain(1..));
        let beyond = 1.0 - probabilities.iter().sum::<f64>();
        Ok(Distribution {
            probabilities,
            beyond: if beyond > MIN_BEYOND { beyond } else { 0.0 },
            inversion_error,
        })
    }

    fn backlogs(&self, chain: &Chain) -> Vec<f64> {
        let mut backlogs = vec![0.0];
        for (level, visits) in chain.log_visits.iter().enumerate() {
            add_at(
                &mut backlogs,
                self.lowest(level),
                visits.iter().map(|log| (log - self.log_admitted).exp()),
            );
        }
        backlogs
    }

    fn lowest(&self, level: usize) -> usize {
        level
            .checked_sub(1)
            .map_or(0, |below| self.system.levels[below].abatement as usize + 1)
    }

    /// A finite queue changes no departure count below its own length.
    fn recursion(&self, reach: usize) -> Solved<Vec<f64>> {
        let top = self.system.top() + reach;
        Ok(self.backlogs(&Chain::solve(&self.system.regimes(top + 1)?, Some(top))))
    }

    fn unbounded_backlogs(&self) -> Solved<(Vec<f64>, Option<f64>)> {
        let top = self.system.top();
        let regimes = self.system.regimes(top + HEAVY_REACH)?;
        let longest_jump = |regime: &Regime| {
            (0..HEAVY_REACH / 2).find(|&k| regime.arrivals.above(k) < NEGLIGIBLE_JUMP)
        };
        let longest = regimes.iter().try_fold(0, |longest, regime| {
            Some(longest.max(longest_jump(regime)?))
        });
        if let Some(longest) = longest.filter(|_| !self.system.levels.is_empty()) {
            let mut backlogs = self.backlogs(&self.chain);
            add_at(
                &mut backlogs,
                self.lowest(regimes.len() - 1),
                self.invert(&regimes, longest),
            );
            let checked = self.recursion(CHECKED_REACH)?;
            let found = backlogs.iter().chain(std::iter::repeat(&0.0));
            let error = checked
                .iter()
                .zip(found)
                .map(|(a, b)| (a - b).abs())
                .fold(0.0, f64::max);
            if error < MAX_INVERSION_ERROR {
                return Ok((backlogs, Some(error)));
            }
        }
        let mut backlogs = self.recursion(
            HEAVY_REACH
                .min(MAX_HEAVY_STATES.saturating_sub(top))
                .max(CHECKED_REACH),
        )?;
        backlogs.truncate(
            backlogs
                .iter()
                .rposition(|&share| share > MIN_LISTED)
                .unwrap_or(0)
                .max(top)
                + 1,
        );
        Ok((backlogs, None))
    }

    /// The highest level's probabilities, from its lowest backlog up.
    fn invert(&self, regimes: &[Regime], longest_jump: usize) -> Vec<f64> {
        let walk = &regimes[regimes.len() - 1];
        let onset = self.system.top();
        let abatement = walk.lowest - 1;
        let points = (4 * (onset - abatement + longest_jump) + 512).next_power_of_two();
        let near = self
            .chain
            .states(regimes)
            .filter(|&(regime, _, base)| regime.arrivals.above(onset - base) > 0.0);
        let log_unit = log_sum(
            near.clone()
                .map(|(regime, log, base)| log + regime.arrivals.above(onset - base).ln()),
        );
        let mut entries = vec![Complex64::ZERO; points];
        entries[..onset - abatement].fill(Complex64::ONE);
        for (regime, log, base) in near {
            let weight = (log - log_unit).exp();
            for over in 0..=longest_jump {
                entries[onset - abatement + over].re +=
                    weight * regime.arrivals.above(onset + over - base);
            }
        }
        let mut tails: Vec<Complex64> =
            (0..points).map(|k| walk.arrivals.above(k).into()).collect();
        // The planner would bring in the algorithms for every other length, which are slow to compile.
        let forward = Radix4::new(points, FftDirection::Forward);
        forward.process(&mut entries);
        forward.process(&mut tails);
        entries
            .iter_mut()
            .zip(&tails)
            .for_each(|(entry, tail)| *entry /= (1.0 - tail) * points as f64);
        Radix4::new(points, FftDirection::Inverse).process(&mut entries);
        let mut terms: Vec<f64> = entries.iter().map(|term| term.re).collect();
        let noise = NOISE * terms.iter().copied().fold(0.0, f64::max);
        remove_aliasing(&mut terms, 1.0 / walk.arrivals.exactly(0), noise);
        let scale = (log_unit - self.log_admitted).exp();
        let end = terms
            .iter()
            .rposition(|&term| term > noise)
            .map_or(0, |last| last + 1);
        terms[..end]
            .iter()
            .map(|term| term.max(0.0) * scale)
            .collect()
    }
}

/// Daigle (1989): each term of a finite inversion also holds the terms a whole period later. The
/// first term is known, and its surplus over the last gives the ratio of the geometric tail, which
/// is then taken out and laid on after the end.
fn remove_aliasing(terms: &mut Vec<f64>, first: f64, noise: f64) {
    let surplus = terms[0] - first;
    let last = terms[terms.len() - 1];
    let ratio = surplus / last;
    if last <= noise || !(0.0..1.0).contains(&ratio) {
        return;
    }
    let mut aliased = surplus;
    for term in terms.iter_mut() {
        *term -= aliased;
        aliased *= ratio;
    }
    let mut term = terms[terms.len() - 1];
    while term > noise && terms.len() < 10 * MAX_STATES as usize {
        term *= ratio;
        terms.push(term);
    }
}

/// Adds `terms` to `sums` from index `start` on, and grows it to fit.
fn add_at(sums: &mut Vec<f64>, start: usize, terms: impl IntoIterator<Item = f64>) {
    for (index, term) in (start..).zip(terms) {
        if sums.len() <= index {
            sums.resize(index + 1, 0.0);
        }
        sums[index] += term;
    }
}
