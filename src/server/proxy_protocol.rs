//! HAProxy's PROXY protocol, versions 1 and 2: a balancer names the client before the client's bytes.

use std::net::IpAddr;

use ppp::{HeaderResult, v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::limits::ServerLimit;
use super::worker::Worker;
use crate::wire::Peer;

/// The longest line of version 1, by its specification.
const MAX_LINE: usize = 107;
/// Version 2 begins with this many bytes, of which the last two count the rest.
const FIXED_PART: usize = 16;
/// Room for the extensions that cloud balancers add, several times over.
const MAX_REST: usize = 4096;

/// The client's address. `None`, which is counted, if the connection is to be closed.
pub(crate) async fn client(
    stream: &mut TcpStream,
    peer: IpAddr,
    worker: &Worker,
) -> Option<IpAddr> {
    let settings = worker.settings();
    let reading = async {
        let is_trusted = Peer::new(peer, false).is_trusted(&settings.config.trusted_proxies);
        is_trusted.then_some(())?;
        source(&read_header(stream).await?, peer)
    };
    let client = tokio::time::timeout(settings.config.header_timeout.duration(), reading).await;
    let client = client.ok().flatten();
    if client.is_none() {
        worker.state.hit(ServerLimit::ProxyProtocol);
    }
    client
}

/// Reads nothing past its end, since TLS may follow.
async fn read_header(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let mut header = Vec::new();
    let mut seen = [0; MAX_LINE];
    loop {
        let length = stream
            .peek(&mut seen[..MAX_LINE - header.len()])
            .await
            .ok()?;
        if header.is_empty() && seen[0] == v2::PROTOCOL_PREFIX[0] {
            return read_binary(stream).await;
        }
        let end = seen[..length].iter().position(|&byte| byte == b'\n');
        let piece = &mut seen[..end.map_or(length, |end| end + 1)];
        stream.read_exact(piece).await.ok()?;
        header.extend_from_slice(piece);
        let prefix = v1::PROTOCOL_PREFIX.as_bytes();
        let may_be_one = header.iter().zip(prefix).all(|(one, other)| one == other);
        if end.is_some() || length == 0 || header.len() == MAX_LINE || !may_be_one {
            return end.and(Some(header));
        }
    }
}

async fn read_binary(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let mut header = vec![0; FIXED_PART];
    stream.read_exact(&mut header).await.ok()?;
    let rest = usize::from(u16::from_be_bytes(*header.last_chunk()?));
    (header.starts_with(v2::PROTOCOL_PREFIX) && rest <= MAX_REST).then_some(())?;
    header.resize(FIXED_PART + rest, 0);
    stream.read_exact(&mut header[FIXED_PART..]).await.ok()?;
    Some(header)
}

/// A header that names no client, as a balancer's own health check has, leaves it the `peer`.
fn source(header: &[u8], peer: IpAddr) -> Option<IpAddr> {
    Some(match HeaderResult::parse(header) {
        HeaderResult::V1(header) => match header.ok()?.addresses {
            v1::Addresses::Tcp4(addresses) => addresses.source_address.into(),
            v1::Addresses::Tcp6(addresses) => addresses.source_address.into(),
            v1::Addresses::Unknown => peer,
        },
        HeaderResult::V2(header) => match header.ok().map(|one| (one.command, one.addresses))? {
            (v2::Command::Proxy, v2::Addresses::IPv4(addresses)) => addresses.source_address.into(),
            (v2::Command::Proxy, v2::Addresses::IPv6(addresses)) => addresses.source_address.into(),
            _ => peer,
        },
    })
}
