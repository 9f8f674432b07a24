//! The last step: gives the client the upstream's response, or one of Spillway's own.

use std::rc::Rc;

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, UPGRADE};
use http::response::Parts;
use http::{HeaderValue, Response, StatusCode};
use hyper::body::Body as _;

use super::context::RequestContext;
use super::download::Download;
use super::end::{Answer, End};
use super::route::Rejection;
use super::{blame, local_response, rate_limit};
use crate::server::{Connection, RequestBody, Tunnel};
use crate::upstream::{Failure, Lease};
use crate::wire::{Body, headers};

/// `upgrading` is the client's connection, if the request asked to take it over.
pub fn relay(
    mut context: RequestContext,
    response: Response<Lease>,
    upgrading: Option<Rc<Connection>>,
) -> Response<Body> {
    let (mut head, lease) = response.into_parts();
    context.set_status(head.status);
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        return upgrade(context, head, lease, upgrading);
    }
    if let Err(why) = headers::relay(&mut head, context.flags.takes_codings) {
        let end = End::UpstreamFailed(Failure::Malformed(why));
        lease.address.report(end.health());
        return local(context, end);
    }
    rate_limit::describe(&context, &mut head.headers);
    let answer = blame::answer(&context, &lease.address, &head);
    if context.request.streaming {
        context.release(&End::Answered {
            answer: Answer::Success,
            client_waits: true,
        });
    }
    let body = Download {
        context,
        lease,
        answer,
    }
    .start(|| is_event_stream(&head));
    Response::from_parts(head, body)
}

fn is_event_stream(head: &Parts) -> bool {
    let kind = head.headers.get(CONTENT_TYPE);
    kind.is_some_and(|kind| headers::names_events(kind.as_bytes()))
        && !head.headers.contains_key(CONTENT_LENGTH)
}

/// The slot is given back here: a tunnel may last for days.
fn upgrade(
    mut context: RequestContext,
    mut head: Parts,
    mut lease: Lease,
    client: Option<Rc<Connection>>,
) -> Response<Body> {
    let protocol = head.headers.get(UPGRADE).cloned();
    let (Some(client), Some((socket, unread)), Some(protocol)) =
        (client, lease.upgraded(), protocol)
    else {
        let end = End::UpstreamFailed(Failure::Malformed("it switched protocols unasked"));
        lease.address.report(end.health());
        return local(context, end);
    };
    context.end(&End::Upgraded);
    client.upgrade(Tunnel {
        socket,
        unread,
        guard: Box::new(lease),
    });
    // It has no body, and so no coding to be refused for.
    let _ = headers::relay(&mut head, true);
    head.headers.insert(UPGRADE, protocol);
    head.headers
        .insert(CONNECTION, HeaderValue::from_static("upgrade"));
    Response::from_parts(head, Body::empty())
}

/// For a request that has ended with no response from the upstream.
pub fn local(mut context: RequestContext, end: End) -> Response<Body> {
    let statuses = &context.upstream().config.status;
    let (status, text) = end.status(statuses);
    let mut response = if context.flags.grpc {
        local_response::trailers_only(end.grpc_status(statuses), text)
    } else {
        local_response::plain(status, text)
    };
    if let End::Refused(refusal) = end {
        local_response::set_retry_after(&mut response, refusal.retry_after, context.flags.grpc);
    }
    local_response::set_outcome(&mut response, end.outcome());
    rate_limit::describe(&context, response.headers_mut());
    if let Some(form) = &context.upstream().refusal {
        let replaces_body =
            !context.flags.grpc && (status.is_server_error() || matches!(end, End::Refused(_)));
        form.apply(
            &mut response,
            context.allowed_origin.as_deref(),
            replaces_body,
        );
    }
    if context.closes_connection {
        response
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    context.set_status(if matches!(end, End::Refused(_)) {
        response.status()
    } else {
        status
    });
    context.end(&end);
    response
}

/// For a request that belongs to no route.
pub fn reject(rejection: Rejection, connection: &Connection, body: &RequestBody) -> Response<Body> {
    let mut response = match rejection {
        Rejection::Malformed(why) => {
            local_response::plain(StatusCode::BAD_REQUEST, format!("{why}\n"))
        }
        Rejection::NoRoute => {
            local_response::plain(StatusCode::NOT_FOUND, "no route matches this request\n")
        }
    };
    let is_reusable = rejection == Rejection::NoRoute && body.is_end_stream();
    if !is_reusable && !connection.is_http2() {
        connection.linger_on_close();
        response
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}
