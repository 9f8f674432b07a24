//! An HTTP/1.1 connection. hyper has it only while requests flow: an idle one is taken back, and hyper's buffers freed.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};

use http::Request;
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1::{self, Builder};
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

use super::connection::{Connection, Tunnel};
use super::io::ClientIo;
use super::limits::ServerLimit;
use super::scanner::Scanner;
use super::service::{Handler, Service};
use super::worker::Phase;
use crate::clock::{self, Alarm};
use crate::gate::{Nanos, SECOND};
use crate::wire::headers::{MAX_FIELDS, USUAL_FIELDS};
use crate::wire::{IO_BUFFER, SharedSocket, Spellings};

/// A client that comes back within this time keeps hyper's buffers between requests, until it is silent for longer.
const KEEP_BUFFERS: Nanos = SECOND / 10;

/// Why hyper no longer has the connection.
enum Pause {
    Idle,
    /// The next head has more fields than hyper has room for.
    ManyFields,
    Closed(hyper::Result<()>),
    TimedOut(Option<ServerLimit>),
}

/// hyper's hold on a connection.
struct Session<H: Handler> {
    connection: http1::Connection<TokioIo<ClientIo>, Unmasking<Service<H>>>,
    scanner: Rc<RefCell<Scanner>>,
    /// How long the connection may be idle before it is taken back.
    keep: Nanos,
}

/// Gives a request back the target that the [`Scanner`] masked, and tells that where its body ends.
struct Unmasking<S> {
    scanner: Rc<RefCell<Scanner>>,
    service: S,
}

impl<S: hyper::service::Service<Request<Incoming>>> hyper::service::Service<Request<Incoming>>
    for Unmasking<S>
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn call(&self, mut request: Request<Incoming>) -> S::Future {
        let length = request.body().size_hint().exact();
        if let Some(fields) = &mut self.scanner.borrow_mut().fields {
            let spellings = Spellings::of_fields(&std::mem::take(fields));
            request.extensions_mut().insert(spellings);
        }
        if let Some((uri, raw)) = self.scanner.borrow_mut().parsed(length) {
            *request.uri_mut() = uri;
            if let Some(raw) = raw {
                request.extensions_mut().insert(raw);
            }
        }
        self.service.call(request)
    }
}

pub(crate) async fn serve<H: Handler>(client: &Rc<Connection>, handler: &Rc<H>, alarm: &mut Alarm) {
    let mut keep = 0;
    let mut many_fields = false;
    loop {
        let mut session = Session::new(client, handler, keep, many_fields);
        let mut idle_since = None;
        let pause = poll_fn(|cx| session.poll(cx, client, alarm, &mut idle_since)).await;
        session.end(client);
        if !matches!(pause, Pause::TimedOut(_)) && !client.drain_outbox(alarm).await {
            return;
        }
        many_fields = matches!(pause, Pause::ManyFields);
        match pause {
            Pause::ManyFields => {}
            Pause::Idle => {
                let idle_since = idle_since.unwrap_or_else(clock::now);
                if client.unread.borrow().is_empty() && !client.read_more(alarm, idle_since).await {
                    return;
                }
                keep = if clock::now() - idle_since < KEEP_BUFFERS {
                    KEEP_BUFFERS
                } else {
                    0
                };
            }
            Pause::TimedOut(limit) => return client.hit(limit),
            Pause::Closed(result) => return Box::pin(close(client, alarm, result)).await,
        }
    }
}

impl<H: Handler> Session<H> {
    /// Boxed, so that an idle connection's task has no room for one.
    fn new(client: &Rc<Connection>, handler: &Rc<H>, keep: Nanos, many_fields: bool) -> Box<Self> {
        let max_header_size = client.worker.settings().config.max_header_size.0 as usize;
        let mut builder = Builder::new();
        builder
            .header_read_timeout(None)
            .allow_multiple_spaces_in_request_line_delimiters(true)
            .max_header_size(max_header_size)
            .max_buf_size(IO_BUFFER.max(max_header_size));
        let field_room = if many_fields {
            builder.max_headers(MAX_FIELDS);
            usize::MAX
        } else {
            USUAL_FIELDS
        };
        let mut scanner = Scanner::new(field_room);
        scanner.fields = client.worker.settings().keeps_spellings.then(Vec::new);
        let scanner = Rc::new(RefCell::new(scanner));
        Box::new(Self {
            connection: builder.serve_connection(
                TokioIo::new(ClientIo::new(client, true).scanned_by(&scanner)),
                Unmasking {
                    scanner: scanner.clone(),
                    service: Service::new(client, handler),
                },
            ),
            scanner,
            keep,
        })
    }

