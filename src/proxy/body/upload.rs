//! Reads a request's body from its client, ahead of the upstream.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use hyper::body::{Body as _, Incoming};

use super::Pace;
use super::pipe::{Broken, Reader, Writer, pipe};
use crate::config::{Mode, OnFull};
use crate::proxy::client::Busy;
use crate::proxy::clock::{self, Alarm};
use crate::proxy::visit::Visit;
use crate::proxy::{Limit, Station};

/// A body of up to this size is read whole before its request takes a slot. Without early discard, it is also as far as
/// any body is read ahead.
pub const SMALL_BODY: u64 = 64 << 10;

pub fn is_small(body: &Incoming) -> bool {
    body.size_hint()
        .exact()
        .is_some_and(|length| length <= SMALL_BODY)
}

struct Upload {
    body: Incoming,
    writer: Writer,
    pace: Pace,
    /// The early-discard buffer, if the body flows through one.
    buffer: Option<(Arc<Station>, OnFull)>,
    busy: Busy,
}

/// A body that is not `wanted` takes no room in the early-discard buffer.
/// Dropping the reader throws the body away. The rest of a small one is still read, to keep the connection usable.
pub fn start(body: Incoming, visit: &Visit, busy: Busy, wanted: bool) -> Reader {
    let (upstream, server) = (visit.upstream(), &visit.view.plan.config.server);
    let buffered = wanted
        && upstream.config.mode == Mode::Enforce
        && !visit.is_exempt()
        && !visit.request.streaming;
    let discard = upstream.config.early_discard.filter(|_| buffered);
    let buffer = discard.map(|discard| (upstream.station.clone(), discard.on_full));
    let (writer, reader) = pipe(buffer.as_ref().map(|(station, _)| station.clone()));
    let pace = if visit.request.streaming {
        Pace::unlimited()
    } else {
        Pace::new(server.body_timeout, server)
    };
    tokio::task::spawn_local(
        Upload {
            body,
            writer,
            pace,
            buffer,
            busy,
        }
        .run(),
    );
    reader
}

impl Upload {
    async fn run(mut self) {
        self.record(|uploads| uploads.began());
        let end = self.pump().await;
        self.record(|uploads| uploads.ended(self.pace.bytes, self.pace.waited));
        if end == Err(Broken::Slow) {
            self.busy.client().worker.shared.hit(Limit::SlowBody);
        }
        if end.is_err() {
            self.busy.client().left_unread();
        }
        self.writer.finish(end);
    }

    fn record(&self, change: impl FnOnce(&mut crate::measure::Uploads)) {
        if let Some((station, _)) = &self.buffer {
            station.with(|core| {
                core.recorder
                    .uploads
                    .pass_time(clock::now(), core.gate.buffered_bytes());
                change(&mut core.recorder.uploads);
            });
        }
    }

    async fn pump(&mut self) -> Result<(), Broken> {
        let (mut alarm, small) = (Alarm::default(), is_small(&self.body));
        loop {
            let began = clock::now();
            let deadline = self.pace.deadline(began);
            let frame = poll_fn(|cx| {
                if !small && self.writer.state().reader_gone {
                    return Poll::Ready(Err(Broken::Cut));
                }
                if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
                    return Poll::Ready(frame.transpose().map_err(|_| Broken::Cut));
                }
                self.writer.listen(cx, false);
                alarm.poll_until(cx, deadline).map(|()| Err(Broken::Slow))
            });
            let Some(frame) = frame.await? else {
                return Ok(());
            };
            self.pace.waited += clock::now() - began;
            match frame.into_data() {
                Ok(bytes) => {
                    self.pace.bytes += bytes.len() as u64;
                    self.store(bytes).await?;
                }
                Err(other) => other
                    .into_trailers()
                    .into_iter()
                    .for_each(|trailers| self.writer.set_trailers(trailers)),
            }
        }
    }

    async fn store(&mut self, mut bytes: Bytes) -> Result<(), Broken> {
        let Some((station, on_full)) = &self.buffer else {
            poll_fn(|cx| {
                if (self.writer.state().queued as u64) < SMALL_BODY {
                    return Poll::Ready(());
                }
                self.writer.listen(cx, true);
                Poll::Pending
            })
            .await;
            self.writer.push(bytes, 0);
            return Ok(());
        };
        while !bytes.is_empty() && !self.writer.state().reader_gone {
            let mut freed = pin!(station.bytes_freed.notified());
            let granted = station.with(|core| {
                core.recorder
                    .uploads
                    .pass_time(clock::now(), core.gate.buffered_bytes());
                core.gate.reserve_bytes(bytes.len() as u64)
            });
            if granted > 0 {
                self.writer.push(bytes.split_to(granted as usize), granted);
            } else if *on_full == OnFull::Abort {
                return Err(Broken::Overflow);
            } else if self.writer.state().queued == 0 {
                // The buffer may be full of bodies that wait for this one's slot, so one frame may always pass it by.
                self.writer.push(std::mem::take(&mut bytes), 0);
            } else {
                poll_fn(|cx| {
                    self.writer.listen(cx, true);
                    if self.writer.state().queued == 0 {
                        Poll::Ready(())
                    } else {
                        freed.as_mut().poll(cx)
                    }
                })
                .await;
            }
        }
        Ok(())
    }
}
