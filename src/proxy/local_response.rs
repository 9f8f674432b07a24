//! The forms of the responses that Spillway makes itself.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use crate::gate::{Nanos, Outcome, seconds};
use crate::wire::{Body, headers, spares};

const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
const GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const GRPC_PUSHBACK: HeaderName = HeaderName::from_static("grpc-retry-pushback-ms");
/// As many as a usual refusal has.
const FIELDS: usize = 3;
/// Bounds on the seconds that a refused client is told to wait.
const MIN_RETRY: f64 = 0.01;
const MAX_RETRY: f64 = 3600.0;

pub fn plain(status: StatusCode, text: impl Into<Bytes>) -> Response<Body> {
    let mut response = Response::new(Body::Whole(text.into()));
    *response.status_mut() = status;
    *response.headers_mut() = spares::header_map(FIELDS);
    response.headers_mut().insert(
        CONTENT_TYPE,
        const { HeaderValue::from_static("text/plain") },
    );
    response
}

/// gRPC's form of an error: HTTP 200, with the status in the one and only block of headers.
pub fn trailers_only(status: u16, text: &'static str) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert(GRPC_STATUS, status.into());
    headers.insert(GRPC_MESSAGE, HeaderValue::from_static(text.trim_end()));
    response
}

pub fn set_outcome(response: &mut Response<Body>, outcome: Outcome) {
    response
        .headers_mut()
        .insert(headers::OUTCOME, HeaderValue::from_static(outcome.name()));
}

/// Never less than `wait`, and spread out so that those refused together do not come back together.
pub fn set_retry_after(response: &mut Response<Body>, wait: Nanos, is_grpc: bool) {
    let jittered = seconds(wait).clamp(MIN_RETRY, MAX_RETRY) * (1.0 + fastrand::f64() / 2.0);
    if is_grpc {
        response
            .headers_mut()
            .insert(GRPC_PUSHBACK, ((jittered * 1e3).ceil() as u64).into());
        return;
    }
    // The two usual values need no allocation.
    let retry_after = match jittered.ceil() as u64 + fastrand::u64(..2) {
        1 => const { HeaderValue::from_static("1") },
        2 => const { HeaderValue::from_static("2") },
        later => later.into(),
    };
    response.headers_mut().insert(RETRY_AFTER, retry_after);
}
