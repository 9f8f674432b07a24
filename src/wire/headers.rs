//! What changes in a message's headers as it passes through.

use http::header::*;
use http::request::Parts;
use http::{Method, Version};

use super::peer::{FORWARDED_FOR, Peer};
use crate::config::Network;

pub const CONGESTION: HeaderName = HeaderName::from_static("spillway-congestion");
pub const OUTCOME: HeaderName = HeaderName::from_static("spillway-outcome");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// What one pass over a request's headers finds, so that the usual request needs no look-ups.
#[derive(Clone, Copy, Default)]
pub struct RequestFlags {
    pub grpc: bool,
    pub grpc_timeout: bool,
    pub expects_continue: bool,
    pub upgrade: bool,
    takes_trailers: bool,
    needs_cleaning: bool,
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade"
    )
}

/// CGI and its heirs read `_` as `-`, so both spellings are ours.
fn is_ours(name: &str) -> bool {
    name.starts_with("spillway-") || name.starts_with("spillway_")
}

fn is_forwarding(name: &str) -> bool {
    name.starts_with("x-forwarded-")
        || name.starts_with("x_forwarded_")
        || matches!(name, "forwarded" | "x-real-ip")
}

fn tokens(value: &HeaderValue) -> impl DoubleEndedIterator<Item = &[u8]> {
    value
        .as_bytes()
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
}

/// Whether a comma-separated header holds this token.
pub fn lists(value: &HeaderValue, token: &str) -> bool {
    tokens(value).any(|listed| listed.eq_ignore_ascii_case(token.as_bytes()))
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
            "host"
                if bytes
                    .iter()
                    .any(|byte| !byte.is_ascii_graphic() || b"/\\@,?#".contains(byte)) =>
            {
                return Err("the Host header is not a host");
            }
            "host" => hosts += 1,
            "content-type" => {
                flags.grpc = bytes == b"application/grpc"
                    || bytes.starts_with(b"application/grpc+")
                    || bytes.starts_with(b"application/grpc;")
            }
            "grpc-timeout" => flags.grpc_timeout = true,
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
    match hosts {
        _ if head.method == Method::CONNECT => Err("CONNECT is not served"),
        _ if encodings > 1 => Err("the only Transfer-Encoding served is chunked"),
        0 if head.version != Version::HTTP_10 && head.uri.authority().is_none() => {
            Err("the request has no Host header")
        }
        0 | 1 => Ok(flags),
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
fn strip(headers: &mut HeaderMap, also: impl Fn(&str) -> bool) {
    let connection = headers.get_all(CONNECTION);
    let named = |name: &str| {
        !matches!(name, "host" | "content-length")
            && connection.iter().any(|value| lists(value, name))
    };
    let removed: Vec<HeaderName> = headers
        .keys()
        .filter(|name| is_hop_by_hop(name.as_str()) || also(name.as_str()) || named(name.as_str()))
        .cloned()
        .collect();
    for name in removed {
        headers.remove(name);
    }
}

fn joined<'a>(
    values: impl Iterator<Item = &'a HeaderValue>,
    separator: &[u8],
) -> Option<HeaderValue> {
    HeaderValue::from_bytes(
        &values
            .map(HeaderValue::as_bytes)
            .collect::<Vec<_>>()
            .join(separator),
    )
    .ok()
}

/// Makes a client's request into the upstream's, in the form that HTTP/1.1 takes. `level` is the
/// congestion level to report.
pub fn forward(head: &mut Parts, flags: RequestFlags, peer: &Peer, trusted: &[Network], level: u8) {
    if head.uri.authority().is_some() {
        if let Ok(host) = HeaderValue::from_str(host(head)) {
            head.headers.insert(HOST, host);
        }
        head.uri = head
            .uri
            .path_and_query()
            .cloned()
            .map(Into::into)
            .unwrap_or_default();
    }
    let headers = &mut head.headers;
    if head.version == Version::HTTP_2 && headers.get_all(COOKIE).iter().nth(1).is_some() {
        joined(headers.get_all(COOKIE).iter(), b"; ")
            .map(|cookies| headers.insert(COOKIE, cookies));
    }
    let mut forwarded_for = peer.as_header.clone();
    if flags.needs_cleaning {
        let upgrade = headers.get(UPGRADE).filter(|_| flags.upgrade).cloned();
        let believed = peer.is_trusted(trusted);
        strip(headers, |name| {
            is_ours(name) || name == "expect" || (!believed && is_forwarding(name))
        });
        forwarded_for = joined(
            headers
                .get_all(FORWARDED_FOR)
                .iter()
                .chain([&forwarded_for]),
            b", ",
        )
        .unwrap_or(forwarded_for);
        if flags.takes_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
            headers.insert(CONNECTION, HeaderValue::from_static("te"));
        }
        if let Some(protocol) = upgrade {
            headers.insert(UPGRADE, protocol);
            headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
        }
    }
    let host = headers.get(HOST).cloned();
    headers.reserve(4);
    headers.insert(FORWARDED_FOR, forwarded_for);
    headers.entry(FORWARDED_PROTO).or_insert(if peer.encrypted {
        const { HeaderValue::from_static("https") }
    } else {
        const { HeaderValue::from_static("http") }
    });
    if let Some(host) = host {
        headers.entry(FORWARDED_HOST).or_insert(host);
    }
    headers.insert(
        CONGESTION,
        if level == 0 {
            const { HeaderValue::from_static("0") }
        } else {
            u16::from(level).into()
        },
    );
    head.version = Version::HTTP_11;
}

/// Makes the upstream's response into the client's.
pub fn relay(head: &mut http::response::Parts) {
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
            strip(headers, |name| unmeasured && name == "content-length");
        }
    }
}
