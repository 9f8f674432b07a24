//! Small HTTP/1.1 writes, put off until the thread's other ready requests have had their turn.
//!
//! A write runs a great deal of the kernel, which drives the proxy's own code out of the processor's caches. So a busy
//! thread first parses and decides for all its ready requests, and then writes for all of them. Nothing waits on a timer:
//! an idle thread writes as soon as the task that asked has yielded.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::stream::Stream;

/// A larger write gains nothing by waiting, and is made at once.
const LARGEST: usize = 4096;

thread_local! {
    /// At most one entry for each connection, with the task to wake if its write cannot be finished.
    static DUE: RefCell<Vec<(Rc<Socket>, Waker)>> = const { RefCell::new(Vec::new()) };
}

pub struct Socket {
    pub stream: RefCell<Stream>,
    /// Accepted from hyper, and not yet taken by the kernel.
    outbox: RefCell<Vec<u8>>,
    /// The outbox is in [`DUE`], so a flush need not wait for it.
    is_due: Cell<bool>,
}

impl Socket {
    pub fn new(stream: Stream) -> Rc<Self> {
        Rc::new(Self {
            stream: stream.into(),
            outbox: RefCell::default(),
            is_due: false.into(),
        })
    }

    /// The owner must go on calling [`Socket::poll_flush`] when it is woken, as hyper's HTTP/1.1 connections do, or else call
    /// [`Socket::poll_empty`] before it stops.
    pub fn poll_write_soon(
        self: &Rc<Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        // A second write in one turn is a stream.
        if bytes.len() > LARGEST || self.is_due.get() || self.is_tls() {
            return self.poll_write(cx, |stream, cx| stream.poll_write(cx, bytes));
        }
        ready!(self.poll_empty(cx))?;
        self.post(cx, bytes.to_vec());
        Poll::Ready(Ok(bytes.len()))
    }

    /// Takes all of `bytes`, on the terms of [`Socket::poll_write_soon`].
    pub fn post(self: &Rc<Self>, cx: &mut Context<'_>, bytes: Vec<u8>) {
        self.outbox.replace_with(|earlier| {
            if earlier.is_empty() {
                bytes
            } else {
                [&earlier[..], &bytes].concat()
            }
        });
        if self.is_tls() || self.is_due.replace(true) {
            return;
        }
        DUE.with_borrow_mut(|due| {
            if due.is_empty() {
                tokio::task::spawn_local(async { write_all_due() });
            }
            due.push((self.clone(), cx.waker().clone()));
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
        ready!(self.poll_empty(cx))?;
        write(Pin::new(&mut *self.stream.borrow_mut()), cx)
    }

    pub fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.is_due.get() {
            Poll::Ready(Ok(()))
        } else {
            self.poll_write(cx, |stream, cx| stream.poll_flush(cx))
        }
    }

    pub fn poll_empty(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outbox = &mut *self.outbox.borrow_mut();
        while !outbox.is_empty() {
            match ready!(Pin::new(&mut *self.stream.borrow_mut()).poll_write(cx, outbox))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written if written == outbox.len() => *outbox = Vec::new(),
                written => drop(outbox.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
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
fn write_all_due() {
    DUE.with_borrow_mut(|due| {
        for (socket, owner) in due.drain(..) {
            socket.is_due.set(false);
            if !matches!(
                socket.poll_empty(&mut Context::from_waker(&owner)),
                Poll::Ready(Ok(()))
            ) {
                owner.wake();
            }
        }
    });
}

/// A socket as hyper, or a tunnel, uses it.
pub struct Lent {
    pub socket: Rc<Socket>,
    pub writes_soon: bool,
}

impl AsyncRead for Lent {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.socket.poll_read(cx, buffer)
    }
}

impl AsyncWrite for Lent {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.writes_soon {
            return self.socket.poll_write_soon(cx, bytes);
        }
        self.socket
            .poll_write(cx, |stream, cx| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.socket
            .poll_write(cx, |stream, cx| stream.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        !self.writes_soon
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket
            .poll_write(cx, |stream, cx| stream.poll_shutdown(cx))
    }
}
