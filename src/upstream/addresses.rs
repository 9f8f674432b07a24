//! The addresses behind an upstream's URLs, with the load and the health of each. All threads share them.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::*};

use parking_lot::Mutex;

use crate::clock;
use crate::config::{Endpoint, Host};
use crate::gate::{Nanos, SECOND};
use crate::logging::LogLimiter;

/// This many failures in a row eject an address, as does one failure to connect.
const FAILURES_TO_EJECT: u32 = 5;
/// The time for which it is ejected doubles from a second up to this.
const MAX_EJECTION: Nanos = 8 * SECOND;
/// An address that returns begins with this much of its share of requests.
const FIRST_SHARE: f64 = 0.05;
/// 2^32 over the golden ratio. Steps of this size cover the range evenly, so that such an address's
/// requests come at a steady pace, with no long gaps and no bunches.
const TURN_STEP: u32 = 0x9e37_79b9;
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

/// An address's claim to a request, the strongest first. Only one that is being eased in has any but the ordinary.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Turn {
    /// It gets the request unless another address is less busy.
    Due,
    Ordinary,
    /// It gets the request only if it is the least busy.
    Spare,
    SitsOut,
}

pub struct Address {
    pub endpoint: Endpoint,
    pub target: Target,
    pub outstanding: AtomicU32,
    consecutive_failures: AtomicU32,
    ejected_until: AtomicU64,
    /// Whether it has health checks, and whether they have found it down.
    pub(super) is_checked: AtomicBool,
    pub(super) is_down: AtomicBool,
    /// Since the last check, it has answered a request, and it has answered one with 503.
    pub(super) has_answered: AtomicBool,
    pub(super) has_refused: AtomicBool,
    /// It is being eased in for this long, up to this time. The time is 0 when it is not.
    slow_start: AtomicU64,
    slow_until: AtomicU64,
    /// Moves by `TURN_STEP` for each request meanwhile.
    position: AtomicU32,
}

impl Address {
    pub(super) fn new(endpoint: &Endpoint, target: Target) -> Arc<Self> {
        Arc::new(Self {
            endpoint: endpoint.clone(),
            target,
            outstanding: 0.into(),
            consecutive_failures: 0.into(),
            ejected_until: 0.into(),
            is_checked: false.into(),
            is_down: false.into(),
            has_answered: false.into(),
            has_refused: false.into(),
            slow_start: 0.into(),
            slow_until: 0.into(),
            position: 0.into(),
        })
    }

    pub fn is_failing(&self) -> bool {
        self.consecutive_failures.load(Relaxed) >= FAILURES_TO_EJECT || self.is_down.load(Relaxed)
    }

    pub fn is_ejected(&self) -> bool {
        // Once its time is up, a failing address is tried with one request at a time.
        self.is_failing()
            && (self.is_down.load(Relaxed)
                || clock::now() < self.ejected_until.load(Relaxed)
                || self.outstanding.load(Relaxed) > 0)
    }

    /// Its claim to one request, as one of this many addresses.
    pub fn next_turn(&self, addresses: usize) -> Turn {
        let until = self.slow_until.load(Relaxed);
        if until == 0 {
            return Turn::Ordinary;
        }
        let left = until.saturating_sub(clock::now());
        if left == 0 {
            self.slow_until.store(0, Relaxed);
        }
        let progress = (1.0 - left as f64 / self.slow_start.load(Relaxed) as f64).max(FIRST_SHARE);
        let share = progress / addresses as f64;
        // Beside busy addresses, an idle one wins every request that it is considered for. So it is
        // considered for little more than its share at first, and for all only at the end.
        let considered = share + (progress - share) * progress.powi(3);
        match f64::from(self.position.fetch_add(TURN_STEP, Relaxed)) / f64::from(u32::MAX) {
            position if position < share => Turn::Due,
            position if position < considered => Turn::Spare,
            _ => Turn::SitsOut,
        }
    }

    /// Its health checks have found it well again.
    pub(super) fn restore(&self, slow_start: Nanos) {
        self.slow_start.store(slow_start.max(1), Relaxed);
        self.slow_until.store(clock::now() + slow_start, Relaxed);
        self.consecutive_failures.store(0, Relaxed);
        self.is_down.store(false, Relaxed);
    }

    /// It has answered 503. With health checks, it is for them to say whether it is sick or busy.
    pub fn refused(&self) {
        if self.is_checked.load(Relaxed) {
            self.has_refused.store(true, Relaxed);
        } else {
            self.failed(false);
        }
    }

    pub fn succeeded(&self) {
        if !self.has_answered.load(Relaxed) {
            self.has_answered.store(true, Relaxed);
        }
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
    pub(super) upstream: String,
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

    /// With no health checks, what they last found no longer counts.
    pub fn set_checked(&self, is_checked: bool) {
        for address in self.list() {
            address.is_checked.store(is_checked, Relaxed);
            address.is_down.fetch_and(is_checked, Relaxed);
        }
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
