//! Request targets that nginx passes and [`Uri`] cannot hold: those with a raw `"`, `<`, `>` or
//! backquote, or with bytes that are not UTF-8.

use bytes::Bytes;
use http::Uri;
use percent_encoding::percent_encode_byte;

/// A request's extension: its path and query as the client wrote them, for an HTTP/1.1 upstream.
/// Its `Uri` has the same, with the odd bytes percent-encoded.
#[derive(Clone)]
pub struct RawTarget(pub Bytes);

/// Whether `Uri` may refuse a target for this byte, though it is neither a space nor a control.
pub fn is_odd(byte: u8) -> bool {
    matches!(byte, b'"' | b'<' | b'>' | b'`' | 0x80..)
}

pub fn has_odd_byte(bytes: &[u8]) -> bool {
    // With no early exit, the compiler tests many bytes at a time.
    bytes.iter().fold(false, |odd, &byte| odd | is_odd(byte))
}

/// `None` if more is wrong with it than odd bytes.
pub fn parse(raw: &[u8]) -> Option<(Uri, Option<RawTarget>)> {
    // `Uri` drops a fragment, so it is not routed by, and must not be sent.
    let raw = raw.split(|&byte| byte == b'#').next()?;
    if let Ok(uri) = Uri::try_from(raw) {
        return Some((uri, None));
    }
    let mut encoded = Vec::new();
    for &byte in raw {
        if is_odd(byte) {
            encoded.extend_from_slice(percent_encode_byte(byte).as_bytes());
        } else {
            encoded.push(byte);
        }
    }
    let uri = Uri::try_from(encoded).ok()?;
    let is_origin_form = raw.starts_with(b"/");
    let raw = is_origin_form.then(|| RawTarget(Bytes::copy_from_slice(raw)));
    Some((uri, raw))
}
