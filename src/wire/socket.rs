//! A socket whose small HTTP/1.1 writes are batched: put off until the thread's other ready requests have had their turn.
//!
//! A write runs a great deal of the kernel, which drives the proxy's own code out of the processor's caches. So a busy
//! thread first parses and decides for all its ready requests, and then writes for all of them. Nothing waits on a timer:
//! an idle thread writes as soon as the task that asked has yielded.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::spares;
use super::stream::Stream;

/// A larger write gains nothing by waiting, and is made at once.
pub const MAX_BATCHED_WRITE: usize = 4096;
/// The most that is read from an upstream at once.
const MAX_READ: usize = 128 << 10;

thread_local! {
    /// Where those reads land. One for all connections stays in the processor's cache.
    static LANDING: RefCell<BytesMut> = RefCell::default();
    /// At most one entry for each connection, with the task to wake if its write cannot be finished.
    static BATCH: RefCell<Vec<(Rc<Socket>, Waker)>> = const { RefCell::new(Vec::new()) };
}

pub struct Socket {
    pub stream: RefCell<Stream>,
    /// Accepted from hyper, and not yet taken by the kernel.
    outbox: RefCell<Vec<u8>>,
    /// The outbox is in [`BATCH`], so a flush need not wait for it.
    in_batch: Cell<bool>,
}

impl Socket {
    pub fn new(stream: Stream) -> Rc<Self> {
        Rc::new(Self {
            stream: stream.into(),
            outbox: RefCell::default(),
            in_batch: false.into(),
        })
    }

    /// The owner must go on calling [`Socket::poll_flush`] when it is woken, as hyper's HTTP/1.1 connections do, or else call
    /// [`Socket::poll_drain`] before it stops.
    pub fn poll_write_batched(
        self: &Rc<Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length = slices.iter().map(|slice| slice.len()).sum();
        // A second write in one turn is a stream.
        if length > MAX_BATCHED_WRITE || self.in_batch.get() || self.is_tls() {
            return self.poll_write(cx, |stream, cx| stream.poll_write_vectored(cx, slices));
        }
        ready!(self.poll_drain(cx))?;
        let mut bytes = spares::buffer();
        for slice in slices {
            bytes.extend_from_slice(slice);
        }
        self.queue(cx, bytes);
        Poll::Ready(Ok(length))
    }

    /// Takes all of `bytes`, on the terms of [`Socket::poll_write_batched`].
    pub fn queue(self: &Rc<Self>, cx: &mut Context<'_>, bytes: Vec<u8>) {
        self.outbox.replace_with(|earlier| {
            if earlier.is_empty() {
                bytes
            } else {
                [&earlier[..], &bytes].concat()
            }
        });
        if self.is_tls() || self.in_batch.replace(true) {
            return;
        }
        BATCH.with_borrow_mut(|batch| {
            if batch.is_empty() {
                tokio::task::spawn_local(async { write_batch() });
            }
            batch.push((self.clone(), cx.waker().clone()));
        });
    }

    /// TLS has a buffer of its own, which only the owner's flush empties.
    fn is_tls(&self) -> bool {
        matches!(*self.stream.borrow(), Stream::Tls(_))
    }

    /// Empties the outbox, and then does `write`.
    pub fn poll_write<T>(
        &self,
        cx: &mut Context<'_>,
        write: impl FnOnce(Pin<&mut Stream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        ready!(self.poll_drain(cx))?;
        write(Pin::new(&mut *self.stream.borrow_mut()), cx)
    }

    pub fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.in_batch.get() {
            Poll::Ready(Ok(()))
        } else {
            self.poll_write(cx, |stream, cx| stream.poll_flush(cx))
        }
    }

    /// Whether the kernel has taken everything that was written.
    pub fn is_drained(&self) -> bool {
        self.outbox.borrow().is_empty()
    }

    /// Gives the kernel what is in the outbox.
    pub fn poll_drain(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outbox = &mut *self.outbox.borrow_mut();
        while !outbox.is_empty() {
            match ready!(Pin::new(&mut *self.stream.borrow_mut()).poll_write(cx, outbox))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written if written == outbox.len() => spares::keep_buffer(std::mem::take(outbox)),
                written => drop(outbox.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Appends what has come to `buffer`, which needs no room for it beforehand. 0 means the end.
    ///
    /// A large read is handed over whole if `buffer` is empty. A small one is copied, so that no slice
    /// of it keeps more than twice its own read's memory alive.
    pub fn poll_read_buf(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut BytesMut,
    ) -> Poll<io::Result<usize>> {
        let stream = &mut *self.stream.borrow_mut();
        LANDING.with_borrow_mut(|landing| {
            if !landing.try_reclaim(MAX_READ) {
                *landing = BytesMut::with_capacity(MAX_READ);
            }
            let length = ready!(std::pin::pin!(stream.read_buf(landing)).poll(cx))?;
            if buffer.is_empty() && length >= MAX_READ / 2 {
                *buffer = landing.split();
            } else {
                buffer.extend_from_slice(landing);
                landing.clear();
            }
            Poll::Ready(Ok(length))
        })
    }

    pub fn poll_read(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.borrow_mut()).poll_read(cx, buffer)
    }
}

/// The owner of a write that fails or blocks is woken, tries it again, and so meets the fault itself.
fn write_batch() {
    BATCH.with_borrow_mut(|batch| {
        for (socket, owner) in batch.drain(..) {
            socket.in_batch.set(false);
            if !matches!(
                socket.poll_drain(&mut Context::from_waker(&owner)),
                Poll::Ready(Ok(()))
            ) {
                owner.wake();
            }
        }
    });
}

/// A socket as hyper, or a tunnel, uses it.
pub struct SharedSocket {
    pub socket: Rc<Socket>,
    pub batches_writes: bool,
}

impl AsyncRead for SharedSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.socket.poll_read(cx, buffer)
    }
}

impl AsyncWrite for SharedSocket {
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
        if self.batches_writes {
            return self.socket.poll_write_batched(cx, slices);
        }
        self.socket
            .poll_write(cx, |stream, cx| stream.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket
            .poll_write(cx, |stream, cx| stream.poll_shutdown(cx))
    }
}
