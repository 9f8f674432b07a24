//! The client's socket. It belongs to the [`Connection`], and hyper is only lent it.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::Connection;
use super::limits::ServerLimit;
use crate::clock::{self, Alarm};
use crate::gate::{Nanos, SECOND};
use crate::wire::{SharedSocket, read_again};

/// The bounds on reading and dropping what a client still sends after its last response.
const LINGER_TIME: Nanos = 10 * SECOND;
const LINGER_SILENCE: Nanos = 2 * SECOND;
const LINGER_BYTES: usize = 64 << 20;

/// What hyper reads and writes. It notes when a head begins and when the client stops reading.
pub struct ClientIo(Rc<Connection>, SharedSocket);

impl ClientIo {
    pub fn new(client: &Rc<Connection>, batches_writes: bool) -> Self {
        Self(
            client.clone(),
            SharedSocket {
                socket: client.socket.clone(),
                batches_writes,
            },
        )
    }

    fn writing<T>(
        self: Pin<&mut Self>,
        write: impl FnOnce(Pin<&mut SharedSocket>) -> Poll<T>,
    ) -> Poll<T> {
        let Self(client, socket) = self.get_mut();
        client.note_blocking(write(Pin::new(socket)))
    }
}

impl AsyncRead for ClientIo {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let unread = &mut *self.0.unread.borrow_mut();
        if unread.is_empty() {
            ready!(self.0.socket.poll_read(cx, buffer))?;
        } else {
            read_again(unread, buffer);
        }
        // Most heads come whole, so the clock is read later, and only for one that did not.
        if self.0.busy.get() == 0 && self.0.head_since.get().is_none() && !self.0.is_http2() {
            self.0.head_since.set(Some(Connection::JUST_NOW));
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
        self.writing(|stream| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.writing(|stream| stream.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.1.is_write_vectored()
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

    fn note_blocking<T>(&self, written: Poll<T>) -> Poll<T> {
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
    pub async fn closed_by_client(&self) {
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
