//! Access logs and tables of requests, read into one list in order of arrival.

mod builder;
mod columns;
mod csv;
mod formats;
mod json;
mod lines;
mod stamp;
#[cfg(test)]
mod tests;

use std::io::BufRead;

pub use builder::Trace;
use lines::LineReader;
pub use stamp::DateOrder;
use stamp::Stamp;

/// What the user has said of the logs. Anything left out is worked out from them.
#[derive(Clone, Debug, Default)]
pub struct Options {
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
    client: &'a str,
    method: &'a str,
    host: &'a str,
    target: &'a str,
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

        let as_json = sample
            .iter()
            .filter(|line| line.trim_start().starts_with('{'))
            .count();
        let as_text = sample
            .iter()
            .filter(|line| formats::parse(line, options).is_some())
            .count();
        let read = if as_json > 0 && as_json >= as_text {
            let format = json::Format::detect(&sample, options).map_err(in_name)?;
            builder.describe(format.name(), format.columns.notes());
            lines.each(|number, text| format.parse(text, |line| builder.add(number, text, line)))
        } else if as_text > 0 && options.time_column.is_none() {
            let mut last = "";
            lines.each(|number, text| {
                let parsed = formats::parse(text, options);
                if let Some((format, _)) = parsed.as_ref().filter(|(format, _)| format.name != last)
                {
                    builder.describe(format.name, format.note.map(str::to_owned));
                    last = format.name;
                }
                builder.add(number, text, parsed.map(|(_, line)| line));
            })
        } else {
            let mut table = csv::Table::detect(&sample, options)
                .map_err(|why| in_name(why.unwrap_or_else(|| unknown_format(first))))?;
            builder.describe("CSV", table.columns.notes());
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
        "no line is in a known log format, and no column looks like a time; for a table, name one \
         with --time-column. It begins: {:?}",
        lines::excerpt(first)
    )
}
