//! What a request's headers say of it, and which of a message's headers do not pass through.

use http::header::*;
use http::request::Parts;
use http::{Method, Version};

pub const OUTCOME: HeaderName = HeaderName::from_static("spillway-outcome");

/// The most fields in an HTTP/1 head. A `HeaderMap` panics at six times as many.
pub const MAX_FIELDS: usize = 4096;
/// As many as are parsed on the stack, by hyper and by us.
pub const USUAL_FIELDS: usize = 100;

/// What one pass over a request's headers finds, so that the usual request needs no look-ups.
#[derive(Clone, Copy, Default)]
pub struct RequestFlags {
    pub grpc: bool,
    pub grpc_timeout: bool,
    pub expects_continue: bool,
    pub upgrade: bool,
    /// It asks for server-sent events before anything else, as a browser's `EventSource` does.
    pub wants_events: bool,
    /// How many tries came before this one, by an attempt header.
    pub retries: u8,
    /// Only HTTP/1.1 has transfer codings.
    pub takes_codings: bool,
    pub has_length: bool,
    pub(super) takes_trailers: bool,
    pub(super) needs_cleaning: bool,
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade"
    )
}

/// CGI and its heirs read `_` as `-`, so both spellings are ours.
pub(super) fn is_ours(name: &str) -> bool {
    name.starts_with("spillway-") || name.starts_with("spillway_")
}

pub(super) fn is_forwarding(name: &str) -> bool {
    match name.as_bytes() {
        [b'x', b'-' | b'_', rest @ ..] => {
            matches!(rest, b"real-ip" | b"real_ip")
                || rest.starts_with(b"forwarded-")
                || rest.starts_with(b"forwarded_")
        }
        other => other == b"forwarded",
    }
}

fn is_host(bytes: &[u8]) -> bool {
    let divides = |byte: &u8| matches!(byte, b'/' | b'\\' | b'@' | b',' | b'?' | b'#');
    bytes
        .iter()
        .all(|byte| byte.is_ascii_graphic() && !divides(byte))
}

/// Whether two spellings name one host and port, as RFC 9113, section 8.3.1, compares them.
fn same_authority(one: &str, other: &str, scheme: Option<&str>) -> bool {
    let default_port = if scheme == Some("https") {
        ":443"
    } else {
        ":80"
    };
    let [one, other] = [one, other].map(|text| text.strip_suffix(default_port).unwrap_or(text));
    one.eq_ignore_ascii_case(other)
}

/// For a target that is more, or less, than a path and a query.
fn inspect_target(head: &Parts) -> Result<(), &'static str> {
    let Some(authority) = head.uri.authority() else {
        let is_misplaced = head.uri.path() == "*" && head.method != Method::OPTIONS;
        return if is_misplaced {
            Err("only OPTIONS may have the target *")
        } else {
            Ok(())
        };
    };
    let scheme = head.uri.scheme_str();
    let differs = |host: &HeaderValue| {
        !same_authority(
            host.to_str().unwrap_or_default(),
            authority.as_str(),
            scheme,
        )
    };
    if scheme.is_none() {
        Err("the target is neither a path nor a URL")
    } else if !is_host(host(head).as_bytes()) {
        Err("the target's host is not a host")
    } else if head.version == Version::HTTP_2 && head.headers.get(HOST).is_some_and(differs) {
        // In HTTP/1.1 the rule is that the target's host replaces the header.
        Err("the Host header differs from :authority")
    } else {
        Ok(())
    }
}

fn tokens(value: &HeaderValue) -> impl DoubleEndedIterator<Item = &[u8]> {
    value
        .as_bytes()
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
}

