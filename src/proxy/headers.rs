//! What changes in a message's headers as it passes through.

use std::hash::BuildHasher;
use std::net::IpAddr;

use http::header::*;
use http::request::Parts;
use http::{Method, Version};

use crate::config::{Network, QuotaKey};

pub const CONGESTION: HeaderName = HeaderName::from_static("spillway-congestion");
pub const OUTCOME: HeaderName = HeaderName::from_static("spillway-outcome");
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// What one pass over a request's headers finds, so that the usual request needs no look-ups.
#[derive(Clone, Copy, Default)]
pub struct Traits {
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

fn lists(value: &HeaderValue, token: &str) -> bool {
    tokens(value).any(|listed| listed.eq_ignore_ascii_case(token.as_bytes()))
}

/// Refuses a request that two servers could read in two ways. hyper has already dealt with conflicting lengths.
pub fn inspect(head: &Parts) -> Result<Traits, &'static str> {
    let (mut traits, mut hosts, mut encodings, mut asks_upgrade) = (Traits::default(), 0, 0, false);
    for (name, value) in &head.headers {
        let (name, bytes) = (name.as_str(), value.as_bytes());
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
                traits.grpc = bytes == b"application/grpc"
                    || bytes.starts_with(b"application/grpc+")
                    || bytes.starts_with(b"application/grpc;")
            }
            "grpc-timeout" => traits.grpc_timeout = true,
            "expect" => traits.expects_continue = bytes.eq_ignore_ascii_case(b"100-continue"),
            "te" => traits.takes_trailers |= lists(value, "trailers"),
            "connection" => asks_upgrade |= lists(value, "upgrade"),
            // A tunnel to HTTP/2 would carry requests past the gate.
            "upgrade" => traits.upgrade = !lists(value, "h2c"),
            "transfer-encoding" => {
                encodings += if bytes.eq_ignore_ascii_case(b"chunked") {
                    1
                } else {
                    2
                }
            }
            _ => {}
        }
        traits.needs_cleaning |=
            is_hop_by_hop(name) || is_ours(name) || is_forwarding(name) || name == "expect";
    }
    traits.upgrade &= asks_upgrade && head.version == Version::HTTP_11;
    match hosts {
        _ if head.method == Method::CONNECT => Err("CONNECT is not served"),
        _ if encodings > 1 => Err("the only Transfer-Encoding served is chunked"),
        0 if head.version != Version::HTTP_10 && head.uri.authority().is_none() => {
            Err("the request has no Host header")
        }
        0 | 1 => Ok(traits),
        _ => Err("the request has more than one Host header"),
    }
}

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
    let doomed: Vec<HeaderName> = headers
        .keys()
        .filter(|name| is_hop_by_hop(name.as_str()) || also(name.as_str()) || named(name.as_str()))
        .cloned()
        .collect();
    for name in doomed {
        headers.remove(name);
    }
}

/// The client at the other end of a connection.
pub struct Peer {
    pub address: IpAddr,
    pub encrypted: bool,
    as_header: HeaderValue,
}

impl Peer {
    pub fn new(address: IpAddr, encrypted: bool) -> Self {
        let address = address.to_canonical();
        Self {
            address,
            encrypted,
            as_header: address
                .to_string()
                .try_into()
                .expect("an address is a valid header"),
        }
    }

    /// The rightmost address, from the peer back along `X-Forwarded-For`, that is not a trusted proxy.
    pub fn origin(&self, headers: &HeaderMap, trusted: &[Network]) -> IpAddr {
        let mut hops = headers
            .get_all(FORWARDED_FOR)
            .into_iter()
            .rev()
            .flat_map(|value| tokens(value).rev());
        let mut address = self.address;
        while is_trusted(address, trusted)
            && let Some(hop) = hops.next().and_then(parse_hop)
        {
            address = hop;
        }
        address
    }

    /// A request with no such header is keyed by its address. An IPv6 client is keyed by its /64.
    pub fn quota_key(
        &self,
        key: &QuotaKey,
        headers: &HeaderMap,
        trusted: &[Network],
        hasher: &impl BuildHasher,
    ) -> u64 {
        if let QuotaKey::Header(name) = key
            && let Some(value) = headers.get(name)
        {
            return hasher.hash_one(value.as_bytes());
        }
        match self.origin(headers, trusted) {
            IpAddr::V4(address) => hasher.hash_one((4u8, u64::from(address.to_bits()))),
            IpAddr::V6(address) => hasher.hash_one((6u8, (address.to_bits() >> 64) as u64)),
        }
    }
}

fn is_trusted(address: IpAddr, trusted: &[Network]) -> bool {
    trusted.iter().any(|network| network.0.contains(&address))
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = std::str::from_utf8(hop).ok()?;
    let address = hop.trim_matches(['[', ']']).parse().or_else(|_| {
        hop.parse()
            .map(|with_port: std::net::SocketAddr| with_port.ip())
    });
    address.ok().map(|address: IpAddr| address.to_canonical())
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

/// Makes a client's request into the upstream's, in the form that HTTP/1.1 takes.
pub fn forward(head: &mut Parts, traits: Traits, peer: &Peer, trusted: &[Network], level: u8) {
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
    if traits.needs_cleaning {
        let upgrade = headers.get(UPGRADE).filter(|_| traits.upgrade).cloned();
        let believed = is_trusted(peer.address, trusted);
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
        if traits.takes_trailers {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn key(peer: &str, forwarded: &[&'static str]) -> u64 {
        let headers = forwarded
            .iter()
            .map(|hops| (FORWARDED_FOR, HeaderValue::from_static(hops)))
            .collect();
        let trusted = [Network("10.0.0.0/8".parse().unwrap())];
        let hasher = std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default();
        Peer::new(peer.parse().unwrap(), false).quota_key(
            &QuotaKey::Address,
            &headers,
            &trusted,
            &hasher,
        )
    }

    #[test]
    fn the_quota_key_is_the_rightmost_untrusted_address() {
        let client = key("192.0.2.1", &[]);
        assert_eq!(key("192.0.2.1", &["198.51.100.7"]), client);
        assert_eq!(
            key("10.0.0.1", &["198.51.100.7, 192.0.2.1:4711", "10.0.0.2"]),
            client
        );
        assert_eq!(
            key("10.0.0.1", &["192.0.2.1, nonsense"]),
            key("10.0.0.1", &[])
        );
        assert_ne!(key("192.0.2.2", &[]), client);
    }

    #[test]
    fn one_network_and_one_mapped_address_are_one_key_each() {
        assert_eq!(key("::ffff:192.0.2.1", &[]), key("192.0.2.1", &[]));
        assert_eq!(
            key("2001:db8:0:1::1", &[]),
            key("2001:db8:0:1:ffff::2", &[])
        );
        assert_ne!(key("2001:db8:0:1::1", &[]), key("2001:db8:0:2::1", &[]));
    }
}
