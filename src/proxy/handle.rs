//! One request, from its head to its response: routed, judged by its gate, and forwarded or refused.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};
use hyper::body::{Body as _, Incoming};

use super::access_log::Arrived;
use super::body::pipe::{Broken, Reader, Watch};
use super::body::{Body, upload};
use super::client::Client;
use super::clock::{self, Alarm};
use super::exchange::Exchange;
use super::headers::{self, Traits};
use super::router::Unrouted;
use super::visit::Visit;
use super::{Limit, deadline, refusal};
use crate::config::Mode;
use crate::gate::{Nanos, Outcome, Refusal, Request, SECOND, endpoint_hash};

/// A body of unknown or large size that has not all come after this long may go upstream as it comes.
const GATHERING: Nanos = SECOND / 4;

/// A request that has been answered already, or the work that will answer it.
pub enum Handling {
    Answered(Option<Response<Body>>),
    Forwarded(Exchange),
    Delayed(std::pin::Pin<Box<dyn Future<Output = Response<Body>>>>),
}

impl Handling {
    pub fn poll(&mut self, cx: &mut std::task::Context<'_>) -> Poll<Response<Body>> {
        match self {
            Handling::Answered(response) => {
                Poll::Ready(response.take().expect("polled after its end"))
            }
            Handling::Forwarded(exchange) => std::pin::Pin::new(exchange).poll(cx),
            Handling::Delayed(work) => work.as_mut().poll(cx),
        }
    }
}

/// A request with no body that is admitted or refused at once is dealt with here, with no wait and no timer.
pub fn begin(client: &Rc<Client>, request: http::Request<Incoming>) -> Handling {
    let (head, body) = request.into_parts();
    let (mut visit, traits) = match receive(client, &head, !body.is_end_stream()) {
        Ok(received) => received,
        Err((limit, status, why)) => {
            client.worker.shared.hit(limit);
            let response = refusal::plain(status, format!("{why}\n"));
            let reusable = limit == Limit::NoRoute && body.is_end_stream();
            return Handling::Answered(Some(if reusable {
                response
            } else {
                closing(client, response)
            }));
        }
    };
    let has_body = visit.request.has_body;
    match visit.screen(!has_body) {
        Err(refusal) if has_body && !traits.expects_continue && upload::is_small(&body) => {
            upload::start(body, &visit, client.busy(true), false);
            Handling::Answered(Some(refuse(visit, refusal, traits)))
        }
        Err(refusal) if has_body => {
            Handling::Answered(Some(closing(client, refuse(visit, refusal, traits))))
        }
        Err(refusal) => Handling::Answered(Some(refuse(visit, refusal, traits))),
        Ok(()) if has_body || visit.is_waiting() => {
            Handling::Delayed(Box::pin(delayed(client.clone(), visit, head, traits, body)))
        }
        Ok(()) => Handling::Forwarded(forward(client, visit, head, traits, None)),
    }
}

fn receive(
    client: &Client,
    head: &Parts,
    has_body: bool,
) -> Result<(Visit, Traits), (Limit, StatusCode, &'static str)> {
    let view = client.worker.view();
    let traits =
        headers::inspect(head).map_err(|why| (Limit::BadRequest, StatusCode::BAD_REQUEST, why))?;
    let found = view.plan.router.find(
        head.method.as_str(),
        || headers::host(head),
        head.uri.path(),
    );
    let index = found.map_err(|unrouted| match unrouted {
        Unrouted::NoMatch => (
            Limit::NoRoute,
            StatusCode::NOT_FOUND,
            "no route matches this request",
        ),
        Unrouted::Ambiguous => (
            Limit::BadRequest,
            StatusCode::BAD_REQUEST,
            "the path could belong to more than one route",
        ),
    })?;
    let (now, route, trusted) = (
        clock::now(),
        &view.plan.routes[index],
        &view.plan.config.server.trusted_proxies,
    );
    let upstream = &view.plan.upstreams[route.upstream].config;
    let quota_key = |quota: &crate::config::Quota| {
        client.peer.quota_key(
            &quota.key,
            &head.headers,
            trusted,
            &view.shared.client_hasher,
        )
    };
    let request = Request {
        class: route.class.unwrap_or_default(),
        client: upstream.quota.as_ref().map_or(0, quota_key),
        endpoint: endpoint_hash(head.method.as_str(), head.uri.path()),
        has_body,
        deadline: deadline::budget(&head.headers, traits, upstream)
            .map(|budget| now.saturating_add(budget)),
        streaming: route.streaming,
    };
    let log = view
        .plan
        .access_log
        .as_ref()
        .map(|_| Arrived::new(head, client.peer.origin(&head.headers, trusted)));
    Ok((Visit::new(view, index, now, request, log), traits))
}

fn forward(
    client: &Rc<Client>,
    visit: Visit,
    mut head: Parts,
    traits: Traits,
    body: Option<Reader>,
) -> Exchange {
    let trusted = &visit.view.plan.config.server.trusted_proxies;
    headers::forward(
        &mut head,
        traits,
        &client.peer,
        trusted,
        visit.slot().map_or(0, |slot| slot.level),
    );
    if let Some(slot) = visit.slot().filter(|_| visit.upstream().config.mode == Mode::Enforce)
        // Patience is for an answer, and does not bound the life of a stream.
        && let Some(deadline) = if slot.streaming { visit.request.deadline } else { slot.deadline }
    {
        deadline::pass_on(
            &mut head.headers,
            traits,
            &visit.upstream().config,
            deadline.saturating_sub(slot.started),
        );
    }
    Exchange::new(client, visit, head, traits, body)
}

