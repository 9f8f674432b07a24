//! The text formats of web servers and load balancers. Each is known by its shape, whatever a log
//! shipper has put before it.

use std::io;

use super::builder::TraceBuilder;
use super::lines::{LineReader, excerpt};
use super::stamp::DateKind;
use super::{Line, Options, Stamp, balancers, combined};

// These bound the work spent on a line that is in none of the formats.
const MAX_BRACKETS: usize = 8;
const MAX_STAMP_BYTES: usize = 48;

pub struct Format {
    pub name: &'static str,
    /// Which field is taken for what, besides the request line.
    pub fields: &'static str,
    /// What is ambiguous about a line of this shape.
    pub doubt: Option<&'static str>,
}

impl Format {
    pub const fn new(name: &'static str, fields: &'static str) -> Self {
        Self {
            name,
            fields,
            doubt: None,
        }
    }
}

pub type Parsed<'a> = Option<(&'static Format, Line<'a>)>;

/// The line's format and its request, or `None` if it is in no format known here.
pub fn parse<'a>(text: &'a str, options: &Options) -> Parsed<'a> {
    let (format, line) = memchr::memchr_iter(b'[', text.as_bytes())
        .take(MAX_BRACKETS)
        .find_map(|open| bracketed(text, open, options))
        .or_else(|| balancers::aws(text))?;
    Some((format, line.idle_if_unread()))
}

/// The formats that put their stamp in brackets, trying the bracket at `open`.
fn bracketed<'a>(text: &'a str, open: usize, options: &Options) -> Parsed<'a> {
    let reach = text.len().min(open + MAX_STAMP_BYTES);
    let close = open + memchr::memchr(b']', &text.as_bytes()[open..reach])?;
    let before = &text[..open];
    let inside = &text[open + 1..close];
    let after = text[close + 1..].strip_prefix([' ', '\t'])?;
    let as_combined = |stamp| combined::parse(before, stamp, after, options);
    match Stamp::common(inside.as_bytes()) {
        Some(stamp) if after.starts_with('"') => as_combined(stamp),
        Some(stamp) => balancers::haproxy(before, stamp, after).or_else(|| as_combined(stamp)),
        None if after.starts_with('"') => {
            let stamp = Stamp::parse(inside).filter(|stamp| stamp.date != DateKind::Missing)?;
            balancers::envoy(stamp, after).or_else(|| as_combined(stamp))
        }
        None => None,
    }
}

/// Fails if a field may be a duration, and no line of the sample settles it.
pub fn check(sample: &[&str], options: &Options) -> Result<(), String> {
    if options.durations_unused || options.duration_unit.is_some() {
        return Ok(());
    }
    let mut first_doubt = None;
    for text in sample {
        match parse(text, options) {
            Some((
                Format {
                    doubt: Some(doubt), ..
                },
                _,
            )) => {
                first_doubt = first_doubt.or(Some((doubt, text)));
            }
            Some((_, line)) if line.service.is_some() => return Ok(()),
            _ => {}
        }
    }
    first_doubt.map_or(Ok(()), |(doubt, text)| {
        let ending = text.rsplit('"').find(|part| !part.trim().is_empty());
        Err(format!(
            "the duration is ambiguous in a line that ends {:?}: {doubt}. Give the log's own \
             format with --format, or that field's unit with --duration-unit",
            excerpt(ending.unwrap_or(text).trim())
        ))
    })
}

