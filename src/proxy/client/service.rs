//! What hyper calls for each request.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;

use super::{Busy, Client};
use crate::gate::Outcome;
use crate::proxy::body::Body;
use crate::proxy::handle::{self, Handling};
use crate::proxy::worker::{Phase, Told};
use crate::proxy::{Limit, refusal};

pub struct Service(pub Rc<Client>);

pub struct Answering {
    handling: Handling,
    busy: Option<Busy>,
    /// An HTTP/2 request has a task of its own, which has to hear of a shutdown by itself.
    told: Option<Told>,
}

impl hyper::service::Service<Request<Incoming>> for Service {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Answering;

    fn call(&self, request: Request<Incoming>) -> Answering {
        let client = &self.0;
        client.head_since.set(None);
        client.requests.update(|count| count.wrapping_add(1));
        client.version.set(request.version());
        let busy = client.busy(client.is_http2());
        if client.is_http2()
            && client.busy.get() == client.worker.view().plan.config.server.max_streams
        {
            client.worker.shared.hit(Limit::Streams);
        }
        Answering {
            handling: handle::begin(client, request),
            busy: Some(busy),
            told: None,
        }
    }
}

impl Future for Answering {
    type Output = Result<Response<Body>, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self {
            handling,
            busy,
            told,
        } = self.get_mut();
        let client = busy.as_ref().expect("polled after its end").client();
        let phase = client.worker.phase();
        let mut response = match handling.poll(cx) {
            Poll::Ready(response) => response,
            Poll::Pending if phase == Phase::Ending => refusal::fail(
                StatusCode::SERVICE_UNAVAILABLE,
                Outcome::Failed,
                "The proxy is shutting down.\n",
                false,
            ),
            Poll::Pending => {
                if client.is_http2() && told.is_none() {
                    *told = Some(client.worker.tell_of_phases(cx.waker().clone()));
                }
                return Poll::Pending;
            }
        };
        if phase != Phase::Serving
            && !client.is_http2()
            && response.status() != StatusCode::SWITCHING_PROTOCOLS
        {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        busy.take()
            .into_iter()
            .for_each(|busy| response.body_mut().hold(busy));
        Poll::Ready(Ok(response))
    }
}
