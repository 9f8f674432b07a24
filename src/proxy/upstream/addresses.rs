//! The addresses behind an upstream's URLs, with the load and the health of each. All threads share them.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::*};

use parking_lot::Mutex;

use crate::config::{Endpoint, Host};
use crate::gate::{Nanos, SECOND};
use crate::proxy::clock::{self, Seldom};

/// This many faults in a row set an address aside, as does one failure to connect.
const STRIKES: u32 = 5;
/// The time aside doubles from a second up to this.
const LONGEST_ASIDE: Nanos = 8 * SECOND;
const MOST_PER_NAME: usize = 256;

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
    strikes: AtomicU32,
    aside_until: AtomicU64,
}

impl Address {
    fn new(endpoint: &Endpoint, target: Target) -> Arc<Self> {
        Arc::new(Self {
            endpoint: endpoint.clone(),
            target,
            outstanding: 0.into(),
            strikes: 0.into(),
            aside_until: 0.into(),
        })
    }

    pub fn is_failing(&self) -> bool {
        self.strikes.load(Relaxed) >= STRIKES
    }

    pub fn is_aside(&self) -> bool {
        // Once its time is up, a failing address is tried with one request at a time.
        self.is_failing()
            && (clock::now() < self.aside_until.load(Relaxed) || self.outstanding.load(Relaxed) > 0)
    }

    pub fn succeeded(&self) {
        if self.strikes.load(Relaxed) > 0 {
            self.strikes.store(0, Relaxed);
        }
    }

    pub fn faulted(&self, unreachable: bool) {
        let before = self.strikes.load(Relaxed);
        let strikes = before
            .saturating_add(1)
            .max(if unreachable { STRIKES } else { 0 });
        self.strikes.store(strikes, Relaxed);
        if let Some(again) = strikes.checked_sub(STRIKES) {
            self.aside_until.store(
                clock::now() + (SECOND << again.min(8)).min(LONGEST_ASIDE),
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
    complaints: Seldom,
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
            complaints: Seldom::new(),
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
                        .take(MOST_PER_NAME)
                        .map(Target::Network)
                        .collect(),
                ),
                Ok(_) => self.complain(endpoint, "the name has no address"),
                Err(error) => self.complain(endpoint, error),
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

    pub(super) fn complain(&self, url: &Endpoint, error: impl std::fmt::Display) {
        if let Some(unlogged) = self.complaints.permits() {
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
