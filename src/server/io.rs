//! The client's socket. It belongs to the [`Connection`], and hyper is only lent it.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::Connection;
use super::limits::ServerLimit;
use super::scanner::Scanner;
use crate::clock::{self, Alarm};
use crate::gate::{Nanos, SECOND};
use crate::wire::{SharedSocket, read_again};

/// The bounds on reading and dropping what a client still sends after its last response.
const LINGER_TIME: Nanos = 10 * SECOND;
const LINGER_SILENCE: Nanos = 2 * SECOND;
const LINGER_BYTES: usize = 64 << 20;

/// What hyper reads and writes. It notes when a head begins and when the client stops reading.
pub struct ClientIo {
    client: Rc<Connection>,
    socket: SharedSocket,
    /// Only while the bytes are HTTP/1 requests.
    scanner: Option<Rc<RefCell<Scanner>>>,
}

impl ClientIo {
    pub fn new(client: &Rc<Connection>, batches_writes: bool) -> Self {
        Self {
            client: client.clone(),
            socket: SharedSocket {
                socket: client.socket.clone(),
                batches_writes,
            },
            scanner: None,
        }
    }

    pub fn scanned_by(mut self, scanner: &Rc<RefCell<Scanner>>) -> Self {
        self.scanner = Some(scanner.clone());
        self
    }

    fn writing<T>(
        self: Pin<&mut Self>,
        write: impl FnOnce(Pin<&mut SharedSocket>) -> Poll<T>,
    ) -> Poll<T> {
        let Self { client, socket, .. } = self.get_mut();
        client.note_blocking(write(Pin::new(socket)))
    }

    /// Reads as much as `scanner` lets through, and leaves the rest unread.
    fn poll_scanned(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
        scanner: &mut Scanner,
    ) -> Poll<io::Result<()>> {
        let unread = &mut *self.client.unread.borrow_mut();
        let start = buffer.filled().len();
        if unread.is_empty() {
            ready!(self.client.socket.poll_read(cx, buffer))?;
        } else {
            buffer.put_slice(&unread[..unread.len().min(buffer.remaining())]);
        }
        let read = &mut buffer.filled_mut()[start..];
        let taken = scanner.scan(read);
        if taken == unread.len() && taken == read.len() {
            *unread = Bytes::new();
        } else if !unread.is_empty() {
            unread.advance(taken);
        } else if taken < read.len() {
            *unread = Bytes::copy_from_slice(&read[taken..]);
        }
        buffer.set_filled(start + taken);
        if taken > 0 || unread.is_empty() {
            Poll::Ready(Ok(()))
        } else if scanner.needs_room() {
            // No waker is needed: the task that polls hyper sees this, and takes the connection back.
            Poll::Pending
        } else {
            Poll::Ready(Err(io::Error::other("hyper read past the end of a head")))
        }
    }
}