/// 0 for anything else.
fn small_number(text: &[u8]) -> u8 {
    let number = std::str::from_utf8(text).ok();
    number.and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// Whether a comma-separated header holds this token.
pub fn lists(value: &HeaderValue, token: &str) -> bool {
    tokens(value).any(|listed| listed.eq_ignore_ascii_case(token.as_bytes()))
}

/// Whether an `Accept` or a `Content-Type` begins with the type of server-sent events.
pub fn names_events(value: &[u8]) -> bool {
    value.starts_with(b"text/event-stream")
}

/// Refuses a request that two servers could read in two ways. hyper has already dealt with conflicting lengths.
pub fn inspect(head: &Parts) -> Result<RequestFlags, &'static str> {
    let mut flags = RequestFlags::default();
    let mut hosts = 0;
    let mut encodings = 0;
    let mut asks_upgrade = false;
    for (name, value) in &head.headers {
        let name = name.as_str();
        let bytes = value.as_bytes();
        match name {
            "host" if !is_host(bytes) => return Err("the Host header is not a host"),
            "host" => hosts += 1,
            "content-type" => {
                flags.grpc = bytes == b"application/grpc"
                    || bytes.starts_with(b"application/grpc+")
                    || bytes.starts_with(b"application/grpc;")
            }
            "accept" => flags.wants_events = names_events(bytes),
            "content-length" => flags.has_length = true,
            "grpc-timeout" => flags.grpc_timeout = true,
            "x-envoy-attempt-count" => flags.retries = small_number(bytes).saturating_sub(1),
            "grpc-previous-rpc-attempts" | "x-stainless-retry-count" | "retry-attempt" => {
                flags.retries = small_number(bytes)
            }
            "expect" => flags.expects_continue = bytes.eq_ignore_ascii_case(b"100-continue"),
            "te" => flags.takes_trailers |= lists(value, "trailers"),
            "connection" => asks_upgrade |= lists(value, "upgrade"),
            // A tunnel to HTTP/2 would carry requests past the gate.
            "upgrade" => flags.upgrade = !lists(value, "h2c"),
            "transfer-encoding" => {
                encodings += if bytes.eq_ignore_ascii_case(b"chunked") {
                    1
                } else {
                    2
                }
            }
            _ => {}
        }
        flags.needs_cleaning |=
            is_hop_by_hop(name) || is_ours(name) || is_forwarding(name) || name == "expect";
    }
    flags.upgrade &= asks_upgrade && head.version == Version::HTTP_11;
    flags.takes_codings = head.version == Version::HTTP_11;
    match hosts {
        _ if head.method == Method::CONNECT => Err("CONNECT is not served"),
        _ if encodings > 1 => Err("the only Transfer-Encoding served is chunked"),
        0 if head.version != Version::HTTP_10 && head.uri.authority().is_none() => {
            Err("the request has no Host header")
        }
        0 | 1 => inspect_target(head).map(|()| flags),
        _ => Err("the request has more than one Host header"),
    }
}

/// The host that the request is for, with its port.
pub fn host(head: &Parts) -> &str {
    let authority = head
        .uri
        .authority()
        .and_then(|authority| authority.as_str().rsplit('@').next());
    authority
        .or_else(|| head.headers.get(HOST)?.to_str().ok())
        .unwrap_or_default()
}

/// Removes hop-by-hop headers, those that `Connection` names, and those that `also` picks.
pub(super) fn strip(headers: &mut HeaderMap, also: impl Fn(&str) -> bool) {
    // The two usual options name no header to remove, and making a name of one would allocate.
    let named = headers
        .get_all(CONNECTION)
        .iter()
        .flat_map(tokens)
        .filter(|token| {
            !token.eq_ignore_ascii_case(b"close") && !token.eq_ignore_ascii_case(b"keep-alive")
        })
        .filter_map(|token| HeaderName::from_bytes(token).ok())
        .filter(|name| !matches!(*name, HOST | CONTENT_LENGTH));
    let removed: Vec<HeaderName> = headers
        .keys()
        .filter(|name| is_hop_by_hop(name.as_str()) || also(name.as_str()))
        .cloned()
        .chain(named)
        .collect();
    for name in removed {
        headers.remove(name);
    }
}

/// The transfer codings that are still on a response's body when its chunks have been undone, such
/// as gzip, and then `chunked`, which hyper applies anew.
fn codings(headers: &HeaderMap, can_be_named: bool) -> Result<Option<HeaderValue>, &'static str> {
    let is_chunked = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked");
    let mut codings: Vec<&[u8]> = headers
        .get_all(TRANSFER_ENCODING)
        .iter()
        .flat_map(tokens)
        .collect();
    while codings.pop_if(|last| is_chunked(last)).is_some() {}
    codings.retain(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity"));
    let is_plain_name =
        |coding: &&[u8]| !is_chunked(coding) && HeaderName::from_bytes(coding).is_ok();
    if codings.is_empty() {
        Ok(None)
    } else if !codings.iter().all(is_plain_name) {
        Err("its Transfer-Encoding could be read in two ways")
    } else if can_be_named {
        codings.push(b"chunked");
        Ok(HeaderValue::from_bytes(&codings.join(&b", "[..])).ok())
    } else {
        Err("it has a Transfer-Encoding that only an HTTP/1.1 client can be told of")
    }
}

/// Makes the upstream's response into the client's. An error says why the client would misread it.
pub fn relay(head: &mut http::response::Parts, takes_codings: bool) -> Result<(), &'static str> {
    head.version = Version::HTTP_11;
    let headers = &mut head.headers;
    let mut hops = headers
        .iter()
        .filter(|(name, _)| is_hop_by_hop(name.as_str()) || *name == TRAILER);
    match (hops.next(), hops.next()) {
        (None, _) => {}
        (Some((&CONNECTION, value)), None) if value == "keep-alive" => {
            drop(headers.remove(CONNECTION))
        }
        _ => {
            // Chunks override a length, and only a message without one can carry trailers.
            let unmeasured =
                headers.contains_key(TRANSFER_ENCODING) || headers.contains_key(TRAILER);
            let codings = codings(headers, takes_codings)?;
            strip(headers, |name| unmeasured && name == "content-length");
            if let Some(codings) = codings {
                headers.insert(TRANSFER_ENCODING, codings);
            }
        }
    }
    Ok(())
}
