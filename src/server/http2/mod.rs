//! An HTTP/2 connection.
//!
//! It is served with h2 itself. hyper's server, which wraps h2, has no way to send a 100, or to
//! reset a stream that waits for its client's window.

mod heads;
mod send;
mod stream;

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use h2::server::Builder;
use tokio::io::Join;

use self::heads::{HeadReader, Heads};
use self::send::Chunk;
use super::connection::Connection;
use super::io::ClientIo;
use super::limits::ServerLimit;
use super::service::Handler;
use super::worker::Phase;
use crate::clock::{self, Alarm};
use crate::config;
use crate::gate::{Nanos, SECOND};
use crate::wire::{Gathering, IO_BUFFER};

/// How much of a request's body may come before it is read.
const STREAM_WINDOW: u32 = 128 << 10;
/// h2 refuses headers past its own limit and tells nobody, and it adds 32 bytes for each field. So
/// its limit is this many times `max_header_size`, which is enforced here.
const HEADER_ALLOWANCE: u32 = 4;
/// How long a client with no request under way has to acknowledge a GOAWAY.
const GOAWAY_TIME: Nanos = 5 * SECOND;

struct Session<'a, H> {
    h2: h2::server::Connection<Join<HeadReader, Gathering<ClientIo>>, Chunk>,
    writer: Gathering<ClientIo>,
    client: &'a Rc<Connection>,
    handler: &'a H,
    heads: Rc<Heads>,
    max_streams: usize,
    /// Each stream's task holds a clone.
    streams: Rc<()>,
    alarm: Alarm,
    idle_since: Option<Nanos>,
    is_going_away: bool,
}

pub(crate) async fn serve<H: Handler>(client: &Rc<Connection>, handler: &Rc<H>) {
    client.version.set(http::Version::HTTP_2);
    let settings = client.worker.settings();
    let heads = Heads::new(client, settings.config.max_header_size.0 as usize);
    let writer = Gathering::new(ClientIo::new(client, false));
    let io = tokio::io::join(HeadReader::new(&heads), writer.clone());
    let mut handshake = builder(&settings.config).handshake(io);
    let mut alarm = Alarm::default();
    let shaken = poll_fn(|cx| {
        if let Poll::Ready(result) = Pin::new(&mut handshake).poll(cx) {
            return Poll::Ready(result.map_err(|error| limit_of(&error)));
        }
        writer.send(cx).map_err(|_| None)?;
        let (deadline, limit) = client.idle_deadline(clock::now());
        alarm.poll_until(cx, deadline).map(|()| Err(limit))
    });
    let h2 = match shaken.await {
        Ok(h2) => h2,
        Err(limit) => return client.hit(limit),
    };
    client.head_since.set(None);
    let mut session = Session {
        h2,
        writer,
        client,
        handler: &**handler,
        heads,
        max_streams: settings.config.max_streams as usize,
        streams: Rc::default(),
        alarm,
        idle_since: None,
        is_going_away: false,
    };
    client.hit(poll_fn(|cx| session.poll(cx)).await);
}

fn builder(config: &config::Server) -> Builder {
    let mut builder = Builder::new();
    builder
        .max_concurrent_streams(config.max_streams)
        .initial_window_size(STREAM_WINDOW)
        // It holds every stream's window, so that queued uploads cannot stall an admitted one.
        .initial_connection_window_size(STREAM_WINDOW * (config.max_streams + 1))
        .max_header_list_size(HEADER_ALLOWANCE * config.max_header_size.0 as u32)
        .max_send_buffer_size(IO_BUFFER);
    builder
}

/// An error that h2 itself raised means that the client broke the protocol.
fn limit_of(error: &h2::Error) -> Option<ServerLimit> {
    error.is_library().then_some(ServerLimit::BadRequest)
}

impl<H: Handler> Session<'_, H> {
    /// Ready when the connection is to be closed, with the limit that is the reason.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<ServerLimit>> {
        let client = self.client;
        loop {
            if client.phase() != Phase::Serving {
                self.go_away();
            }
            let requests = self.poll_requests(cx);
            let sent = self.writer.send(cx);
            if requests.is_ready() {
                return requests;
            } else if sent.is_err() {
                return Poll::Ready(None);
            }
            let is_blocked = client.blocked_since.get().is_some();
            // No other frame may come amid a request's headers, so they hold up every stream.
            if let Some(since) = self.heads.unfinished_since().filter(|_| !is_blocked) {
                let timeout = client.worker.settings().config.header_timeout.0;
                if !self.is_going_away || client.busy.get() > 0 {
                    ready!(self.alarm.poll_until(cx, since + timeout));
                    return Poll::Ready(Some(ServerLimit::HeaderTimeout));
                }
            }
            if client.busy.get() > 0 || is_blocked {
                self.idle_since = None;
                ready!(self.alarm.poll_until(cx, client.send_deadline()));
                return Poll::Ready(Some(ServerLimit::SlowReader));
            }
            let idle_since = *self.idle_since.get_or_insert_with(clock::now);
            if self.is_going_away {
                ready!(self.alarm.poll_until(cx, idle_since + GOAWAY_TIME));
                return Poll::Ready(None);
            }
            let (deadline, limit) = client.idle_deadline(idle_since);
            ready!(self.alarm.poll_until(cx, deadline));
            client.hit(limit);
            self.go_away();
        }
    }

    /// Reads and writes frames, and starts a task for each new request.
    fn poll_requests(&mut self, cx: &mut Context<'_>) -> Poll<Option<ServerLimit>> {
        loop {
            let (request, respond) = match ready!(self.h2.poll_accept(cx)) {
                Some(Ok(accepted)) => accepted,
                Some(Err(_)) if self.heads.is_last_oversized() => return Poll::Ready(None),
                Some(Err(error)) => return Poll::Ready(limit_of(&error)),
                None => return Poll::Ready(None),
            };
            self.idle_since = None;
            if !self.heads.admit(&request, respond.stream_id()) {
                stream::refuse_oversized(respond);
                continue;
            }
            if Rc::strong_count(&self.streams) == self.max_streams {
                self.client.hit(Some(ServerLimit::Streams));
            }
            let open = self.streams.clone();
            stream::spawn(self.client, self.handler, request, respond, open);
        }
    }

    fn go_away(&mut self) {
        if !std::mem::replace(&mut self.is_going_away, true) {
            self.idle_since = None;
            self.h2.graceful_shutdown();
        }
    }
}
