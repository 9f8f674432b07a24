//! The text formats of HAProxy, Envoy and AWS's load balancers.

use super::fields::{Fields, is_absent, is_whole, number, unquoted, without_port};
use super::formats::{Format, Parsed};
use super::{Line, Stamp, client};

static HAPROXY: Format = Format::new(
    "HAProxy",
    "time from %tr; client from %ci; method and path from %r; service time from the last timer, \
     less %TR and %Tw",
);
pub static HAPROXY_CLF: Format = Format::new(HAPROXY.name, HAPROXY.fields);
static ENVOY: Format = Format::new(
    "Envoy",
    "time from %START_TIME%; client from X-Forwarded-For, or else the downstream address; host \
     from :authority; method and path from the request line; service time from %DURATION%",
);
static ALB: Format = Format::new(
    "AWS ALB",
    "time from request_creation_time, or else time; client from client:port; method, host and \
     path from request; service time from target_processing_time",
);
static CLASSIC_ELB: Format = Format::new(
    "AWS classic ELB",
    "time from time; client from client:port; method, host and path from request; service time \
     from backend_processing_time",
);

// These bound the work spent on a line that is in none of the formats.
const MAX_HAPROXY_TIMERS: usize = 6;
const MAX_ENVOY_FIELDS: usize = 24;
const MAX_ALB_FIELDS: usize = 23;
/// The index of `request_creation_time` in an ALB's line.
const ALB_CREATED_FIELD: usize = 21;
/// In Istio's format, how far `%DOWNSTREAM_REMOTE_ADDRESS%` is after `X-Forwarded-For`.
const ISTIO_DOWNSTREAM_OFFSET: usize = 8;

/// HAProxy's timers are TR/Tw/Tc/Tr/Ta in milliseconds, or Tw/Tc/Tt for TCP. -1 is a stage never
/// reached. A request that was `retried` has its earlier tries counted in Tw.
fn read_timers<'a>(
    timers: impl Iterator<Item = &'a str>,
    retried: bool,
    line: &mut Line,
) -> Option<()> {
    let timers = timers
        .map(|timer| timer.parse::<i64>().ok().map(|millis| millis as f64 / 1e3))
        .collect::<Option<Vec<_>>>()?;
    let (request, queue, connect, response, total) = match timers[..] {
        [request, queue, connect, response, total] => (request, queue, connect, response, total),
        [queue, connect, total] => (0.0, queue, connect, -1.0, total),
        _ => return None,
    };
    let queue = if retried { 0.0 } else { queue };
    // A server that timed out gave no response, but was busy all the while.
    line.service = (connect >= 0.0).then_some((total - request - queue).max(0.0));
    line.to_headers = (response >= 0.0).then_some(connect + response);
    Some(())
}

/// `option httplog`, `httpslog` or `tcplog`. It stamps the start.
pub fn haproxy<'a>(before: &'a str, stamp: Stamp, after: &'a str) -> Parsed<'a> {
    let mut fields = after.split_ascii_whitespace();
    let _frontend = fields.next()?;
    fields.next().filter(|backend| backend.contains('/'))?;
    let timers = fields.next()?.split('/').take(MAX_HAPROXY_TIMERS);
    let is_http = timers.clone().count() > 3;
    let status = fields.next().filter(|_| is_http).unwrap_or_default();
    // The counts of connections end in the count of retries.
    let retries = fields.find_map(|field| field.split('/').nth(4));
    // Quotes in captured headers are escaped, so the first opens the request line.
    let request = after.split('"').nth(1).unwrap_or_default();
    let mut line = Line {
        stamp,
        status,
        client: without_port(before.split_ascii_whitespace().next_back()?),
        ..Line::from_request_line(request)
    };
    read_timers(timers, retries.is_some_and(|count| count != "0"), &mut line)?;
    Some((&HAPROXY, line))
}

/// The end of `option httplog clf`, where `fields` follow the frontend's name and `millis` is the
/// stamp's fraction, which comes before it.
pub fn haproxy_clf(millis: &str, mut fields: Fields, line: &mut Line) -> Option<()> {
    let millis: i64 = millis.parse().ok().filter(|_| millis.len() == 3)?;
    let _backend = fields.next().filter(|name| name.starts_with('"'))?;
    let _server = fields.next().filter(|name| name.starts_with('"'))?;
    // Five timers, the termination state and four counts of connections come before the retries.
    let retried = fields.clone().nth(10)? != "0";
    read_timers(fields.take(5), retried, line)?;
    line.stamp.nanos += millis * 1_000_000;
    line.stamp.grain = 0;
    Some(())
}

/// Stamps the start. After the flags, which Istio adds to, come the bytes in, the bytes out and the
/// milliseconds.
pub fn envoy(stamp: Stamp, after: &str) -> Parsed<'_> {
    let fields: Vec<&str> = Fields(after).take(MAX_ENVOY_FIELDS).collect();
    let &[request, status, flags, ref rest @ ..] = &fields[..] else {
        return None;
    };
    // The combined format has its size here.
    if !is_whole(status) || is_whole(flags) {
        return None;
    }
    let at = rest
        .windows(3)
        .position(|three| three.iter().all(|field| is_whole(field)))?;
    let seconds = |field: &str| number(field).map(|millis| millis / 1e3);
    let (upstream_time, headers) = match &rest[at + 3..] {
        [time, headers @ ..] if !time.starts_with('"') => (*time, headers),
        headers => ("-", headers),
    };
    let later = |offset: usize| headers.get(offset).map_or("", |field| unquoted(field));
    let nearest_hop = later(0).rsplit(',').next().unwrap_or_default().trim();
    let client = if client::address(nearest_hop).is_some() {
        later(0)
    } else {
        later(ISTIO_DOWNSTREAM_OFFSET)
    };
    let line = Line {
        stamp,
        status,
        client,
        host: later(3),
        service: seconds(rest[at + 2]),
        to_headers: seconds(upstream_time),
        ..Line::from_request_line(request)
    };
    Some((&ENVOY, line))
}

/// An ALB stamps the response; a later field, where there is one, stamps the request. A classic
/// load balancer stamps the request.
pub fn aws(text: &str) -> Parsed<'_> {
    let fields: Vec<&str> = Fields(text).take(MAX_ALB_FIELDS).collect();
    let is_alb =
        ["http", "https", "h2", "h3", "grpc", "grpcs", "ws", "wss"].contains(fields.first()?);
    let (head, rest) = fields[usize::from(is_alb)..].split_first_chunk()?;
    let &[time, _, client, target, reading, waiting, writing, status] = head;
    let request = rest.get(3).filter(|request| request.starts_with('"'))?;
    let stages = [reading, waiting, writing];
    if stages.iter().any(|stage| stage.parse::<f64>().is_err()) {
        return None;
    }
    let logged = Stamp::parse(time)?;
    let created = fields
        .get(ALB_CREATED_FIELD)
        .and_then(|field| Stamp::parse(field));
    // The timers are -1 if the target did not answer in time, though it was busy all the while.
    let unanswered = created
        .filter(|_| !is_absent(target))
        .map(|created| logged.nanos.saturating_sub(created.nanos).max(0) as f64 / 1e9);
    let line = Line {
        stamp: created.unwrap_or(logged),
        stamps_end: is_alb && created.is_none(),
        status,
        client: without_port(client),
        total: stages.into_iter().map(number).sum(),
        service: number(waiting).or(unanswered),
        to_headers: number(waiting),
        ..Line::from_request_line(request)
    };
    Some((if is_alb { &ALB } else { &CLASSIC_ELB }, line))
}
