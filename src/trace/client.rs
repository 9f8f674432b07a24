//! Tells clients apart as the daemon's quota does.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::fields::is_absent;

/// An IP address, with or without brackets and a port.
pub fn address(text: &str) -> Option<IpAddr> {
    let plain = text.trim_matches(['[', ']']).parse().ok();
    plain
        .or_else(|| text.parse().ok().map(|socket: SocketAddr| socket.ip()))
        .map(|address: IpAddr| address.to_canonical())
}

/// A hash of the nearest hop that is not a trusted proxy, or `None` if the line names no client.
/// `forwarded` is the request's `X-Forwarded-For`. An IPv6 client is its /64.
pub fn key(peer: &str, forwarded: &str, trusted: &[IpNet]) -> Option<u32> {
    let stands_alone = trusted.is_empty() || is_absent(forwarded);
    // Most lines have one IPv4 address, which need not be parsed.
    if stands_alone
        && !is_absent(peer)
        && peer.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.'))
    {
        return Some(hash(peer));
    }
    let mut hops = peer
        .rsplit(',')
        .chain(forwarded.rsplit(','))
        .map(str::trim_ascii)
        .filter(|hop| !is_absent(hop));
    let nearest = hops.next()?;
    let Some(mut client) = address(nearest) else {
        return Some(hash(nearest));
    };
    while trusted.iter().any(|network| network.contains(&client))
        && let Some(hop) = hops.next().and_then(address)
    {
        client = hop;
    }
    Some(match client {
        IpAddr::V4(client) => hash(client.to_string()),
        IpAddr::V6(client) => hash(client.to_bits() >> 64),
    })
}

fn hash(client: impl Hash) -> u32 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(client) as u32
}
