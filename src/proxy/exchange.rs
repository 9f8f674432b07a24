//! Sends an admitted request upstream, and turns what comes back into the client's response.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::Body as _;

use super::body::Body;
use super::body::download::{Download, Received};
use super::body::pipe::{Reader, Watch};
use super::client::{Client, Tunnel};
use super::headers::{self, Traits};
use super::upstream::{Lease, Need, SendError};
use super::visit::Visit;
use super::{clock, handle, refusal};
use crate::gate::{Ending, Outcome};

/// An exchange under way. If its client leaves, it goes on by itself, because the upstream still works on the request
/// and the slot is still taken.
pub struct Exchange {
    work: Option<Pin<Box<dyn Future<Output = Response<Body>>>>>,
    /// `None` if the upstream is to be told at once that the client left.
    orphaned: Option<Rc<Cell<bool>>>,
}

impl Exchange {
    pub fn new(
        client: &Rc<Client>,
        visit: Visit,
        head: Parts,
        traits: Traits,
        body: Option<Reader>,
    ) -> Self {
        let ends_with_client = visit.is_exempt() || visit.request.streaming || traits.grpc;
        let orphaned = (!ends_with_client).then(Rc::default);
        let client = traits.upgrade.then(|| client.clone());
        Self {
            work: Some(Box::pin(run(
                client,
                visit,
                head,
                traits,
                body,
                orphaned.clone(),
            ))),
            orphaned,
        }
    }
}

impl Future for Exchange {
    type Output = Response<Body>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let response = std::task::ready!(
            self.work
                .as_mut()
                .expect("polled after its end")
                .as_mut()
                .poll(cx)
        );
        self.work = None;
        Poll::Ready(response)
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if let (Some(work), Some(orphaned)) = (self.work.take(), &self.orphaned) {
            orphaned.set(true);
            tokio::task::spawn_local(async { drop(work.await) });
        }
    }
}

enum Failure {
    Unreachable,
    Broken,
    TimedOut,
}

/// `upgrading` is the client's connection, if the request asks to take it over.
async fn run(
    upgrading: Option<Rc<Client>>,
    mut visit: Visit,
    head: Parts,
    traits: Traits,
    body: Option<Reader>,
    orphaned: Option<Rc<Cell<bool>>>,
) -> Response<Body> {
    visit.sent();
    let watch = body.as_ref().map(Reader::watch);
    let request = Request::from_parts(head, body.map_or_else(Body::empty, Body::piped));
    let (response, lease) = match send(&visit, request, traits, watch.as_ref()).await {
        Ok(answer) => answer,
        Err(failure) => return failed(visit, failure, watch, traits),
    };
    let (mut head, body) = response.into_parts();
    visit.set_status(head.status);
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        return switch(upgrading, visit, head, lease, traits);
    }
    headers::relay(&mut head);
    let sound = !(head.status.is_server_error() || (traits.grpc && is_grpc_fault(&head.headers)));
    let shed = matches!(
        head.status,
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS
    ) || (traits.grpc
        && head
            .headers
            .get("grpc-status")
            .is_some_and(|status| status == "8" || status == "14"));
    if visit.request.streaming {
        visit.conclude(Outcome::Served, Ending::Answered);
        visit.release();
    }
    let is_event_stream = || {
        head.headers
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
    };
    let unmeasured = matches!(&body, Received::Coming(body) if body.size_hint().exact().is_none());
    let ends_with_client = orphaned.is_none() || (unmeasured && is_event_stream());
    let body = Download {
        lease,
        visit,
        sound,
        shed,
        ends_with_client,
    }
    .start(body, !orphaned.is_some_and(|orphaned| orphaned.get()));
    Response::from_parts(head, body)
}

/// A call that failed at once with UNKNOWN, DEADLINE_EXCEEDED, RESOURCE_EXHAUSTED, INTERNAL or UNAVAILABLE is gRPC's 5xx.
fn is_grpc_fault(headers: &http::HeaderMap) -> bool {
    headers
        .get("grpc-status")
        .is_some_and(|status| matches!(status.as_bytes(), b"2" | b"4" | b"8" | b"13" | b"14"))
}

