//! One long step up in the limit, and whether it slowed the answers.
//!
//! Only rounds of the present traffic are compared, so a change in its requests cannot pass for a crowd.

use crate::gate::curve::Evidence;

/// A step is to this many times the number in flight.
const STEP: f64 = 3.0;
/// A round counts once its answered requests have found this many times as many in flight.
const TAKEN: f64 = 1.8;
/// It has failed if nothing is plain after this many rounds, or if latency rises by the second factor before it has been taken.
const MOST_ROUNDS: u32 = 5;
const SLOWED: f64 = 2.0;
/// A few latencies can be alike by chance, so their squared coefficient of variation counts as at least this.
const LEAST_VARIANCE: f64 = 0.05;

/// How a step is judged.
pub struct Standard {
    /// There is room if latency rises by under the first power of the number in flight, and none if by over the second. In a full
    /// service the power is 1 or more.
    powers: (f64, f64),
    /// Room must show by this many standard errors.
    errors: f64,
    /// Room shows only in a round that is less unsteady than this. The first answers after a step are its quickest.
    steady: f64,
}

/// For a burst, whose clients will soon have left.
pub const HASTY: Standard = Standard {
    powers: (0.65, 0.65),
    errors: 0.5,
    steady: f64::MAX,
};
pub const CAREFUL: Standard = Standard {
    powers: (0.5, 0.6),
    errors: 1.0,
    steady: 0.4,
};

/// Means over some rounds.
#[derive(Clone, Copy, Default)]
pub struct Rounds {
    pub answers: f64,
    pub in_flight: f64,
    pub latency: f64,
    log_variance: f64,
}

impl Rounds {
    pub fn of(evidence: &Evidence) -> Self {
        Self::default().and(evidence)
    }

    pub fn and(self, evidence: &Evidence) -> Self {
        let answers = self.answers + evidence.answers;
        let mean = |old: f64, new: f64| old + (new - old) * evidence.answers / answers;
        Self {
            answers,
            in_flight: mean(self.in_flight, evidence.in_flight),
            latency: mean(self.latency, evidence.latency),
            log_variance: mean(self.log_variance, evidence.log_variance),
        }
    }

    /// The squared coefficient of variation of lognormal latencies. A long tail moves a mean far more than its logarithms show.
    fn variability(&self) -> f64 {
        self.log_variance.exp_m1()
    }

    /// The latency, less this many standard `errors`.
    pub fn latency_at_least(&self, errors: f64) -> f64 {
        self.latency / (errors * (self.variability() / self.answers).sqrt()).exp()
    }

    /// How many times as many were in flight as in the `other` rounds, and how many times as slow. Both are logarithms.
    pub fn over(&self, other: &Self) -> (f64, f64) {
        (
            (self.in_flight / other.in_flight).ln(),
            (self.latency / other.latency).ln(),
        )
    }
}

pub struct Step {
    standard: Standard,
    before: Rounds,
    after: Rounds,
    rounds: u32,
}

impl Step {
    pub fn new(before: Rounds, standard: Standard) -> Self {
        Self {
            standard,
            before,
            after: Rounds::default(),
            rounds: 0,
        }
    }

    pub fn limit(&self) -> f64 {
        STEP * self.before.in_flight
    }

    /// The higher of the two that it compares.
    pub fn latency(&self) -> f64 {
        self.before.latency.max(self.after.latency)
    }

    /// Returns whether the service had room, once that is decided.
    pub fn end_round(&mut self, evidence: &Evidence) -> Option<bool> {
        self.rounds += 1;
        if evidence.in_flight > TAKEN * self.before.in_flight {
            self.after = self.after.and(evidence);
        }
        let has_room = if self.after.answers > 0.0 {
            self.judge(evidence)
        } else {
            (evidence.latency > SLOWED * self.before.latency).then_some(false)
        };
        has_room.or((self.rounds >= MOST_ROUNDS).then_some(false))
    }

    fn judge(&self, evidence: &Evidence) -> Option<bool> {
        let (before, after, standard) = (&self.before, &self.after, &self.standard);
        let (rise, slowing) = after.over(before);
        let variance = LEAST_VARIANCE.max(before.variability().max(after.variability()));
        let error = (variance / before.answers + variance / after.answers).sqrt();
        if slowing + standard.errors * error < standard.powers.0 * rise {
            (evidence.unsteadiness < standard.steady).then_some(true)
        } else {
            (slowing > standard.powers.1 * rise).then_some(false)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::curve::Learner;

    /// The verdict on each of the `rounds` after one with 4 in flight at 100 ms. Each is a number in flight and milliseconds.
    fn verdicts<const N: usize>(standard: Standard, rounds: [(u32, u64); N]) -> [Option<bool>; N] {
        let mut learner = Learner::new(0);
        let mut round = |(in_flight, ms)| learner.steady_round(in_flight, [ms * 1_000_000; 8]);
        let mut step = Step::new(Rounds::of(&round((4, 100))), standard);
        assert_eq!(step.limit(), 12.0);
        rounds.map(|it| step.end_round(&round(it)))
    }

    #[test]
    fn there_is_room_only_if_latency_stays_well_behind_the_number_in_flight() {
        assert_eq!(verdicts(CAREFUL, [(12, 110)]), [Some(true)]);
        assert_eq!(verdicts(HASTY, [(12, 300)]), [Some(false)]);
        assert_eq!(verdicts(HASTY, [(12, 180)]), [Some(true)]);
        assert_eq!(verdicts(CAREFUL, [(12, 180)]), [None]);
    }

    #[test]
    fn a_step_that_traffic_does_not_take_shows_no_room() {
        let verdicts = verdicts(HASTY, [(5, 100); MOST_ROUNDS as usize]);
        assert_eq!(verdicts, [None, None, None, None, Some(false)]);
    }

    #[test]
    fn a_crowd_that_slows_the_earlier_requests_ends_it() {
        assert_eq!(verdicts(CAREFUL, [(5, 250)]), [Some(false)]);
    }
}
