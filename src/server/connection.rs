//! A client's connection: what its task, its requests and their bodies all need to know of it.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::task::Waker;

use bytes::Bytes;

use super::limits::ServerLimit;
use super::worker::{Phase, Worker};
use crate::gate::{Nanos, SECOND};
use crate::wire::{Peer, Socket, Stream};

/// While draining, a quiet connection gets this long to send a request that may be on its way.
const DRAIN_GRACE: Nanos = SECOND / 2;

pub struct Connection {
    pub peer: Peer,
    pub(super) worker: Rc<Worker>,
    /// Set by a request that has switched protocols.
    pub(super) tunnel: Cell<Option<Box<Tunnel>>>,
    pub(super) socket: Rc<Socket>,
    /// Read from the socket, and not yet by hyper.
    pub(super) unread: RefCell<Bytes>,
    pub(super) version: Cell<http::Version>,
    /// How many requests have come, wrapping around.
    pub(super) requests: Cell<u32>,
    /// Requests and request bodies under way.
    pub(super) busy: Cell<u32>,
    /// When the first byte of a request's head came, until the whole head has.
    pub(super) head_since: Cell<Option<Nanos>>,
    /// When the socket last refused a write, until it takes one.
    pub(super) blocked_since: Cell<Option<Nanos>>,
    /// The client may still be sending something that nobody will read.
    pub(super) lingers: Cell<bool>,
    task: Waker,
}

/// The upstream's half of a connection that has stopped speaking HTTP.
pub struct Tunnel {
    pub socket: Rc<Socket>,
    /// What was read from it along with the response's head.
    pub unread: Bytes,
    /// Dropped when the tunnel closes.
    pub guard: Box<dyn Any>,
}

/// Keeps a connection from counting as idle.
pub struct BusyGuard {
    connection: Rc<Connection>,
    /// The connection's own task would not otherwise notice when this is dropped.
    in_other_task: bool,
}

impl BusyGuard {
    pub fn connection(&self) -> &Rc<Connection> {
        &self.connection
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        self.connection.busy.update(|busy| busy - 1);
        if self.in_other_task && self.connection.busy.get() == 0 {
            self.connection.task.wake_by_ref();
        }
    }
}

impl Connection {
    pub(super) fn new(
        worker: Rc<Worker>,
        stream: Stream,
        address: IpAddr,
        accepted: Nanos,
        task: Waker,
    ) -> Rc<Self> {
        Rc::new(Self {
            peer: Peer::new(address, matches!(stream, Stream::Tls(_))),
            worker,
            tunnel: Cell::new(None),
            socket: Socket::new(stream),
            unread: RefCell::default(),
            version: Cell::new(http::Version::HTTP_11),
            requests: Cell::new(0),
            busy: Cell::new(0),
            head_since: Cell::new(Some(accepted)),
            blocked_since: Cell::new(None),
            lingers: Cell::new(false),
            task,
        })
    }

    /// For work on this connection's behalf in a task of its own, such as reading a body.
    pub fn keep_busy(self: &Rc<Self>) -> BusyGuard {
        self.busy_guard(true)
    }

    pub(super) fn busy_guard(self: &Rc<Self>, in_other_task: bool) -> BusyGuard {
        self.busy.update(|busy| busy + 1);
        BusyGuard {
            connection: self.clone(),
            in_other_task,
        }
    }

    pub fn is_http2(&self) -> bool {
        self.version.get() == http::Version::HTTP_2
    }

    pub fn phase(&self) -> Phase {
        self.worker.phase()
    }

    /// Part of a request was left unread, so the connection ends with a lingering close.
    pub fn linger_on_close(&self) {
        self.lingers.set(true);
    }

    /// Once the present response has been sent, bytes are copied to and from `tunnel`.
    pub fn upgrade(&self, tunnel: Tunnel) {
        self.tunnel.set(Some(Box::new(tunnel)));
    }

    /// When to give up on a connection that has had no request since `idle_since`, and which limit
    /// that is.
    pub(super) fn idle_deadline(&self, idle_since: Nanos) -> (Nanos, Option<ServerLimit>) {
        let config = &self.worker.settings().config;
        let head_since = self.head_since.get();
        let (deadline, limit) = match head_since {
            Some(since) => (since + config.header_timeout.0, ServerLimit::HeaderTimeout),
            None => (idle_since + config.idle_timeout.0, ServerLimit::IdleTimeout),
        };
        match self.phase() {
            Phase::Serving => (deadline, Some(limit)),
            Phase::Draining(since) => {
                let quiet_since = since.max(head_since.unwrap_or(idle_since));
                (deadline.min(quiet_since + DRAIN_GRACE), None)
            }
            Phase::Ending => (0, None),
        }
    }

    /// When to give up on a client that is not reading.
    pub(super) fn send_deadline(&self) -> Nanos {
        let deadline = |since| since + self.worker.settings().config.send_timeout.0;
        self.blocked_since.get().map_or(Nanos::MAX, deadline)
    }

    pub(super) fn hit(&self, limit: Option<ServerLimit>) {
        if let Some(limit) = limit {
            self.worker.state.hit(limit);
        }
    }
}
