//! Whether latency bears out the knee that the curve has found.
//!
//! A burst, a pause or a change in the mix can put the knee too low, and requests would then be refused by a service
//! with room to spare. But past a true knee, latency rises. So while requests wait and latency is that of light
//! traffic, the limit goes on rising whatever the curve says, and the curve learns from what follows.

/// A round bears the knee out if its latency is this many times that of light traffic, and this many standard errors more.
const SLOWED: f64 = 1.1;
const DEVIATIONS: f64 = 0.55;
/// One round may be slow by chance, so the proof lapses after this many rounds in a row that are not. A limit that
/// stands right at the knee has no slow rounds either, so each lapse makes that this many times as long.
const FIRST_ROUNDS: f64 = 5.0;
const BACKOFF: f64 = 3.0;
/// The service may have grown with its traffic, so a proof counts for nothing at this many times the arrivals.
const SURGE: f64 = 1.6;
/// With no proof, the limit rises by the first factor in a round, and by the second in each that follows.
const FIRST_RISE: f64 = 1.3;
const RISE: f64 = 2.0;

#[derive(Default)]
pub struct Proof {
    /// How many more unslowed rounds it holds for.
    rounds_left: f64,
    /// How often it has lapsed, and the arrivals in a second when it was first given.
    lapses: i32,
    rate: Option<f64>,
    /// Rounds in a row with none.
    missing_for: u32,
}

impl Proof {
    /// Learns from a round in which a queue stood, with `rate` arrivals in a second. Its latency was `inflation` times that
    /// of light traffic, with this standard `error`. Returns the least limit for the next round, in multiples of this one's.
    pub fn end_round(&mut self, rate: f64, inflation: f64, error: f64) -> Option<f64> {
        if self.rate.is_some_and(|before| rate > SURGE * before) {
            *self = Self::default();
        }
        let held = self.rounds_left > 0.0;
        if inflation > SLOWED * (DEVIATIONS * error).exp() {
            self.rounds_left = FIRST_ROUNDS * BACKOFF.powi(self.lapses);
            self.rate.get_or_insert(rate);
        } else {
            self.rounds_left -= 1.0;
        }
        let is_missing = self.rounds_left <= 0.0;
        self.lapses += i32::from(held && is_missing);
        self.missing_for = self.missing_for.saturating_add(1) * u32::from(is_missing);
        is_missing.then_some(if self.is_long_missing() {
            RISE
        } else {
            FIRST_RISE
        })
    }

    /// Whether one rise has brought no proof either.
    pub fn is_long_missing(&self) -> bool {
        self.missing_for > 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_round_holds_the_limit_for_longer_each_time_until_a_surge() {
        let mut proof = Proof::default();
        assert_eq!(proof.end_round(10.0, 1.0, 0.1), Some(FIRST_RISE));
        assert_eq!(
            proof.end_round(10.0, 1.3, 0.5),
            Some(RISE),
            "it may be chance"
        );
        for rounds in [5, 15, 45] {
            assert_eq!(proof.end_round(10.0, 1.3, 0.1), None);
            let held = (1..).find(|_| proof.end_round(10.0, 1.0, 0.1).is_some());
            assert_eq!(held, Some(rounds));
        }
        assert_eq!(proof.end_round(10.0, 1.3, 0.1), None);
        assert_eq!(proof.end_round(20.0, 1.0, 0.1), Some(FIRST_RISE));
    }
}
