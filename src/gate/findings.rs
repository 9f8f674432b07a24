//! What an automatic limit has found out about the service, for an operator who asks why it has moved.

use super::{Gate, LimitReason};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Findings {
    /// The service itself is slower than in light traffic.
    pub slowdown: bool,
    /// Those whose long requests have proved to be work.
    pub heavy_endpoints: usize,
    /// Those whose requests pass an overload that does not reach them. Static files and health checks count as one.
    pub unaffected_endpoints: usize,
    /// Those to which the service sends requests of its own.
    pub called_endpoints: usize,
    /// Ordinary requests that are in flight with no slot. The gauges count them as idle.
    pub passing: u32,
}

impl Findings {
    /// The sentence for a limit with this `reason`, and these findings.
    pub fn explain(self, reason: LimitReason) -> String {
        let mut why = reason.describe().1.to_owned();
        if self.slowdown {
            why += ". The service itself has slowed, so its knee is being looked for again";
        }
        if self.heavy_endpoints > 0 {
            why += ". Some long requests have proved to be work and not polls, so they hold slots";
        }
        if self.unaffected_endpoints > 0 {
            why += ". Some endpoints have hardly slowed, so their requests pass with no slot";
        }
        if self.called_endpoints > 0 {
            why += ". The service sends requests to itself, so those need no slot";
        }
        why
    }
}

impl<T> Gate<T> {
    pub(crate) fn called_endpoints(&self) -> usize {
        usize::from(self.limit.is_automatic()) * self.idle_detector.called_endpoints()
    }

    pub(crate) fn findings(&self) -> Findings {
        let is_automatic = self.limit.is_automatic();
        Findings {
            slowdown: self.limit.is_in_slowdown(),
            heavy_endpoints: usize::from(is_automatic) * self.idle_detector.heavy_endpoints(),
            unaffected_endpoints: usize::from(is_automatic)
                * self.idle_detector.unaffected.endpoints(),
            called_endpoints: self.called_endpoints(),
            passing: self.idle_detector.passing(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::gate::{Ending, Entry, Request, SECOND, Settings};

    #[test]
    fn a_slowdown_shows_in_the_explanation() {
        let mut gate = Gate::new(0, Settings::automatic(), fastrand::Rng::with_seed(1));
        let (mut in_flight, gap) = (BTreeMap::new(), SECOND / 100);
        let mut explanations = Vec::new();
        for (ticks, latency) in [(0..1000, 4 * gap), (1000..1300, 10 * gap)] {
            for now in ticks.map(|tick| tick * gap) {
                if let Some(slot) = in_flight.remove(&now) {
                    gate.finish(now, slot, Ending::Answered);
                }
                match gate.arrive(now, &Request::default(), || ()) {
                    Entry::Decided(verdict) => in_flight.insert(now + latency, verdict.unwrap()),
                    Entry::Waiting(_) => panic!("it waits at {now}"),
                };
            }
            explanations.push(gate.findings().explain(gate.gauges().limit_reason));
        }
        let has_slowed = explanations.iter().map(|why| why.contains("has slowed"));
        assert_eq!(has_slowed.collect::<Vec<_>>(), [false, true]);
    }
}
