//! Who a client is: its own address, or the one that trusted proxies give for it.

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::config::{Network, QuotaKey};

pub(super) const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The other end of a client's connection.
pub struct Peer {
    pub address: IpAddr,
    pub encrypted: bool,
    /// `address`, formatted once for all the connection's requests.
    pub(super) as_header: HeaderValue,
}

impl Peer {
    pub fn new(address: IpAddr, encrypted: bool) -> Self {
        let address = address.to_canonical();
        let as_header = address
            .to_string()
            .try_into()
            .expect("an address is a valid header");
        Self {
            address,
            encrypted,
            as_header,
        }
    }

    pub fn is_trusted(&self, trusted: &[Network]) -> bool {
        is_trusted(self.address, trusted)
    }

    /// The rightmost address, from the peer back along `X-Forwarded-For`, that is not a trusted
    /// proxy.
    pub fn origin(&self, headers: &HeaderMap, trusted: &[Network]) -> IpAddr {
        if !self.is_trusted(trusted) {
            return self.address;
        }
        let lines = headers.get_all(FORWARDED_FOR).into_iter().rev();
        let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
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
    let hop = std::str::from_utf8(hop.trim_ascii()).ok()?;
    let bare: Option<IpAddr> = hop.trim_matches(['[', ']']).parse().ok();
    let with_port = || hop.parse().ok().map(|address: SocketAddr| address.ip());
    bare.or_else(with_port)
        .map(|address| address.to_canonical())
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
