//! `header_timeout` and `max_header_size` over HTTP/2.
//!
//! h2 says nothing of a request until all its headers have come and been accepted. So the frames
//! are followed on their way to it, by their own headers alone (RFC 9113, 4.1).

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use http::Request;
use tokio::io::{AsyncRead, ReadBuf};

use crate::clock;
use crate::gate::Nanos;
use crate::server::io::ClientIo;
use crate::server::{Connection, ServerLimit};

const PREFACE_LENGTH: usize = 24;
const FRAME_HEADER_LENGTH: usize = 9;
const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const END_HEADERS: u8 = 0x4;
const STREAM_ID_MASK: u32 = u32::MAX >> 1;
/// The `: ` and the line's end that a field would have in HTTP/1.1.
const FIELD_PUNCTUATION: usize = 4;
/// How many streams are remembered as counted. An older one could be counted twice.
const MAX_REMEMBERED: usize = 128;

pub struct Heads {
    client: Rc<Connection>,
    max_size: usize,
    frames: RefCell<Frames>,
}

#[derive(Default)]
struct Frames {
    header: [u8; FRAME_HEADER_LENGTH],
    header_filled: usize,
    payload_left: usize,
    /// The encoded size of the latest block of headers, so far.
    block_size: usize,
    /// That block goes on in this frame's payload, and in a later frame.
    is_in_block: bool,
    expects_continuation: bool,
    /// When that block was first found unfinished.
    since: Option<Nanos>,
    /// Streams whose headers were too large even as encoded, and have been counted.
    oversized: VecDeque<u32>,
}

impl Heads {
    pub fn new(client: &Rc<Connection>, max_size: usize) -> Rc<Self> {
        Rc::new(Self {
            client: client.clone(),
            max_size,
            frames: RefCell::new(Frames {
                payload_left: PREFACE_LENGTH,
                ..Frames::default()
            }),
        })
    }

    /// Since when the client has been in the middle of a block of headers.
    pub fn unfinished_since(&self) -> Option<Nanos> {
        let frames = &mut *self.frames.borrow_mut();
        let is_unfinished =
            frames.expects_continuation || (frames.is_in_block && frames.payload_left > 0);
        is_unfinished.then(|| *frames.since.get_or_insert_with(clock::now))
    }

    /// Whether the latest block of headers has been counted as too large.
    pub fn is_last_oversized(&self) -> bool {
        self.frames.borrow().block_size > self.max_size
    }

    /// False, and counted, if the request's head would be too large in HTTP/1.1's form.
    pub fn admit<B>(&self, request: &Request<B>, stream: h2::StreamId) -> bool {
        if self.frames.borrow().oversized.contains(&stream.as_u32()) {
            return false;
        }
        let uri = request.uri();
        let host = uri.authority().map_or("", |host| host.as_str());
        let target = uri.path_and_query().map_or("", |target| target.as_str());
        let fields = request.headers().iter();
        let fields: usize = fields
            .map(|(name, value)| name.as_str().len() + value.len() + FIELD_PUNCTUATION)
            .sum();
        let size = request.method().as_str().len() + host.len() + target.len() + fields;
        if size > self.max_size {
            self.client.hit(Some(ServerLimit::HeaderSize));
        }
        size <= self.max_size
    }

    fn follow(&self, mut bytes: &[u8]) {
        let frames = &mut *self.frames.borrow_mut();
        loop {
            let skipped = frames.payload_left.min(bytes.len());
            frames.payload_left -= skipped;
            bytes = &bytes[skipped..];
            let room = &mut frames.header[frames.header_filled..];
            let taken = room.len().min(bytes.len());
            room[..taken].copy_from_slice(&bytes[..taken]);
            bytes = &bytes[taken..];
            frames.header_filled += taken;
            if frames.header_filled < FRAME_HEADER_LENGTH {
                return;
            }
            frames.header_filled = 0;
            self.begin_frame(frames);
        }
    }

    fn begin_frame(&self, frames: &mut Frames) {
        let [high, middle, low, kind, flags, stream @ ..] = frames.header;
        frames.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
        frames.is_in_block = matches!(kind, HEADERS | CONTINUATION);
        if !frames.is_in_block {
            return;
        }
        if kind == HEADERS {
            frames.block_size = 0;
            frames.since = None;
        }
        frames.expects_continuation = flags & END_HEADERS == 0;
        let was_within = frames.block_size <= self.max_size;
        frames.block_size = frames.block_size.saturating_add(frames.payload_left);
        if was_within && frames.block_size > self.max_size {
            self.client.hit(Some(ServerLimit::HeaderSize));
            if frames.oversized.len() == MAX_REMEMBERED {
                frames.oversized.pop_front();
            }
            let stream = u32::from_be_bytes(stream) & STREAM_ID_MASK;
            frames.oversized.push_back(stream);
        }
    }
}

/// What h2 reads from.
pub struct HeadReader {
    io: ClientIo,
    heads: Rc<Heads>,
}

impl HeadReader {
    pub fn new(heads: &Rc<Heads>) -> Self {
        Self {
            io: ClientIo::new(&heads.client, false),
            heads: heads.clone(),
        }
    }
}

impl AsyncRead for HeadReader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(cx, buffer))?;
        self.heads.follow(&buffer.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}
