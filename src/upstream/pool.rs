//! One worker's view of one upstream: the choice among its addresses.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::address_pool::AddressPool;
use super::addresses::{Address, Addresses, Turn};
use super::connect::Connection;
use super::error::Failure;
use super::lease::Outstanding;
use super::settings::{Need, Settings};
use crate::clock;
use crate::gate::Nanos;

/// How many addresses a request tries to connect to.
const MAX_CONNECT_ATTEMPTS: usize = 3;

pub struct Pool {
    pub addresses: Arc<Addresses>,
    /// Of `addresses`, when `by_address` was made.
    version: Cell<u64>,
    by_address: RefCell<Vec<Rc<AddressPool>>>,
    round_robin: Cell<usize>,
}

/// A connection that has been picked for a request.
pub(super) struct Checkout {
    pub connection: Connection,
    pub address: Outstanding,
    pub is_reused: bool,
}

impl Pool {
    pub fn new(addresses: Arc<Addresses>) -> Self {
        Self {
            addresses,
            version: Cell::new(0),
            by_address: RefCell::default(),
            round_robin: Cell::new(0),
        }
    }

    /// Follows the resolver. The connections to an address that has gone are closed as they fall idle.
    fn refresh(&self) {
        let version = self.addresses.version();
        if self.version.replace(version) == version {
            return;
        }
        let old = self.by_address.take();
        let pool = |address: Arc<Address>| {
            let kept = old.iter().find(|pool| Arc::ptr_eq(&pool.address, &address));
            kept.cloned()
                .unwrap_or_else(|| AddressPool::new(self.addresses.clone(), address))
        };
        self.by_address
            .replace(self.addresses.list().into_iter().map(pool).collect());
    }

    /// The address with the fewest requests outstanding, in turn among equals. One that is ejected
    /// is the last resort, and one that is being eased in the last but one.
    fn choose(&self, tried: &[Rc<AddressPool>]) -> Option<Outstanding> {
        self.refresh();
        let pools = self.by_address.borrow();
        if let ([only], []) = (&pools[..], tried) {
            return Some(Outstanding::new(only.clone()));
        }
        let first = self
            .round_robin
            .replace(self.round_robin.get().wrapping_add(1));
        let (before, after) = pools.split_at(first % pools.len().max(1));
        let untried = after
            .iter()
            .chain(before)
            .filter(|pool| !tried.iter().any(|tried| Rc::ptr_eq(pool, tried)));
        let best = untried.min_by_key(|pool| {
            let turn = pool.address.next_turn(pools.len());
            (
                pool.address.is_ejected(),
                turn == Turn::SitsOut,
                pool.address.outstanding.load(Relaxed),
                turn,
            )
        });
        best.cloned().map(Outstanding::new)
    }

    /// A kept connection, unless it must be `fresh`, or else a new one.
    pub(super) async fn checkout(
        &self,
        settings: &Settings,
        need: Need,
        fresh: bool,
    ) -> Result<Checkout, Failure> {
        let mut tried = Vec::new();
        while tried.len() < MAX_CONNECT_ATTEMPTS
            && let Some(address) = self.choose(&tried)
        {
            if !fresh && let Some(connection) = address.pool.kept(settings.protocol, need) {
                return Ok(Checkout {
                    connection,
                    address,
                    is_reused: true,
                });
            }
            match Box::pin(address.pool.open(settings, need, fresh)).await {
                Ok(connection) => {
                    return Ok(Checkout {
                        connection,
                        address,
                        is_reused: false,
                    });
                }
                Err(Failure::Unreachable) => tried.push(address.pool.clone()),
                Err(failure) => return Err(failure),
            }
        }
        Err(Failure::Unreachable)
    }

    /// Closes connections that have been idle for `idle_timeout`, or that the upstream has closed.
    pub fn sweep(&self, idle_timeout: Nanos) {
        self.refresh();
        let oldest = clock::now().saturating_sub(idle_timeout);
        for pool in self.by_address.borrow().iter() {
            pool.sweep(oldest);
        }
    }
}
