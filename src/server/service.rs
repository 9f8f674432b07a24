//! The [`Handler`] of requests, and what hyper calls to pass it those of HTTP/1.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::{Frame, Incoming, SizeHint};

use super::connection::{BusyGuard, Connection};
use super::limits::ServerLimit;
use super::request_body::RequestBody;
use super::worker::Phase;
use crate::wire::Body;
use crate::wire::pipe::BodyError;

/// Answers the requests of one worker thread.
pub trait Handler: 'static {
    /// It is dropped if the client leaves. It is polled whenever the connection's [`Phase`]
    /// changes, and must be ready once that is [`Phase::Ending`].
    type Future: Future<Output = Response<Body>> + Unpin + 'static;

    fn handle(&self, connection: &Rc<Connection>, request: Request<RequestBody>) -> Self::Future;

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
        ResponseFuture {
            busy: Some(connection.begin_request(request.version())),
            inner: self
                .handler
                .handle(connection, request.map(RequestBody::http1)),
        }
    }
}

pub struct ResponseFuture<F> {
    inner: F,
    busy: Option<BusyGuard>,
}

impl<F: Future<Output = Response<Body>> + Unpin> Future for ResponseFuture<F> {
    type Output = Result<Response<ResponseBody>, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let mut response = ready!(Pin::new(&mut this.inner).poll(cx));
        let busy = this.busy.take().expect("polled after its end");
        let connection = busy.connection();
        connection.response.replace(response.body().watch());
        let stays_http1 = response.status() != StatusCode::SWITCHING_PROTOCOLS;
        if stays_http1 && connection.phase() != Phase::Serving {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Poll::Ready(Ok(response.map(|body| ResponseBody { body, busy })))
    }
}

/// A response keeps its connection from counting as idle until it has been sent.
pub struct ResponseBody {
    body: Body,
    busy: BusyGuard,
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        let connection = self.busy.connection();
        if let Some(pipe) = connection.response.take()
            && (pipe.was_too_slow() || connection.has_stopped_reading())
        {
            pipe.cut();
            connection.hit(Some(ServerLimit::SlowReader));
        }
    }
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
