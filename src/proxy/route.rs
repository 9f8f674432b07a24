//! The first step: checks a request's head, finds its route, and describes it for the gate.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::rc::Rc;

use http::header::UPGRADE;
use http::request::Parts;
use hyper::body::Body as _;

use super::access_log::Arrived;
use super::context::RequestContext;
use super::router::Unrouted;
use super::shared::View;
use super::{deadline, refusal_form};
use crate::clock;
use crate::config::Protocol;
use crate::gate::{Class, Request, Standing, endpoint_and_kin, identity_hash};
use crate::server::{Connection, RequestBody, ServerLimit};
use crate::wire::headers::{self, RequestFlags};

/// Why a request never reaches a gate.
#[derive(Clone, Copy, PartialEq)]
pub enum Rejection {
    /// Two servers could read it in two ways, as this says.
    Malformed(&'static str),
    NoRoute,
}

/// A rejection is counted here, in `spillway_limit_hits_total`.
pub fn route(
    view: Rc<View>,
    connection: &Connection,
    head: &Parts,
    body: &RequestBody,
) -> Result<RequestContext, Rejection> {
    let (index, mut flags) = find(&view, head).inspect_err(|rejection| {
        view.shared.server.hit(match rejection {
            Rejection::Malformed(_) => ServerLimit::BadRequest,
            Rejection::NoRoute => ServerLimit::NoRoute,
        });
    })?;
    let now = clock::now();
    let route = &view.plan.routes[index];
    let upstream = &view.plan.upstreams[route.upstream].config;
    flags.upgrade = flags.upgrade && passes_upgrade(head, upstream.protocol);
    let trusted = &view.plan.config.server.trusted_proxies;
    let peer = &connection.peer;
    let client = match &upstream.quota {
        // Every instance must come to the same key.
        Some(quota) if quota.shared.is_some() => {
            let hasher = BuildHasherDefault::<DefaultHasher>::default();
            peer.quota_key(&quota.key, &head.headers, trusted, &hasher)
        }
        Some(quota) => peer.quota_key(
            &quota.key,
            &head.headers,
            trusted,
            &view.shared.client_hasher,
        ),
        None => 0,
    };
    let origin = peer.origin(&head.headers, trusted);
    let (endpoint, kin) = endpoint_and_kin(head.method.as_str(), head.uri.path());
    let target = head.uri.path_and_query().map_or("", |all| all.as_str());
    let keying = view.plan.upstreams[route.upstream].keying.as_ref();
    let (key, weight) = keying.map_or((0, 1.0), |keying| {
        keying.claim(keying.claimant(head, origin, &route.name, endpoint))
    });
    let class = keying.and_then(|keying| keying.class(&head.headers, || peer.is_trusted(trusted)));
    let has_body = !body.is_end_stream();
    let refusal = view.plan.upstreams[route.upstream].refusal.as_ref();
    let allowed_origin = refusal.and_then(|form| form.allowed_origin(&head.headers));
    let is_preflight = allowed_origin.is_some() && !has_body && refusal_form::is_preflight(head);
    let class = is_preflight.then_some(Class::High).or(class);
    let request = Request {
        is_preflight,
        class: class.or(route.class).unwrap_or_default(),
        key,
        weight,
        client,
        // Subscriptions may share a path with ordinary requests, as on `/graphql`, and are judged apart from those.
        endpoint: if flags.wants_events {
            !endpoint
        } else {
            endpoint
        },
        kin,
        identity: identity_hash(endpoint, origin, target),
        retries: flags.retries,
        has_body,
        deadline: deadline::budget(&head.headers, flags, upstream)
            .map(|budget| now.saturating_add(budget)),
        streaming: route.streaming,
        standing: Standing::default(),
    };
    let log = view
        .plan
        .access_log
        .as_ref()
        .map(|_| Arrived::new(head, origin));
    let mut context = RequestContext::new(view, index, now, request, flags, log);
    context.allowed_origin = allowed_origin.map(Box::new);
    Ok(context)
}

/// An offer to upgrade is only an offer, and the request can be served without it. One to TLS or to
/// HTTP/2 is dropped, since its tunnel would carry requests past the gate. An HTTP/2 upstream can
/// take none, so only a WebSocket, which is useless without it, is worth an HTTP/1.1 connection.
fn passes_upgrade(head: &Parts, protocol: Protocol) -> bool {
    let lines = head.headers.get_all(UPGRADE).iter();
    let mut offers = lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(|offer| offer.trim_ascii().to_ascii_lowercase());
    if protocol == Protocol::Http2 {
        return offers.all(|offer| offer == b"websocket");
    }
    !offers.any(|offer| {
        [&b"tls"[..], b"http", b"h2"]
            .iter()
            .any(|name| offer.starts_with(name))
    })
}

fn find(view: &View, head: &Parts) -> Result<(usize, RequestFlags), Rejection> {
    let flags = headers::inspect(head).map_err(Rejection::Malformed)?;
    match view.plan.router.find(
        head.method.as_str(),
        || headers::host(head),
        head.uri.path(),
    ) {
        Ok(index) => Ok((index, flags)),
        Err(Unrouted::NoMatch) => Err(Rejection::NoRoute),
        Err(Unrouted::Ambiguous) => Err(Rejection::Malformed(
            "the path could belong to more than one route",
        )),
    }
}
