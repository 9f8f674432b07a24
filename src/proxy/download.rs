//! Reads a response's body from the upstream, ahead of its client, and holds the slot until that
//! body ends.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::Frame;

use super::blame;
use super::context::RequestContext;
use super::end::{Answer, End};
use super::stream_watch::StreamWatch;
use crate::clock::{self, Alarm};
use crate::gate::{Nanos, Progress, SECOND};
use crate::server::BodyRate;
use crate::upstream::{Failure, Lease};
use crate::wire::Body;
use crate::wire::pipe::{BodyError, Writer, pipe};

/// A response of up to this size never holds its slot for a slow client.
const READ_AHEAD: usize = 256 << 10;
/// One that has waited this long in all for its client no longer counts against an automatic limit.
const SLOW_READER: Nanos = SECOND / 20;

type NextFrame = Option<Result<Frame<Bytes>, Failure>>;

pub struct Download {
    pub context: RequestContext,
    pub lease: Lease,
    pub answer: Answer,
}

/// Copies a body that is still coming into a pipe.
struct Pump {
    download: Download,
    writer: Writer,
    rate: BodyRate,
    alarm: Alarm,
    watch: StreamWatch,
    /// How long the upstream may be silent.
    timeout: Nanos,
    /// How long to go on reading once the client has left, and when that time is up.
    grace: Nanos,
    give_up_at: Option<Nanos>,
}

impl Download {
    /// The body for the client. One that has come whole with its head needs no task and no pipe.
    pub fn start(mut self, is_event_stream: impl FnOnce() -> bool) -> Body {
        let cx = &mut Context::from_waker(Waker::noop());
        let first = if self.lease.is_end_stream() {
            Poll::Ready(None)
        } else {
            self.lease.poll_frame(cx)
        };
        let first = match first {
            Poll::Ready(None) => return self.finish_whole(Bytes::new()),
            Poll::Ready(Some(Ok(frame))) if frame.is_data() && self.lease.is_end_stream() => {
                return self.finish_whole(frame.into_data().unwrap_or_default());
            }
            Poll::Ready(frame) => Some(frame),
            Poll::Pending => None,
        };
        let (writer, reader) = pipe(None);
        let mut pumping = Box::pin(Pump::new(self, writer, is_event_stream()).run(first));
        // What is at hand then goes to the client in one write with the head.
        if pumping.as_mut().poll(cx).is_pending() {
            tokio::task::spawn_local(pumping);
        }
        Body::Piped(reader)
    }

    fn finish_whole(self, bytes: Bytes) -> Body {
        let end = End::Answered {
            answer: self.answer,
            client_waits: !self.context.client.has_left(),
        };
        self.finish(&end);
        Body::Whole(bytes)
    }

    fn finish(mut self, end: &End) {
        self.lease.address.report(end.health());
        self.lease.give_back();
        self.context.end(end);
    }
}

impl Pump {
    fn new(download: Download, writer: Writer, is_event_stream: bool) -> Self {
        let context = &download.context;
        let server = &context.view.plan.config.server;
        let timeout = context.upstream().config.response_timeout.0;
        Self {
            rate: BodyRate::new(server.send_timeout, server),
            alarm: Alarm::default(),
            watch: StreamWatch::new(clock::now(), is_event_stream || context.flags.grpc),
            timeout: if context.request.streaming {
                Nanos::MAX
            } else {
                timeout
            },
            grace: if context.ends_with_client() || is_event_stream {
                0
            } else {
                timeout
            },
            give_up_at: None,
            download,
            writer,
        }
    }

    async fn run(mut self, first: Option<NextFrame>) {
        let end = match self.copy(first).await {
            Ok(()) => {
                if let Some(progress) = self.watch.last_report(clock::now()) {
                    self.report(progress);
                }
                let has_left =
                    self.download.context.client.has_left() || self.writer.state().reader_gone;
                End::Answered {
                    answer: self.download.answer,
                    client_waits: !has_left,
                }
            }
            Err(end) => end,
        };
        self.download.finish(&end);
        self.writer.finish(if matches!(end, End::Answered { .. }) {
            Ok(())
        } else {
            Err(BodyError::Cut)
        });
    }

