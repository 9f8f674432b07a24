//! The work that recurs: moving the windows on, predicting, resolving names, checking health and
//! talking to the fleet's store.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::explain::Explainer;
use super::{fleet, fleet_quota};
use crate::admin::Board;
use crate::admission::Snapshot;
use crate::forecast::Forecast;
use crate::gate::Supply;
use crate::measure::CurvePicture;
use crate::proxy::{Plan, Upstream};
use crate::upstream::{Checker, Resolver};

const TICK: Duration = Duration::from_millis(250);
const FORECAST_EVERY: Duration = Duration::from_secs(1);
/// Predictions rest for many times as long as they took: once for each so many requests a second,
/// within the bounds. So under load they take less than 1% of one core.
const RATE_PER_REST: f64 = 20.0;
const MIN_REST: f64 = 5.0;
const MAX_REST: f64 = 150.0;
const LONGEST_REST: Duration = Duration::from_secs(30);
/// It leaves predictions about a quarter of a core that requests keep busy.
const NICENESS: i32 = 5;

pub(crate) async fn keep_windows(board: Arc<Board>) {
    let mut explainer = Explainer::default();
    loop {
        tokio::time::sleep(TICK).await;
        for upstream in &board.shared.plan().upstreams {
            upstream.gate.tick(upstream.config.window.0);
            let (real, shadow) = upstream.gate.snapshots();
            if shadow.is_none() {
                explainer.observe(&upstream.name, &real, upstream.gate.findings());
            }
            let [service, ..] = upstream.gate.histograms();
            board.notes(&upstream.name, |notes| {
                notes.record(&shadow.unwrap_or(real), &service)
            });
        }
        explainer.retain(|name| board.shared.plan().upstream(name).is_some());
        board.forget_removed_upstreams();
    }
}

/// Refreshes one upstream's predictions, and returns its requests a second.
fn forecast(board: &Board, upstream: &Upstream) -> f64 {
    let settings = upstream.config.gate();
    let traffic = board.traffic(upstream);
    let mut forecast = Forecast::new(&settings, &traffic);
    let curve = CurvePicture::of(&traffic);
    let (real, shadow) = upstream.gate.snapshots();
    let Snapshot {
        totals, observed, ..
    } = shadow.unwrap_or(real);
    board.notes(&upstream.name, |notes| {
        let window = (upstream.config.window.0, traffic.seconds());
        notes
            .track_record
            .judge(totals.at, &settings, window, &forecast, &observed);
        notes.track_record.apply(&mut forecast);
        notes.forecast = forecast;
        notes.curve = curve.or(notes.curve.take());
        notes.headroom.update(&traffic);
    });
    traffic.latest_rate()
}

/// Lowers this thread's priority, so that a request which wants the same core goes first. Only Linux
/// has one for each thread.
fn yield_to_requests() {
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(NICENESS);
    }
}

/// The processor time that this thread has used.
fn thread_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.try_into().unwrap_or_default()
}

/// On a thread of its own, which rests for many times as long as it works.
pub fn start_forecasting(board: &Arc<Board>) -> std::io::Result<()> {
    let board = board.clone();
    let forecasting = move || {
        yield_to_requests();
        loop {
            let (began, worked) = (Instant::now(), thread_time());
            let mut rate = 0.0;
            for upstream in &board.shared.plan().upstreams {
                rate += catch_unwind(AssertUnwindSafe(|| forecast(&board, upstream)))
                    .unwrap_or_else(|_| {
                        board.notes(&upstream.name, |notes| notes.forecast = Forecast::default());
                        0.0
                    });
            }
            let took = began.elapsed();
            tracing::debug!(seconds = took.as_secs_f64(), "predictions refreshed");
            let worked = thread_time().saturating_sub(worked);
            let rest = worked.mul_f64((rate / RATE_PER_REST).clamp(MIN_REST, MAX_REST));
            std::thread::sleep(
                FORECAST_EVERY
                    .saturating_sub(took)
                    .max(rest.min(LONGEST_REST)),
            );
        }
    };
    std::thread::Builder::new()
        .name("forecast".into())
        .spawn(forecasting)
        .map(drop)
}

/// Connections to upstreams stay on the thread that opened them, so the checks have one of their own.
/// It ends when `chores` is dropped.
fn check_health(plan: Arc<Plan>, chores: &mut JoinSet<()>) {
    for upstream in &plan.upstreams {
        upstream
            .addresses
            .set_checked(upstream.config.health.is_some());
    }
    if plan.upstreams.iter().all(|one| one.config.health.is_none()) {
        return;
    }
    let (mut alive, stopped) = tokio::sync::oneshot::channel::<()>();
    let checking = move || -> std::io::Result<()> {
        let tasks = tokio::task::LocalSet::new();
        for upstream in &plan.upstreams {
            let Some(health) = upstream.config.health.clone() else {
                continue;
            };
            let gate = upstream.gate.clone();
            let checker = Checker {
                addresses: upstream.addresses.clone(),
                settings: upstream.connections.clone(),
                health,
                is_loaded: Box::new(move || gate.is_loaded()),
            };
            tasks.spawn_local(checker.run());
        }
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let _ = tasks.block_on(&builder.enable_all().build()?, stopped);
        Ok(())
    };
    let thread = std::thread::Builder::new()
        .name("health".into())
        .spawn(checking);
    chores.spawn(async move {
        alive.closed().await;
        let error = thread.err().map(|error| error.to_string());
        tracing::error!(error, "health checks cannot run");
    });
}

/// Dropping the set stops them.
pub fn for_plan(board: &Arc<Board>, resolver: Resolver) -> JoinSet<()> {
    let mut chores = JoinSet::new();
    check_health(board.shared.plan(), &mut chores);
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
        match fleet_quota::Member::new(board, upstream) {
            Some(member) => drop(chores.spawn(member.run())),
            None => board.notes(&upstream.name, |notes| notes.quota_fleet = None),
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
