//! One HTTP/1.1 connection to an upstream, which carries one exchange at a time.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use http::{Method, Response};
use hyper::body::Frame;
use tokio::task::coop;

use super::request::{RequestWriter, WriteError};
use super::response::{self, Decoder};
use crate::clock::Alarm;
use crate::gate::Nanos;
use crate::upstream::error::Failure;
use crate::upstream::request_head::RequestHead;
use crate::wire::{Body, Socket, Spellings, Stream};

/// A buffer that has held no more than this is kept for the next response.
const MAX_KEPT_BUFFER: usize = 16 << 10;

pub struct Connection {
    socket: Rc<Socket>,
    buffer: BytesMut,
    is_buffer_large: bool,
    /// The request, until it has all been written.
    writer: Option<RequestWriter>,
    decoder: Decoder,
    /// Nothing so far rules out another exchange.
    keep_alive: bool,
    alarm: Alarm,
    pub idle_since: Nanos,
}

impl Connection {
    pub fn new(stream: Stream) -> Box<Self> {
        Box::new(Self {
            socket: Socket::new(stream),
            buffer: BytesMut::new(),
            is_buffer_large: false,
            writer: None,
            decoder: Decoder::Length(0),
            keep_alive: true,
            alarm: Alarm::default(),
            idle_since: 0,
        })
    }

    /// Waits for the response's head until `deadline`, which may move on as the body is sent.
    pub(crate) async fn send(
        &mut self,
        head: RequestHead<'_>,
        body: Body,
        deadline: impl Fn() -> Nanos,
    ) -> Result<Response<()>, Failure> {
        self.writer = Some(RequestWriter::new(head, body));
        let is_head_request = head.parts.method == Method::HEAD;
        let keeps_case = head.parts.extensions.get::<Spellings>().is_some();
        poll_fn(|cx| match self.poll_head(cx, is_head_request, keeps_case) {
            Poll::Pending => self
                .alarm
                .poll_until(cx, deadline())
                .map(|()| Err(Failure::TimedOut)),
            ready => ready,
        })
        .await
    }

    /// Between exchanges there is nothing to read, unless the upstream has closed the connection or
    /// spoken out of turn. This makes no system call unless the socket has been reported readable.
    pub(crate) async fn is_open(&mut self) -> bool {
        poll_fn(|cx| self.poll_is_open(cx)).await
    }

    fn poll_is_open(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        match self.poll_read(cx) {
            Poll::Ready(_) => Poll::Ready(false),
            // A task that has used up its turn is told that there is nothing, whether or not there is.
            Poll::Pending if !coop::has_budget_remaining() => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Poll::Pending => Poll::Ready(true),
        }
    }

    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        is_head_request: bool,
        keeps_case: bool,
    ) -> Poll<Result<Response<()>, Failure>> {
        self.write(cx)?;
        loop {
            if ready!(self.poll_read(cx))? == 0 {
                return Poll::Ready(Err(Failure::Broken(
                    "it closed the connection before it answered".into(),
                )));
            }
            let spellings = keeps_case.then(|| Spellings::of_response(&self.buffer));
            if let Some(mut head) = response::read_head(&mut self.buffer, is_head_request)
                .map_err(Failure::Malformed)?
            {
                if let Some(spellings) = spellings {
                    head.response.extensions_mut().extend(spellings.for_hyper());
                }
                self.decoder = head.body;
                self.keep_alive &= head.keep_alive;
                return Poll::Ready(Ok(head.response));
            }
        }
    }

    /// The next frame of the response's body. The request's body goes on being sent meanwhile.
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        self.write(cx)?;
        loop {
            if let Some(frame) = self
                .decoder
                .decode(&mut self.buffer)
                .map_err(Failure::Malformed)?
            {
                return Poll::Ready(Some(Ok(frame)));
            }
            if self.decoder.is_done() {
                return Poll::Ready(None);
            }
            if ready!(self.poll_read(cx)).map_err(Failure::from)? == 0 && !self.decoder.close() {
                return Poll::Ready(Some(Err(Failure::Broken("its response broke off".into()))));
            }
        }
    }

    pub fn is_end_stream(&self) -> bool {
        self.decoder.is_done()
    }

    /// Writes what it can of the request.
    ///
    /// An upstream that answers early may close without reading the rest. So a failed write fails
    /// nothing by itself: the read that follows brings either the answer or the fault.
    fn write(&mut self, cx: &mut Context<'_>) -> Result<(), Failure> {
        let written = match &mut self.writer {
            Some(writer) => writer.poll(cx, &self.socket),
            None => self.socket.poll_flush(cx).map_err(WriteError::from),
        };
        let Poll::Ready(written) = written else {
            return Ok(());
        };
        self.writer = None;
        self.keep_alive &= written.is_ok();
        match written {
            Err(WriteError::Body) => Err(Failure::RequestBody),
            Ok(()) | Err(WriteError::Socket) => Ok(()),
        }
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.release_buffer();
        let read = self.socket.poll_read_buf(cx, &mut self.buffer);
        self.is_buffer_large |= self.buffer.len() > MAX_KEPT_BUFFER;
        read
    }

    /// Once a large read has all been passed on, lets go of its memory, which another may then use.
    pub fn release_buffer(&mut self) {
        if self.is_buffer_large && self.buffer.is_empty() {
            self.buffer = BytesMut::new();
            self.is_buffer_large = false;
        }
    }

    /// Whether the last exchange has left it fit for another.
    pub fn is_reusable(&self) -> bool {
        let is_spent = self.writer.is_none() && self.decoder.is_done() && self.buffer.is_empty();
        self.keep_alive && is_spent && self.socket.is_drained()
    }

    /// For a kept connection. It leaves no task to be woken.
    pub fn has_closed(&mut self) -> bool {
        self.buffer = BytesMut::new();
        self.poll_read(&mut Context::from_waker(Waker::noop()))
            .is_ready()
    }

    /// After a 101: the socket, and what was read from it along with the head.
    pub fn upgraded(&mut self) -> (Rc<Socket>, Bytes) {
        (
            self.socket.clone(),
            std::mem::take(&mut self.buffer).freeze(),
        )
    }
}