    fn end(self: Box<Self>, client: &Connection) {
        let early = self.connection.into_parts().read_buf;
        if !early.is_empty() {
            let mut unread = [&early[..], &client.unread.borrow()].concat();
            self.scanner.borrow().unmask(&mut unread[..early.len()]);
            client.unread.replace(unread.into());
        }
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        client: &Connection,
        alarm: &mut Alarm,
        idle_since: &mut Option<Nanos>,
    ) -> Poll<Pause> {
        let served = client.requests.get();
        if let Poll::Ready(result) = Pin::new(&mut self.connection).poll(cx) {
            return Poll::Ready(Pause::Closed(result));
        }
        if client.busy.get() > 0 || client.blocked_since.get().is_some() {
            *idle_since = None;
            if client.worker.phase() == Phase::Ending {
                return Poll::Ready(Pause::TimedOut(None));
            }
            return alarm
                .poll_until(cx, client.send_deadline())
                .map(|()| Pause::TimedOut(Some(ServerLimit::SlowReader)));
        }
        client.mark_finished();
        if self.scanner.borrow().needs_room() {
            return Poll::Ready(Pause::ManyFields);
        }
        let since = idle_since
            .filter(|_| served == client.requests.get())
            .unwrap_or_else(clock::now);
        *idle_since = Some(since);
        match client.head_since.get() {
            // After a body was left unread, only hyper knows whether the next byte begins a request.
            None if !client.lingers.get() => {
                return if self.keep == 0 {
                    Poll::Ready(Pause::Idle)
                } else {
                    alarm
                        .poll_until(cx, since + self.keep)
                        .map(|()| Pause::Idle)
                };
            }
            Some(Connection::JUST_NOW) => client.head_since.set(Some(clock::now())),
            _ => {}
        }
        let (deadline, limit) = client.idle_deadline(since);
        alarm
            .poll_until(cx, deadline)
            .map(|()| Pause::TimedOut(limit))
    }
}

async fn close(client: &Rc<Connection>, alarm: &mut Alarm, result: hyper::Result<()>) {
    match (result, client.tunnel.take()) {
        (Ok(()), Some(tunnel)) => return relay(client, *tunnel).await,
        (Err(error), _) if error.is_parse() => {
            client.hit(Some(if error.is_parse_too_large() {
                ServerLimit::HeaderSize
            } else {
                ServerLimit::BadRequest
            }));
            client.linger_on_close();
        }
        (Err(_), _) if client.version.get() == http::Version::HTTP_10 => {
            return client.mark_unfinished();
        }
        _ => {}
    }
    client.mark_finished();
    // A body's reader may not yet have noticed that nobody wants the rest.
    if client.lingers.get() || client.busy.get() > 0 {
        client.linger(alarm).await;
    }
}

/// Copies bytes both ways until both sides have finished, or the daemon does.
async fn relay(
    client: &Rc<Connection>,
    Tunnel {
        socket,
        unread,
        guard,
    }: Tunnel,
) {
    let mut client_side = ClientIo::new(client, false);
    let mut upstream_side = SharedSocket {
        socket,
        batches_writes: false,
    };
    let mut copying = pin!(async {
        client_side.write_all(&unread).await?;
        client_side.flush().await?;
        tokio::io::copy_bidirectional(&mut client_side, &mut upstream_side).await
    });
    poll_fn(|cx| {
        if client.worker.phase() == Phase::Ending {
            Poll::Ready(())
        } else {
            copying.as_mut().poll(cx).map(drop)
        }
    })
    .await;
    drop(guard);
}
