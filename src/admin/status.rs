//! `/api/status`: everything that the status page shows.

use serde_json::{Value, json};

use super::Board;
use crate::config::Mode;
use crate::gate::{KeyUse, Outcome, seconds};
use crate::proxy::{Plan, Upstream};

/// How many of the heaviest keys are listed.
const KEYS: usize = 10;

pub fn describe(board: &Board) -> Value {
    let plan = board.shared.plan();
    let upstreams: Vec<Value> = (0..plan.upstreams.len())
        .map(|index| upstream(board, &plan, index))
        .collect();
    json!({ "version": env!("CARGO_PKG_VERSION"), "upstreams": upstreams })
}

/// Who uses the upstream's slots. `None` with no fairness.
fn fair(board: &Board, upstream: &Upstream) -> Option<Value> {
    let keying = upstream.keying.as_ref()?;
    let describe = |used: KeyUse| {
        json!({
            "key": board.shared.key_label(used.key),
            "value": keying.name(used.key),
            "slot_time_ratio": used.share,
            "offered_per_second": used.offered_per_second,
            "refused_per_second": used.refused_per_second,
        })
    };
    let keys = upstream.gate.heaviest_keys(KEYS)?.into_iter().map(describe);
    Some(json!({ "key": keying.kind, "keys": keys.collect::<Vec<_>>() }))
}

/// In shadow mode, this is the shadow gate's side of things.
fn upstream(board: &Board, plan: &Plan, index: usize) -> Value {
    let upstream = &plan.upstreams[index];
    let (real, shadow) = upstream.gate.snapshots();
    let (snapshot, config) = (shadow.unwrap_or(real), &upstream.config);
    let mut counts: Vec<_> = plan
        .routes
        .iter()
        .filter(|route| route.upstream == index)
        .map(|route| &route.counts)
        .collect();
    counts.sort_by_key(|counts| std::sync::Arc::as_ptr(counts));
    counts.dedup_by_key(|counts| std::sync::Arc::as_ptr(counts));
    let total = |outcome: Outcome| {
        let sides = counts.iter().map(|counts| {
            if config.mode == Mode::Shadow {
                &counts.shadow
            } else {
                &counts.real
            }
        });
        (
            outcome.name().to_owned(),
            sides.map(|side| side.get(outcome)).sum::<u64>().into(),
        )
    };
    let (reason, findings) = (snapshot.gauges.limit_reason, upstream.gate.findings());
    let fair = fair(board, upstream);
    board.notes(&upstream.name, |notes| {
        json!({
            "name": upstream.name,
            "settings": config.without_weights().with_defaults(),
            "in_flight": snapshot.gauges.in_flight,
            "waiting": snapshot.gauges.waiting,
            "backlog": snapshot.gauges.backlog,
            "concurrency_limit": snapshot.gauges.limit,
            "idle": snapshot.gauges.idle,
            "limit": {
                "reason": reason.describe().0,
                "why": findings.explain(reason),
                "knee": snapshot.curve.knee(),
                "slowdown": findings.slowdown,
                "heavy_endpoints": findings.heavy_endpoints,
                "unaffected_endpoints": findings.unaffected_endpoints,
                "called_endpoints": findings.called_endpoints,
            },
            "overload": snapshot.gauges.overload.map(|overload| json!({
                "seconds": seconds(snapshot.totals.at - overload.since),
                "queued_seconds": seconds(overload.queued_for),
                "unserved": overload.excess,
                "load": snapshot.gauges.load,
            })),
            "congestion_level": snapshot.gauges.level,
            "outcomes": Outcome::ALL.into_iter().map(total).collect::<serde_json::Map<_, _>>(),
            "observed": snapshot.observed,
            "predicted": notes.forecast,
            "headroom": notes.headroom,
            "fair": fair,
            "curve": notes.curve,
            "fleet": notes.whole_fleet(),
            "history": notes.history,
        })
    })
}
