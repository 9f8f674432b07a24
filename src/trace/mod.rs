//! Access logs and tables of requests, read into one list in order of arrival.

mod balancers;
mod builder;
mod client;
mod columns;
mod combined;
mod csv;
mod fields;
mod formats;
mod json;
mod json_array;
mod lines;
mod log_format;
mod names;
mod producers;
mod scales;
mod stamp;
mod template;
mod w3c;

use std::io::BufRead;

pub use builder::{Missing, Record, Trace};
use lines::LineReader;
pub use log_format::LogFormat;
pub use stamp::DateOrder;
use stamp::Stamp;
use template::Template;

/// What the user has said of the logs. Anything left out is worked out from them.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Whether to remember what the records' hashes stand for.
    pub names_clients: bool,
    pub names_endpoints: bool,
    /// The header whose value stands for the client, where the log has it or Spillway's label for it.
    pub key_header: Option<String>,
    pub priority_header: Option<String>,
    pub format: Option<LogFormat>,
    /// Peers whose `X-Forwarded-For` is believed, as in the daemon.
    pub trusted_proxies: Vec<ipnet::IpNet>,
    /// A name, or a position counted from 1.
    pub time_column: Option<String>,
    pub duration_column: Option<String>,
    /// The seconds that a plain 1 stands for.
    pub time_unit: Option<f64>,
    pub duration_unit: Option<f64>,
    /// Whether each line's time marks its request's end.
    pub stamps_end: Option<bool>,
    pub date_order: Option<DateOrder>,
    /// The logs' own durations will not be used, so any doubt about them does not matter.
    pub durations_unused: bool,
}

/// One request, as a line gives it. Times are in seconds.
#[derive(Debug, Default, PartialEq)]
struct Line<'a> {
    stamp: Stamp,
    /// Whether the stamp marks the request's end.
    stamps_end: bool,
    /// From arrival to the end, if more than `service`.
    total: Option<f64>,
    /// The part of that which the upstream took.
    service: Option<f64>,
    /// Until the response's headers.
    to_headers: Option<f64>,
    status: &'a str,
    /// Whether something besides the status shows an upgrade.
    upgraded: bool,
    /// Whether a cache answered it.
    cached: bool,
    client: &'a str,
    /// Its fairness key, which Spillway's own log gives as a label with a weight.
    key: &'a str,
    weight: &'a str,
    priority: &'a str,
    /// Its `X-Forwarded-For`.
    forwarded: &'a str,
    method: &'a str,
    host: &'a str,
    target: &'a str,
}

impl<'a> Line<'a> {
    /// From `"GET /path HTTP/1.1"`.
    fn from_request_line(request: &'a str) -> Self {
        let mut words = fields::unquoted(request).split_ascii_whitespace();
        Self {
            method: words.next().unwrap_or_default(),
            target: words.next().unwrap_or_default(),
            ..Self::default()
        }
    }

    /// A client that never sent a request line took none of the service's time, however long the
    /// proxy waited for one.
    fn idle_if_unread(mut self) -> Self {
        if matches!(self.status, "400" | "408") && !self.target.contains('/') {
            self.total = self.total.or(self.service);
            self.service = self.service.map(|_| 0.0);
        }
        self
    }

    /// The daemon gives the slot back at the response's headers, though the line times the whole
    /// connection.
    fn is_upgrade(&self) -> bool {
        self.upgraded || self.status == "101"
    }
}

/// Picks a route by method, host and path.
pub type Routing<'a> = &'a dyn Fn(&str, &str, &str) -> Option<u16>;

/// Gathers any number of logs into one [`Trace`].
pub struct Reader<'a> {
    options: &'a Options,
    builder: builder::TraceBuilder<'a>,
}

impl<'a> Reader<'a> {
    pub fn new(options: &'a Options, routing: Routing<'a>) -> Self {
        Self {
            options,
            builder: builder::TraceBuilder::new(options, routing),
        }
    }

    /// `source` may be compressed with gzip, and in any encoding that [`crate::text::decoded`]
    /// reads.
    pub fn read(&mut self, name: &str, source: impl BufRead) -> Result<(), String> {
        let unreadable = |error: std::io::Error| format!("cannot read {name}: {error}");
        let mut lines = LineReader::new(source).map_err(unreadable)?;
        let sample = lines.sample().map_err(unreadable)?;
        let sample: Vec<&str> = sample
            .lines()
            .filter(|line| !lines::is_blank(line))
            .collect();
        let Some(&first) = sample.first() else {
            return Err(format!("{name} is empty"));
        };
        let options = self.options;
        let builder = &mut self.builder;
        let before = builder.begin(name);
        let in_name = |why: String| format!("{name}: {why}");

        let as_json = sample.iter().filter(|line| json::is_object(line)).count();
        let as_text = sample
            .iter()
            .filter(|line| formats::parse(line, options).is_some())
            .count();
        let has_whole_object = || sample.iter().any(|line| json::object(line).is_some());
        let is_json =
            as_json > 0 && (as_json > as_text || (as_json == as_text && has_whole_object()));
        let may_be_text = options.time_column.is_none();
        let template = match &options.format {
            Some(format) => Some(Template::given(format, &sample, options).map_err(in_name)?),
            None if may_be_text && as_json + as_text == 0 => Template::stock(&sample, options),
            None => None,
        };
        let read = if let Some(template) = template {
            builder.describe(template.name, &template.fields());
            lines.each(|number, text| builder.add(number, text, template.parse(text)))
        } else if w3c::is_w3c(&sample) {
            let mut log = w3c::Log::default();
            let read = lines.each(|number, text| log.feed(number, text, options, builder));
            log.error.map_or(Ok(read), |why| Err(in_name(why)))?
        } else if is_json || json_array::opens(&sample) {
            let format = json::Format::detect(&sample, options).map_err(in_name)?;
            builder.describe(format.columns.producer.name, &format.columns.fields());
            format.read(lines, builder)
        } else if as_text > 0 && may_be_text {
            formats::check(&sample, options).map_err(in_name)?;
            formats::read(lines, options, builder)
        } else {
            let mut table = csv::Table::detect(&sample, options)
                .map_err(|why| in_name(why.unwrap_or_else(|| unknown_format(first))))?;
            builder.describe(table.columns.producer.name, &table.columns.fields());
            lines
                .each(|number, text| table.feed(number, text, builder))
                .map(|()| table.finish(builder))
        };
        read.map_err(unreadable)?;
        builder.end(before).map_err(in_name)
    }

    /// Settles what needed every line, and sorts the requests by arrival.
    pub fn finish(self) -> Result<Trace, String> {
        self.builder.finish()
    }
}

fn unknown_format(first: &str) -> String {
    format!(
        "no line is in a known log format, and no column looks like a time; give the log's own \
         format with --format, or a table's --time-column. It begins: {:?}",
        lines::excerpt(first)
    )
}
