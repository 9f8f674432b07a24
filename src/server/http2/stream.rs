//! One HTTP/2 request's task, from its headers to the head of its response.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::{SystemTime, UNIX_EPOCH};

use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::header::{CONTENT_LENGTH, DATE, EXPECT};
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::Body as _;
use tokio::sync::oneshot;

use super::send::{self, Chunk};
use crate::server::{Connection, Handler, RequestBody};
use crate::wire::Body;

/// `open` is held until the stream has ended.
pub fn spawn<H: Handler>(
    client: &Rc<Connection>,
    handler: &H,
    request: Request<RecvStream>,
    mut respond: SendResponse<Chunk>,
    open: Rc<()>,
) {
    let busy = client.begin_request(Version::HTTP_2);
    let is_head = request.method() == Method::HEAD;
    let headers = request.headers();
    let length = headers.get(CONTENT_LENGTH);
    let length = length.and_then(|length| length.to_str().ok()?.parse().ok());
    let mut expectations = headers.get_all(EXPECT).iter();
    let (on_first_poll, body_wanted) = expectations
        .any(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
        .then(oneshot::channel)
        .unzip();
    let request = request.map(|body| RequestBody::http2(body, length, on_first_poll));
    let response = handler.handle(client, request);
    tokio::task::spawn_local(async move {
        let _open = open;
        let client = busy.connection();
        let Some(response) = wait(client, response, &mut respond, body_wanted).await else {
            return;
        };
        let (head, body) = prepare(response, is_head);
        let has_body = !body.is_end_stream();
        match respond.send_response(head, !has_body) {
            Ok(stream) if has_body => send::body(client, stream, body).await,
            Ok(_) => {}
            Err(_) => respond.send_reset(Reason::INTERNAL_ERROR),
        }
    });
}

pub fn refuse_oversized(mut respond: SendResponse<Chunk>) {
    let mut head = bare(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE);
    head.headers_mut().insert(DATE, date());
    let _ = respond.send_response(head, true);
}

/// Waits for the handler, and sends a 100 if it asks for the body. `None` if the client leaves.
async fn wait(
    client: &Connection,
    mut response: impl Future<Output = Response<Body>> + Unpin,
    respond: &mut SendResponse<Chunk>,
    mut body_wanted: Option<oneshot::Receiver<()>>,
) -> Option<Response<Body>> {
    let mut shutdown = None;
    poll_fn(|cx| {
        // First, so that a request that is cancelled as its turn comes reaches no upstream.
        if respond.poll_reset(cx).is_ready() {
            return Poll::Ready(None);
        }
        if let Some(signal) = &mut body_wanted
            && let Poll::Ready(wanted) = Pin::new(signal).poll(cx)
        {
            body_wanted = None;
            if wanted.is_ok() {
                let _ = respond.send_informational(bare(StatusCode::CONTINUE));
            }
        }
        let polled = Pin::new(&mut response).poll(cx);
        if polled.is_pending() && shutdown.is_none() {
            shutdown = Some(client.worker.shutdown_signal(cx.waker().clone()));
        }
        polled.map(Some)
    })
    .await
}

/// Does what hyper does for HTTP/1.1: adds `Date` and `Content-Length`, and drops a body that the
/// method or the status forbids.
fn prepare(response: Response<Body>, is_head: bool) -> (Response<()>, Body) {
    let (mut head, mut body) = response.into_parts();
    head.headers.entry(DATE).or_insert_with(date);
    if head.status == StatusCode::NO_CONTENT {
        // nghttp2, and so curl, takes a 204 with a length for a protocol error.
        head.headers.remove(CONTENT_LENGTH);
    } else if let Some(length @ 1..) = body.size_hint().exact() {
        let field = head.headers.entry(CONTENT_LENGTH);
        field.or_insert_with(|| length.into());
    }
    if is_head
        || matches!(
            head.status,
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
        )
    {
        body = Body::empty();
    }
    (Response::from_parts(head, ()), body)
}

fn bare(status: StatusCode) -> Response<()> {
    let mut head = Response::new(());
    *head.status_mut() = status;
    head
}

/// The present time, which is formatted once a second.
fn date() -> HeaderValue {
    thread_local! {
        static LAST: RefCell<Option<(u64, HeaderValue)>> = const { RefCell::new(None) };
    }
    let now = SystemTime::now().max(UNIX_EPOCH);
    let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    LAST.with_borrow_mut(|last| {
        last.take_if(|(formatted, _)| *formatted != second);
        let (_, value) = last.get_or_insert_with(|| {
            let value = httpdate::fmt_http_date(now).try_into();
            (second, value.expect("a date is a valid header"))
        });
        value.clone()
    })
}
