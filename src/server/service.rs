//! What hyper calls for each request, and the [`Handler`] that it passes them to.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::{Frame, Incoming, SizeHint};

use super::connection::{BusyGuard, Connection};
use super::limits::ServerLimit;
use super::worker::{Phase, ShutdownSignal};
use crate::wire::Body;
use crate::wire::pipe::BodyError;

/// Answers the requests of one worker thread.
pub trait Handler: 'static {
    /// It is dropped if the client leaves. It is polled whenever the connection's [`Phase`]
    /// changes, and must be ready once that is [`Phase::Ending`].
    type Future: Future<Output = Response<Body>> + Unpin + 'static;

    fn handle(&self, connection: &Rc<Connection>, request: Request<Incoming>) -> Self::Future;

    /// Called once a second.
    fn tick(&self);
}

pub struct Service<H> {
    connection: Rc<Connection>,
    handler: Rc<H>,
}

impl<H> Service<H> {
    pub fn new(connection: &Rc<Connection>, handler: &Rc<H>) -> Self {
        Self {
            connection: connection.clone(),
            handler: handler.clone(),
        }
    }
}

impl<H: Handler> hyper::service::Service<Request<Incoming>> for Service<H> {
    type Response = Response<ResponseBody>;
    type Error = Infallible;
    type Future = ResponseFuture<H::Future>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let connection = &self.connection;
        connection.head_since.set(None);
        connection.requests.update(|count| count.wrapping_add(1));
        connection.version.set(request.version());
        let busy = connection.busy_guard(connection.is_http2());
        if connection.is_http2()
            && connection.busy.get() == connection.worker.settings().config.max_streams
        {
            connection.hit(Some(ServerLimit::Streams));
        }
        ResponseFuture {
            inner: self.handler.handle(connection, request),
            busy: Some(busy),
            shutdown: None,
        }
    }
}

pub struct ResponseFuture<F> {
    inner: F,
    busy: Option<BusyGuard>,
    /// An HTTP/2 request has a task of its own, which has to hear of a shutdown by itself.
    shutdown: Option<ShutdownSignal>,
}

impl<F: Future<Output = Response<Body>> + Unpin> Future for ResponseFuture<F> {
    type Output = Result<Response<ResponseBody>, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self {
            inner,
            busy,
            shutdown,
        } = self.get_mut();
        let connection = busy.as_ref().expect("polled after its end").connection();
        let Poll::Ready(mut response) = Pin::new(inner).poll(cx) else {
            if connection.is_http2() && shutdown.is_none() {
                *shutdown = Some(connection.worker.shutdown_signal(cx.waker().clone()));
            }
            return Poll::Pending;
        };
        let stays_http1 =
            !connection.is_http2() && response.status() != StatusCode::SWITCHING_PROTOCOLS;
        if stays_http1 && connection.phase() != Phase::Serving {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Poll::Ready(Ok(response.map(|body| ResponseBody {
            body,
            _busy: busy.take(),
        })))
    }
}

/// A response keeps its connection from counting as idle until it has been sent.
pub struct ResponseBody {
    body: Body,
    _busy: Option<BusyGuard>,
}

impl hyper::body::Body for ResponseBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
