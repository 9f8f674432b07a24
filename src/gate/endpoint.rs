//! Names the kind of work that a request asks for: its method and path, with identifiers left out.

/// A segment of this length or more is an identifier if it has a digit, as a UUID or a hash does. `v2` is a name.
const SHORTEST_MIXED_ID: usize = 8;
/// A longer segment than this is an identifier or a slug, whatever it holds.
const LONGEST_NAME: usize = 32;

/// Whether a path segment stands for one thing among many, such as `42` in `/users/42/orders`.
pub fn is_identifier(segment: &[u8]) -> bool {
    let digits = segment.iter().filter(|byte| byte.is_ascii_digit()).count();
    (digits > 0 && (digits == segment.len() || segment.len() >= SHORTEST_MIXED_ID))
        || segment.len() > LONGEST_NAME
}

/// The same for `GET /users/42` and `GET /users/7`. `path` has no query.
pub fn endpoint_hash(method: &str, path: &str) -> u32 {
    // FNV-1a. Nothing rests on its being hard to collide: endpoints that collide share an estimate.
    let mix = |hash: u32, byte: &u8| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193);
    let start = method.as_bytes().iter().fold(0x811c_9dc5, mix);
    let hash = path
        .as_bytes()
        .split(|&byte| byte == b'/')
        .fold(start, |hash, segment| {
            let name = if is_identifier(segment) {
                b"*"
            } else {
                segment
            };
            name.iter().fold(mix(hash, &b'/'), mix)
        });
    hash ^ (hash >> 16)
}

#[cfg(test)]
mod tests {
    use super::*;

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
