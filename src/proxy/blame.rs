//! Decides whose fault a failure was, before ejection, the limit or any estimate learns from it.
//!
//! Nothing that a client chooses counts against the upstream: its protocol, its deadline, or how
//! slowly it sends and reads.

use http::response::Parts;

use super::context::RequestContext;
use super::end::{Answer, End};
use crate::clock;
use crate::gate::{Nanos, SECOND};
use crate::upstream::{Failure, Outstanding};
use crate::wire::pipe::BodyError;

/// An upstream that gives up after its client has kept it waiting for this long is within its rights.
const KEPT_WAITING: Nanos = SECOND / 2;
/// The upstream is told a deadline in whole milliseconds, so it may give up this much before ours.
const DEADLINE_ROUNDING: Nanos = 2_000_000;

pub fn answer(context: &RequestContext, address: &Outstanding, head: &Parts) -> Answer {
    let has_deadline = context.request.deadline.is_some();
    let by_grpc = context
        .flags
        .grpc
        .then(|| Answer::of_grpc(&head.headers, has_deadline))
        .flatten();
    match by_grpc {
        Some(answer) => answer,
        None if address.is_mismatched => Answer::ClientsDoing,
        None => Answer::of_status(head.status, has_deadline),
    }
}

/// `unread_for` is how long the response has been left unread, because its client was slow.
pub fn failure(
    context: &RequestContext,
    address: Option<&Outstanding>,
    failure: Failure,
    unread_for: Nanos,
) -> End {
    if let Some(end) = context.upload_failure() {
        return end;
    }
    let now = clock::now();
    let is_broken_off = matches!(
        failure,
        Failure::Broken(_) | Failure::Reset(_) | Failure::TimedOut
    );
    let is_past_deadline = context
        .request
        .deadline
        .is_some_and(|deadline| now + DEADLINE_ROUNDING >= deadline);
    match failure {
        Failure::RequestBody => End::UploadFailed(BodyError::Cut),
        Failure::OutOfResources | Failure::Unsendable(_) => End::NotForwarded(failure),
        _ if address.is_some_and(|address| address.is_mismatched) => End::NotForwarded(failure),
        // A timeout of our own after that is still a service that hangs.
        Failure::Broken(_) | Failure::Reset(_) if is_past_deadline => End::DeadlineExceeded,
        _ if is_broken_off && starves_upstream(context, now) => End::UploadFailed(BodyError::Slow),
        Failure::Broken(_) | Failure::Reset(_) if unread_for >= KEPT_WAITING => End::ClientLeft,
        _ => End::UpstreamFailed(failure),
    }
}

/// Whether the upstream has had all of the body that there is, and has long been waiting for more.
/// A stream's client may be quiet for as long as it likes.
fn starves_upstream(context: &RequestContext, now: Nanos) -> bool {
    let started = context.slot().map_or(context.arrived, |slot| slot.started);
    let is_stream = context.request.streaming || context.flags.grpc;
    !is_stream
        && context.upload.as_ref().is_some_and(|upload| {
            let state = upload.state();
            state.end.is_none()
                && state.queued == 0
                && now >= started.max(state.last_read) + KEPT_WAITING
        })
}