impl AsyncRead for ClientIo {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let client = &self.client;
        if let Some(scanner) = &self.scanner {
            ready!(self.poll_scanned(cx, buffer, &mut scanner.borrow_mut()))?;
        } else if client.unread.borrow().is_empty() {
            ready!(client.socket.poll_read(cx, buffer))?;
        } else {
            read_again(&mut client.unread.borrow_mut(), buffer);
        }
        // Most heads come whole, so the clock is read later, and only for one that did not.
        if client.busy.get() == 0 && client.head_since.get().is_none() && !client.is_http2() {
            client.head_since.set(Some(Connection::JUST_NOW));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientIo {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.client.busy.get() > 0 {
            self.client.mark_unfinished();
        }
        self.writing(|stream| stream.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writing(|stream| stream.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writing(|stream| stream.poll_shutdown(cx))
    }
}

impl Connection {
    /// Stands for the present in `head_since`.
    pub(super) const JUST_NOW: Nanos = 0;

    /// An HTTP/1.0 body may end with its connection, so only a reset shows that it was cut short.
    /// The kernel is told beforehand, which covers every way to end, even a killed process.
    pub(super) fn mark_unfinished(&self) {
        if self.version.get() == http::Version::HTTP_10 && !self.resets.replace(true) {
            self.set_linger(Some(Duration::ZERO));
        }
    }

    /// Every response has been written whole, so a close must let the last one arrive.
    pub(super) fn mark_finished(&self) {
        if self.resets.replace(false) {
            self.set_linger(None);
        }
    }

    fn set_linger(&self, time: Option<Duration>) {
        let _ = self.socket.stream.borrow().socket().set_linger(time);
    }

    fn note_blocking<T>(&self, written: Poll<T>) -> Poll<T> {
        if written.is_pending() {
            self.mark_unfinished();
        }
        self.blocked_since.update(|since| {
            written
                .is_pending()
                .then(|| since.unwrap_or_else(clock::now))
        });
        written
    }

    /// Sends what hyper has left behind. False if that cannot be done.
    pub(super) async fn drain_outbox(&self, alarm: &mut Alarm) -> bool {
        poll_fn(|cx| {
            if let Poll::Ready(sent) = self.note_blocking(self.socket.poll_drain(cx)) {
                return Poll::Ready(sent.is_ok());
            }
            ready!(alarm.poll_until(cx, self.send_deadline()));
            self.hit(Some(ServerLimit::SlowReader));
            Poll::Ready(false)
        })
        .await
    }

    /// Reads onto the stack, so that a connection holds no buffer while it waits. Nothing means the end.
    fn poll_bytes<R>(
        &self,
        cx: &mut Context<'_>,
        take: impl FnOnce(&[u8]) -> R,
    ) -> Poll<Option<R>> {
        let mut space = [MaybeUninit::uninit(); 8192];
        let mut buffer = ReadBuf::uninit(&mut space);
        let read = ready!(self.socket.poll_read(cx, &mut buffer));
        Poll::Ready((read.is_ok() && !buffer.filled().is_empty()).then(|| take(buffer.filled())))
    }

    /// Waits for the start of a request. False if the connection is to be closed instead.
    pub(super) async fn read_more(&self, alarm: &mut Alarm, idle_since: Nanos) -> bool {
        poll_fn(|cx| {
            let keep = |bytes: &[u8]| {
                self.unread
                    .replace_with(|unread| [unread, bytes].concat().into())
            };
            if let Poll::Ready(kept) = self.poll_bytes(cx, keep) {
                return Poll::Ready(kept.is_some());
            }
            let (deadline, limit) = self.idle_deadline(idle_since);
            ready!(alarm.poll_until(cx, deadline));
            self.hit(limit);
            Poll::Ready(false)
        })
        .await
    }

    /// Closing a socket with unread bytes resets it, and the client may lose a response that it has not yet read.
    pub(super) async fn linger(&self, alarm: &mut Alarm) {
        let _ = self
            .socket
            .stream
            .borrow()
            .socket()
            .shutdown(std::net::Shutdown::Write);
        let began = clock::now();
        let mut dropped = 0;
        let mut heard = began;
        poll_fn(|cx| {
            while let Poll::Ready(read) = self.poll_bytes(cx, <[u8]>::len) {
                dropped += read.unwrap_or(LINGER_BYTES);
                heard = clock::now();
                if dropped >= LINGER_BYTES || heard > began + LINGER_TIME {
                    return Poll::Ready(());
                }
            }
            alarm.poll_until(cx, (heard + LINGER_SILENCE).min(began + LINGER_TIME))
        })
        .await;
    }

    /// Ends when an HTTP/1.1 client closes its connection, even with bytes still unread.
    pub(crate) async fn closed_by_client(&self) {
        // Asking for urgent data, which never comes, is the one way to be woken by a close and not by ordinary bytes.
        #[cfg(target_os = "linux")]
        if !self.is_http2() {
            let twin = self.socket.stream.borrow().socket().try_clone();
            if let Ok(twin) = twin.and_then(|twin| tokio::net::TcpStream::from_std(twin.into()))
                && twin
                    .ready(tokio::io::Interest::PRIORITY)
                    .await
                    .is_ok_and(|event| event.is_read_closed())
            {
                return;
            }
        }
        std::future::pending().await
    }
}
