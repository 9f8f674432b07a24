//! The HTTP/2 sender, which is hyper's.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use http::header::{CONNECTION, HOST};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{Request, Response, Uri, Version};
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioIo, TokioTimer};

use super::error::Failure;
use crate::clock::Alarm;
use crate::config::Endpoint;
use crate::gate::Nanos;
use crate::wire::{Body, IO_BUFFER, LocalExecutor, Stream};

/// How much of a response may come before it is read. The connection's own window is so large that
/// a slow reader holds up no other stream.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 30;
/// gRPC servers close a connection that pings more often than every five minutes.
const PING_INTERVAL: Duration = Duration::from_secs(330);
/// Past this many requests on a connection, or the upstream's own limit, another is opened.
const MAX_STREAMS: usize = 100;

pub struct Connection {
    sender: SendRequest<Body>,
    pub last_used: Cell<Nanos>,
    /// The upstream's limit, once it has said.
    max_streams: Rc<Cell<usize>>,
}

impl Connection {
    pub async fn handshake(stream: Stream) -> io::Result<Rc<Self>> {
        let handshake = Builder::new(LocalExecutor)
            .timer(TokioTimer::new())
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(IO_BUFFER)
            .max_header_list_size(IO_BUFFER as u32)
            .keep_alive_interval(PING_INTERVAL)
            .handshake(TokioIo::new(stream));
        let (sender, mut driver) = handshake.await.map_err(io::Error::other)?;
        let max_streams = Rc::new(Cell::new(usize::MAX));
        let connection = Self {
            sender,
            last_used: Cell::new(0),
            max_streams: max_streams.clone(),
        };
        tokio::task::spawn_local(poll_fn(move |cx| {
            max_streams.set(driver.current_max_send_streams());
            Pin::new(&mut driver).poll(cx)
        }));
        Ok(Rc::new(connection))
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    /// Each request holds one reference, and the pool another.
    pub fn has_room(self: &Rc<Self>) -> bool {
        !self.is_closed() && Rc::strong_count(self) <= MAX_STREAMS.min(self.max_streams.get())
    }

    /// Waits for the response's head until `deadline`. `body` is taken, unless none of it was sent.
    pub async fn send(
        &self,
        head: &Parts,
        body: &mut Option<Body>,
        endpoint: &Endpoint,
        deadline: impl Fn() -> Nanos,
    ) -> Result<Response<Incoming>, Failure> {
        let request = request(head, body.take().unwrap_or_else(Body::empty), endpoint);
        let mut response = Box::pin(self.sender.clone().try_send_request(request));
        let mut alarm = Alarm::default();
        let outcome = poll_fn(|cx| match response.as_mut().poll(cx) {
            Poll::Ready(outcome) => Poll::Ready(Some(outcome)),
            Poll::Pending => alarm.poll_until(cx, deadline()).map(|()| None),
        });
        outcome
            .await
            .ok_or(Failure::TimedOut)?
            .map_err(|mut error| match error.take_message() {
                Some(request) => {
                    *body = Some(request.into_body());
                    Failure::Unsent
                }
                None => failure(error.into_error()),
            })
    }
}

pub fn failure(error: hyper::Error) -> Failure {
    Failure::Broken(error.to_string())
}

/// `head` is in the form that HTTP/1.1 takes, and HTTP/2 wants the host in the URI.
fn request(head: &Parts, body: Body, endpoint: &Endpoint) -> Request<Body> {
    let mut request = Request::new(body);
    *request.method_mut() = head.method.clone();
    *request.version_mut() = Version::HTTP_2;
    *request.headers_mut() = head.headers.clone();
    request.headers_mut().remove(CONNECTION);
    let host = request.headers_mut().remove(HOST);
    let host = host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let uri = Uri::builder()
        .scheme(if endpoint.tls { "https" } else { "http" })
        .authority(host.map_or_else(|| endpoint.authority(), |host| host.to_string()))
        .path_and_query(
            head.uri
                .path_and_query()
                .cloned()
                .unwrap_or(PathAndQuery::from_static("/")),
        );
    *request.uri_mut() = uri.build().unwrap_or_else(|_| head.uri.clone());
    request
}
