//! How each candidate curve reads one round's evidence.

use super::Evidence;
use super::grid::{AT_NODE, ForEach};

/// The logarithm of the service time at which each would have given the round's answers.
pub fn implied_log_services(evidence: &Evidence) -> ForEach<f64> {
    let mut work: ForEach<f32> = [0.0; _];
    for visit in &evidence.visits {
        for (work, throughput) in work.iter_mut().zip(&AT_NODE[visit.node].throughput) {
            *work += visit.exposure * throughput;
        }
    }
    work.map(|work| f64::from((work / evidence.work as f32).max(1e-12).ln()))
}

/// The log-likelihood of how the round's answers were spread over the numbers in flight. It needs no service time.
pub fn slope_likelihoods(evidence: &Evidence) -> ForEach<f64> {
    let mut seen: ForEach<f64> = [0.0; _];
    if evidence.slope_weight == 0.0 {
        return seen;
    }
    let mut expected = seen;
    for visit in &evidence.visits {
        let at = &AT_NODE[visit.node];
        for (expected, throughput) in expected.iter_mut().zip(&at.throughput) {
            *expected += f64::from(visit.time * throughput);
        }
        for (seen, log_throughput) in seen.iter_mut().zip(&at.log_throughput) {
            *seen += f64::from(visit.answers * log_throughput);
        }
    }
    for (seen, expected) in seen.iter_mut().zip(expected) {
        *seen = evidence.slope_weight * (*seen - evidence.answers * expected.max(1e-12).ln());
    }
    seen
}
