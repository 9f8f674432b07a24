//! The common and combined formats, and those that add fields to their end. nginx stamps a
//! request's end; Apache and Traefik, its start.

use super::fields::{Fields, is_status, is_whole, number, sum_of_tries, unquoted};
use super::formats::{Format, Parsed};
use super::stamp::SECOND;
use super::{Line, Options, Stamp, balancers, client};

/// A format whose time, client, host and path are where the combined format has them.
macro_rules! combined {
    ($name:literal, $service:literal) => {
        Format::new(
            $name,
            concat!(
                "time from the brackets; client, and any host, from before them; method and path \
                 from the request line; ",
                $service
            ),
        )
    };
}

static COMMON: Format = combined!("nginx or Apache", "no service time");
static GZIP_RATIO: Format = combined!(
    "nginx or Apache",
    "no service time, as a number with two decimals is $gzip_ratio and $request_time has three \
     (--duration-unit takes it all the same)"
);
static ODD_DECIMAL: Format = Format {
    doubt: Some("$request_time has three decimals, so this number may be something else"),
    ..combined!(
        "nginx or Apache",
        "no service time where a number lacks $request_time's three decimals"
    )
};
static MANY_NUMBERS: Format = Format {
    doubt: Some("any of its whole numbers could be Apache's %D"),
    ..combined!(
        "nginx or Apache",
        "no service time where several whole numbers end the line"
    )
};
static NGINX_TIMED: Format = combined!(
    "nginx with request times",
    "service time from the longest decimal time after the size, taken for $request_time (--format \
     changes that)"
);
static NGINX_LABELLED: Format = combined!(
    "nginx with request times",
    "service time from urt=, or else rt="
);
static APACHE_TIMED: Format = combined!(
    "Apache with request times",
    "service time from the whole number that ends the line, taken for Apache's %D in microseconds \
     (--duration-unit or --format changes that)"
);
static APACHE_TOO_FAST: Format = Format {
    doubt: Some("it is too small for Apache's %D, and could be seconds, milliseconds or a count"),
    ..Format::new(APACHE_TIMED.name, APACHE_TIMED.fields)
};
static INGRESS: Format = combined!(
    "ingress-nginx",
    "service time from $upstream_response_time, or else $request_time"
);
static TRAEFIK: Format = combined!(
    "Traefik",
    "service time from the milliseconds that end the line"
);

/// How many fields may stand between the stamp and the request line.
const MAX_FIELDS_BEFORE_REQUEST: usize = 2;
/// After the size come the referrer and the user agent, which the client writes.
const CLIENT_WRITTEN_FIELDS: usize = 2;
/// Three years. A larger number of seconds is a time since 1970, such as `$msec`.
const MAX_DURATION_SECONDS: f64 = 1e8;
/// A server whose every answer is faster than this is not being timed in microseconds.
const MIN_PLAUSIBLE_MICROS: f64 = 100.0;

/// `before` and `after` are the text on each side of the bracketed stamp.
pub fn parse<'a>(before: &'a str, stamp: Stamp, after: &'a str, options: &Options) -> Parsed<'a> {
    let mut fields = Fields(after);
    let mut request = fields.next()?;
    let (client, mut host) = client_and_host(before);
    for _ in 0..=MAX_FIELDS_BEFORE_REQUEST {
        let status = fields.next()?;
        if is_status(status) && request.starts_with('"') {
            let _size = fields.next()?;
            let mut line = Line {
                stamp,
                client,
                host,
                status,
                ..Line::from_request_line(request)
            };
            return Some((read_ending(fields, &mut line, options), line));
        }
        if is_host_name(unquoted(request)) {
            host = unquoted(request);
        }
        request = status;
    }
    None
}

/// Like `shop.example` or `shop.example:443`.
fn is_host_name(field: &str) -> bool {
    let name = field
        .split_once(':')
        .filter(|(_, port)| is_whole(port))
        .map_or(field, |(name, _)| name);
    name.rsplit_once('.')
        .is_some_and(|(_, last)| last.starts_with(|c: char| c.is_ascii_alphabetic()))
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

/// The client stands before the identity and the user. Apache's `vhost_combined` puts the host
/// before that.
fn client_and_host(before: &str) -> (&str, &str) {
    let mut words = before.split_ascii_whitespace().rev().skip(2);
    let usual = words.next().unwrap_or_default();
    // A user's name may hold spaces, and some formats leave the identity out.
    if !usual.starts_with(|c: char| c.is_ascii_digit())
        && let Some(client) = before
            .split_ascii_whitespace()
            .rfind(|word| client::address(word).is_some())
        && client != usual
    {
        return (client, "");
    }
    (
        usual,
        words
            .next()
            .filter(|word| is_host_name(word))
            .unwrap_or_default(),
    )
}

/// How many digits follow the point, in a number or in the first of a list.
fn decimals(field: &str) -> Option<usize> {
    let (whole, rest) = field.split_at(field.bytes().position(|byte| !byte.is_ascii_digit())?);
    let digits = rest.strip_prefix('.').filter(|_| !whole.is_empty())?;
    Some(digits.bytes().take_while(u8::is_ascii_digit).count())
}

/// What the fields after the size hold.
#[derive(Default)]
struct Ending<'a> {
    /// The longest number that is shaped like a time. `$request_time` spans every other timer.
    longest: Option<f64>,
    /// The first other decimal number, with its count of decimals.
    other: Option<(f64, usize)>,
    /// How many whole numbers end the line.
    whole_numbers: usize,
    last: &'a str,
}

