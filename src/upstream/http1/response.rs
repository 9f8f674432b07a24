//! Reads a response from bytes, with no I/O: its head, and then its body frame by frame.

use std::mem::MaybeUninit;
use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version};
use hyper::body::Frame;
use hyper::ext::ReasonPhrase;

use super::chunked::Chunked;
use crate::wire::headers::{MAX_FIELDS, USUAL_FIELDS};
use crate::wire::{IO_BUFFER, spares};

const MAX_HEAD: usize = IO_BUFFER;

/// How a message is not valid.
pub type Malformed = &'static str;

pub struct Head {
    /// Less the headers that only say what is below: `Transfer-Encoding: chunked` and
    /// `Connection: keep-alive`.
    pub response: Response<()>,
    pub body: Decoder,
    /// The connection may be used again after this response.
    pub keep_alive: bool,
}

/// Where a body ends, as RFC 9112, section 6.3, has it.
pub enum Decoder {
    /// This many bytes are still to come.
    Length(u64),
    Chunked(Chunked),
    UntilClose,
}

/// What a head's fields say of its framing and its connection.
#[derive(Default)]
struct Framing {
    /// `Err` if it is not a number, or there are two that differ.
    length: Option<Result<u64, ()>>,
    /// The length is given more than once.
    repeats_length: bool,
    /// Whether the last transfer coding is `chunked`, if there is any.
    chunked: Option<bool>,
    close: bool,
    keep_alive: bool,
}

impl Framing {
    /// Returns whether the field says any more than is noted here.
    fn note(&mut self, name: &HeaderName, value: &[u8]) -> bool {
        let mut tokens = value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
        match name.as_str() {
            "content-length" => {
                for length in tokens.map(decimal) {
                    self.repeats_length = self.length.is_some();
                    let agrees = self.length.is_none_or(|earlier| earlier == length);
                    self.length = Some(if agrees { length } else { Err(()) });
                }
                true
            }
            "transfer-encoding" => {
                let is_chunked = |token: &[u8]| token.eq_ignore_ascii_case(b"chunked");
                let is_first = self.chunked.is_none();
                self.chunked = Some(value.is_ascii() && tokens.next_back().is_some_and(is_chunked));
                !(is_first && is_chunked(value))
            }
            "connection" => {
                for token in tokens {
                    self.close |= token.eq_ignore_ascii_case(b"close");
                    self.keep_alive |= token.eq_ignore_ascii_case(b"keep-alive");
                }
                !value.eq_ignore_ascii_case(b"keep-alive")
            }
            _ => true,
        }
    }
}

fn decimal(digits: &[u8]) -> Result<u64, ()> {
    let step = |sum: u64, digit: &u8| {
        sum.checked_mul(10)?
            .checked_add(char::from(*digit).to_digit(10)?.into())
    };
    digits
        .iter()
        .try_fold(0, step)
        .filter(|_| !digits.is_empty())
        .ok_or(())
}

/// Takes the head of the final response from `buffer`, once it is all there. Interim ones are dropped.
pub fn read_head(buffer: &mut BytesMut, is_head_request: bool) -> Result<Option<Head>, Malformed> {
    loop {
        let before = buffer.len();
        let parsed = parse(buffer)?;
        let unread = if parsed.is_some() { buffer.len() } else { 0 };
        if before - unread > MAX_HEAD {
            return Err("its head is too large");
        }
        let Some((mut response, framing)) = parsed else {
            return Ok(None);
        };
        let status = response.status().as_u16();
        if status < 200 && status != 101 {
            continue;
        }
        let is_old = response.version() == Version::HTTP_10;
        let body = match (framing.chunked, framing.length) {
            _ if is_head_request || matches!(status, 101 | 204 | 304) => Decoder::Length(0),
            (Some(_), _) if is_old => return Err("HTTP/1.0 has no Transfer-Encoding"),
            (Some(true), _) => Decoder::Chunked(Chunked::default()),
            (Some(false), _) | (None, None) => Decoder::UntilClose,
            (None, Some(Ok(length))) => Decoder::Length(length),
            (None, Some(Err(()))) => return Err("its Content-Length is not one number"),
        };
        // A transfer coding overrides a length.
        if framing.chunked.is_some() && framing.length.is_some() {
            response.headers_mut().remove(CONTENT_LENGTH);
        } else if let (true, Some(Ok(length))) = (framing.repeats_length, framing.length) {
            response.headers_mut().insert(CONTENT_LENGTH, length.into());
        }
        // With no body, there is nothing for a coding to describe.
        if framing.chunked.is_some() && matches!(body, Decoder::Length(_)) {
            response.headers_mut().remove(TRANSFER_ENCODING);
        }
        let keep_alive = (framing.keep_alive || !is_old)
            && !(framing.close || status == 101 || matches!(body, Decoder::UntilClose));
        return Ok(Some(Head {
            response,
            body,
            keep_alive,
        }));
    }
}

/// Where `part` lies in `whole`.
fn range_in(whole: &[u8], part: &[u8]) -> Range<usize> {
    match part.as_ptr().addr().checked_sub(whole.as_ptr().addr()) {
        Some(start) if !part.is_empty() => start..start + part.len(),
        _ => 0..0,
    }
}

