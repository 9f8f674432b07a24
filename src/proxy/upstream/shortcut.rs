//! A way round hyper's client for the commonest HTTP/1.1 exchange, which saves about a tenth of a request's cost.
//!
//! A request with no body is written here. If one read then brings exactly one [`plain`] response, that is the whole exchange.
//! Anything else, faults included, is left to hyper: it is given the same request, its copy of the head is dropped, and it
//! reads the same bytes. So hyper alone decides what an unusual response means.

use std::cell::{Cell, RefCell};
use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Request, Response};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::plain;
use crate::proxy::outbox::Socket;
use crate::proxy::stream::read_again;

/// A longer response is left to hyper.
const LARGEST: usize = 16 << 10;

/// An upstream's socket, shared with the hyper connection that takes over when the shortcut cannot finish.
pub struct Shortcut {
    pub socket: Rc<Socket>,
    /// The request that hyper will be given next has been written already.
    sent: Cell<bool>,
    /// What was read for it, or the fault that was met instead.
    unread: RefCell<Bytes>,
    fault: Cell<Option<io::Error>>,
    /// hyper holds bytes that the socket has not taken. It counts itself idle even so, and nothing may be written ahead of them.
    pub behind: Cell<bool>,
}

impl Shortcut {
    pub fn new(socket: Rc<Socket>) -> Rc<Self> {
        Rc::new(Self {
            socket,
            sent: false.into(),
            unread: RefCell::default(),
            fault: None.into(),
            behind: false.into(),
        })
    }

    /// `None` means that the request is now to be given to hyper.
    pub fn poll<B>(
        &self,
        cx: &mut Context<'_>,
        request: &Request<B>,
    ) -> Poll<Option<Response<Bytes>>> {
        let mut space = [MaybeUninit::uninit(); LARGEST];
        let mut buffer = ReadBuf::uninit(&mut space);
        // Reading first notices a kept connection that has closed, while the request can still go on another.
        if let Poll::Ready(read) = self.socket.poll_read(cx, &mut buffer) {
            self.fault.set(read.err());
            let bytes = Bytes::copy_from_slice(buffer.filled());
            let response = if self.sent.get() {
                plain::response(&bytes)
            } else {
                None
            };
            match response {
                Some(_) => self.sent.set(false),
                None => drop(self.unread.replace(bytes)),
            }
            return Poll::Ready(response);
        }
        // A task that has used up its turn is told that there is nothing to read, whether or not there is.
        if tokio::task::coop::has_budget_remaining() && !self.sent.replace(true) {
            self.socket.post(cx, plain::request(request));
        }
        ready!(self.socket.poll_flush(cx)).map_or(Poll::Ready(None), |()| Poll::Pending)
    }
}

/// The socket as hyper's client sees it.
pub struct Io(pub Rc<Shortcut>);

impl AsyncRead for Io {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // Until hyper has written, it would take an answer or a close to mean that the request was never sent.
        if self.0.sent.get() {
            return Poll::Pending;
        }
        let unread = &mut *self.0.unread.borrow_mut();
        if unread.is_empty() {
            return self.0.fault.take().map_or_else(
                || self.0.socket.poll_read(cx, buffer),
                |fault| Err(fault).into(),
            );
        }
        read_again(unread, buffer);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Io {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        // Without vectored writes, hyper offers a head in one piece. The wake is for the read that was put off.
        if self.0.sent.replace(false) {
            cx.waker().wake_by_ref();
            return Poll::Ready(Ok(bytes.len()));
        }
        let written = self.0.socket.poll_write_soon(cx, bytes);
        self.0
            .behind
            .set(!matches!(written, Poll::Ready(Ok(length)) if length == bytes.len()));
        written
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.socket.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0
            .socket
            .poll_write(cx, |stream, cx| stream.poll_shutdown(cx))
    }
}
