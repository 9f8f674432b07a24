//! The HTTP/2 sender.
//!
//! It uses the `h2` crate directly, since hyper's client does not say whether a request that failed
//! was processed.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use http::header::{CONNECTION, HOST};
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, Request, Response, Uri, Version};
use hyper::body::Frame;
use tokio::task::JoinHandle;

use super::error::Failure;
use super::request_body::RequestBody;
use super::request_head::RequestHead;
use crate::clock::Alarm;
use crate::config::Endpoint;
use crate::gate::Nanos;
use crate::wire::{Gathering, IO_BUFFER, Stream};

/// How much of a response may come before it is read. The connection's own window is so large that
/// a slow reader holds up no other stream.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 30;
/// Past this many requests on a connection, or the upstream's own limit, another is opened.
const MAX_STREAMS: usize = 100;

pub struct Connection {
    sender: RefCell<SendRequest<Bytes>>,
    pub last_used: Cell<Nanos>,
}

impl Connection {
    /// Waits for the upstream's settings, which show that it speaks HTTP/2 and how many streams it
    /// takes. If it answers in another protocol, the error is of the kind `InvalidData`.
    pub(crate) async fn handshake(stream: Stream) -> io::Result<Rc<Self>> {
        let mut builder = Builder::new();
        builder
            .enable_push(false)
            .initial_max_send_streams(0)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buffer_size(IO_BUFFER)
            .max_header_list_size(IO_BUFFER as u32);
        let stream = Gathering::new(stream);
        let shaken = builder.handshake(stream.clone()).await;
        let (sender, mut driver) = shaken.map_err(handshake_error)?;
        poll_fn(|cx| {
            if Pin::new(&mut driver)
                .poll(cx)
                .map_err(handshake_error)?
                .is_ready()
            {
                return Poll::Ready(Err(io::Error::other("it closed the connection at once")));
            }
            stream.send(cx)?;
            match driver.max_concurrent_send_streams() {
                0 => Poll::Pending,
                _ => Poll::Ready(Ok(())),
            }
        })
        .await?;
        tokio::task::spawn_local(poll_fn(move |cx| {
            let driven = Pin::new(&mut driver).poll(cx).map(drop);
            // After a write has failed, reading brings the upstream's last answers and then the fault.
            let _ = stream.send(cx);
            driven
        }));
        Ok(Rc::new(Self {
            sender: RefCell::new(sender),
            last_used: Cell::new(0),
        }))
    }

    /// Whether it has closed, or the upstream has said that it is going away.
    pub fn is_closed(&self) -> bool {
        let cx = &mut Context::from_waker(Waker::noop());
        matches!(self.sender.borrow_mut().poll_ready(cx), Poll::Ready(Err(_)))
    }

    /// Each request holds one reference, and the pool another.
    pub fn has_room(self: &Rc<Self>) -> bool {
        Rc::strong_count(self) <= MAX_STREAMS.min(self.sender.borrow().current_max_send_streams())
            && !self.is_closed()
    }

    /// Waits for the response's head until `deadline`.
    pub(crate) async fn send(
        &self,
        head: RequestHead<'_>,
        body: &mut RequestBody,
        endpoint: &Endpoint,
        deadline: impl Fn() -> Nanos,
    ) -> Result<Response<ResponseBody>, Failure> {
        let has_body = !body.is_end_stream();
        let opened = self
            .sender
            .borrow()
            .clone()
            .send_request(request(head, endpoint), !has_body);
        let (mut response, stream) =
            opened.map_err(|error| match error.reason().is_some() || error.is_io() {
                true => Failure::Unsent,
                false => Failure::Unsendable(error.to_string()),
            })?;
        let mut upload = has_body.then_some(stream);
        let mut alarm = Alarm::default();
        let response = poll_fn(|cx| {
            if let Some(stream) = &mut upload
                && poll_upload(cx, stream, body)?.is_ready()
            {
                upload = None;
            }
            match Pin::new(&mut response).poll(cx) {
                Poll::Ready(response) => Poll::Ready(response.map_err(failure_before_head)),
                Poll::Pending => alarm
                    .poll_until(cx, deadline())
                    .map(|()| Err(Failure::TimedOut)),
            }
        });
        let response = response.await?;
        // The rest has a task of its own, so that it flows even while the response is not being read.
        let upload = upload.map(|mut stream| {
            let mut body = body.take();
            tokio::task::spawn_local(poll_fn(move |cx| {
                poll_upload(cx, &mut stream, &mut body).map(drop)
            }))
        });
        Ok(response.map(|stream| ResponseBody { stream, upload }))
    }
}

