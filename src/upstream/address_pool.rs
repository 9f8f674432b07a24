//! One worker's connections to one address, kept by what they speak.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Notify;

use super::addresses::{Address, Addresses};
use super::connect::{self, Connection, Speak};
use super::error::Failure;
use super::settings::{Need, Settings};
use super::{http1, http2};
use crate::clock;
use crate::config::Protocol;
use crate::gate::{Nanos, SECOND};

/// For each address and worker. A connection past it is closed instead of kept.
const MAX_IDLE: usize = 1024;
/// An address that turned out not to speak HTTP/2 is not asked again for this long.
const HTTP1_ONLY_FOR: Nanos = 5 * SECOND;

pub struct AddressPool {
    pub addresses: Arc<Addresses>,
    pub address: Arc<Address>,
    /// The most recently used is last.
    #[expect(
        clippy::vec_box,
        reason = "a connection is large, and moves with every request"
    )]
    idle: RefCell<Vec<Box<http1::Connection>>>,
    multiplexed: RefCell<Vec<Rc<http2::Connection>>>,
    /// A connection that may turn out to be HTTP/2 is being opened, which other requests can share.
    opening: RefCell<Option<Rc<Opening>>>,
    http1_only_until: Cell<Nanos>,
}

#[derive(Default)]
struct Opening {
    ended: Notify,
    failure: RefCell<Option<Failure>>,
}

/// Wakes those who wait for an opening, even if the request that began it is dropped.
struct OpeningGuard<'a>(&'a AddressPool);

impl Drop for OpeningGuard<'_> {
    fn drop(&mut self) {
        if let Some(opening) = self.0.opening.take() {
            opening.ended.notify_waiters();
        }
    }
}

impl AddressPool {
    pub fn new(addresses: Arc<Addresses>, address: Arc<Address>) -> Rc<Self> {
        Rc::new(Self {
            addresses,
            address,
            idle: RefCell::default(),
            multiplexed: RefCell::default(),
            opening: RefCell::default(),
            http1_only_until: Cell::new(0),
        })
    }

    /// What a new connection for this request is to speak.
    fn speak(&self, protocol: Protocol, need: Need) -> Speak {
        match (protocol, need) {
            (Protocol::Http1, _) | (_, Need::Upgrade) => Speak::Http1,
            (Protocol::Http2, _) => Speak::Http2,
            (Protocol::Auto, Need::Anything) if !self.address.endpoint.tls => Speak::Http1,
            (Protocol::Auto, _) if clock::now() < self.http1_only_until.get() => Speak::Http1,
            (Protocol::Auto, _) => Speak::Either,
        }
    }

    pub fn kept(&self, protocol: Protocol, need: Need) -> Option<Connection> {
        let speak = self.speak(protocol, need);
        if speak != Speak::Http1
            && let Some(connection) = self
                .multiplexed
                .borrow()
                .iter()
                .find(|connection| connection.has_room())
        {
            return Some(Connection::Http2(connection.clone()));
        }
        let takes_http1 =
            speak == Speak::Http1 || (speak == Speak::Either && need == Need::Anything);
        takes_http1.then(|| self.idle.borrow_mut().pop().map(Connection::Http1))?
    }

    /// A new connection. Unless it must be `fresh`, it may be one that another request was opening.
    pub(crate) async fn open(
        &self,
        settings: &Settings,
        need: Need,
        fresh: bool,
    ) -> Result<Connection, Failure> {
        loop {
            let speak = self.speak(settings.protocol, need);
            if speak == Speak::Http1 || fresh {
                return self.connect(settings, speak).await;
            }
            let other = self.opening.borrow().clone();
            let Some(other) = other else {
                let opening = Rc::new(Opening::default());
                self.opening.replace(Some(opening.clone()));
                let _guard = OpeningGuard(self);
                let opened = self.connect(settings, speak).await;
                opening.failure.replace(opened.as_ref().err().cloned());
                return opened;
            };
            other.ended.notified().await;
            other.failure.borrow().clone().map_or(Ok(()), Err)?;
            if let Some(connection) = self.kept(settings.protocol, need) {
                return Ok(connection);
            }
        }
    }

    /// A failure is logged, and counted against the address unless it is this machine's own.
    async fn connect(&self, settings: &Settings, speak: Speak) -> Result<Connection, Failure> {
        let connecting = connect::connect(&self.address, settings, speak);
        let connected = tokio::time::timeout(settings.connect_timeout, connecting).await;
        match connected.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok((connection, refuses_http2)) => {
                if let Connection::Http2(shared) = &connection {
                    self.multiplexed.borrow_mut().push(shared.clone());
                } else if refuses_http2 {
                    self.http1_only_until.set(clock::now() + HTTP1_ONLY_FOR);
                }
                Ok(connection)
            }
            Err(error) => {
                self.addresses.log_failure(
                    &self.address.endpoint,
                    format_args!("cannot connect: {error}"),
                );
                if connect::is_local(&error) {
                    return Err(Failure::OutOfResources);
                }
                self.address.failed(true);
                Err(Failure::Unreachable)
            }
        }
    }

    pub fn keep(&self, mut connection: Box<http1::Connection>) {
        let idle = &mut self.idle.borrow_mut();
        if connection.is_reusable() && idle.len() < MAX_IDLE {
            connection.release_buffer();
            connection.idle_since = clock::now();
            idle.push(connection);
        }
    }

    /// Makes sure that no other request is given this connection.
    pub fn retire(&self, connection: &Rc<http2::Connection>) {
        self.multiplexed
            .borrow_mut()
            .retain(|other| !Rc::ptr_eq(other, connection));
    }

    /// Closes connections that were last used before `oldest`, or that the upstream has closed.
    pub fn sweep(&self, oldest: Nanos) {
        self.idle
            .borrow_mut()
            .retain_mut(|connection| connection.idle_since >= oldest && !connection.has_closed());
        self.multiplexed.borrow_mut().retain(|connection| {
            let in_use = Rc::strong_count(connection) > 1;
            !connection.is_closed() && (in_use || connection.last_used.get() >= oldest)
        });
    }
}
