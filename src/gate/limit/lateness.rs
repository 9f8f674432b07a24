//! The share of answers that come after their clients have given up, as far as a lower limit might help that.
//!
//! Some are late in the lightest traffic, as an export is that few people wait for. Only the excess over that counts.

use crate::gate::curve::Evidence;

/// Light traffic's share is the mean of about this many answers. A round counts as having no more than the second.
const CALM_MEMORY: f64 = 400.0;
const MOST_IN_CALM: f64 = 0.6;

/// Each answer counts by its endpoint's cost.
#[derive(Default)]
pub struct Lateness {
    in_round: f64,
    recent: f64,
    in_calm: f64,
}

impl Lateness {
    pub fn get(&self) -> f64 {
        self.recent
    }

    #[inline]
    pub fn add(&mut self, cost: f64) {
        self.in_round += cost;
    }

    /// Returns the round's own share. In a `calm` one no queue stood, and no surge had crowded the service.
    pub fn end_round(&mut self, evidence: &Evidence, calm: bool) -> f64 {
        let all = std::mem::take(&mut self.in_round) / evidence.work;
        if calm {
            let gain = (evidence.answers / CALM_MEMORY).min(1.0);
            self.in_calm += gain * (all.min(MOST_IN_CALM) - self.in_calm);
        }
        let late = ((all - self.in_calm) / (1.0 - self.in_calm)).max(0.0);
        // One late answer in a small round says little. Many say that the limit must fall at once.
        self.recent += (evidence.answers / 100.0).min(0.3).max(late / 2.0) * (late - self.recent);
        late
    }

    /// The limit has fallen to this share. That makes answers quicker, so what was late need not be now.
    pub fn follow_fall(&mut self, share: f64) {
        self.recent *= share.powi(2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::curve::Learner;

    #[test]
    fn only_what_light_traffic_did_not_have_counts() {
        let evidence = Learner::new(0).steady_round(4, [10_000_000; 200]);
        let after = |in_calm: f64, then: f64| {
            let mut lateness = Lateness::default();
            for (share, calm) in [[(in_calm, true); 20], [(then, false); 20]].concat() {
                lateness.add(share * evidence.work);
                lateness.end_round(&evidence, calm);
            }
            lateness.get()
        };
        assert!(after(0.2, 0.2) < 0.01);
        assert!((after(0.0, 0.2) - 0.2).abs() < 0.01);
        assert!((after(0.2, 0.6) - 0.5).abs() < 0.01);
    }
}