    async fn copy(&mut self, mut first: Option<NextFrame>) -> Result<(), End> {
        loop {
            let frame = match first.take() {
                Some(frame) => frame,
                None => self.next_frame().await?,
            };
            let Some(frame) = frame else { return Ok(()) };
            match frame.map_err(|failure| self.blame(failure))?.into_data() {
                Ok(bytes) => {
                    self.rate.bytes += bytes.len() as u64;
                    self.writer.push(bytes, 0);
                }
                Err(other) => self.pass_trailers(other.into_trailers().unwrap_or_default()),
            }
            // A client may leave the moment it has the last byte, which is not abandonment.
            if self.download.lease.is_end_stream() {
                return Ok(());
            }
            while self.writer.state().queued > self.read_ahead() {
                self.wait_for_room().await?;
            }
        }
    }

    /// A long response holds its slot for a slow client anyway, so it is the first to give way when
    /// memory is short.
    fn read_ahead(&self) -> usize {
        let buffer = &self.download.context.view.shared.server.response_buffer;
        if self.rate.bytes > READ_AHEAD as u64 && buffer.is_half_full() {
            0
        } else {
            READ_AHEAD
        }
    }

    fn blame(&self, failure: Failure) -> End {
        let Download { context, lease, .. } = &self.download;
        blame::failure(context, Some(&lease.address), failure, self.rate.waited)
    }

    /// A gRPC call's status comes last.
    fn pass_trailers(&mut self, trailers: HeaderMap) {
        let context = &self.download.context;
        let by_grpc = Answer::of_grpc(&trailers, context.request.deadline.is_some());
        self.download.answer = by_grpc
            .filter(|_| context.flags.grpc)
            .unwrap_or(self.download.answer);
        self.writer.set_trailers(trailers);
    }

    async fn next_frame(&mut self) -> Result<NextFrame, End> {
        let now = clock::now();
        let deadline = now.saturating_add(self.timeout);
        if self.watch.count_frame(now)
            && let Some(permit) = &self.download.context.permit
        {
            permit.note_flow();
        }
        if now >= self.watch.due() {
            let progress = self.watch.report();
            self.report(progress);
        }
        poll_fn(|cx| {
            if self.writer.state().end == Some(Err(BodyError::Slow)) {
                return Poll::Ready(Err(End::ClientLeft));
            }
            if self.writer.state().reader_gone {
                let now = clock::now();
                if now >= *self.give_up_at.get_or_insert(now + self.grace) {
                    return Poll::Ready(Err(End::ClientLeft));
                }
            }
            if let Poll::Ready(frame) = self.download.lease.poll_frame(cx) {
                return Poll::Ready(Ok(frame));
            }
            self.writer.register(cx, false);
            let give_up_at = self.give_up_at.unwrap_or(Nanos::MAX);
            let end = deadline.min(give_up_at);
            while self.watch.due() < end {
                ready!(self.alarm.poll_until(cx, self.watch.due()));
                let progress = self.watch.report();
                self.report(progress);
            }
            ready!(self.alarm.poll_until(cx, end));
            Poll::Ready(Err(if give_up_at < deadline {
                End::ClientLeft
            } else {
                self.blame(Failure::TimedOut)
            }))
        })
        .await
    }

    fn report(&self, progress: Progress) {
        if let Some(permit) = &self.download.context.permit {
            permit.note_progress(progress);
        }
    }

    /// Waits for the client to take some of what has been read ahead.
    async fn wait_for_room(&mut self) -> Result<(), End> {
        let began = clock::now();
        let deadline = self.rate.deadline(began);
        let idle_at = began + SLOW_READER.saturating_sub(self.rate.waited);
        let mut has_room = self.room_by(idle_at.min(deadline)).await;
        if !has_room {
            self.watch.stop();
            self.report(Progress::WaitsForClient);
            has_room = self.room_by(deadline).await;
        }
        self.rate.waited += clock::now() - began;
        if has_room {
            return Ok(());
        }
        // The server sees this, and counts it.
        self.writer.finish(Err(BodyError::Slow));
        Err(End::ClientLeft)
    }

    async fn room_by(&mut self, deadline: Nanos) -> bool {
        let queued = self.writer.state().queued;
        poll_fn(|cx| {
            if self.writer.state().queued < queued {
                return Poll::Ready(true);
            }
            self.writer.register(cx, true);
            self.alarm.poll_until(cx, deadline).map(|()| false)
        })
        .await
    }
}
