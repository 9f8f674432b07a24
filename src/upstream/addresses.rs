//! The addresses behind an upstream's URLs, with the load and the health of each. All threads share them.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::*};

use parking_lot::Mutex;

use crate::clock;
use crate::config::{Endpoint, Host};
use crate::gate::{Nanos, SECOND};
use crate::logging::LogLimiter;

/// This many failures in a row eject an address, as does one failure to connect.
const FAILURES_TO_EJECT: u32 = 5;
/// The time for which it is ejected doubles from a second up to this.
const MAX_EJECTION: Nanos = 8 * SECOND;
const MAX_PER_NAME: usize = 256;

pub type Resolver = fn(&str, u16) -> io::Result<Vec<SocketAddr>>;

pub fn system_resolver(name: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok((name, port).to_socket_addrs()?.collect())
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Network(SocketAddr),
    Unix(PathBuf),
}

pub struct Address {
    pub endpoint: Endpoint,
    pub target: Target,
    pub outstanding: AtomicU32,
    consecutive_failures: AtomicU32,
    ejected_until: AtomicU64,
}

impl Address {
    fn new(endpoint: &Endpoint, target: Target) -> Arc<Self> {
        Arc::new(Self {
            endpoint: endpoint.clone(),
            target,
            outstanding: 0.into(),
            consecutive_failures: 0.into(),
            ejected_until: 0.into(),
        })
    }

    pub fn is_failing(&self) -> bool {
        self.consecutive_failures.load(Relaxed) >= FAILURES_TO_EJECT
    }

    pub fn is_ejected(&self) -> bool {
        // Once its time is up, a failing address is tried with one request at a time.
        self.is_failing()
            && (clock::now() < self.ejected_until.load(Relaxed)
                || self.outstanding.load(Relaxed) > 0)
    }

    pub fn succeeded(&self) {
        if self.consecutive_failures.load(Relaxed) > 0 {
            self.consecutive_failures.store(0, Relaxed);
        }
    }

    pub fn failed(&self, unreachable: bool) {
        let before = self.consecutive_failures.load(Relaxed);
        let consecutive_failures =
            before
                .saturating_add(1)
                .max(if unreachable { FAILURES_TO_EJECT } else { 0 });
        self.consecutive_failures
            .store(consecutive_failures, Relaxed);
        if let Some(again) = consecutive_failures.checked_sub(FAILURES_TO_EJECT) {
            self.ejected_until.store(
                clock::now() + (SECOND << again.min(8)).min(MAX_EJECTION),
                Relaxed,
            );
        }
    }
}

pub struct Addresses {
    upstream: String,
    endpoints: Vec<Endpoint>,
    list: Mutex<Vec<Arc<Address>>>,
    version: AtomicU64,
    failure_lines: LogLimiter,
}

impl Addresses {
    /// Names have no address until [`Addresses::resolve`] is called.
    pub fn new(upstream: &str, endpoints: &[Endpoint]) -> Self {
        let known = endpoints
            .iter()
            .filter_map(|endpoint| Some(Address::new(endpoint, literal(endpoint)?)));
        let list = Mutex::new(known.collect());
        Self {
            upstream: upstream.to_owned(),
            endpoints: endpoints.to_vec(),
            list,
            version: 1.into(),
            failure_lines: LogLimiter::new(),
        }
    }

    pub fn has_names(&self) -> bool {
        self.endpoints
            .iter()
            .any(|endpoint| literal(endpoint).is_none())
    }

    /// Blocks on the resolver. A name that does not resolve keeps the addresses that it had.
    pub fn resolve(&self, resolver: Resolver) {
        for endpoint in self
            .endpoints
            .iter()
            .filter(|endpoint| literal(endpoint).is_none())
        {
            let Host::Network(name, port) = &endpoint.host else {
                continue;
            };
            match resolver(name, *port) {
                Ok(found) if !found.is_empty() => self.replace(
                    endpoint,
                    found
                        .into_iter()
                        .take(MAX_PER_NAME)
                        .map(Target::Network)
                        .collect(),
                ),
                Ok(_) => self.log_failure(endpoint, "the name has no address"),
                Err(error) => self.log_failure(endpoint, error),
            }
        }
    }

    fn replace(&self, endpoint: &Endpoint, targets: Vec<Target>) {
        let mut list = self.list.lock();
        list.retain(|address| address.endpoint != *endpoint || targets.contains(&address.target));
        for target in targets {
            if !list
                .iter()
                .any(|address| address.endpoint == *endpoint && address.target == target)
            {
                list.push(Address::new(endpoint, target));
            }
        }
        self.version.fetch_add(1, Release);
    }

    pub(super) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub(super) fn list(&self) -> Vec<Arc<Address>> {
        self.list.lock().clone()
    }

    /// How many there are, and how many of those are failing.
    pub fn health(&self) -> (usize, usize) {
        let list = self.list.lock();
        (
            list.len(),
            list.iter().filter(|address| address.is_failing()).count(),
        )
    }

    pub(super) fn log_failure(&self, url: &Endpoint, error: impl std::fmt::Display) {
        if let Some(unlogged) = self.failure_lines.permits() {
            tracing::warn!(upstream = self.upstream, %url, error = error.to_string(), unlogged, "upstream failure");
        }
    }
}

fn literal(endpoint: &Endpoint) -> Option<Target> {
    match &endpoint.host {
        Host::Unix(path) => Some(Target::Unix(path.clone())),
        Host::Network(name, port) => name
            .parse()
            .ok()
            .map(|address: IpAddr| Target::Network((address, *port).into())),
    }
}
