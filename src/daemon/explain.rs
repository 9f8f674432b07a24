//! Logs why an automatic limit has moved, and when an overload begins and ends.

use std::collections::HashMap;

use crate::admission::Snapshot;
use crate::gate::{Findings, Gauges, LimitReason, Nanos, Overload, SECOND, seconds};

/// A limit that keeps its reason is logged again only when it has moved by this factor.
const NOTABLE_CHANGE: f64 = 1.5;
/// At most one line about an upstream's limit is written in this long.
const QUIET: Nanos = 2 * SECOND;

/// What was last logged of one upstream.
#[derive(Default)]
struct Logged {
    at: Option<Nanos>,
    limit: u32,
    reason: LimitReason,
    heavy_endpoints: usize,
    /// Whether any endpoint was unaffected, and whether any was called.
    passing: [bool; 2],
    overload: Option<Overload>,
}

impl Logged {
    /// Returns whether the limit is worth a line now, and if so takes it as logged.
    fn note_limit(&mut self, now: Nanos, gauges: &Gauges, findings: Findings) -> bool {
        let reason = gauges.limit_reason;
        let change = f64::from(gauges.limit.max(self.limit))
            / f64::from(gauges.limit.min(self.limit).max(1));
        let has_moved = (reason != self.reason || change >= NOTABLE_CHANGE)
            && !matches!(reason, LimitReason::Configured | LimitReason::Starting);
        // A heavy endpoint makes the limit start afresh, which may be its steepest fall of all.
        self.heavy_endpoints = self.heavy_endpoints.min(findings.heavy_endpoints);
        let passing = [findings.unaffected_endpoints, findings.called_endpoints].map(|it| it > 0);
        self.passing = [0, 1].map(|nth| self.passing[nth] && passing[nth]);
        let has_found = findings.heavy_endpoints > self.heavy_endpoints || passing != self.passing;
        let is_due = (has_moved || has_found)
            && !reason.is_probe()
            && self.at.is_none_or(|at| now - at >= QUIET);
        if is_due {
            (self.at, self.limit, self.reason) = (Some(now), gauges.limit, reason);
            (self.heavy_endpoints, self.passing) = (findings.heavy_endpoints, passing);
        }
        is_due
    }
}

#[derive(Default)]
pub struct Explainer(HashMap<String, Logged>);

impl Explainer {
    /// Call it a few times a second for each upstream that enforces.
    pub fn observe(&mut self, upstream: &str, snapshot: &Snapshot, findings: Findings) {
        let logged = self.0.entry(upstream.to_owned()).or_default();
        let gauges = &snapshot.gauges;
        let now = snapshot.totals.at;
        if logged.note_limit(now, gauges, findings) {
            let (reason, _) = gauges.limit_reason.describe();
            let why = findings.explain(gauges.limit_reason);
            let knee = snapshot.curve.knee().map(|knee| knee as u32);
            tracing::info!(
                upstream,
                limit = gauges.limit,
                reason,
                knee,
                "concurrency limit: {why}"
            );
        }
        match (
            std::mem::replace(&mut logged.overload, gauges.overload),
            gauges.overload,
        ) {
            (None, Some(overload)) => tracing::warn!(
                upstream,
                load = (gauges.load * 100.0).round() / 100.0,
                queued_seconds = (seconds(overload.queued_for) * 10.0).round() / 10.0,
                unserved = overload.excess,
                "overload: the queue stands and is not draining"
            ),
            (Some(overload), None) => {
                tracing::info!(
                    upstream,
                    lasted_seconds = seconds(now - overload.since).round(),
                    "overload has ended"
                );
            }
            _ => {}
        }
    }

    pub fn retain(&mut self, exists: impl Fn(&str) -> bool) {
        self.0.retain(|name, _| exists(name));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fresh_start_is_logged_only_if_a_heavy_endpoint_caused_it() {
        let mut logged = Logged::default();
        let mut is_logged = |second, limit, limit_reason, heavy_endpoints| {
            let gauges = Gauges {
                limit,
                limit_reason,
                ..Gauges::default()
            };
            let findings = Findings {
                heavy_endpoints,
                ..Findings::default()
            };
            logged.note_limit(second * SECOND, &gauges, findings)
        };
        assert!(!is_logged(0, 4, LimitReason::Starting, 0));
        assert!(is_logged(10, 200, LimitReason::NoKneeSeen, 0));
        assert!(
            !is_logged(11, 8, LimitReason::Starting, 1),
            "it is too soon"
        );
        assert!(is_logged(12, 8, LimitReason::Starting, 1));
        assert!(!is_logged(20, 8, LimitReason::Starting, 1));
    }

    #[test]
    fn there_is_a_line_each_time_that_endpoints_begin_to_pass() {
        let mut logged = Logged::default();
        let is_logged = |(nth, unaffected_endpoints)| {
            let findings = Findings {
                unaffected_endpoints,
                ..Findings::default()
            };
            logged.note_limit(nth * QUIET, &Gauges::default(), findings)
        };
        let lines: Vec<_> = (0..).zip([0, 2, 3, 0, 1]).map(is_logged).collect();
        assert_eq!(lines, [false, true, false, false, true]);
    }
}
