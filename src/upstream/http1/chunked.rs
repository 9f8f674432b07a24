//! The chunked transfer coding, as RFC 9112, section 7.1, has it. Every line must end in CRLF.

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use hyper::body::Frame;

use super::response::Malformed;
use crate::wire::headers::MAX_FIELDS;

/// The longest line of a chunk's size with its extensions, and the most bytes of trailers.
const MAX_LINE: usize = 16 << 10;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Chunked {
    #[default]
    Size,
    /// This many bytes of the chunk are still to come.
    Data(u64),
    DataEnd,
    Trailers,
    Done,
}

impl Chunked {
    pub fn is_done(self) -> bool {
        self == Self::Done
    }

    /// The next frame in `buffer`. `None` if the body is done, or more bytes are needed.
    pub fn decode(&mut self, buffer: &mut BytesMut) -> Result<Option<Frame<Bytes>>, Malformed> {
        self.skip_framing(buffer)?;
        match *self {
            Self::Data(left) if !buffer.is_empty() => {
                let length = left.min(buffer.len() as u64);
                let data = buffer.split_to(length as usize).freeze();
                *self = if length == left {
                    Self::DataEnd
                } else {
                    Self::Data(left - length)
                };
                // Looking ahead shows whether this was the last of it. A fault is met again next time.
                let _ = self.skip_framing(buffer);
                Ok(Some(Frame::data(data)))
            }
            Self::Trailers => {
                let trailers = read_trailers(buffer)?;
                *self = if trailers.is_some() {
                    Self::Done
                } else {
                    Self::Trailers
                };
                Ok(trailers.map(Frame::trailers))
            }
            _ => Ok(None),
        }
    }

    /// Moves past everything up to the next data or trailer.
    fn skip_framing(&mut self, buffer: &mut BytesMut) -> Result<(), Malformed> {
        loop {
            *self = match *self {
                Self::Size => match read_size(buffer)? {
                    None => return Ok(()),
                    Some(0) => Self::Trailers,
                    Some(size) => Self::Data(size),
                },
                Self::DataEnd | Self::Trailers if buffer.starts_with(b"\r\n") => {
                    buffer.advance(2);
                    if *self == Self::DataEnd {
                        Self::Size
                    } else {
                        Self::Done
                    }
                }
                Self::DataEnd if !b"\r\n".starts_with(buffer) => {
                    return Err("a chunk is longer than its size");
                }
                _ => return Ok(()),
            }
        }
    }
}

fn read_size(buffer: &mut BytesMut) -> Result<Option<u64>, Malformed> {
    const INVALID: Malformed = "a chunk's size is not valid";
    let Some(end) = memchr::memchr(b'\n', buffer) else {
        return if buffer.len() < MAX_LINE {
            Ok(None)
        } else {
            Err(INVALID)
        };
    };
    let line = buffer[..end]
        .strip_suffix(b"\r")
        .filter(|line| !line.contains(&b'\r'))
        .ok_or(INVALID)?;
    let digits = line
        .iter()
        .take_while(|byte| byte.is_ascii_hexdigit())
        .count();
    let next = line[digits..]
        .iter()
        .find(|byte| !matches!(byte, b' ' | b'\t'));
    let step = |sum: u64, digit: &u8| {
        sum.checked_mul(16)?
            .checked_add(char::from(*digit).to_digit(16)?.into())
    };
    let size = line[..digits].iter().try_fold(0, step);
    let size = size
        .filter(|_| digits > 0 && matches!(next, None | Some(b';')))
        .ok_or(INVALID)?;
    buffer.advance(end + 1);
    Ok(Some(size))
}

fn read_trailers(buffer: &mut BytesMut) -> Result<Option<HeaderMap>, Malformed> {
    const INVALID: Malformed = "its trailers are not valid";
    let Some(end) = memchr::memmem::find(buffer, b"\r\n\r\n") else {
        return if buffer.len() < MAX_LINE {
            Ok(None)
        } else {
            Err(INVALID)
        };
    };
    let block = buffer.split_to(end + 4);
    let has_bare_line_feed =
        memchr::memchr_iter(b'\n', &block).any(|at| !block[..at].ends_with(b"\r"));
    let lines = memchr::memchr_iter(b'\n', &block).count();
    let mut fields = vec![httparse::EMPTY_HEADER; lines.min(MAX_FIELDS)];
    let Ok(httparse::Status::Complete((_, fields))) = httparse::parse_headers(&block, &mut fields)
    else {
        return Err(INVALID);
    };
    let field = |field: &httparse::Header| {
        Some((
            HeaderName::from_bytes(field.name.as_bytes()).ok()?,
            HeaderValue::from_bytes(field.value).ok()?,
        ))
    };
    let trailers: Option<HeaderMap> = fields.iter().map(field).collect();
    trailers
        .filter(|_| !has_bare_line_feed)
        .ok_or(INVALID)
        .map(Some)
}
