//! Writes a request: its head, and its body as that comes.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::header::{CONTENT_LENGTH, TRAILER};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use hyper::body::Body as _;
use tokio::io::AsyncWrite;

use crate::upstream::request_head::RequestHead;
use crate::wire::headers::lists;
use crate::wire::target::RawTarget;
use crate::wire::{Body, MAX_BATCHED_WRITE, Socket, Spellings, spares};

/// Fields that govern framing, routing or authentication, which RFC 9110 keeps out of trailers.
const NEVER_IN_TRAILERS: [&str; 12] = [
    "authorization",
    "cache-control",
    "content-encoding",
    "content-length",
    "content-range",
    "content-type",
    "host",
    "max-forwards",
    "set-cookie",
    "te",
    "trailer",
    "transfer-encoding",
];

pub enum WriteError {
    Socket,
    /// The body broke off, or is not as long as its header says.
    Body,
}

impl From<io::Error> for WriteError {
    fn from(_: io::Error) -> Self {
        Self::Socket
    }
}

enum Framing {
    /// This many bytes are still to come.
    Length(u64),
    /// With the `Trailer` headers, which name the trailers that may be sent.
    Chunked(Vec<HeaderValue>),
}

pub struct RequestWriter {
    /// To be written first: the head, chunk sizes and small pieces of the body.
    small: Vec<u8>,
    /// To be written next, without being copied.
    large: Bytes,
    /// `None` once all of it is in the two above.
    body: Option<Body>,
    framing: Framing,
    /// The last chunk still lacks its line ending.
    chunk_is_open: bool,
}

fn put_field(out: &mut Vec<u8>, name: &HeaderName, value: &HeaderValue) {
    out.extend_from_slice(name.as_str().as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value.as_bytes());
    out.extend_from_slice(b"\r\n");
}

fn put_request_line(out: &mut Vec<u8>, head: &Parts) {
    out.extend_from_slice(head.method.as_str().as_bytes());
    out.push(b' ');
    if let Some(RawTarget(target)) = head.extensions.get() {
        out.extend_from_slice(target);
    } else {
        out.extend_from_slice(head.uri.path().as_bytes());
        if let Some(query) = head.uri.query() {
            out.push(b'?');
            out.extend_from_slice(query.as_bytes());
        }
    }
    out.extend_from_slice(b" HTTP/1.1\r\n");
}

impl RequestWriter {
    /// `head` has no hop-by-hop framing of its own.
    pub fn new(whole_head: RequestHead, body: Body) -> Self {
        let head = whole_head.parts;
        let mut small = spares::buffer();
        put_request_line(&mut small, head);
        let spellings = head.extensions.get::<Spellings>();
        whole_head.fields().for_each(|(name, value)| {
            let start = small.len();
            put_field(&mut small, name, value);
            if let Some(spellings) = spellings {
                spellings.respell(&mut small[start..start + name.as_str().len()]);
            }
        });
        let body = Some(body).filter(|body| !body.is_end_stream());
        let length = || {
            head.headers
                .get(CONTENT_LENGTH)?
                .to_str()
                .ok()?
                .parse()
                .ok()
        };
        let framing = match body.as_ref().map_or(Some(0), |_| length()) {
            Some(length) => Framing::Length(length),
            None => {
                small.extend_from_slice(match spellings {
                    Some(_) => b"Transfer-Encoding: chunked\r\n",
                    None => b"transfer-encoding: chunked\r\n",
                });
                Framing::Chunked(head.headers.get_all(TRAILER).iter().cloned().collect())
            }
        };
        small.extend_from_slice(b"\r\n");
        Self {
            small,
            large: Bytes::new(),
            body,
            framing,
            chunk_is_open: false,
        }
    }

    /// Ready once the socket has been given the whole request.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        socket: &Rc<Socket>,
    ) -> Poll<Result<(), WriteError>> {
        loop {
            let body_is_pending = self.poll_body(cx)?.is_pending();
            if !self.large.is_empty() || self.small.len() > MAX_BATCHED_WRITE {
                ready!(self.poll_write(cx, socket))?;
                continue;
            }
            if !self.small.is_empty() {
                ready!(socket.poll_drain(cx))?;
                socket.queue(cx, std::mem::take(&mut self.small));
            }
            ready!(socket.poll_flush(cx))?;
            if body_is_pending {
                return Poll::Pending;
            } else if self.body.is_none() {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Takes from the body until there is enough to write.
    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), WriteError>> {
        while self.large.is_empty() && self.small.len() <= MAX_BATCHED_WRITE {
            if std::mem::take(&mut self.chunk_is_open) {
                self.small.extend_from_slice(b"\r\n");
            }
            let Some(body) = &mut self.body else { break };
            match ready!(Pin::new(body).poll_frame(cx))
                .map(|frame| frame.map(|frame| frame.into_data()))
            {
                Some(Ok(Ok(data))) => self.put_data(data)?,
                Some(Ok(Err(other))) => self.put_end(other.into_trailers().unwrap_or_default())?,
                Some(Err(_)) => return Poll::Ready(Err(WriteError::Body)),
                None => self.put_end(HeaderMap::new())?,
            }
        }
        Poll::Ready(Ok(()))
    }

    fn put_data(&mut self, data: Bytes) -> Result<(), WriteError> {
        match &mut self.framing {
            Framing::Length(left) => {
                *left = left
                    .checked_sub(data.len() as u64)
                    .ok_or(WriteError::Body)?;
                self.body.take_if(|_| *left == 0);
            }
            Framing::Chunked(_) if data.is_empty() => {}
            Framing::Chunked(_) => {
                write!(self.small, "{:X}\r\n", data.len())?;
                self.chunk_is_open = true;
            }
        }
        if self.small.len() + data.len() <= MAX_BATCHED_WRITE {
            self.small.extend_from_slice(&data);
        } else {
            self.large = data;
        }
        Ok(())
    }

    fn put_end(&mut self, trailers: HeaderMap) -> Result<(), WriteError> {
        self.body = None;
        let announced = match &self.framing {
            Framing::Length(0) => return Ok(()),
            Framing::Length(_) => return Err(WriteError::Body),
            Framing::Chunked(announced) => announced,
        };
        self.small.extend_from_slice(b"0\r\n");
        for (name, value) in &trailers {
            let is_announced = announced.iter().any(|names| lists(names, name.as_str()));
            if is_announced && !NEVER_IN_TRAILERS.contains(&name.as_str()) {
                put_field(&mut self.small, name, value);
            }
        }
        self.small.extend_from_slice(b"\r\n");
        Ok(())
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, socket: &Socket) -> Poll<io::Result<()>> {
        let slices = [IoSlice::new(&self.small), IoSlice::new(&self.large)];
        let written =
            ready!(socket.poll_write(cx, |stream, cx| stream.poll_write_vectored(cx, &slices)))?;
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        let of_small = written.min(self.small.len());
        self.small.drain(..of_small);
        self.large.advance(written - of_small);
        Poll::Ready(Ok(()))
    }
}