enum Unadmitted {
    Refused(Refusal),
    Upload(Broken),
}

/// For a request that has a body to gather, or a turn to wait for.
async fn delayed(
    client: Rc<Client>,
    mut visit: Visit,
    head: Parts,
    traits: Traits,
    body: Incoming,
) -> Response<Body> {
    let small = upload::is_small(&body);
    let read = |body, visit: &Visit| upload::start(body, visit, client.busy(true), true);
    let mut unread = Some(body).filter(|_| visit.request.has_body);
    // The first read is what makes hyper send `100 Continue`, so that one waits for admission.
    let reader = unread
        .take_if(|_| !traits.expects_continue)
        .map(|body| read(body, &visit));
    let watch = reader.as_ref().map(Reader::watch);
    let admitted = admit(&client, &mut visit, traits, watch.as_ref(), small).await;
    let reusable =
        unread.is_none() && (small || watch.is_none_or(|watch| watch.state().end == Some(Ok(()))));
    match admitted {
        Ok(()) => {
            let reader = reader.or_else(|| unread.map(|body| read(body, &visit)));
            forward(&client, visit, head, traits, reader).await
        }
        Err(Unadmitted::Refused(refusal)) if reusable => refuse(visit, refusal, traits),
        Err(Unadmitted::Refused(refusal)) => closing(&client, refuse(visit, refusal, traits)),
        Err(Unadmitted::Upload(broken)) => closing(&client, upload_failed(visit, broken, traits)),
    }
}

async fn admit(
    client: &Client,
    visit: &mut Visit,
    traits: Traits,
    upload: Option<&Watch>,
    small: bool,
) -> Result<(), Unadmitted> {
    let enforced = !visit.is_exempt() && visit.upstream().config.mode == Mode::Enforce;
    if let Some(upload) = upload.filter(|_| enforced && !visit.request.streaming && !traits.grpc) {
        gather(visit, upload, small)
            .await
            .map_err(Unadmitted::Upload)?;
    }
    if visit.request.has_body {
        visit.enter().map_err(Unadmitted::Refused)?;
    }
    // hyper does not notice a hang-up behind a body that it has not read.
    let hidden = |upload: Option<&Watch>| {
        upload.map_or(traits.expects_continue, |upload| upload.state().blocked)
    };
    let (mut hang_up, mut watching) = (pin!(client.hang_up()), false);
    poll_fn(|cx| {
        if let Some(upload) = upload {
            upload
                .broken()
                .map_or(Ok(()), |broken| Err(Unadmitted::Upload(broken)))?;
            upload.listen(cx);
        }
        watching |= visit.is_waiting() && hidden(upload);
        if watching && hang_up.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Err(Unadmitted::Upload(Broken::Cut)));
        }
        visit.poll_admitted(cx).map_err(Unadmitted::Refused)
    })
    .await
}

/// Waits for the body, or for a good start on it, so that a slow sender holds no slot meanwhile.
async fn gather(visit: &mut Visit, upload: &Watch, small: bool) -> Result<(), Broken> {
    let (mut alarm, mut impatient_at) = (
        Alarm::default(),
        if small {
            Nanos::MAX
        } else {
            visit.arrived + GATHERING
        },
    );
    poll_fn(|cx| {
        upload.listen(cx);
        let state = upload.state();
        if let Some(end) = state.end {
            return Poll::Ready(end);
        }
        if state.blocked || (!small && state.queued as u64 >= upload::SMALL_BODY) {
            return Poll::Ready(Ok(()));
        }
        while alarm.poll_until(cx, impatient_at).is_ready() {
            if visit.may_trickle() {
                return Poll::Ready(Ok(()));
            }
            impatient_at = clock::now() + GATHERING;
        }
        Poll::Pending
    })
    .await
}

fn refuse(mut visit: Visit, refusal: Refusal, traits: Traits) -> Response<Body> {
    let response = refusal::refuse(refusal, &visit.upstream().config.status, traits.grpc);
    visit.set_outcome(refusal.outcome);
    visit.set_status(response.status());
    response
}

pub fn upload_failed(mut visit: Visit, broken: Broken, traits: Traits) -> Response<Body> {
    let (status, reason) = match broken {
        Broken::Cut => (StatusCode::BAD_REQUEST, "The request's body broke off.\n"),
        Broken::Slow => (
            StatusCode::REQUEST_TIMEOUT,
            "The request's body came too slowly.\n",
        ),
        Broken::Overflow => {
            let refusal = visit.abort_upload();
            return refuse(visit, refusal, traits);
        }
    };
    visit.set_status(status);
    refusal::fail(status, Outcome::Abandoned, reason, traits.grpc)
}

/// For a response after which an HTTP/1.1 connection cannot be used again.
fn closing(client: &Client, mut response: Response<Body>) -> Response<Body> {
    if !client.is_http2() {
        client.left_unread();
        response
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}
