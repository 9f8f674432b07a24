//! The third step: sends an admitted request upstream, and waits for the head of its response.

use std::future::poll_fn;
use std::pin::pin;

use http::header::{CONTENT_LENGTH, TRAILER};
use http::request::Parts;
use http::{Method, Response};

use super::context::RequestContext;
use super::end::End;
use super::{blame, deadline};
use crate::upstream::{Lease, Need, Outgoing, SendError};
use crate::wire::{Body, Forwarding, Peer, Spellings};

/// Makes the client's request into the upstream's.
pub fn prepare<'a>(
    context: &RequestContext,
    peer: &Peer,
    head: &'a mut Parts,
    body: Body,
) -> Outgoing<'a> {
    let flags = context.flags;
    let trusted = &context.view.plan.config.server.trusted_proxies;
    let level = context.slot().map_or(0, |slot| slot.level);
    let forwarding = Forwarding::new(head, flags, peer, trusted, level);
    if let Some(slot) = context.slot().filter(|_| context.is_enforced())
        // Patience is for an answer, and does not bound the life of a stream.
        && let Some(deadline) = if slot.streaming { context.request.deadline } else { slot.deadline }
    {
        let left = deadline.saturating_sub(slot.started);
        deadline::pass_on(&mut head.headers, flags, &context.upstream().config, left);
    }
    set_length(context, head, &body);
    if context.upstream().config.preserve_header_case {
        head.extensions.get_or_insert_default::<Spellings>();
    } else if context.view.plan.server.keeps_spellings {
        head.extensions.remove::<Spellings>();
    }
    let need = match flags {
        _ if flags.upgrade => Need::Upgrade,
        _ if flags.grpc => Need::Grpc,
        _ => Need::Anything,
    };
    Outgoing {
        head,
        forwarding,
        body,
        need,
    }
}

/// WSGI and other servers read no body unless it has a length, so one that has come whole is given its
/// length. Only a chunked body can carry trailers.
fn set_length(context: &RequestContext, head: &mut Parts, body: &Body) {
    let length = match (&context.upload, body) {
        _ if context.flags.has_length => return,
        _ if context.flags.grpc && context.request.has_body => return,
        (Some(upload), _) if upload.state().end == Some(Ok(())) => upload.state().queued,
        (None, Body::Whole(bytes)) if context.request.has_body => bytes.len(),
        (None, _) if matches!(head.method, Method::POST | Method::PUT | Method::PATCH) => 0,
        _ => return,
    };
    if !head.headers.contains_key(TRAILER) {
        head.headers.insert(CONTENT_LENGTH, length.into());
    }
}

pub(crate) async fn forward(
    context: &RequestContext,
    request: Outgoing<'_>,
) -> Result<Response<Lease>, End> {
    context.client.set_forwarded(!context.ends_with_client());
    let upstream = context.upstream();
    let started = context.slot().map_or(context.arrived, |slot| slot.started);
    // The upstream's time runs from when it last took part of the body.
    let deadline = || {
        let last_read = context
            .upload
            .as_ref()
            .map_or(0, |upload| upload.state().last_read);
        started.max(last_read) + upstream.config.response_timeout.0
    };
    let mut sending = pin!(
        context
            .pool()
            .send(&upstream.connections, request, deadline)
    );
    let mut permit = context.permit.as_ref();
    let sent = poll_fn(|cx| {
        permit
            .take_if(|_| context.client.has_left())
            .inspect(|permit| permit.client_left());
        sending.as_mut().poll(cx)
    })
    .await;
    sent.map_err(|SendError { failure, address }| {
        let end = blame::failure(context, address.as_ref(), failure, 0);
        if let Some(address) = address {
            address.report(end.health());
        }
        end
    })
}
