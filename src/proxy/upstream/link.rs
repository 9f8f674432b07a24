//! One connection to an upstream.
//!
//! An HTTP/1.1 connection has no task of its own. Whoever holds it drives it, which saves two task switches a request.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};

use super::Need;
use super::addresses::{Address, Target};
use super::shortcut::{Io, Shortcut};
use crate::config::{Host, Protocol};
use crate::gate::Nanos;
use crate::proxy::Upstream;
use crate::proxy::body::Body;
use crate::proxy::clock::Alarm;
use crate::proxy::outbox::Socket;
use crate::proxy::stream::{IO_BUFFER, SameThread, Stream};

const STREAM_WINDOW: u32 = 256 << 10;
/// With early discard, the kernel is kept from hiding megabytes of backlog in its own buffer.
const SMALL_SEND_BUFFER: usize = 128 << 10;

pub enum Link {
    Http1(Box<Http1>),
    /// Shared by every request that is on it.
    Http2(Rc<Http2>),
}

pub struct Http1 {
    sender: http1::SendRequest<Body>,
    /// `None` once it has closed.
    connection: Option<http1::Connection<TokioIo<Io>, Body>>,
    shortcut: Rc<Shortcut>,
    /// The last exchange did not involve hyper, and so cannot have changed its state.
    pub bypassed: bool,
    upgrading: bool,
    /// The socket, and what was read from it too soon, once it has stopped speaking HTTP.
    pub upgraded: Option<(Rc<Socket>, Bytes)>,
    alarm: Alarm,
    pub idle_since: Nanos,
}

pub struct Http2 {
    pub sender: http2::SendRequest<Body>,
    pub last_used: Cell<Nanos>,
    /// The upstream's limit, once it has said.
    pub most_streams: Rc<Cell<usize>>,
}

pub enum SendError {
    /// Not a byte of it was written, so it may be sent again whatever it is.
    Unsent(Box<Request<Body>>),
    Broken(hyper::Error),
    TimedOut,
}

impl From<TrySendError<Request<Body>>> for SendError {
    fn from(mut error: TrySendError<Request<Body>>) -> Self {
        error.take_message().map_or_else(
            || Self::Broken(error.into_error()),
            |request| Self::Unsent(Box::new(request)),
        )
    }
}

impl Http1 {
    pub fn drive(&mut self, cx: &mut Context<'_>) {
        if let Some(connection) = &mut self.connection
            && let Poll::Ready(result) = Pin::new(connection).poll(cx)
        {
            let kept = self
                .connection
                .take()
                .filter(|_| self.upgrading && result.is_ok())
                .map(http1::Connection::into_parts);
            self.upgraded = kept.map(|parts| (self.shortcut.socket.clone(), parts.read_buf));
        }
    }

    /// Notices a close, and leaves no task to be woken for an idle connection.
    pub fn is_reusable(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.connection.is_some() && self.sender.is_ready() && !self.shortcut.behind.get()
    }
}

impl Link {
    pub async fn open(address: &Address, upstream: &Upstream, need: Need) -> io::Result<Self> {
        let stream = connect(address, upstream, need).await?;
        let by_prior_knowledge =
            !address.endpoint.tls && need.is_cleartext_http2(upstream.config.protocol);
        if by_prior_knowledge || stream.agreed_on_http2() {
            let handshake = http2::Builder::new(SameThread)
                .timer(TokioTimer::new())
                .initial_stream_window_size(STREAM_WINDOW)
                .initial_connection_window_size(1 << 30)
                .max_send_buf_size(IO_BUFFER)
                .max_header_list_size(IO_BUFFER as u32)
                // gRPC servers close a connection that pings more often than every five minutes.
                .keep_alive_interval(Duration::from_secs(330))
                .handshake(TokioIo::new(stream));
            let (sender, mut connection) = handshake.await.map_err(io::Error::other)?;
            let link = Rc::new(Http2 {
                sender,
                last_used: 0.into(),
                most_streams: Rc::new(usize::MAX.into()),
            });
            let most_streams = link.most_streams.clone();
            tokio::task::spawn_local(std::future::poll_fn(move |cx| {
                most_streams.set(connection.current_max_send_streams());
                Pin::new(&mut connection).poll(cx)
            }));
            return Ok(Link::Http2(link));
        }
        if upstream.config.protocol == Protocol::Http2 && need != Need::Upgrade {
            return Err(io::Error::other("it did not agree to HTTP/2"));
        }
        let shortcut = Shortcut::new(Socket::new(stream));
        let handshake = http1::Builder::new()
            .max_buf_size(IO_BUFFER)
            .handshake(TokioIo::new(Io(shortcut.clone())));
        let (sender, connection) = handshake.await.map_err(io::Error::other)?;
        let (upgrading, alarm) = (need == Need::Upgrade, Alarm::default());
        Ok(Link::Http1(Box::new(Http1 {
            sender,
            connection: Some(connection),
            shortcut,
            bypassed: false,
            upgrading,
            upgraded: None,
            alarm,
            idle_since: 0,
        })))
    }

