//! The kept connections to one address, and a request's use of one of them.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body as _, Frame, Incoming};

use super::addresses::{Address, Addresses};
use super::connect::{Connection, connect};
use super::error::Failure;
use super::settings::{Need, Settings};
use super::{http1, http2};
use crate::clock;
use crate::config::Protocol;
use crate::gate::Nanos;
use crate::wire::Socket;

/// For each address and worker. A connection past it is closed instead of kept.
const MAX_IDLE: usize = 1024;

/// One worker's connections to one address.
pub(super) struct AddressPool {
    addresses: Arc<Addresses>,
    pub address: Arc<Address>,
    /// The most recently used is last.
    #[expect(
        clippy::vec_box,
        reason = "a connection is large, and moves with every request"
    )]
    idle: RefCell<Vec<Box<http1::Connection>>>,
    multiplexed: RefCell<Vec<Rc<http2::Connection>>>,
}

impl AddressPool {
    pub fn new(addresses: Arc<Addresses>, address: Arc<Address>) -> Rc<Self> {
        Rc::new(Self {
            addresses,
            address,
            idle: RefCell::default(),
            multiplexed: RefCell::default(),
        })
    }

    pub fn kept(&self, protocol: Protocol, need: Need) -> Option<Connection> {
        if need == Need::Upgrade {
            return None;
        }
        let negotiates = self.address.endpoint.tls;
        let wants_http2 = need.is_cleartext_http2(protocol);
        if (negotiates || wants_http2)
            && let Some(connection) = self
                .multiplexed
                .borrow()
                .iter()
                .find(|connection| connection.has_room())
        {
            return Some(Connection::Http2(connection.clone()));
        }
        if negotiates || !wants_http2 {
            self.idle.borrow_mut().pop().map(Connection::Http1)
        } else {
            None
        }
    }

    /// A failure is counted against the address, and logged.
    pub async fn open(&self, settings: &Settings, need: Need) -> Option<Connection> {
        let opening = tokio::time::timeout(
            settings.connect_timeout,
            connect(&self.address, settings, need),
        );
        match opening
            .await
            .unwrap_or_else(|_| Err(std::io::ErrorKind::TimedOut.into()))
        {
            Ok(connection) => {
                if let Connection::Http2(shared) = &connection {
                    self.multiplexed.borrow_mut().push(shared.clone());
                }
                Some(connection)
            }
            Err(error) => {
                self.address.failed(true);
                self.addresses.log_failure(
                    &self.address.endpoint,
                    format_args!("cannot connect: {error}"),
                );
                None
            }
        }
    }

    /// Makes sure that no other request is given this connection.
    pub fn retire(&self, connection: &Connection) {
        if let Connection::Http2(connection) = connection {
            self.multiplexed
                .borrow_mut()
                .retain(|other| !Rc::ptr_eq(other, connection));
        }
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

/// What the end of a request says of its address.
pub enum Health<'a> {
    Good,
    /// With a cause to log, unless it is only the status of a response.
    Bad(Option<&'a Failure>),
    Unknown,
}

/// Counts a request as outstanding at an address for as long as it lives.
pub struct Outstanding(pub(super) Rc<AddressPool>);

impl Outstanding {
    pub(super) fn new(pool: Rc<AddressPool>) -> Self {
        pool.address.outstanding.fetch_add(1, Relaxed);
        Self(pool)
    }

    pub fn report(&self, health: Health) {
        let AddressPool {
            address, addresses, ..
        } = &*self.0;
        match health {
            Health::Good => address.succeeded(),
            Health::Bad(failure) => {
                address.failed(false);
                if let Some(failure) = failure {
                    addresses.log_failure(&address.endpoint, failure);
                }
            }
            Health::Unknown => {}
        }
    }
}

impl Drop for Outstanding {
    fn drop(&mut self) {
        self.0.address.outstanding.fetch_sub(1, Relaxed);
    }
}

/// A connection in use by one request, from which the response's body is read. Dropping it closes
/// an HTTP/1.1 connection, and resets an HTTP/2 stream.
pub struct Lease {
    pub(super) source: Source,
    pub address: Outstanding,
}

pub(super) enum Source {
    Http1(Box<http1::Connection>),
    Http2(Rc<http2::Connection>, Incoming),
}

impl Lease {
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match &mut self.source {
            Source::Http1(connection) => connection.poll_frame(cx),
            Source::Http2(_, body) => Pin::new(body).poll_frame(cx).map_err(http2::failure),
        }
    }

    /// Whether the whole body is known to have been read.
    pub fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Http1(connection) => connection.is_end_stream(),
            Source::Http2(_, body) => body.is_end_stream(),
        }
    }

    /// The socket of a connection that has switched protocols, and what was read from it too soon.
    pub fn upgraded(&mut self) -> Option<(Rc<Socket>, Bytes)> {
        match &mut self.source {
            Source::Http1(connection) => Some(connection.upgraded()),
            Source::Http2(..) => None,
        }
    }

    /// Keeps the connection for another request, if it is fit for one.
    pub fn give_back(self) {
        match self.source {
            Source::Http2(connection, _) => connection.last_used.set(clock::now()),
            Source::Http1(mut connection) => {
                let idle = &mut self.address.0.idle.borrow_mut();
                if connection.is_reusable() && idle.len() < MAX_IDLE {
                    connection.idle_since = clock::now();
                    idle.push(connection);
                }
            }
        }
    }
}
