//! What the quick answers say about the knee.
//!
//! Whatever slows a service slows its quick answers at least as much. So if they keep their speed as more
//! requests are sent, the knee has not been passed. Where costs vary widely, they show that long before
//! throughput can.

use crate::gate::curve::{Candidate, Evidence};

/// Numbers in flight within this factor count as the same.
const ALIKE: f64 = 1.3;
/// Quick answers that take under this share of what they took among fewer are of a changed service.
const SPED_UP: f64 = 0.6;
/// The least standard error of each logarithm, so that it can follow a change.
const LEAST_ERROR: f64 = 0.05;
/// A round among fewer replaces what is known, if it has this share of its precision.
const TO_REPLACE: f64 = 0.3;
/// A curve is doubted only if they slowed by under this power of what it foresees, since the number in
/// flight varies within a round.
const LEAST_SHARE: f64 = 0.7;
/// The variance of the comparison that no number of answers removes.
const MODEL_VARIANCE: f64 = 0.005;
/// No curve is made less likely than by this factor, so that throughput has the last word.
const LEAST_WEIGHT: f64 = 0.02;

/// The quick answers of rounds with about the same number in flight.
#[derive(Clone, Copy)]
struct Level {
    in_flight: f64,
    /// The logarithm of their latency, and the inverse of its variance.
    log_latency: f64,
    precision: f64,
}

impl Level {
    fn is_like(self, other: Self) -> bool {
        (1.0 / ALIKE..ALIKE).contains(&(self.in_flight / other.in_flight))
    }

    fn with(self, later: Self) -> Self {
        let precision = (self.precision + later.precision).min(LEAST_ERROR.powi(-2));
        let weight = (later.precision / precision).min(1.0);
        Self {
            in_flight: self.in_flight + weight * (later.in_flight - self.in_flight),
            log_latency: self.log_latency + weight * (later.log_latency - self.log_latency),
            precision,
        }
    }
}

#[derive(Default)]
pub struct QuickAnswers {
    /// Among the fewest in flight that have been seen, and among as many as now.
    levels: Option<(Level, Level)>,
}

impl QuickAnswers {
    pub fn end_round(&mut self, evidence: &Evidence) {
        let Some(quick) = evidence.quick else { return };
        let round = Level {
            in_flight: evidence.in_flight,
            log_latency: quick.latency.ln(),
            precision: quick.error.powi(-2),
        };
        let (fewest, now) = self.levels.unwrap_or((round, round));
        let now = if now.is_like(round) {
            now.with(round)
        } else {
            round
        };
        let has_sped_up = now.log_latency < fewest.log_latency + SPED_UP.ln();
        let is_fewer = round.in_flight * ALIKE < fewest.in_flight;
        let fewest = if has_sped_up || (is_fewer && round.precision > TO_REPLACE * fewest.precision)
        {
            now
        } else if round.in_flight < ALIKE * fewest.in_flight {
            fewest.with(round)
        } else {
            fewest
        };
        self.levels = Some((fewest, now));
    }

    /// How well a curve explains their speed, from `LEAST_WEIGHT` to about 1.
    pub fn weight(&self, candidate: &Candidate) -> f64 {
        let Some((fewest, now)) = self.levels else {
            return 1.0;
        };
        let latency = |level: Level| {
            level.in_flight / candidate.shape.throughput(candidate.knee, level.in_flight)
        };
        let expected = (latency(now) / latency(fewest)).ln();
        let shortfall = (LEAST_SHARE * expected - (now.log_latency - fewest.log_latency)).max(0.0);
        let noise = fewest.precision.recip() + now.precision.recip() + MODEL_VARIANCE;
        LEAST_WEIGHT + (-shortfall * shortfall / noise / 2.0).exp()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::curve::Learner;

    #[test]
    fn only_answers_that_keep_their_speed_count_against_a_knee_under_the_traffic() {
        for (slowing, is_doubted) in [(1, true), (4, false)] {
            let (mut learner, mut quick) = (Learner::new(0), QuickAnswers::default());
            let mut now = 0;
            for (in_flight, unit) in [(4, 100_000), (16, slowing * 100_000)] {
                for latency in (100..300).map(|units| units * unit) {
                    now += latency / u64::from(in_flight);
                    learner.answered(now, Default::default(), latency, in_flight, in_flight);
                }
                quick.end_round(&learner.end_round(now, in_flight));
            }
            let weight = |knee: f64| {
                let mut candidates = learner.curve.candidates().map(|(candidate, ..)| candidate);
                quick.weight(candidates.find(|candidate| candidate.knee == knee).unwrap())
            };
            assert_eq!(weight(4.0) < 0.1 * weight(64.0), is_doubted, "{slowing}");
        }
    }
}
