//! Every response that Spillway makes itself.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use super::body::Body;
use super::headers::OUTCOME;
use crate::config::Statuses;
use crate::gate::{Outcome, Refusal, seconds};

const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
const GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const GRPC_PUSHBACK: HeaderName = HeaderName::from_static("grpc-retry-pushback-ms");
const GRPC_UNAVAILABLE: u16 = 14;
const LONGEST_RETRY: f64 = 3600.0;

pub fn refuse(refusal: Refusal, statuses: &Statuses, grpc: bool) -> Response<Body> {
    // Never early, and spread out so that those refused together do not come back together.
    let wait = seconds(refusal.retry_after).clamp(0.01, LONGEST_RETRY);
    let jittered = wait * (1.0 + fastrand::f64() / 2.0);
    let reason = match refusal.outcome {
        Outcome::Quota => "This client is over its rate. Try again later.\n",
        Outcome::NoToken => "The service is at its rate limit. Try again later.\n",
        _ => "The service is overloaded. Try again later.\n",
    };
    let mut response;
    if grpc {
        response = trailers_only(statuses.grpc, reason);
        response
            .headers_mut()
            .insert(GRPC_PUSHBACK, ((jittered * 1e3).ceil() as u64).into());
    } else {
        let status = statuses
            .of(refusal.outcome)
            .and_then(|status| StatusCode::from_u16(status).ok());
        response = plain(status.unwrap_or(StatusCode::SERVICE_UNAVAILABLE), reason);
        let retry_after = match jittered.ceil() as u64 + fastrand::u64(..2) {
            1 => const { HeaderValue::from_static("1") },
            2 => const { HeaderValue::from_static("2") },
            later => later.into(),
        };
        response.headers_mut().insert(RETRY_AFTER, retry_after);
    }
    response
        .headers_mut()
        .insert(OUTCOME, HeaderValue::from_static(refusal.outcome.name()));
    response
}

/// For a request that was not refused, and yet has no answer from the upstream.
pub fn fail(
    status: StatusCode,
    outcome: Outcome,
    reason: &'static str,
    grpc: bool,
) -> Response<Body> {
    let mut response = if grpc {
        trailers_only(GRPC_UNAVAILABLE, reason)
    } else {
        plain(status, reason)
    };
    response
        .headers_mut()
        .insert(OUTCOME, HeaderValue::from_static(outcome.name()));
    response
}

pub fn plain(status: StatusCode, text: impl Into<Bytes>) -> Response<Body> {
    let mut response = Response::new(Body::whole(text.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(
        CONTENT_TYPE,
        const { HeaderValue::from_static("text/plain") },
    );
    response
}

/// gRPC's form of an error: HTTP 200, with the status in the one and only block of headers.
fn trailers_only(status: u16, reason: &'static str) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert(GRPC_STATUS, status.into());
    headers.insert(GRPC_MESSAGE, HeaderValue::from_static(reason.trim_end()));
    response
}
