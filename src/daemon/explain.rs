//! Logs why an automatic limit has moved, and when an overload begins and ends.

use std::collections::HashMap;

use crate::admission::Snapshot;
use crate::gate::{LimitReason, Nanos, Overload, SECOND, seconds};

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
    overload: Option<Overload>,
}

#[derive(Default)]
pub struct Explainer(HashMap<String, Logged>);

impl Explainer {
    /// Call it a few times a second for each upstream that enforces.
    pub fn observe(&mut self, upstream: &str, snapshot: &Snapshot) {
        let logged = self.0.entry(upstream.to_owned()).or_default();
        let gauges = &snapshot.gauges;
        let now = snapshot.totals.at;
        let change = f64::from(gauges.limit.max(logged.limit))
            / f64::from(gauges.limit.min(logged.limit).max(1));
        let is_notable = gauges.limit_reason != logged.reason || change >= NOTABLE_CHANGE;
        let is_news = !matches!(
            gauges.limit_reason,
            LimitReason::Configured | LimitReason::Starting
        );
        if is_notable
            && is_news
            && !gauges.limit_reason.is_probe()
            && logged.at.is_none_or(|at| now - at >= QUIET)
        {
            let (reason, why) = gauges.limit_reason.describe();
            let knee = snapshot.curve.knee().map(|knee| knee as u32);
            tracing::info!(
                upstream,
                limit = gauges.limit,
                reason,
                knee,
                "concurrency limit: {why}"
            );
            logged.at = Some(now);
            logged.limit = gauges.limit;
            logged.reason = gauges.limit_reason;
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
