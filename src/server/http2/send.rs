//! Sends a response's body on an HTTP/2 stream, and resets the stream if its client stops reading.
//!
//! h2 would keep whatever it is given for as long as the connection lasts. So it is given only what
//! the client's window has room for, and the stream's task stays until that has been written.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use h2::{Reason, SendStream};
use hyper::body::Body as _;

use crate::clock::{self, Alarm};
use crate::gate::Nanos;
use crate::server::response_buffer::Claim;
use crate::server::{BodyRate, Connection, ServerLimit};
use crate::wire::pipe::{BodyError, Watch};
use crate::wire::{Body, IO_BUFFER};

/// What a waiting stream is taken to hold besides its body: its task, its headers, and spare room
/// in the blocks that its bytes are in.
const STREAM_OVERHEAD: usize = 16 << 10;

/// Bytes that h2 has been given. They tell their stream's task when h2 has done with them.
pub struct Chunk {
    bytes: Bytes,
    progress: Rc<Progress>,
}

#[derive(Default)]
struct Progress {
    /// How many bytes h2 has written or thrown away.
    done: Cell<u64>,
    task: Cell<Option<Waker>>,
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        self.progress.done.update(|done| done + count as u64);
        if let Some(task) = self.progress.task.take() {
            task.wake();
        }
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        if self.has_remaining() {
            self.advance(self.remaining());
        }
    }
}

struct Sender<'a> {
    client: &'a Connection,
    stream: SendStream<Chunk>,
    body: Body,
    pipe: Option<Watch>,
    /// Taken from the body, and not yet given to h2.
    next: Bytes,
    /// How the body ended, once it has nothing after `next`.
    end: Option<Result<(), BodyError>>,
    given: u64,
    progress: Rc<Progress>,
    /// Its `bytes` are `progress.done` as last seen.
    rate: BodyRate,
    /// The connection's task has had a turn to write since then.
    has_yielded: bool,
    /// Since when the client has taken nothing.
    waiting: Option<(Nanos, Claim)>,
    alarm: Alarm,
}

/// The stream has been reset, or its connection has closed.
struct Closed;

pub(crate) async fn body(client: &Connection, stream: SendStream<Chunk>, body: Body) {
    let settings = client.worker.settings();
    let mut sender = Sender {
        client,
        stream,
        pipe: body.watch(),
        body,
        next: Bytes::new(),
        end: None,
        given: 0,
        progress: Rc::default(),
        rate: BodyRate::new(settings.config.send_timeout, &settings.config),
        has_yielded: false,
        waiting: None,
        alarm: Alarm::default(),
    };
    poll_fn(|cx| sender.poll(cx)).await;
    if client.has_stopped_reading() {
        sender.pipe.iter().for_each(Watch::cut);
    }
}

impl Sender<'_> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.note_progress();
        if !self.is_finished() && (self.stream.poll_reset(cx).is_ready() || self.give(cx).is_err())
        {
            return Poll::Ready(());
        }
        let limit = if self.pipe.as_ref().is_some_and(Watch::was_too_slow) {
            ServerLimit::SlowReader
        } else if self.held() > 0 {
            ready!(self.poll_wait(cx))
        } else {
            // What came before a failure has been written by now, as it would be over HTTP/1.1.
            if let Some(Err(_)) = self.end {
                self.stream.send_reset(Reason::INTERNAL_ERROR);
            }
            return self.end.map_or(Poll::Pending, |_| Poll::Ready(()));
        };
        self.client.count_cut(limit);
        self.pipe.iter().for_each(Watch::cut);
        self.stream.send_reset(Reason::CANCEL);
        Poll::Ready(())
    }

    /// Bytes that have left the body, and have not been written.
    fn held(&self) -> usize {
        self.next.len() + (self.given - self.progress.done.get()) as usize
    }

    fn is_finished(&self) -> bool {
        self.end.is_some() && self.held() == 0
    }

    fn note_progress(&mut self) {
        let done = self.progress.done.get();
        if std::mem::replace(&mut self.rate.bytes, done) != done {
            self.has_yielded = false;
            if let Some((since, _)) = self.waiting.take() {
                self.rate.waited += clock::now() - since;
            }
        }
    }

    /// Gives h2 as much as the body has and the client's window takes.
    fn give(&mut self, cx: &mut Context<'_>) -> Result<(), Closed> {
        loop {
            if self.next.is_empty() {
                if self.end.is_some() || self.poll_body(cx)?.is_pending() {
                    return Ok(());
                }
                continue;
            }
            self.stream.reserve_capacity(self.next.len().min(IO_BUFFER));
            let room = match self.stream.capacity() {
                0 => match self.stream.poll_capacity(cx) {
                    Poll::Ready(Some(Ok(room))) => room,
                    Poll::Ready(_) => return Err(Closed),
                    Poll::Pending => return Ok(()),
                },
                room => room,
            };
            let bytes = self.next.split_to(room.min(self.next.len()));
            self.send(bytes)?;
        }
    }

    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        match ready!(Pin::new(&mut self.body).poll_frame(cx)) {
            Some(Ok(frame)) => match frame.into_data() {
                Ok(bytes) => {
                    self.next = bytes;
                    self.end = self.body.is_end_stream().then_some(Ok(()));
                }
                Err(other) => {
                    self.end = Some(Ok(()));
                    let trailers = other.into_trailers().unwrap_or_default();
                    self.stream.send_trailers(trailers).map_err(|_| Closed)?;
                }
            },
            Some(Err(error)) => self.end = Some(Err(error)),
            None => {
                self.end = Some(Ok(()));
                self.send(Bytes::new())?;
            }
        }
        Poll::Ready(Ok(()))
    }

    fn send(&mut self, bytes: Bytes) -> Result<(), Closed> {
        self.given += bytes.len() as u64;
        let chunk = Chunk {
            bytes,
            progress: self.progress.clone(),
        };
        let is_last = self.next.is_empty() && self.end == Some(Ok(()));
        self.stream.send_data(chunk, is_last).map_err(|_| Closed)
    }

    /// Ready when the client is to be waited for no longer, with the reason.
    fn poll_wait(&mut self, cx: &mut Context<'_>) -> Poll<ServerLimit> {
        // Most bytes are written in the connection's next turn, and need no timer or claim.
        if !std::mem::replace(&mut self.has_yielded, true) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.progress.task.set(Some(cx.waker().clone()));
        let piped = self.pipe.as_ref().map_or(0, |pipe| pipe.poll_held(cx));
        let held = STREAM_OVERHEAD + self.held() + piped;
        let (_, claim) = self.waiting.get_or_insert_with(|| {
            let now = clock::now();
            let buffer = &self.client.worker.state.response_buffer;
            (
                now,
                buffer.claim(self.rate.deadline(now), cx.waker().clone()),
            )
        });
        if !claim.resize(held) {
            return Poll::Ready(ServerLimit::ResponseBuffer);
        }
        ready!(self.alarm.poll_until(cx, claim.deadline()));
        Poll::Ready(ServerLimit::SlowReader)
    }
}
