//! Start, reload and drain: wires the rest together. Everything here runs on the main thread, away from requests.

mod chores;
mod explain;
mod fleet;
mod listeners;
pub mod logging;
mod reload;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};

use crate::admin::{self, Board};
use crate::clock;
use crate::config::{Config, Source};
use crate::proxy::{Plan, Proxy, Shared};
use crate::server::Phase;
use crate::server::Workers;
use crate::upstream::Resolver;
pub use listeners::{Listeners, refuse_loops};

/// The end of the drain is kept for answering those who still wait.
const LAST_ANSWERS: Duration = Duration::from_millis(400);

pub struct Daemon {
    pub board: Arc<Board>,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    workers: Workers,
    resolver: Resolver,
    /// The tasks that belong to the present plan.
    chores: JoinSet<()>,
}

pub struct Signals {
    reload: Signal,
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn listen() -> std::io::Result<Self> {
        let [reload, terminate, interrupt] = [
            SignalKind::hangup(),
            SignalKind::terminate(),
            SignalKind::interrupt(),
        ]
        .map(signal);
        Ok(Self {
            reload: reload?,
            terminate: terminate?,
            interrupt: interrupt?,
        })
    }

    async fn stop(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// Blocks on files and on the resolver.
pub fn prepare(
    config: Config,
    previous: Option<&Plan>,
    resolver: Resolver,
) -> Result<Plan, String> {
    let plan = Plan::new(config, previous)?;
    let unresolved = plan
        .upstreams
        .iter()
        .filter(|upstream| upstream.addresses.has_names());
    let kept = |addresses| {
        previous.is_some_and(|old| {
            old.upstreams
                .iter()
                .any(|old| Arc::ptr_eq(&old.addresses, addresses))
        })
    };
    unresolved
        .filter(|upstream| !kept(&upstream.addresses))
        .for_each(|upstream| upstream.addresses.resolve(resolver));
    Ok(plan)
}

/// Lets the process open as many files as it is allowed to.
pub fn raise_file_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

impl Daemon {
    /// Call it inside a tokio runtime, which the admin listener and the chores then run on.
    pub fn start(plan: Plan, listeners: Listeners, resolver: Resolver) -> std::io::Result<Self> {
        let (listen, admin) = (listeners.proxy.local_addr()?, listeners.admin.local_addr()?);
        let shared = Arc::new(Shared::new(plan));
        let board = Arc::new(Board::new(shared.clone()));
        let workers = Workers::start(&shared.server.clone(), listeners.proxy, move || {
            Proxy::new(&shared)
        })?;
        tokio::spawn(admin::serve(
            tokio::net::TcpListener::from_std(listeners.admin)?,
            board.clone(),
        ));
        tokio::spawn(chores::keep_windows(board.clone()));
        chores::start_forecasting(&board)?;
        let chores = chores::for_plan(&board, resolver);
        Ok(Self {
            board,
            listen,
            admin,
            workers,
            resolver,
            chores,
        })
    }

    /// Serves until it is told to stop, and then drains.
    pub async fn run(mut self, source: Source, watch: bool, mut signals: Signals) {
        let plan = self.board.shared.plan();
        let (threads, max_connections) = (plan.config.server.threads, plan.server.max_connections);
        let mut watcher = watch.then(|| reload::Watcher::new(&source, &plan.config));
        drop(plan);
        tracing::info!(listen = %self.listen, admin = %self.admin, threads, max_connections, "listening");
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        loop {
            tokio::select! {
                _ = signals.terminate.recv() => break,
                _ = signals.interrupt.recv() => break,
                _ = signals.reload.recv() => {}
                () = reload::changed(&mut watcher) => {}
            }
            self.reload(&source).await;
            watcher
                .iter_mut()
                .for_each(|watcher| watcher.follow(&source, &self.board.shared.plan().config));
        }
        tokio::select! {
            () = self.drain() => tracing::info!("stopped"),
            () = signals.stop() => tracing::warn!("stopped at once by a second signal"),
        }
        self.board
            .shared
            .plan()
            .access_log
            .iter()
            .for_each(|log| log.settle());
    }

    async fn drain(&self) {
        let (shared, server) = (
            &self.board.shared,
            self.board.shared.plan().config.server.clone(),
        );
        self.board.ready.store(false, Relaxed);
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        tracing::info!(connections = shared.server.connections.load(Relaxed), deadline = ?server.drain_timeout.duration(), "draining");
        let deadline = Instant::now() + server.drain_timeout.duration();
        sleep(server.drain_delay.duration()).await;
        self.workers.enter(Phase::Draining(clock::now()));
        let closed = || async {
            loop {
                sleep(Duration::from_millis(20)).await;
                if shared.server.connections.load(Relaxed) == 0 {
                    return;
                }
            }
        };
        let reserve = LAST_ANSWERS.min(server.drain_timeout.duration() / 4);
        if timeout_at(deadline - reserve, closed()).await.is_err() {
            tracing::warn!(
                connections = shared.server.connections.load(Relaxed),
                "the drain's deadline has come; ending what is left"
            );
            self.workers.enter(Phase::Ending);
            let _ = timeout_at(deadline - reserve / 2, closed()).await;
        }
    }
}
