//! The body of a message that Spillway sends, in either direction.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};

use super::pipe::{BodyError, Reader, Watch};

pub enum Body {
    /// All that is left of it is at hand.
    Whole(Bytes),
    /// Another task is still reading it from its sender.
    Piped(Reader),
}

impl Body {
    pub fn empty() -> Self {
        Self::Whole(Bytes::new())
    }

    /// A view of its pipe, if it has one.
    pub fn watch(&self) -> Option<Watch> {
        match self {
            Self::Whole(_) => None,
            Self::Piped(reader) => Some(reader.watch()),
        }
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Piped(reader) => reader.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Piped(reader) => reader.is_spent(),
        }
    }

    /// A piped body's length is in its headers, if anywhere.
    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Piped(_) => SizeHint::default(),
        }
    }
}
