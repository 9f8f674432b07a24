//! The second step: gets a permit from the gate, and meanwhile reads the request's body.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use hyper::body::Body as _;

use super::context::RequestContext;
use super::end::End;
use super::upload;
use crate::admission::{Permit, Reservation};
use crate::clock::{self, Alarm};
use crate::gate::{Nanos, SECOND};
use crate::server::{Connection, RequestBody};
use crate::wire::Body;
use crate::wire::pipe::{BodyError, SMALL_BODY};

/// A body of unknown or large size that has not all come after this long may go upstream as it comes.
const GATHER_TIME: Nanos = SECOND / 4;

/// Leaves the permit in `context`, and returns the body to send upstream.
pub(crate) async fn admit(
    context: &mut RequestContext,
    connection: &Rc<Connection>,
    body: RequestBody,
) -> Result<Body, End> {
    let is_small = upload::is_small(&body);
    let has_length = body.size_hint().exact().is_some();
    let mut unread = Some(body).filter(|_| context.request.has_body);
    // The first read is what makes hyper send `100 Continue`, so that one waits for admission.
    let reads_at_once = !context.flags.expects_continue;
    let mut started = None;

    let admitted = async {
        let reservation = reserve(context)?;
        started = unread
            .take_if(|_| reads_at_once)
            .map(|body| upload::start(context, connection, body));
        if let Some(reservation) = reservation {
            context.permit = Some(wait(context, connection, reservation, is_small).await?);
        }
        Ok(())
    };
    let Err(end) = admitted.await else {
        let started =
            started.or_else(|| unread.map(|body| upload::start(context, connection, body)));
        // These have not been read yet, and a body that is small can then be sent with its length.
        if !has_length && is_one_message(context) && !(reads_at_once && context.is_enforced()) {
            let give_up_at = clock::now() + GATHER_TIME;
            gather(context, Some(give_up_at), || true).await;
        }
        return Ok(started.unwrap_or_else(Body::empty));
    };

    // The connection can be kept only if the rest of the body is sure to be read.
    let is_read = match unread {
        Some(body) if is_small && reads_at_once => {
            upload::discard(context, connection, body);
            true
        }
        Some(_) => false,
        None => context
            .upload
            .as_ref()
            .is_none_or(|upload| match upload.state().end {
                Some(end) => end.is_ok(),
                None => is_small,
            }),
    };
    if (!is_read || matches!(end, End::UploadFailed(_))) && !connection.is_http2() {
        context.closes_connection = true;
        connection.linger_on_close();
    }
    Err(end)
}

/// `None` on an exempt route.
fn reserve(context: &RequestContext) -> Result<Option<Reservation>, End> {
    if context.is_exempt() {
        return Ok(None);
    }
    let reservation =
        context
            .upstream()
            .gate
            .reserve(context.arrived, context.request, &context.route().counts);
    reservation.map(Some).map_err(End::Refused)
}

/// Waits for the body and then for a slot. A request with neither to wait for sets no timer.
async fn wait(
    context: &RequestContext,
    connection: &Connection,
    mut reservation: Reservation,
    is_small: bool,
) -> Result<Permit, End> {
    if context.is_enforced() && is_one_message(context) {
        let try_partial_at = (!is_small).then_some(context.arrived + GATHER_TIME);
        gather(context, try_partial_at, || reservation.may_start_partial()).await;
    }
    context.upload_failure().map_or(Ok(()), Err)?;
    reservation.join().map_err(End::Refused)?;

    let mut closed = pin!(connection.closed_by_client());
    let mut watches_socket = false;
    poll_fn(|cx| {
        context.upload_failure().map_or(Ok(()), Err)?;
        // hyper does not notice a hang-up behind a body that it has not read.
        let hides_hang_up = match &context.upload {
            Some(upload) => {
                upload.register(cx);
                upload.state().blocked
            }
            None => context.flags.expects_continue,
        };
        watches_socket |= reservation.is_queued() && hides_hang_up;
        if watches_socket && closed.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Err(End::UploadFailed(BodyError::Cut)));
        }
        reservation.poll_permit(cx).map_err(End::Refused)
    })
    .await
}

/// Whether the body can be waited for. A stream's may not come until the upstream has answered.
fn is_one_message(context: &RequestContext) -> bool {
    !context.request.streaming && !context.flags.grpc
}

/// Waits for the body, or for a good start on it, so that a slow sender holds no slot meanwhile.
/// From `try_partial_at` on, it asks now and then whether it `may_go_ahead` without. With no
/// such time, it waits for the whole body.
async fn gather(
    context: &RequestContext,
    mut try_partial_at: Option<Nanos>,
    mut may_go_ahead: impl FnMut() -> bool,
) {
    let Some(upload) = &context.upload else {
        return;
    };
    let mut alarm = Alarm::default();
    poll_fn(|cx| {
        upload.register(cx);
        let state = upload.state();
        let is_good_start = try_partial_at.is_some() && state.queued >= SMALL_BODY;
        if state.end.is_some() || state.blocked || is_good_start {
            return Poll::Ready(());
        }
        while try_partial_at.is_some_and(|at| alarm.poll_until(cx, at).is_ready()) {
            if may_go_ahead() {
                return Poll::Ready(());
            }
            try_partial_at = Some(clock::now() + GATHER_TIME);
        }
        Poll::Pending
    })
    .await;
}
