//! A configuration made ready to serve. A reload builds a new plan beside the old, and swaps it in only if all of it works.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::*};

use arc_swap::ArcSwap;
use tokio_rustls::TlsAcceptor;

use super::router::Router;
use super::upstream::Addresses;
use super::{Limit, Sink, Station, access_log, tls};
use crate::config::{self, Config};
use crate::gate::{Class, Outcome};

/// What every thread can see.
pub struct Shared {
    plan: ArcSwap<Plan>,
    /// Changes with the plan. It is cheaper to look at than the plan itself.
    version: AtomicU64,
    pub connections: AtomicU32,
    limit_hits: [AtomicU64; Limit::ALL.len()],
    /// Keyed afresh at each start, so that no client can choose a quota key that collides with another's.
    pub(super) client_hasher: std::hash::RandomState,
}

impl Shared {
    pub fn new(plan: Plan) -> Self {
        plan.configure_stations();
        Self {
            plan: ArcSwap::from_pointee(plan),
            version: AtomicU64::new(0),
            connections: AtomicU32::new(0),
            limit_hits: Default::default(),
            client_hasher: Default::default(),
        }
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.plan.load_full()
    }

    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn commit(&self, plan: Plan) {
        plan.configure_stations();
        self.plan.store(Arc::new(plan));
        self.version.fetch_add(1, Release);
    }

    pub(super) fn hit(&self, limit: Limit) {
        self.limit_hits[limit as usize].fetch_add(1, Relaxed);
    }

    pub fn hits(&self, limit: Limit) -> u64 {
        self.limit_hits[limit as usize].load(Relaxed)
    }
}

pub struct Plan {
    pub config: Config,
    pub upstreams: Vec<Upstream>,
    pub routes: Vec<Route>,
    /// `max_connections`, or fewer if the process may not open that many files.
    pub max_connections: u32,
    pub access_log: Option<Sink>,
    pub(super) router: Router,
    pub(super) tls: Option<TlsAcceptor>,
}

pub struct Upstream {
    pub name: String,
    pub config: config::Upstream,
    pub station: Arc<Station>,
    pub addresses: Arc<Addresses>,
    pub(super) tls: Option<tls::Connectors>,
}

pub struct Route {
    pub name: String,
    /// An index into [`Plan::upstreams`].
    pub upstream: usize,
    pub counts: Arc<Counts>,
    pub(super) class: Option<Class>,
    pub(super) streaming: bool,
}

/// A route's requests by outcome: as they ended, and as shadow mode would have ended them.
#[derive(Default)]
pub struct Counts {
    pub real: ByOutcome,
    pub shadow: ByOutcome,
}

#[derive(Default)]
pub struct ByOutcome([AtomicU64; Outcome::COUNT]);

impl ByOutcome {
    pub(super) fn add(&self, outcome: Outcome) {
        self.0[outcome as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, outcome: Outcome) -> u64 {
        self.0[outcome as usize].load(Relaxed)
    }
}

impl Plan {
    /// Reads every certificate and opens the access log, but changes nothing in `previous`. Gates, addresses and counts
    /// are carried over from it by name.
    pub fn new(config: Config, previous: Option<&Plan>) -> Result<Self, String> {
        let upstream = |(name, config): (&String, &config::Upstream)| {
            let old = previous.and_then(|plan| plan.upstream(name));
            let same_servers = |old: &&Upstream| {
                (&old.config.url, &old.config.tls, old.config.protocol)
                    == (&config.url, &config.tls, config.protocol)
            };
            Ok(Upstream {
                name: name.clone(),
                config: config.clone(),
                station: old.map_or_else(
                    || Arc::new(Station::new(name, config)),
                    |old| old.station.clone(),
                ),
                addresses: old.filter(same_servers).map_or_else(
                    || Arc::new(Addresses::new(name, &config.url.0)),
                    |old| old.addresses.clone(),
                ),
                tls: tls::connectors(name, config)?,
            })
        };
        let upstreams = config
            .upstream
            .iter()
            .map(upstream)
            .collect::<Result<Vec<_>, String>>()?;
        let described = config.routes();
        let mut routes: Vec<Route> = Vec::new();
        for (name, target, route) in &described {
            let old = previous.into_iter().flat_map(|plan| {
                plan.routes
                    .iter()
                    .map(|route| (route, &plan.upstreams[route.upstream].name))
            });
            let mut known = old.chain(
                routes
                    .iter()
                    .map(|route| (route, &upstreams[route.upstream].name)),
            );
            let counts = known
                .find(|(route, upstream)| route.name == *name && *upstream == target)
                .map(|(route, _)| route.counts.clone());
            routes.push(Route {
                name: name.clone(),
                upstream: upstreams.partition_point(|upstream| upstream.name < *target),
                counts: counts.unwrap_or_default(),
                class: route.priority.class(),
                streaming: route.streaming,
            });
        }
        Ok(Self {
            upstreams,
            routes,
            router: Router::new(described.iter().map(|(_, _, route)| route)),
            max_connections: config
                .server
                .max_connections
                .min(connections_by_files(config.server.threads)),
            tls: config.server.tls.as_ref().map(tls::acceptor).transpose()?,
            access_log: config
                .log
                .access
                .as_deref()
                .map(access_log::open)
                .transpose()?,
            config,
        })
    }

    /// Whether every certificate and key that `config` names can be used, and its access log has a folder.
    pub fn check_files(config: &Config) -> Result<(), String> {
        let folder = config
            .log
            .access
            .as_deref()
            .and_then(std::path::Path::parent);
        if let Some(folder) =
            folder.filter(|folder| !folder.as_os_str().is_empty() && !folder.is_dir())
        {
            return Err(format!(
                "log.access: there is no folder {}; make it, or choose another",
                folder.display()
            ));
        }
        config.server.tls.as_ref().map(tls::acceptor).transpose()?;
        config
            .upstream
            .iter()
            .try_for_each(|(name, upstream)| tls::connectors(name, upstream).map(drop))
    }

    pub fn upstream(&self, name: &str) -> Option<&Upstream> {
        self.upstreams.iter().find(|upstream| upstream.name == name)
    }

    fn configure_stations(&self) {
        self.upstreams
            .iter()
            .for_each(|upstream| upstream.station.configure(&upstream.config));
    }
}

/// Each client may need a second file for its upstream connection, and some are kept back for the admin listener.
fn connections_by_files(threads: u32) -> u32 {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile)
        .current
        .unwrap_or(u64::MAX);
    u32::try_from(files.saturating_sub(24 + 4 * u64::from(threads)) / 2)
        .unwrap_or(u32::MAX)
        .max(1)
}
