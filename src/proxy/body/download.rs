//! Reads a response's body from the upstream, ahead of its client, and holds the slot until that body ends.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use hyper::body::{Body as _, Frame, Incoming};

use super::pipe::{Broken, Writer, pipe};
use super::{Body, Pace};
use crate::gate::{Ending, Nanos, Outcome, SECOND};
use crate::proxy::Limit;
use crate::proxy::clock::{self, Alarm};
use crate::proxy::upstream::Lease;
use crate::proxy::visit::Visit;

/// A response of up to this size never holds its slot for a slow client.
const READ_AHEAD: usize = 256 << 10;

/// A response that has waited this long in all for its client no longer counts against an automatic limit.
const SLOW_READER: Nanos = SECOND / 20;

pub enum Received {
    Whole(Bytes),
    Coming(Incoming),
}

pub struct Download {
    pub lease: Lease,
    pub visit: Visit,
    /// The status was not 5xx.
    pub sound: bool,
    /// The upstream refused the request for want of room.
    pub shed: bool,
    /// Leaving is how a client ends this kind of response, so the upstream is told at once.
    pub ends_with_client: bool,
}

enum Stop {
    Complete,
    UpstreamBroke,
    ClientLeft,
    ClientSlow,
}

impl Download {
    /// A response that has already come whole needs no task, and if its length was given, no pipe.
    pub fn start(mut self, body: Received, client_waits: bool) -> Body {
        let mut body = match body {
            Received::Whole(bytes) => {
                return self.end(Stop::Complete, client_waits, Body::whole(bytes));
            }
            Received::Coming(body) => body,
        };
        let mut first = None;
        if !body.is_end_stream()
            && let Poll::Ready(frame) = self
                .lease
                .poll_frame(&mut body, &mut Context::from_waker(Waker::noop()))
        {
            first = Some(frame);
        }
        match first {
            None if body.is_end_stream() => self.end(Stop::Complete, client_waits, Body::empty()),
            Some(Some(Ok(frame))) if frame.is_data() && body.is_end_stream() => self.end(
                Stop::Complete,
                client_waits,
                Body::whole(frame.into_data().unwrap_or_default()),
            ),
            first => {
                let (writer, reader) = pipe(None);
                let mut pumping = Box::pin(async move {
                    let stop = self.pump(&mut body, first, &writer).await;
                    let client_waits = client_waits && !writer.state().reader_gone;
                    let end = match stop {
                        Stop::Complete => Ok(()),
                        Stop::ClientSlow => Err(Broken::Slow),
                        Stop::UpstreamBroke | Stop::ClientLeft => Err(Broken::Cut),
                    };
                    writer.finish(self.end(stop, client_waits, end));
                });
                // What is at hand then goes to the client in one write with the head.
                if pumping
                    .as_mut()
                    .poll(&mut Context::from_waker(Waker::noop()))
                    .is_pending()
                {
                    tokio::task::spawn_local(pumping);
                }
                Body::piped(reader)
            }
        }
    }

    fn end<T>(mut self, stop: Stop, client_waits: bool, result: T) -> T {
        let (outcome, ending) = match stop {
            Stop::Complete if !self.sound || self.shed => {
                let ending = if self.shed {
                    Ending::Shed
                } else {
                    Ending::Faulty
                };
                (
                    if client_waits {
                        Outcome::Served
                    } else {
                        Outcome::Abandoned
                    },
                    ending,
                )
            }
            Stop::Complete if client_waits => (Outcome::Served, Ending::Answered),
            Stop::Complete => (Outcome::Abandoned, Ending::Unwanted),
            Stop::UpstreamBroke => (Outcome::Failed, Ending::Faulty),
            Stop::ClientLeft | Stop::ClientSlow => (Outcome::Abandoned, Ending::Cancelled),
        };
        self.visit.conclude(outcome, ending);
        match stop {
            Stop::Complete => self.lease.give_back(self.sound),
            Stop::UpstreamBroke => self.lease.failed("its response broke off or stalled"),
            Stop::ClientSlow => self.visit.view.shared.hit(Limit::SlowReader),
            Stop::ClientLeft => {}
        }
        result
    }

    async fn pump(
        &mut self,
        body: &mut Incoming,
        mut first: Option<Option<hyper::Result<Frame<Bytes>>>>,
        writer: &Writer,
    ) -> Stop {
        let server = &self.visit.view.plan.config.server;
        let mut pace = Pace::new(server.send_timeout, server);
        let timeout = self.visit.upstream().config.response_timeout.0;
        let silence = if self.visit.request.streaming {
            Nanos::MAX
        } else {
            timeout
        };
        let (mut alarm, mut give_up) = (Alarm::default(), Nanos::MAX);
        loop {
            let deadline = clock::now().saturating_add(silence);
            let frame = poll_fn(|cx| {
                if writer.state().reader_gone && give_up == Nanos::MAX {
                    give_up = clock::now() + if self.ends_with_client { 0 } else { timeout };
                }
                if give_up != Nanos::MAX && clock::now() >= give_up {
                    return Poll::Ready(Err(Stop::ClientLeft));
                }
                if let Poll::Ready(frame) = first
                    .take()
                    .map_or_else(|| self.lease.poll_frame(body, cx), Poll::Ready)
                {
                    return Poll::Ready(frame.transpose().map_err(|_| Stop::UpstreamBroke));
                }
                writer.listen(cx, false);
                alarm.poll_until(cx, deadline.min(give_up)).map(|()| {
                    Err(if give_up < deadline {
                        Stop::ClientLeft
                    } else {
                        Stop::UpstreamBroke
                    })
                })
            });
            match frame
                .await
                .map(|frame| frame.map(|frame| frame.into_data()))
            {
                Err(stop) => return stop,
                Ok(None) => return Stop::Complete,
                Ok(Some(Err(other))) => other
                    .into_trailers()
                    .into_iter()
                    .for_each(|trailers| writer.set_trailers(trailers)),
                Ok(Some(Ok(bytes))) => {
                    pace.bytes += bytes.len() as u64;
                    writer.push(bytes, 0);
                }
            }
            // A client may leave the moment it has the last byte, which is not abandonment.
            if body.is_end_stream() {
                return Stop::Complete;
            }
            if writer.state().queued > READ_AHEAD
                && !wait_for_room(&self.visit, writer, &mut pace, &mut alarm).await
            {
                return Stop::ClientSlow;
            }
        }
    }
}

async fn wait_for_room(visit: &Visit, writer: &Writer, pace: &mut Pace, alarm: &mut Alarm) -> bool {
    let began = clock::now();
    let deadline = pace.deadline(began);
    let mut idle_at = if pace.waited < SLOW_READER {
        began + SLOW_READER - pace.waited
    } else {
        Nanos::MAX
    };
    if pace.waited >= SLOW_READER {
        visit.mark_idle();
    }
    let room = poll_fn(|cx| {
        if writer.state().queued <= READ_AHEAD {
            return Poll::Ready(true);
        }
        writer.listen(cx, true);
        if idle_at < deadline {
            std::task::ready!(alarm.poll_until(cx, idle_at));
            visit.mark_idle();
            idle_at = Nanos::MAX;
        }
        alarm.poll_until(cx, deadline).map(|()| false)
    });
    let room = room.await;
    pace.waited += clock::now() - began;
    room
}
