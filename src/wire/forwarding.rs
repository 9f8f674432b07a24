//! Makes a client's request into the upstream's.

use http::header::{CONNECTION, COOKIE, HOST, TE, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use super::headers::{RequestFlags, host, is_forwarding, is_ours, strip};
use super::peer::{FORWARDED_FOR, Peer};
use crate::config::Network;

const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const CONGESTION: HeaderName = HeaderName::from_static("spillway-congestion");
static NAMES: [HeaderName; 4] = [FORWARDED_FOR, FORWARDED_PROTO, FORWARDED_HOST, CONGESTION];

/// The fields that Spillway adds to a request. They are kept beside its header map, since to put them in would
/// take a twentieth of the request's instructions.
#[derive(Default)]
pub struct Forwarding([Option<HeaderValue>; NAMES.len()]);

impl Forwarding {
    /// Leaves `head` in the form that HTTP/1.1 takes, without the fields that are returned. `level` is the
    /// congestion level to report.
    pub fn new(
        head: &mut Parts,
        flags: RequestFlags,
        peer: &Peer,
        trusted: &[Network],
        level: u8,
    ) -> Self {
        to_http1(head);
        let headers = &mut head.headers;
        let mut client = peer.as_header.clone();
        let mut proto = Some(if peer.encrypted {
            const { HeaderValue::from_static("https") }
        } else {
            const { HeaderValue::from_static("http") }
        });
        let mut host = headers.get(HOST).cloned();
        if flags.needs_cleaning {
            clean(headers, flags, peer.is_trusted(trusted));
            let hops = headers.get_all(FORWARDED_FOR).iter().chain([&client]);
            client = joined(hops, b", ").unwrap_or(client);
            headers.remove(FORWARDED_FOR);
            // A trusted proxy has seen more of the client than we have.
            proto.take_if(|_| headers.contains_key(FORWARDED_PROTO));
            host.take_if(|_| headers.contains_key(FORWARDED_HOST));
        }
        let level = match level {
            0 => const { HeaderValue::from_static("0") },
            _ => u16::from(level).into(),
        };
        Self([Some(client), proto, host, Some(level)])
    }

    pub fn fields(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        let fields = NAMES.iter().zip(&self.0);
        fields.filter_map(|(name, value)| Some((name, value.as_ref()?)))
    }
}

/// Moves the target's host to `Host`, and joins the cookies that HTTP/2 sends apart.
fn to_http1(head: &mut Parts) {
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
    head.version = Version::HTTP_11;
}

/// Removes what was meant for this hop alone, and the forwarding headers of a peer that is not trusted.
fn clean(headers: &mut HeaderMap, flags: RequestFlags, is_trusted: bool) {
    let upgrade = headers.get(UPGRADE).filter(|_| flags.upgrade).cloned();
    strip(headers, |name| {
        is_ours(name) || name == "expect" || (!is_trusted && is_forwarding(name))
    });
    if flags.takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
        headers.insert(CONNECTION, HeaderValue::from_static("te"));
    }
    if let Some(protocol) = upgrade {
        headers.insert(UPGRADE, protocol);
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    }
}

fn joined<'a>(
    values: impl Iterator<Item = &'a HeaderValue>,
    separator: &[u8],
) -> Option<HeaderValue> {
    let values: Vec<_> = values.map(HeaderValue::as_bytes).collect();
    HeaderValue::from_bytes(&values.join(separator)).ok()
}
