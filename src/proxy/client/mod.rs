//! A client's connection, from accept to close.

mod http1;
mod http2;
mod io;
mod service;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::IpAddr;
use std::rc::Rc;
use std::task::{Poll, Waker};

use bytes::Bytes;
use tokio::net::TcpStream;

use super::Limit;
use super::clock::{self, Alarm};
use super::headers::Peer;
use super::outbox::Socket;
use super::stream::Stream;
use super::upstream::Lease;
use super::worker::{Phase, Seat, Worker};
use crate::gate::{Nanos, SECOND};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0";
/// While draining, a quiet connection gets this long to send a request that may be on its way.
const DRAIN_GRACE: Nanos = SECOND / 2;

pub struct Client {
    pub worker: Rc<Worker>,
    pub peer: Peer,
    /// Set by a request that has switched protocols.
    pub tunnel: Cell<Option<Box<Tunnel>>>,
    socket: Rc<Socket>,
    /// Read from the socket, and not yet by hyper.
    unread: RefCell<Bytes>,
    version: Cell<http::Version>,
    /// How many requests have come, wrapping around.
    requests: Cell<u32>,
    /// Requests and request bodies under way.
    busy: Cell<u32>,
    /// When the first byte of a request's head came, until the whole head has.
    head_since: Cell<Option<Nanos>>,
    /// When the socket last refused a write, until it takes one.
    blocked_since: Cell<Option<Nanos>>,
    /// The client may still be sending something that nobody will read.
    lingers: Cell<bool>,
    task: Waker,
}

/// The upstream's half of a connection that has stopped speaking HTTP.
pub struct Tunnel {
    pub socket: Rc<Socket>,
    pub unread: Bytes,
    pub lease: Lease,
}

/// Keeps a connection from counting as idle.
pub struct Busy {
    client: Rc<Client>,
    in_other_task: bool,
}

impl Busy {
    pub fn client(&self) -> &Rc<Client> {
        &self.client
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.client.busy.update(|busy| busy - 1);
        if self.in_other_task && self.client.busy.get() == 0 {
            self.client.task.wake_by_ref();
        }
    }
}

pub async fn serve(stream: TcpStream, address: IpAddr, seat: Seat) {
    let worker = seat.worker.clone();
    let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    let _told = worker.tell_of_phases(task.clone());
    let accepted = clock::now();
    let _ = stream.set_nodelay(true);
    let stream = if worker.view().plan.tls.is_some() {
        let Some(stream) = Box::pin(handshake(stream, &worker)).await else {
            return;
        };
        stream
    } else {
        Stream::Tcp(stream)
    };
    let by_alpn = stream.agreed_on_http2();
    let client = Rc::new(Client {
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
    });
    let mut alarm = Alarm::default();
    while !by_alpn
        && HTTP2_PREFACE.starts_with(&client.unread.borrow())
        && client.unread.borrow().len() < HTTP2_PREFACE.len()
    {
        if !client.more_bytes(&mut alarm, accepted).await {
            return;
        }
    }
    if by_alpn || client.unread.borrow().starts_with(HTTP2_PREFACE) {
        Box::pin(http2::serve(&client)).await;
    } else {
        http1::serve(&client, &mut alarm).await;
    }
}

async fn handshake(stream: TcpStream, worker: &Worker) -> Option<Stream> {
    let view = worker.view();
    let accepting = view.plan.tls.as_ref()?.accept(stream);
    let accepted =
        tokio::time::timeout(view.plan.config.server.header_timeout.duration(), accepting).await;
    let stream = accepted
        .ok()
        .and_then(Result::ok)
        .map(|stream| Stream::Tls(Box::new(stream.into())));
    if stream.is_none() {
        worker.shared.hit(Limit::TlsHandshake);
    }
    stream
}

impl Client {
    pub fn busy(self: &Rc<Self>, in_other_task: bool) -> Busy {
        self.busy.update(|busy| busy + 1);
        Busy {
            client: self.clone(),
            in_other_task,
        }
    }

    pub fn is_http2(&self) -> bool {
        self.version.get() == http::Version::HTTP_2
    }

    pub fn left_unread(&self) {
        self.lingers.set(true);
    }

    /// When to give up on a connection that has had no request since `idle_since`, and which limit that is.
    fn patience(&self, idle_since: Nanos) -> (Nanos, Option<Limit>) {
        let view = self.worker.view();
        let (server, head_since) = (&view.plan.config.server, self.head_since.get());
        let usual = match head_since {
            Some(since) => (since + server.header_timeout.0, Some(Limit::HeaderTimeout)),
            None => (idle_since + server.idle_timeout.0, Some(Limit::IdleTimeout)),
        };
        match self.worker.phase() {
            Phase::Serving => usual,
            Phase::Draining(since) => (
                usual
                    .0
                    .min(since.max(head_since.unwrap_or(idle_since)) + DRAIN_GRACE),
                None,
            ),
            Phase::Ending => (0, None),
        }
    }

    /// When to give up on a client that is not reading.
    fn send_deadline(&self) -> Nanos {
        self.blocked_since.get().map_or(Nanos::MAX, |since| {
            since + self.worker.view().plan.config.server.send_timeout.0
        })
    }

    fn hit(&self, limit: Option<Limit>) {
        limit
            .into_iter()
            .for_each(|limit| self.worker.shared.hit(limit));
    }
}