    /// The whole response to a request with no body, if the [`Shortcut`] can get it. If not, [`Link::send`] must follow.
    pub async fn try_shortcut(
        &mut self,
        request: &Request<Body>,
        deadline: impl Fn() -> Nanos,
    ) -> Option<Response<Bytes>> {
        let Link::Http1(link) = self else { return None };
        if link.upgrading || request.method() == Method::HEAD {
            return None;
        }
        let response = std::future::poll_fn(|cx| match link.shortcut.poll(cx, request) {
            Poll::Pending => link.alarm.poll_until(cx, deadline()).map(|()| None),
            ready => ready,
        });
        response.await.inspect(|_| link.bypassed = true)
    }

    /// Waits for the response's head until `deadline`, which may move on as the request's body is sent.
    pub async fn send(
        &mut self,
        request: Request<Body>,
        deadline: impl Fn() -> Nanos,
    ) -> Result<Response<Incoming>, SendError> {
        match self {
            Link::Http1(link) => {
                link.bypassed = false;
                let mut response = std::pin::pin!(link.sender.try_send_request(request));
                std::future::poll_fn(|cx| {
                    link.drive(cx);
                    // Only driving the connection can bring the response, so there is nobody to wake.
                    match response
                        .as_mut()
                        .poll(&mut Context::from_waker(Waker::noop()))
                    {
                        Poll::Ready(response) => Poll::Ready(Ok(response?)),
                        Poll::Pending => link
                            .alarm
                            .poll_until(cx, deadline())
                            .map(|()| Err(SendError::TimedOut)),
                    }
                })
                .await
            }
            Link::Http2(link) => {
                let (mut response, mut alarm) = (
                    Box::pin(link.sender.clone().try_send_request(request)),
                    Alarm::default(),
                );
                std::future::poll_fn(|cx| match response.as_mut().poll(cx) {
                    Poll::Ready(response) => Poll::Ready(Ok(response?)),
                    Poll::Pending => alarm
                        .poll_until(cx, deadline())
                        .map(|()| Err(SendError::TimedOut)),
                })
                .await
            }
        }
    }
}

async fn connect(address: &Address, upstream: &Upstream, need: Need) -> io::Result<Stream> {
    let stream = match &address.target {
        Target::Unix(path) => return Ok(Stream::Unix(UnixStream::connect(path).await?)),
        Target::Network(target) => TcpStream::connect(target).await?,
    };
    stream.set_nodelay(true)?;
    if upstream.config.early_discard.is_some() {
        socket2::SockRef::from(&stream).set_send_buffer_size(SMALL_SEND_BUFFER)?;
    }
    let (true, Some(tls), Host::Network(name, _)) =
        (address.endpoint.tls, &upstream.tls, &address.endpoint.host)
    else {
        return Ok(Stream::Tcp(stream));
    };
    let name = tls
        .server_name
        .clone()
        .map_or_else(|| ServerName::try_from(name.clone()), Ok)
        .map_err(io::Error::other)?;
    let connector = if need == Need::Upgrade {
        &tls.http1
    } else {
        &tls.usual
    };
    Ok(Stream::Tls(Box::new(
        connector.connect(name, stream).await?.into(),
    )))
}
