//! The text formats of web servers and load balancers. Each is known by its shape, whatever a log
//! shipper has put before it.

use super::{Line, Options, Stamp};

pub struct Format {
    pub name: &'static str,
    /// An assumption that the user should know of.
    pub note: Option<&'static str>,
}

const fn format(name: &'static str) -> Format {
    Format { name, note: None }
}

const COMMON: Format = format("nginx or Apache");
const NGINX_TIMED: Format = format("nginx with request times");
const APACHE_TIMED: Format = Format {
    name: "Apache with request times",
    note: Some(
        "The whole number that ends each line is taken for Apache's %D, in microseconds; \
         --duration-unit changes that.",
    ),
};
const INGRESS: Format = format("ingress-nginx");
const TRAEFIK: Format = format("Traefik");
const HAPROXY: Format = format("HAProxy");
const ENVOY: Format = format("Envoy");
const ALB: Format = format("AWS ALB");

// These bound the work spent on a line that is in none of the formats.
const MAX_BRACKETS: usize = 8;
const MAX_STAMP_BYTES: usize = 48;
const MAX_ENVOY_FIELDS: usize = 24;
const MAX_ALB_FIELDS: usize = 23;
/// A longer field with a dot in it is not taken for a duration.
const MAX_DURATION_BYTES: usize = 15;
/// The index of `request_creation_time` in an ALB's line.
const ALB_CREATED_FIELD: usize = 21;

type Parsed<'a> = Option<(&'static Format, Line<'a>)>;

/// Fields between spaces, where a quoted or bracketed one may hold spaces. Each keeps its quotes.
#[derive(Clone)]
struct Fields<'a>(&'a str);

impl<'a> Iterator for Fields<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let text = self.0.trim_ascii_start();
        let bytes = text.as_bytes();
        let escaped = |at: usize| {
            bytes[..at]
                .iter()
                .rev()
                .take_while(|&&byte| byte == b'\\')
                .count()
                % 2
                == 1
        };
        let closing = match bytes.first()? {
            b'"' => memchr::memchr_iter(b'"', bytes)
                .skip(1)
                .find(|&at| bytes.get(at + 1).is_none_or(u8::is_ascii_whitespace) && !escaped(at)),
            b'[' => memchr::memchr(b']', bytes),
            _ => None,
        };
        let from = closing.unwrap_or(0);
        let end = bytes[from..]
            .iter()
            .position(u8::is_ascii_whitespace)
            .map_or(bytes.len(), |length| from + length);
        self.0 = &text[end..];
        Some(&text[..end])
    }
}

fn unquoted(field: &str) -> &str {
    field.trim_matches('"')
}

/// Negative timers and `-` mean that there is none.
fn number(field: &str) -> Option<f64> {
    let plain = field.starts_with(|c: char| c.is_ascii_digit() || c == '+');
    plain
        .then(|| field.parse().ok())
        .flatten()
        .filter(|number: &f64| number.is_finite())
}

fn without_port(address: &str) -> &str {
    address
        .rsplit_once(':')
        .map_or(address, |(address, _)| address)
}

impl<'a> Line<'a> {
    /// From `"GET /path HTTP/1.1"`.
    fn from_request_line(stamp: Stamp, request: &'a str, client: &'a str) -> Self {
        let mut words = unquoted(request).split(' ');
        Self {
            stamp,
            client,
            method: words.next().unwrap_or_default(),
            target: words.next().unwrap_or_default(),
            ..Self::default()
        }
    }
}

/// The line's format and its request, or `None` if it is in no format known here.
pub fn parse<'a>(text: &'a str, options: &Options) -> Parsed<'a> {
    memchr::memchr_iter(b'[', text.as_bytes())
        .take(MAX_BRACKETS)
        .find_map(|open| bracketed(text, open, options))
        .or_else(|| alb(text))
}

/// The formats that put their stamp in brackets, trying the bracket at `open`.
fn bracketed<'a>(text: &'a str, open: usize, options: &Options) -> Parsed<'a> {
    let reach = text.len().min(open + MAX_STAMP_BYTES);
    let close = open + memchr::memchr(b']', &text.as_bytes()[open..reach])?;
    let before = &text[..open];
    let inside = &text[open + 1..close];
    let after = text[close + 1..].strip_prefix(' ')?;
    match Stamp::common(inside.as_bytes()) {
        Some(stamp) if after.starts_with('"') => common(before, stamp, after, options),
        Some(stamp) => {
            haproxy(before, stamp, after).or_else(|| common(before, stamp, after, options))
        }
        None if after.starts_with('"') && before.ends_with("- ") => {
            common(before, Stamp::parse(inside)?, after, options)
        }
        None if after.starts_with('"') => envoy(Stamp::parse(inside)?, after),
        None => None,
    }
}

/// The common and combined formats, and those that add to their end. nginx stamps a request's end;
/// Apache and Traefik, its start.
fn common<'a>(before: &'a str, stamp: Stamp, after: &'a str, options: &Options) -> Parsed<'a> {
    let is_status = |field: &str| {
        field == "-" || (field.len() == 3 && field.bytes().all(|byte| byte.is_ascii_digit()))
    };
    let mut fields = Fields(after);
    let mut request = fields.next()?;
    for _ in 0..3 {
        match fields.next()? {
            status if is_status(status) && request.starts_with('"') => {
                fields.next()?;
                let mut line = Line::from_request_line(
                    stamp,
                    request,
                    before.rsplit(' ').nth(3).unwrap_or_default(),
                );
                return Some((durations(fields, &mut line, options), line));
            }
            // Some put the host before the request.
            other => request = other,
        }
    }
    None
}

