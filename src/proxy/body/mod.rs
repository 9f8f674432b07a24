//! Bodies in both directions. One that is not at hand all at once flows through a bounded [`pipe`], filled by a task of its
//! own, so that neither side's pace decides how long the other's slot is held.

pub mod download;
pub mod pipe;
pub mod upload;

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};

use super::client::Busy;
use crate::config::{Server, Span};
use crate::gate::{Nanos, SECOND};
use pipe::{Broken, Reader};

pub struct Body {
    source: Source,
    /// A response keeps its connection from counting as idle until it has been sent.
    busy: Option<Busy>,
}

enum Source {
    Whole(Option<Bytes>),
    Piped(Reader),
}

impl Body {
    pub fn empty() -> Self {
        Self {
            source: Source::Whole(None),
            busy: None,
        }
    }

    pub fn whole(bytes: Bytes) -> Self {
        Self {
            source: Source::Whole(Some(bytes).filter(|bytes| !bytes.is_empty())),
            busy: None,
        }
    }

    pub fn piped(reader: Reader) -> Self {
        Self {
            source: Source::Piped(reader),
            busy: None,
        }
    }

    pub fn hold(&mut self, busy: Busy) {
        self.busy = Some(busy);
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        match &mut self.source {
            Source::Whole(bytes) => Poll::Ready(bytes.take().map(|bytes| Ok(Frame::data(bytes)))),
            Source::Piped(reader) => reader.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Whole(bytes) => bytes.is_none(),
            Source::Piped(reader) => reader.is_spent(),
        }
    }

    /// A piped body's length is in its headers, if anywhere.
    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Whole(bytes) => {
                SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64)
            }
            Source::Piped(_) => SizeHint::default(),
        }
    }
}

/// How long a client may keep a body waiting: `timeout` at a time, and in all `timeout` more than its bytes would take
/// at `min_body_rate`.
struct Pace {
    timeout: Nanos,
    min_rate: u64,
    bytes: u64,
    waited: Nanos,
}

impl Pace {
    fn new(timeout: Span, server: &Server) -> Self {
        Self {
            timeout: timeout.0,
            min_rate: server.min_body_rate.0,
            bytes: 0,
            waited: 0,
        }
    }

    fn unlimited() -> Self {
        Self {
            timeout: Nanos::MAX,
            min_rate: 0,
            bytes: 0,
            waited: 0,
        }
    }

    /// For a wait that begins at `now`.
    fn deadline(&self, now: Nanos) -> Nanos {
        let earned = self
            .bytes
            .saturating_mul(SECOND)
            .checked_div(self.min_rate)
            .unwrap_or(Nanos::MAX);
        now.saturating_add(
            self.timeout
                .saturating_sub(self.waited.saturating_sub(earned)),
        )
    }
}
