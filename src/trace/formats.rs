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