/// Looks for a duration among the fields after the size.
fn durations(mut fields: Fields, line: &mut Line, options: &Options) -> &'static Format {
    let mut count = 0;
    let mut previous = "";
    let mut first_decimal = None;
    while let Some(field) = fields.next() {
        let bare = unquoted(field);
        if field.starts_with('[') && previous.contains('.') && number(previous).is_some() {
            // After the upstream's names: its address, the response's length, and its time. Retries
            // make lists of each.
            let upstream = fields
                .filter(|field| !field.starts_with('['))
                .take(3)
                .collect::<Vec<_>>();
            line.stamps_end = true;
            line.total = number(previous);
            line.service = if upstream
                .first()
                .is_some_and(|address| address.ends_with(','))
            {
                line.total
            } else {
                upstream.get(2).and_then(|time| number(time))
            };
            return &INGRESS;
        }
        match field.split_once('=').filter(|_| !field.starts_with('"')) {
            Some(("rt" | "request_time" | "request-time", time)) => {
                line.total = number(unquoted(time))
            }
            Some(("urt" | "upstream_response_time" | "upstream_time", time)) => {
                line.service = number(unquoted(time))
            }
            _ if bare.len() <= MAX_DURATION_BYTES
                && bare.contains('.')
                && (count >= 2 || bare == field) =>
            {
                first_decimal = first_decimal.or(number(bare))
            }
            _ => {}
        }
        count += 1;
        previous = field;
    }
    if let Some(millis) = previous.strip_suffix("ms").and_then(number) {
        line.service = Some(millis / 1e3);
        return &TRAEFIK;
    }
    if let Some(total) = line
        .total
        .or(first_decimal.map(|time| time * options.duration_unit.unwrap_or(1.0)))
        .or(line.service)
    {
        line.stamps_end = true;
        line.total = Some(total);
        line.service = line.service.or(Some(total));
        return &NGINX_TIMED;
    }
    // After the referrer and the agent, two whole numbers are Apache's bytes in and out, and one is
    // its time.
    line.service = number(previous)
        .filter(|_| count % 2 == 1)
        .map(|time| time * options.duration_unit.unwrap_or(1e-6));
    if line.service.is_some() {
        &APACHE_TIMED
    } else {
        &COMMON
    }
}

/// Stamps the start. Its timers are TR/Tw/Tc/Tr/Ta in milliseconds, or Tw/Tc/Tt for TCP; -1 is a
/// stage never reached.
fn haproxy<'a>(before: &'a str, stamp: Stamp, after: &'a str) -> Parsed<'a> {
    let mut fields = after.split(' ');
    let _frontend = fields.next()?;
    let backend = fields.next()?;
    let timers = fields.next()?;
    let timers = timers
        .split('/')
        .take(6)
        .map(|timer| timer.parse::<i64>().ok().map(|millis| millis as f64))
        .collect::<Option<Vec<_>>>()?;
    let (request, queue, last_stage, total) = match timers[..] {
        [request, queue, _, response, total] => (request, queue, response, total),
        [queue, connect, total] => (0.0, queue, connect, total),
        _ => return None,
    };
    let request_line = after
        .trim_end()
        .strip_suffix('"')
        .and_then(|open| open.rsplit_once('"'))
        .map_or("", |(_, request)| request);
    let line = Line::from_request_line(
        stamp,
        request_line,
        without_port(before.trim_end().rsplit(' ').next()?),
    );
    let service = (last_stage >= 0.0).then_some((total - request - queue).max(0.0) / 1e3);
    backend
        .contains('/')
        .then_some((&HAPROXY, Line { service, ..line }))
}

/// Stamps the start. After the flags, which Istio adds to, come the bytes in, the bytes out and the
/// milliseconds.
fn envoy(stamp: Stamp, after: &str) -> Parsed<'_> {
    let fields: Vec<&str> = Fields(after).take(MAX_ENVOY_FIELDS).collect();
    fields.get(1)?.parse::<u16>().ok()?;
    let at = 3 + fields
        .get(3..)?
        .windows(3)
        .position(|three| three.iter().all(|field| number(field).is_some()))?;
    let later = |offset: usize| fields.get(at + offset).map_or("", |field| unquoted(field));
    let line = Line::from_request_line(stamp, fields[0], later(4));
    Some((
        &ENVOY,
        Line {
            service: number(fields[at + 2]).map(|millis| millis / 1e3),
            host: later(7),
            ..line
        },
    ))
}

/// Stamps the response; a later field, where there is one, stamps the request. A classic load
/// balancer stamps the request.
fn alb(text: &str) -> Parsed<'_> {
    let fields: Vec<&str> = Fields(text).take(MAX_ALB_FIELDS).collect();
    let typed = ["http", "https", "h2", "grpcs", "ws", "wss"].contains(fields.first()?);
    let &[
        time,
        _,
        client,
        _,
        reading,
        target,
        writing,
        _,
        _,
        _,
        _,
        request,
        ..,
    ] = &fields[usize::from(typed)..]
    else {
        return None;
    };
    let stages = [reading, target, writing].map(|stage| stage.parse::<f64>().ok());
    if !request.starts_with('"') || stages.contains(&None) {
        return None;
    }
    let created = fields
        .get(ALB_CREATED_FIELD)
        .and_then(|field| Stamp::parse(field));
    let line = Line::from_request_line(
        created.or_else(|| Stamp::parse(time))?,
        request,
        without_port(client),
    );
    let total = [reading, target, writing].into_iter().map(number).sum();
    Some((
        &ALB,
        Line {
            stamps_end: typed && created.is_none(),
            total,
            service: number(target),
            ..line
        },
    ))
}
