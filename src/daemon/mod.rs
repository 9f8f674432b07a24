//! Start, reload and drain: wires the rest together. Everything here runs on the main thread, away
//! from requests.

mod chores;
mod contact;
mod drain;
mod explain;
mod fleet;
mod fleet_quota;
mod listeners;
pub mod logging;
mod reload;
mod signals;
mod store;

use std::net::SocketAddr;
use std::sync::Arc;

use sd_notify::NotifyState;
use tokio::task::JoinSet;

use crate::admin::{self, Board};
use crate::config::{Config, Source};
use crate::proxy::{Plan, Proxy, Shared};
use crate::server::Workers;
use crate::upstream::Resolver;
pub use listeners::{Listeners, refuse_loops};
use signals::Request;
pub use signals::{Signals, StopSignals};

pub struct Daemon {
    pub board: Arc<Board>,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    workers: Workers,
    inherited_listener: bool,
    resolver: Resolver,
    /// The tasks that belong to the present plan.
    chores: JoinSet<()>,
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
        let workers = Workers::start(
            &shared.server.clone(),
            listeners.proxy,
            listeners.inherited,
            move || Proxy::new(&shared),
        )?;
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
            inherited_listener: listeners.inherited,
            resolver,
            chores,
        })
    }

    /// Serves until it is told to stop, and then drains.
    pub(crate) async fn run(
        mut self,
        source: Source,
        watch: bool,
        mut signals: Signals,
        mut stop: StopSignals,
    ) {
        let plan = self.board.shared.plan();
        let (threads, max_connections) = (plan.config.server.threads, plan.server.max_connections);
        let mut watcher = watch.then(|| reload::Watcher::new(&source, &plan.config));
        drop(plan);
        tracing::info!(listen = %self.listen, admin = %self.admin, threads, max_connections, "listening");
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        loop {
            let request = tokio::select! {
                () = stop.next() => break,
                request = signals.next() => request,
                () = reload::changed(&mut watcher) => Request::Reload,
            };
            match request {
                Request::ReopenLog => self.reopen_access_log().await,
                Request::Reload => self.reload(&source).await,
            }
            if let Some(watcher) = &mut watcher {
                watcher.follow(&source, &self.board.shared.plan().config);
            }
        }
        let rotations = async {
            loop {
                signals.next().await;
                self.reopen_access_log().await;
            }
        };
        tokio::select! {
            () = self.drain() => tracing::info!("stopped"),
            () = stop.next() => tracing::warn!("stopped at once by a second signal"),
            () = rotations => {}
        }
        if let Some(log) = &self.board.shared.plan().access_log {
            log.settle();
        }
    }
}