/// Ready when there is no more to send. An upstream that has heard enough resets the stream, which
/// fails nothing by itself: the response tells whether that was an early answer.
fn poll_upload(
    cx: &mut Context<'_>,
    stream: &mut SendStream<Bytes>,
    body: &mut RequestBody,
) -> Poll<Result<(), Failure>> {
    loop {
        if stream.poll_reset(cx).is_ready() {
            return Poll::Ready(Ok(()));
        }
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            if !matches!(ready!(stream.poll_capacity(cx)), Some(Ok(_))) {
                return Poll::Ready(Ok(()));
            }
        }
        let frame = body.poll_frame(cx);
        // A quiet stream must not keep a share of the connection's window from the others.
        stream.reserve_capacity(0);
        let sent = match ready!(frame).map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) if !body.is_end_stream() => {
                let _ = stream.send_data(data, false);
                continue;
            }
            Some(Ok(Ok(data))) => stream.send_data(data, true),
            Some(Ok(Err(other))) => stream.send_trailers(other.into_trailers().unwrap_or_default()),
            None => stream.send_data(Bytes::new(), true),
            Some(Err(_)) => {
                stream.send_reset(Reason::CANCEL);
                return Poll::Ready(Err(Failure::RequestBody));
            }
        };
        drop(sent);
        return Poll::Ready(Ok(()));
    }
}

/// Dropping it resets the stream.
pub struct ResponseBody {
    stream: RecvStream,
    upload: Option<JoinHandle<()>>,
}

impl ResponseBody {
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if let Some(data) = ready!(self.stream.poll_data(cx))
            .transpose()
            .map_err(failure)?
        {
            let _ = self.stream.flow_control().release_capacity(data.len());
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        let trailers = ready!(self.stream.poll_trailers(cx)).map_err(failure)?;
        Poll::Ready(trailers.map(|trailers| Ok(Frame::trailers(trailers))))
    }

    pub fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        self.upload.iter().for_each(JoinHandle::abort);
    }
}

fn handshake_error(error: h2::Error) -> io::Error {
    let kind = if error.is_library() {
        io::ErrorKind::InvalidData
    } else {
        io::ErrorKind::Other
    };
    io::Error::new(kind, format!("it does not speak HTTP/2: {error}"))
}

fn failure(error: h2::Error) -> Failure {
    if error.is_reset() {
        Failure::Reset(error.to_string())
    } else {
        Failure::Broken(error.to_string())
    }
}

/// `h2` fails a stream with the upstream's GOAWAY only if its number is above the last that the
/// upstream says it may have processed (RFC 9113, section 8.7).
fn failure_before_head(error: h2::Error) -> Failure {
    let is_refused = error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM);
    if error.is_remote() && is_refused {
        Failure::Unprocessed
    } else {
        failure(error)
    }
}

/// `head` is in the form that HTTP/1.1 takes, and HTTP/2 wants the host in the URI.
fn request(whole_head: RequestHead, endpoint: &Endpoint) -> Request<()> {
    let head = whole_head.parts;
    let mut request = Request::new(());
    *request.method_mut() = head.method.clone();
    *request.version_mut() = Version::HTTP_2;
    let mut headers = HeaderMap::with_capacity(whole_head.fields().count());
    let mut host = None;
    for (name, value) in whole_head.fields() {
        match *name {
            CONNECTION => {}
            HOST => host = Authority::try_from(value.as_bytes()).ok(),
            _ => drop(headers.append(name, value.clone())),
        }
    }
    *request.headers_mut() = headers;
    let uri = Uri::builder().scheme(if endpoint.tls {
        Scheme::HTTPS
    } else {
        Scheme::HTTP
    });
    let uri = match host {
        Some(host) => uri.authority(host),
        None => uri.authority(endpoint.authority()),
    };
    let uri = uri.path_and_query(
        head.uri
            .path_and_query()
            .cloned()
            .unwrap_or(PathAndQuery::from_static("/")),
    );
    *request.uri_mut() = uri.build().unwrap_or_else(|_| head.uri.clone());
    request
}
