//! A request's body, kept as it is sent so that it can be sent again.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body as _, Frame};

use crate::wire::Body;
use crate::wire::pipe::{BodyError, SMALL_BODY};

pub struct RequestBody {
    /// Frames that were sent on an earlier try, and come first on this one.
    replay: VecDeque<Frame<Bytes>>,
    rest: Body,
    /// Copies of what this try has sent, until that outgrows [`SMALL_BODY`] or has been answered.
    sent: Option<VecDeque<Frame<Bytes>>>,
    sent_bytes: usize,
}

impl RequestBody {
    pub fn new(body: Body) -> Self {
        Self {
            replay: VecDeque::new(),
            rest: body,
            sent: Some(VecDeque::new()),
            sent_bytes: 0,
        }
    }

    pub fn is_end_stream(&self) -> bool {
        self.replay.is_empty() && self.rest.is_end_stream()
    }

    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let frame = match self.replay.pop_front() {
            Some(frame) => frame,
            None => match ready!(Pin::new(&mut self.rest).poll_frame(cx)) {
                Some(Ok(frame)) => frame,
                end => return Poll::Ready(end),
            },
        };
        self.sent_bytes += frame.data_ref().map_or(0, Bytes::len);
        self.sent.take_if(|_| self.sent_bytes > SMALL_BODY);
        if let Some(sent) = &mut self.sent {
            // A slice would keep the whole of the buffer that it was read into.
            let data = frame
                .data_ref()
                .map(|data| Frame::data(Bytes::copy_from_slice(data)));
            sent.extend(data.or_else(|| frame.trailers_ref().cloned().map(Frame::trailers)));
        }
        Poll::Ready(Some(Ok(frame)))
    }

    /// Goes back to the start. False if too much has been sent for that.
    pub fn rewind(&mut self) -> bool {
        let Some(sent) = &mut self.sent else {
            return false;
        };
        sent.append(&mut self.replay);
        self.replay = std::mem::take(sent);
        self.sent_bytes = 0;
        true
    }

    /// What is left of it, for a sender that will not send it again. An empty body is left behind.
    pub fn take(&mut self) -> Self {
        let mut rest = std::mem::replace(self, Self::new(Body::empty()));
        self.sent
            .take_if(|_| rest.sent_bytes > 0 || !rest.is_end_stream());
        rest.sent = None;
        rest
    }

    /// As [`RequestBody::take`]. `None` if it is partly a replay and partly still to come.
    pub fn take_body(&mut self) -> Option<Body> {
        let Self { replay, rest, .. } = self.take();
        if replay.is_empty() {
            return Some(rest);
        }
        let data: Option<Vec<Bytes>> = replay
            .into_iter()
            .map(|frame| frame.into_data().ok())
            .collect();
        data.filter(|_| rest.is_end_stream())
            .map(|data| Body::Whole(data.concat().into()))
    }
}
