//! The work that recurs: moving the windows on, predicting, resolving names and leasing tokens.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::explain::Explainer;
use super::fleet;
use crate::admin::Board;
use crate::forecast::Forecast;
use crate::gate::Supply;
use crate::upstream::Resolver;

const TICK: Duration = Duration::from_millis(250);
const FORECAST_EVERY: Duration = Duration::from_secs(1);

pub async fn keep_windows(board: Arc<Board>) {
    let mut explainer = Explainer::default();
    loop {
        tokio::time::sleep(TICK).await;
        for upstream in &board.shared.plan().upstreams {
            upstream.gate.tick(upstream.config.window.0);
            let (real, shadow) = upstream.gate.snapshots();
            if shadow.is_none() {
                explainer.observe(&upstream.name, &real);
            }
            board.notes(&upstream.name, |notes| {
                notes.record(&shadow.unwrap_or(real))
            });
        }
        explainer.retain(|name| board.shared.plan().upstream(name).is_some());
        board.forget_removed_upstreams();
    }
}

/// On a thread of its own, which rests for at least three times as long as it works.
pub fn start_forecasting(board: &Arc<Board>) -> std::io::Result<()> {
    let board = board.clone();
    let forecasting = move || {
        loop {
            let began = Instant::now();
            for upstream in &board.shared.plan().upstreams {
                let predict = AssertUnwindSafe(|| {
                    Forecast::new(&upstream.config.gate(), &board.traffic(upstream))
                });
                let forecast = catch_unwind(predict).unwrap_or_default();
                board.notes(&upstream.name, |notes| notes.forecast = forecast);
            }
            let took = began.elapsed();
            tracing::debug!(seconds = took.as_secs_f64(), "predictions refreshed");
            std::thread::sleep(FORECAST_EVERY.saturating_sub(took).max(3 * took));
        }
    };
    std::thread::Builder::new()
        .name("forecast".into())
        .spawn(forecasting)
        .map(drop)
}

/// Dropping the set stops them.
pub fn for_plan(board: &Arc<Board>, resolver: Resolver) -> JoinSet<()> {
    let mut chores = JoinSet::new();
    for upstream in &board.shared.plan().upstreams {
        if upstream.addresses.has_names() {
            let (addresses, every) = (
                upstream.addresses.clone(),
                upstream.config.resolve_interval.duration(),
            );
            chores.spawn(async move {
                loop {
                    tokio::time::sleep(every).await;
                    let addresses = addresses.clone();
                    let _ = tokio::task::spawn_blocking(move || addresses.resolve(resolver)).await;
                }
            });
        }
        match fleet::Member::new(board, upstream) {
            Some(member) => drop(chores.spawn(member.run())),
            None => {
                upstream.gate.supply_tokens(Supply::Share(1.0), 0);
                board.notes(&upstream.name, |notes| notes.fleet = None);
            }
        }
    }
    chores
}
