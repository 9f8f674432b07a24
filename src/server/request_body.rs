//! A request's body as it comes from the client, over either protocol.
//!
//! A client that sent `Expect: 100-continue` is told to go on when its body is first polled.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;
use hyper::body::{Frame, Incoming, SizeHint};
use tokio::sync::oneshot;

use crate::wire::pipe::BodyError;

pub struct RequestBody(Source);

enum Source {
    Http1(Incoming),
    Http2 {
        stream: RecvStream,
        /// What is left of the `Content-Length`, to which h2 holds the client.
        remaining: Option<u64>,
        on_first_poll: Option<oneshot::Sender<()>>,
    },
}

impl RequestBody {
    pub(super) fn http1(body: Incoming) -> Self {
        Self(Source::Http1(body))
    }

    pub(super) fn http2(
        stream: RecvStream,
        length: Option<u64>,
        on_first_poll: Option<oneshot::Sender<()>>,
    ) -> Self {
        Self(Source::Http2 {
            stream,
            remaining: length,
            on_first_poll,
        })
    }
}

impl hyper::body::Body for RequestBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match &mut self.get_mut().0 {
            Source::Http1(body) => Pin::new(body).poll_frame(cx).map_err(|_| BodyError::Cut),
            Source::Http2 {
                stream,
                remaining,
                on_first_poll,
            } => {
                if let Some(signal) = on_first_poll.take() {
                    let _ = signal.send(());
                }
                poll_stream(stream, remaining, cx).map_err(|_| BodyError::Cut)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Http1(body) => body.is_end_stream(),
            Source::Http2 { stream, .. } => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Http1(body) => body.size_hint(),
            Source::Http2 { remaining, .. } => {
                remaining.map_or_else(SizeHint::default, SizeHint::with_exact)
            }
        }
    }
}

/// Any reset is an error, even one with `NO_ERROR`: the body has not ended.
fn poll_stream(
    stream: &mut RecvStream,
    remaining: &mut Option<u64>,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
    if let Some(bytes) = ready!(stream.poll_data(cx)?) {
        stream.flow_control().release_capacity(bytes.len())?;
        *remaining = remaining.map(|length| length.saturating_sub(bytes.len() as u64));
        return Poll::Ready(Some(Ok(Frame::data(bytes))));
    }
    let trailers = ready!(stream.poll_trailers(cx))?;
    Poll::Ready(trailers.map(Frame::trailers).map(Ok))
}
