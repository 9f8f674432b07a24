//! A client's own deadline: read from its request, and passed on less the time that it waited.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::config::Upstream;
use crate::gate::{Nanos, nanos};
use crate::wire::headers::RequestFlags;

const GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
const MILLISECOND: Nanos = 1_000_000;

/// The shorter of `grpc-timeout` and the configured header. One that does not parse is ignored.
pub fn budget(headers: &HeaderMap, flags: RequestFlags, upstream: &Upstream) -> Option<Nanos> {
    let text = |name: &HeaderName| headers.get(name)?.to_str().ok();
    let grpc = flags
        .grpc_timeout
        .then(|| grpc_timeout(text(&GRPC_TIMEOUT)?))
        .flatten();
    let own = upstream
        .deadline_header
        .as_ref()
        .and_then(|name| own_timeout(text(&name.0)?));
    grpc.into_iter().chain(own).min()
}

/// Up to eight digits and one letter, as gRPC's PROTOCOL-HTTP2 has it.
fn grpc_timeout(text: &str) -> Option<Nanos> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let seconds = [
        ("H", 3600.0),
        ("M", 60.0),
        ("S", 1.0),
        ("m", 1e-3),
        ("u", 1e-6),
        ("n", 1e-9),
    ];
    let scale = seconds.iter().find(|(letter, _)| *letter == unit)?.1;
    Some(nanos(f64::from(digits.parse::<u32>().ok()?) * scale))
}

/// Milliseconds, or a duration with its unit. 0 means none, as it does to Envoy.
fn own_timeout(text: &str) -> Option<Nanos> {
    let seconds = text
        .parse::<u64>()
        .map(|millis| millis as f64 / 1e3)
        .or_else(|_| crate::units::duration(text));
    seconds.ok().map(nanos).filter(|&budget| budget > 0)
}

pub fn pass_on(headers: &mut HeaderMap, flags: RequestFlags, upstream: &Upstream, left: Nanos) {
    let millis = (left / MILLISECOND).max(1);
    if flags.grpc_timeout {
        let timeout = if millis < 100_000_000 {
            format!("{millis}m")
        } else {
            format!("{}S", (millis / 1000).min(99_999_999))
        };
        headers.insert(
            GRPC_TIMEOUT,
            HeaderValue::try_from(timeout).expect("digits and a letter"),
        );
    }
    if let Some(name) = &upstream.deadline_header {
        headers.insert(&name.0, millis.into());
    }
}
