//! The logarithms of a round's or a probe's latencies, for each unit of cost.
//!
//! Each counts by its cost. Static files may be most of the answers, and a crowd that needs the workers leaves
//! them as they were.

use super::costs::PLAINLY_DIFFERENT;

/// A float's bits rise as its logarithm does, to within 0.06. This leaves out a constant.
#[inline]
pub fn rough_log(value: f32) -> f64 {
    f64::from(value.to_bits()) * (std::f64::consts::LN_2 / f64::from(1 << 23))
}

#[derive(Clone, Copy, Default)]
pub struct Logs {
    work: f64,
    sum: f64,
    squares: f64,
    /// The logarithm and the cost of the last answer that was not far cheaper than the one noted before it.
    last: (f64, f64),
    /// Of the steps between such answers of like cost.
    step_work: f64,
    step_squares: f64,
}

impl Logs {
    #[inline]
    pub fn add(&mut self, log: f64, cost: f64) {
        self.work += cost;
        self.sum += cost * log;
        self.squares += cost * log * log;
        let (last_log, last_cost) = self.last;
        if PLAINLY_DIFFERENT * cost < last_cost {
            return;
        }
        self.last = (log, cost);
        if cost <= PLAINLY_DIFFERENT * last_cost {
            self.step_work += cost;
            self.step_squares += cost * (log - last_log).powi(2);
        }
    }

    /// The sum of their costs.
    pub fn work(&self) -> f64 {
        self.work
    }

    pub fn mean(&self) -> f64 {
        self.sum / self.work
    }

    /// Their mean squared deviation, with no allowance for how few they are.
    pub fn spread(&self) -> f64 {
        (self.squares / self.work - self.mean().powi(2)).max(0.0)
    }

    /// They tell as much as this many `answers` of equal cost would.
    pub fn variance(&self, answers: f64) -> f64 {
        self.spread() * answers / (answers - 1.0).max(1.0)
    }

    /// The same from the differences between neighbouring answers, which leaves out what they share.
    pub fn local_variance(&self) -> f64 {
        self.step_squares / 2.0 / self.step_work.max(f64::MIN_POSITIVE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cheap_answers_between_costly_ones_hardly_change_their_spread() {
        let (mut alone, mut with_files) = (Logs::default(), Logs::default());
        for log in [4.0, 5.0].repeat(20) {
            alone.add(log, 1.0);
            with_files.add(log, 1.0);
            (0..3).for_each(|_| with_files.add(2.0, 0.001));
        }
        assert_eq!(with_files.local_variance(), 0.5);
        assert!(with_files.variance(40.0) < 1.1 * alone.variance(40.0));
    }
}