/// Looks among the fields after the size for durations, a finer stamp, the host and forwarded
/// addresses.
fn read_ending<'a>(
    mut fields: Fields<'a>,
    line: &mut Line<'a>,
    options: &Options,
) -> &'static Format {
    let mut ending = Ending::default();
    let mut count = 0;
    while let Some(field) = fields.next_list() {
        let quoted = field.starts_with('"');
        if is_bracketed(field) && decimals(ending.last) == Some(3) && ending.longest.is_some() {
            read_ingress(fields, line, ending.longest);
            return &INGRESS;
        }
        if quoted
            && ending.whole_numbers == 2
            && balancers::haproxy_clf(ending.last, fields.clone(), line).is_some()
        {
            return &balancers::HAPROXY_CLF;
        }
        if !quoted && let Some((label, value)) = field.split_once('=') {
            read_labelled(label, value, line);
        } else if !quoted || count >= CLIENT_WRITTEN_FIELDS {
            ending.read_unlabelled(unquoted(field), line);
        }
        let whole = is_whole(field) && !line.is_its_time(field);
        ending.whole_numbers = if whole { ending.whole_numbers + 1 } else { 0 };
        ending.last = field;
        count += 1;
    }
    ending.settle(line, options)
}

fn is_bracketed(field: &str) -> bool {
    field.starts_with('[') && field.ends_with(']')
}

/// After the upstream's names come its address, the response's length, and its time.
fn read_ingress(mut fields: Fields, line: &mut Line, total: Option<f64>) {
    let upstream_time = std::iter::from_fn(|| fields.next_list())
        .skip_while(|field| is_bracketed(field))
        .nth(2)
        .filter(|time| time.contains('.'));
    line.stamps_end = true;
    line.total = total;
    line.service = upstream_time.and_then(sum_of_tries).or(total);
}

fn read_labelled<'a>(label: &str, value: &'a str, line: &mut Line<'a>) {
    let value = unquoted(value);
    match label {
        "rt" | "request_time" | "request-time" => line.total = number(value),
        "urt" | "upstream_response_time" | "upstream_time" => line.service = sum_of_tries(value),
        "uht" | "upstream_header_time" => line.to_headers = sum_of_tries(value),
        "host" => line.host = value,
        "xff" | "x_forwarded_for" => line.forwarded = value,
        _ => {}
    }
}

impl Line<'_> {
    /// Whether a whole number is the line's own time since 1970, in any unit.
    fn is_its_time(&self, field: &str) -> bool {
        let seconds = field
            .get(..10)
            .and_then(|seconds| seconds.parse::<i64>().ok());
        seconds.is_some_and(|seconds| (seconds - self.stamp.nanos / SECOND).abs() < 86_400)
    }
}

impl Ending<'_> {
    fn read_unlabelled<'a>(&mut self, field: &'a str, line: &mut Line<'a>) {
        let Some((value, places)) =
            decimals(field).and_then(|places| Some((sum_of_tries(field)?, places)))
        else {
            let first_hop = field.split(',').next().unwrap_or(field);
            if line.forwarded.is_empty() && first_hop.parse::<std::net::IpAddr>().is_ok() {
                line.forwarded = field;
            }
            return;
        };
        if value > MAX_DURATION_SECONDS {
            let same_second = |finer: &Stamp| finer.nanos / SECOND == line.stamp.nanos / SECOND;
            line.stamp = Stamp::counted(field, 1.0)
                .filter(same_second)
                .unwrap_or(line.stamp);
        } else if matches!(places, 3 | 6 | 9) {
            // nginx writes milliseconds; gunicorn and Varnish, microseconds or finer.
            self.longest = Some(self.longest.map_or(value, |longest| longest.max(value)));
        } else {
            self.other = self.other.or(Some((value, places)));
        }
    }

    /// Gives the line its durations, and names the format that they show.
    fn settle(self, line: &mut Line, options: &Options) -> &'static Format {
        let unit = options.duration_unit;
        if let Some(millis) = self.last.strip_suffix("ms").and_then(number) {
            line.service = Some(millis / 1e3);
            // Some releases lose the status of a connection that was upgraded.
            line.upgraded = line.status == "0";
            return &TRAEFIK;
        }
        let labelled = line.total.or(line.service);
        let unlabelled = self.longest.or(unit.and(self.other).map(|(time, _)| time));
        if let Some(total) = labelled.or(unlabelled.map(|time| time * unit.unwrap_or(1.0))) {
            line.stamps_end = true;
            line.total = Some(total);
            line.service = line.service.or(Some(total));
            return if labelled.is_some() {
                &NGINX_LABELLED
            } else {
                &NGINX_TIMED
            };
        }
        // Apache's `%T/%D`, or `%D`. Two whole numbers are its bytes in and out.
        let micros = match (self.last.split_once('/'), self.whole_numbers) {
            (Some((seconds, micros)), _) if is_whole(seconds) && is_whole(micros) => number(micros),
            (_, 1) => number(self.last),
            (_, 3..) if unit.is_some() => number(self.last),
            (_, 3..) => return &MANY_NUMBERS,
            _ => None,
        };
        line.service = micros.map(|time| time * unit.unwrap_or(1e-6));
        match (micros, self.other) {
            (Some(..MIN_PLAUSIBLE_MICROS), _) => &APACHE_TOO_FAST,
            (Some(_), _) => &APACHE_TIMED,
            (None, Some((_, 2))) => &GZIP_RATIO,
            (None, Some(_)) => &ODD_DECIMAL,
            (None, None) => &COMMON,
        }
    }
}