/// An upstream may close a kept connection just as it is reused. A request that was never written is then sent on another.
/// One that may have been is sent again once, and only if that is harmless: idempotent, with no body.
async fn send(
    visit: &Visit,
    mut request: Request<Body>,
    traits: Traits,
    upload: Option<&Watch>,
) -> Result<(Response<Received>, Lease), Failure> {
    let (upstream, pool) = (visit.upstream(), visit.view.pool(visit.route().upstream));
    let need = if traits.upgrade {
        Need::Upgrade
    } else if traits.grpc {
        Need::Grpc
    } else {
        Need::Anything
    };
    let started = visit.slot().map_or(visit.arrived, |slot| slot.started);
    let deadline = || {
        started.max(upload.map_or(0, |upload| upload.state().last_read))
            + upstream.config.response_timeout.0
    };
    let mut fresh = false;
    loop {
        let mut lease = pool
            .lease(upstream, need, fresh)
            .await
            .ok_or(Failure::Unreachable)?;
        address(&mut request, &lease, upstream.config.preserve_host);
        if upload.is_none()
            && let Some(response) = lease.link.try_shortcut(&request, deadline).await
        {
            return Ok((response.map(Received::Whole), lease));
        }
        let spare =
            (lease.reused && upload.is_none() && request.method().is_idempotent()).then(|| {
                (
                    request.method().clone(),
                    request.uri().clone(),
                    request.headers().clone(),
                )
            });
        let error = match lease.link.send(request, deadline).await {
            Ok(response) => return Ok((response.map(Received::Coming), lease)),
            Err(error) => error,
        };
        // The fault is the client's, not the address's.
        if upload.and_then(Watch::broken).is_some() {
            return Err(Failure::Broken);
        }
        lease.retire();
        request = match (error, spare) {
            (SendError::Unsent(request), _) if lease.reused => *request,
            (SendError::Broken(error), Some((method, uri, headers))) if !error.is_parse() => {
                fresh = true;
                let mut again = Request::new(Body::empty());
                (*again.method_mut(), *again.uri_mut(), *again.headers_mut()) =
                    (method, uri, headers);
                again
            }
            (SendError::TimedOut, _) => {
                lease.failed(format_args!(
                    "no response after {:.1} s",
                    crate::gate::seconds(clock::now() - started)
                ));
                return Err(Failure::TimedOut);
            }
            (error, _) => {
                lease.failed(if let SendError::Broken(error) = error {
                    error.to_string()
                } else {
                    "it closed the connection at once".into()
                });
                return Err(Failure::Broken);
            }
        };
    }
}

/// Puts the host where this connection's protocol wants it, whichever form the request is in.
fn address(request: &mut Request<Body>, lease: &Lease, preserve_host: bool) {
    let path = |uri: &Uri| {
        uri.path_and_query()
            .cloned()
            .unwrap_or(http::uri::PathAndQuery::from_static("/"))
    };
    if let Some(host) = request
        .uri()
        .authority()
        .and_then(|host| HeaderValue::from_str(host.as_str()).ok())
    {
        request.headers_mut().insert(HOST, host);
        *request.uri_mut() = path(request.uri()).into();
    }
    if (!preserve_host
        || request
            .headers()
            .get(HOST)
            .is_none_or(HeaderValue::is_empty))
        && let Ok(host) = lease.endpoint().authority().try_into()
    {
        request.headers_mut().insert(HOST, host);
    }
    if lease.is_http2() {
        let scheme = if lease.endpoint().tls {
            "https"
        } else {
            "http"
        };
        let host = request
            .headers_mut()
            .remove(HOST)
            .and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
        let host = host.map_or_else(|| lease.endpoint().authority(), |host| host.to_string());
        if let Ok(uri) = Uri::builder()
            .scheme(scheme)
            .authority(host)
            .path_and_query(path(request.uri()))
            .build()
        {
            *request.uri_mut() = uri;
        }
        request.headers_mut().remove(CONNECTION);
        *request.version_mut() = Version::HTTP_2;
    } else {
        *request.version_mut() = Version::HTTP_11;
        if !request.body().is_end_stream() && !request.headers().contains_key(CONTENT_LENGTH) {
            request
                .headers_mut()
                .insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
    }
}

fn failed(
    mut visit: Visit,
    failure: Failure,
    upload: Option<Watch>,
    traits: Traits,
) -> Response<Body> {
    if let Some(broken) = upload.and_then(|upload| upload.broken()) {
        return handle::upload_failed(visit, broken, traits);
    }
    let (status, reason) = match failure {
        Failure::Unreachable => (StatusCode::BAD_GATEWAY, "The service cannot be reached.\n"),
        Failure::Broken => (
            StatusCode::BAD_GATEWAY,
            "The service broke off without a valid answer.\n",
        ),
        Failure::TimedOut => (
            StatusCode::GATEWAY_TIMEOUT,
            "The service did not answer in time.\n",
        ),
    };
    visit.conclude(Outcome::Failed, Ending::Faulty);
    visit.set_status(status);
    refusal::fail(status, Outcome::Failed, reason, traits.grpc)
}

/// The slot is given back here: a tunnel may last for days.
fn switch(
    client: Option<Rc<Client>>,
    mut visit: Visit,
    mut head: http::response::Parts,
    mut lease: Lease,
    traits: Traits,
) -> Response<Body> {
    let (Some(client), Some((socket, unread)), Some(protocol)) = (
        client,
        lease.take_upgraded(),
        head.headers.get(UPGRADE).cloned(),
    ) else {
        lease.failed("it switched protocols unasked");
        return failed(visit, Failure::Broken, None, traits);
    };
    visit.conclude(Outcome::Served, Ending::Cancelled);
    client.tunnel.set(Some(Box::new(Tunnel {
        socket,
        unread,
        lease,
    })));
    headers::relay(&mut head);
    head.headers.insert(UPGRADE, protocol);
    head.headers
        .insert(CONNECTION, HeaderValue::from_static("upgrade"));
    Response::from_parts(head, Body::empty())
}