/// httparse gives an empty reason for one that is not ASCII.
fn reason_in(head: &[u8]) -> &[u8] {
    let mut lines = head.trim_ascii_start().split(|&byte| byte == b'\n');
    let after_version = lines.next().and_then(|line| line.get("HTTP/1.1".len()..));
    let reason = after_version.and_then(|rest| rest.trim_ascii().get("200".len()..));
    reason.unwrap_or_default().trim_ascii()
}

fn parse(buffer: &mut BytesMut) -> Result<Option<(Response<()>, Framing)>, Malformed> {
    let mut usual_room = [const { MaybeUninit::uninit() }; USUAL_FIELDS];
    let mut more_room;
    let mut parsed = httparse::Response::new(&mut []);
    let mut config = httparse::ParserConfig::default();
    config.allow_multiple_spaces_in_response_status_delimiters(true);
    let mut status =
        config.parse_response_with_uninit_headers(&mut parsed, buffer, &mut usual_room);
    if status == Err(httparse::Error::TooManyHeaders) {
        more_room = Box::new_uninit_slice(MAX_FIELDS);
        status = config.parse_response_with_uninit_headers(&mut parsed, buffer, &mut more_room);
    }
    let length = match status {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) => return Ok(None),
        Err(httparse::Error::TooManyHeaders) => return Err("it has too many headers"),
        Err(_) => return Err("its head cannot be parsed"),
    };
    // The values share one copy, so that they do not keep the whole read buffer from being reused.
    let copy = Bytes::copy_from_slice(&buffer[..length]);
    let mut response = Response::new(());
    let mut framing = Framing::default();
    let mut headers = spares::header_map(parsed.headers.len());
    for field in parsed.headers.iter() {
        let name = HeaderName::from_bytes(field.name.as_bytes())
            .map_err(|_| "a header's name is not valid")?;
        // A first `chunked` was left out, which is right only if no other coding follows.
        if framing.chunked.is_some() && name == TRANSFER_ENCODING {
            let chunked = HeaderValue::from_static("chunked");
            headers.entry(TRANSFER_ENCODING).or_insert(chunked);
        }
        if framing.note(&name, field.value) {
            let value = HeaderValue::from_maybe_shared(copy.slice(range_in(buffer, field.value)));
            headers.append(name, value.map_err(|_| "a header's value is not valid")?);
        }
    }
    let status =
        StatusCode::from_u16(parsed.code.unwrap_or(0)).map_err(|_| "its status is not valid")?;
    if parsed.reason != status.canonical_reason()
        && let Ok(reason) = ReasonPhrase::try_from(reason_in(&copy))
    {
        response.extensions_mut().insert(reason);
    }
    *response.status_mut() = status;
    *response.version_mut() = if parsed.version == Some(1) {
        Version::HTTP_11
    } else {
        Version::HTTP_10
    };
    *response.headers_mut() = headers;
    buffer.advance(length);
    Ok(Some((response, framing)))
}

impl Decoder {
    pub fn is_done(&self) -> bool {
        match self {
            Self::Length(left) => *left == 0,
            Self::Chunked(chunked) => chunked.is_done(),
            Self::UntilClose => false,
        }
    }

    /// The next frame in `buffer`. `None` if the body is done, or more bytes are needed.
    pub fn decode(&mut self, buffer: &mut BytesMut) -> Result<Option<Frame<Bytes>>, Malformed> {
        let length = match self {
            Self::Chunked(chunked) => return chunked.decode(buffer),
            Self::UntilClose => buffer.len(),
            Self::Length(left) => {
                let length = (*left).min(buffer.len() as u64);
                *left -= length;
                length as usize
            }
        };
        Ok((length > 0).then(|| Frame::data(buffer.split_to(length).freeze())))
    }

    /// The connection has closed. Returns whether that leaves the body whole.
    pub fn close(&mut self) -> bool {
        if matches!(self, Self::UntilClose) {
            *self = Self::Length(0);
        }
        self.is_done()
    }
}

/// A whole response, for comparing two readers.
#[derive(Debug, Default, PartialEq)]
pub struct Message {
    pub status: u16,
    /// But for those about the connection and the framing.
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub trailers: HeaderMap,
}

impl Message {
    pub fn new<B>(response: &Response<B>) -> Self {
        let mut headers = response.headers().clone();
        for name in ["connection", "transfer-encoding", "content-length"] {
            headers.remove(name);
        }
        Self {
            status: response.status().as_u16(),
            headers,
            ..Self::default()
        }
    }

    pub fn push(&mut self, frame: Frame<Bytes>) {
        match frame.into_data() {
            Ok(data) => self.body.extend_from_slice(&data),
            Err(other) => self.trailers = other.into_trailers().unwrap_or_default(),
        }
    }
}

/// Reads a response that comes in these `pieces`, after which the connection closes.
pub fn read_all<'a>(
    mut pieces: impl Iterator<Item = &'a [u8]>,
    is_head_request: bool,
) -> Result<Message, Malformed> {
    let mut buffer = BytesMut::new();
    let mut head = loop {
        match read_head(&mut buffer, is_head_request)? {
            Some(head) => break head,
            None => buffer.extend_from_slice(pieces.next().ok_or("its head is cut short")?),
        }
    };
    let mut message = Message::new(&head.response);
    while !head.body.is_done() {
        if let Some(frame) = head.body.decode(&mut buffer)? {
            message.push(frame);
        } else if let Some(piece) = pieces.next() {
            buffer.extend_from_slice(piece);
        } else if !head.body.close() {
            return Err("its body is cut short");
        }
    }
    Ok(message)
}