/// Reads every line, each in whichever format it has.
pub fn read(lines: LineReader, options: &Options, builder: &mut TraceBuilder) -> io::Result<()> {
    let mut described: Vec<&Format> = Vec::new();
    lines.each(|number, text| {
        let parsed = parse(text, options);
        if let Some((format, _)) = parsed
            && !described.iter().any(|&seen| std::ptr::eq(seen, format))
        {
            builder.describe(format.name, format.fields);
            described.push(format);
        }
        builder.add(number, text, parsed.map(|(_, line)| line));
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::{Reader, Stamp};

    #[test]
    fn each_text_format_gives_its_start_and_its_service_time() {
        let head =
            r#"192.0.2.1 - - [16/Nov/2023:19:00:02 +0100] "POST /pay?x=\"1\" HTTP/1.1" 200 12"#
                .to_owned();
        let agent = r#""-" "Mozilla/5.0 (X11) \" 1.5""#;
        let cases = [
        (head.clone(), "nginx or Apache", 2.0, None),
        (format!("{head} {agent} 512 2048"), "nginx or Apache", 2.0, None),
        (format!("{head} {agent} \"10.0.0.1\" 0.250"), "nginx with request times", 1.75, Some(0.25)),
        (format!("{head} {agent} rt=0.250 uct=\"0.001\" urt=\"0.200\""), "nginx with request times", 1.75, Some(0.2)),
        (format!("site:80 {head} {agent} 250000"), "Apache with request times", 2.0, Some(0.25)),
        (format!("{head} {agent} 89 0.250 [ns-web-80] [] 10.0.0.5:80 59 0.200 200 52ab"), "ingress-nginx", 1.75, Some(0.2)),
        (format!("{head} {agent} 89 0.250 [ns-web-80] [] 10.0.0.5:80, 10.0.0.6:80 0, 59 0.1, 0.15 502, 200 52ab"), "ingress-nginx", 1.75, Some(0.25)),
        (format!("{head} {agent} 7 \"web@docker\" \"http://10.0.0.5\" 250ms"), "Traefik", 2.0, Some(0.25)),
        (r#"Nov 16 18:00:03 lb haproxy[7]: 192.0.2.1:4711 [16/Nov/2023:18:00:02.000] in~ be/s1 5/45/1/240/300 200 9 - - ---- 1/1/1/1/0 0/0 {a b} "POST /pay HTTP/1.1""#.into(), "HAProxy", 2.0, Some(0.25)),
        (r#"192.0.2.1:4711 [16/Nov/2023:18:00:02.000] in in/<NOSRV> 0/-1/-1/-1/0 503 9 - - SC-- 1/1/0/0/0 0/0 "POST /pay HTTP/1.1""#.into(), "HAProxy", 2.0, None),
        (r#"[2023-11-16T18:00:02.000Z] "POST /pay HTTP/2" 200 - via_upstream - "-" 154 0 250 240 "192.0.2.1" "go" "id" "shop" "10.0.0.5:80""#.into(), "Envoy", 2.0, Some(0.25)),
        (r#"h2 2023-11-16T18:00:02.000000Z app/lb/1 192.0.2.1:4711 10.0.0.5:80 0.030 0.200 0.020 200 200 34 366 "POST https://shop:443/pay HTTP/2.0" "curl/8" - -"#.into(), "AWS ALB", 1.75, Some(0.2)),
        (r#"h2 2023-11-16T18:00:09.0Z app/lb/1 192.0.2.1:4711 - -1 -1 -1 503 - 34 366 "POST https://shop:443/pay HTTP/2.0" "curl/8" - - arn "Root=1" "-" "-" 0 2023-11-16T18:00:02.000000Z "forward""#.into(), "AWS ALB", 2.0, None),
    ];
        let hour = Stamp::parse("2023-11-16 18:00:00").unwrap().nanos;
        for (text, name, start, service) in cases {
            let (format, line) = parse(&text, &Options::default()).expect(&text);
            let found = (line.stamp.nanos - hour) as f64 / 1e9
                - if line.stamps_end {
                    line.total.unwrap()
                } else {
                    0.0
                };
            assert_eq!(format.name, name, "{text}");
            assert_eq!(line.service, service, "{text}");
            assert_eq!(line.client, "192.0.2.1", "{text}");
            assert!(
                (found - start).abs() < 1e-9,
                "{found} is not {start}: {text}"
            );
            let options = Options::default();
            let mut reader = Reader::new(&options, &|method, _, path| {
                (method == "POST" && path == "/pay").then_some(0)
            });
            reader.read("log", text.as_bytes()).unwrap();
            assert_eq!(
                reader.finish().unwrap().records[0].route(),
                Some(0),
                "{text}"
            );
        }
    }
}
