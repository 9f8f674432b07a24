//! Names the kind of work that a request asks for: its method and path, with identifiers left out.

use std::net::IpAddr;
use std::num::NonZeroU16;

/// A segment of this length or more is an identifier if it has a digit, as a UUID or a hash does.
/// `v2` is a name.
const MIN_MIXED_ID_LENGTH: usize = 8;
/// A longer segment than this is an identifier or a slug, whatever it holds.
const MAX_NAME_LENGTH: usize = 32;
/// The hash is 32-bit FNV-1a. Nothing rests on its being hard to collide: endpoints that collide
/// share an estimate.
const FNV_OFFSET_BASIS: u32 = 0x811c_9dc5;
const FNV_PRIME: u32 = 0x0100_0193;
/// Names that a long poll may well have, such as `.json` and `status`, are left out.
const STATIC_FILES: [&str; 16] = [
    "js", "css", "png", "jpg", "svg", "webp", "woff2", "ico", "gif", "jpeg", "avif", "mjs", "map",
    "woff", "ttf", "otf",
];
const HEALTH_CHECKS: [&str; 14] = [
    "health",
    "healthz",
    "healthcheck",
    "health-check",
    "health_check",
    "_health",
    "livez",
    "liveness",
    "ready",
    "readyz",
    "readiness",
    "ping",
    "up",
    "metrics",
];

/// Whether a path segment stands for one thing among many, such as `42` in `/users/42/orders`.
pub fn is_identifier(segment: &[u8]) -> bool {
    let digits = segment.iter().filter(|byte| byte.is_ascii_digit()).count();
    (digits > 0 && (digits == segment.len() || segment.len() >= MIN_MIXED_ID_LENGTH))
        || segment.len() > MAX_NAME_LENGTH
}

/// Whether a request asks for a small static file or a health check, by the last segment of its path.
fn is_minor(method: &str, last: &[u8]) -> bool {
    let is_named = match last.iter().rposition(|&byte| byte == b'.') {
        Some(dot) => {
            (STATIC_FILES.iter()).any(|it| last[dot + 1..].eq_ignore_ascii_case(it.as_bytes()))
        }
        None => HEALTH_CHECKS.iter().any(|it| last == it.as_bytes()),
    };
    is_named && matches!(method, "GET" | "HEAD")
}

/// The same only for one client's requests of one endpoint, with the same path and query.
pub fn identity_hash(endpoint: u32, client: IpAddr, target: &str) -> u32 {
    let hash = match client {
        IpAddr::V4(address) => fnv1a(endpoint, &address.octets()),
        IpAddr::V6(address) => fnv1a(endpoint, &address.octets()),
    };
    fnv1a(hash, target.as_bytes())
}

/// A hash of one part of an endpoint, which others may share.
pub(super) type Likeness = NonZeroU16;

/// What an endpoint has in common with those whose paths differ by a name: all but the last segment, as in
/// `/poll/lobby`, or that alone, as in `/rooms/lobby/poll`. Static files and health checks are a kind apart.
/// The default is kin to none.
#[derive(Clone, Copy, Debug, Default)]
pub struct Kin {
    likenesses: [Option<Likeness>; 2],
    pub(super) is_minor: bool,
}

impl Kin {
    /// `path` has no query.
    pub fn of(method: &str, path: &str) -> Self {
        endpoint_and_kin(method, path).1
    }

    pub(super) fn likenesses(self) -> impl Iterator<Item = Likeness> {
        self.likenesses.into_iter().flatten()
    }

    #[inline]
    pub(super) fn has(self, likeness: Likeness) -> bool {
        self.likenesses.contains(&Some(likeness))
    }
}

/// The same for `GET /users/42` and `GET /users/7`. `path` has no query.
pub fn endpoint_hash(method: &str, path: &str) -> u32 {
    endpoint_and_kin(method, path).0
}

/// [`endpoint_hash`] and [`Kin::of`], from one reading of the path.
#[inline]
pub(crate) fn endpoint_and_kin(method: &str, path: &str) -> (u32, Kin) {
    let then = |hash, name| fnv1a(fnv1a(hash, b"/"), name);
    // FNV mixes its low bits poorly, so the high ones are folded in.
    let folded = |hash: u32| hash ^ (hash >> 16);
    let of_method = fnv1a(FNV_OFFSET_BASIS, method.as_bytes());
    let (mut hash, mut parent, mut last) = (of_method, then(of_method, b""), &b""[..]);
    let mut as_written = last;
    for segment in path.as_bytes().split(|&byte| byte == b'/') {
        let name = if is_identifier(segment) {
            b"*"
        } else {
            segment
        };
        if !name.is_empty() {
            (parent, last, as_written) = (hash, name, segment);
        }
        hash = then(hash, name);
    }
    // A parent begins with an empty segment, so `last` never hashes as one does.
    let likenesses = [parent, then(of_method, last)].map(|it| Likeness::new(folded(it) as u16));
    let is_minor = is_minor(method, as_written);
    (
        folded(hash),
        Kin {
            likenesses,
            is_minor,
        },
    )
}

/// What [`endpoint_hash`] is the hash of, such as `GET /users/*`.
pub fn endpoint_name(method: &str, path: &str) -> String {
    let name = |segment| match is_identifier(str::as_bytes(segment)) {
        true => "*",
        false => segment,
    };
    let segments: Vec<&str> = path.split('/').map(name).collect();
    format!("{method} {}", segments.join("/"))
}

/// A fairness key. All its bits vary with each of `bytes`, so that neighbouring addresses have their
/// turns far apart. The mixing is MurmurHash3's last step.
pub fn key_hash(bytes: &[u8]) -> u32 {
    let hash = fnv1a(FNV_OFFSET_BASIS, bytes);
    let hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
    let hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
    hash ^ (hash >> 16)
}

fn fnv1a(hash: u32, bytes: &[u8]) -> u32 {
    bytes.iter().fold(hash, |hash, &byte| {
        (hash ^ u32::from(byte)).wrapping_mul(FNV_PRIME)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_that_differ_by_a_name_are_kin() {
        let are_kin = |a, b| (Kin::of("GET", a).likenesses()).any(|it| Kin::of("GET", b).has(it));
        assert!(are_kin("/users/42/poll/lobby", "/users/7/poll/kitchen/"));
        assert!(are_kin("/rooms/lobby/poll", "/rooms/kitchen/poll"));
        assert!(!are_kin("/poll/lobby", "/rooms/poll"));
    }

    #[test]
    fn static_files_and_health_checks_are_known_by_their_last_segment() {
        for path in ["/app.3f2a9c1d.js", "/img/A.JPG", "/actuator/health/", "/up"] {
            assert!(Kin::of("GET", path).is_minor, "{path}");
            assert!(!Kin::of("POST", path).is_minor, "{path}");
        }
        for path in ["", "/", "/.", "/js", "/a.js/b", "/poll.json", "/health/42"] {
            assert!(!Kin::of("GET", path).is_minor, "{path}");
        }
    }

    #[test]
    fn paths_that_differ_only_in_identifiers_are_one_endpoint() {
        let orders = endpoint_hash("GET", "/v2/users/42/orders");
        assert_eq!(endpoint_hash("GET", "/v2/users/7/orders"), orders);
        assert_eq!(
            endpoint_hash(
                "GET",
                "/v2/users/0b9c1f3e-5d7a-4c21-9e55-1f2a3b4c5d6e/orders"
            ),
            orders
        );
        assert_ne!(endpoint_hash("GET", "/v3/users/42/orders"), orders);
        assert_ne!(endpoint_hash("POST", "/v2/users/42/orders"), orders);
    }
}
