//! The requests read so far, and what has to wait until all are: the order of day and month, coarse
//! stamps, and sorting.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::lines::{excerpt, is_blank};
use super::stamp::{DAY, DateKind, DateOrder, SECOND};
use super::{Line, Options, Routing};
use crate::gate::endpoint_hash;

/// 24 bytes each, so about 5 GB.
const MAX_REQUESTS: usize = 200_000_000;
const MAX_SKIPPED_EXAMPLES: usize = 5;
const UNKNOWN_SERVICE: u32 = u32::MAX;
/// Times of day that span more than this have probably wrapped at midnight.
const MAX_UNDATED_SPAN: i64 = DAY / 24 * 23;

/// One request, packed small because a trace may hold hundreds of millions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    /// In nanoseconds. In a finished trace the first is 0.
    pub at: i64,
    service_micros: u32,
    /// A hash of the client's address.
    pub client: u32,
    pub route: Option<u16>,
    /// Part of its [`endpoint_hash`].
    pub endpoint: u16,
    /// How many days later it is if its date has the month first.
    month_first_days: i16,
}

impl Record {
    /// In nanoseconds; at most 71 minutes.
    pub fn service(&self) -> Option<u64> {
        (self.service_micros != UNKNOWN_SERVICE).then(|| u64::from(self.service_micros) * 1000)
    }
}

#[derive(Debug, Default)]
pub struct Trace {
    /// In order of arrival.
    pub records: Vec<Record>,
    pub skipped: u64,
    /// The first few skipped lines, each with its place.
    pub skipped_examples: Vec<String>,
    pub formats: Vec<&'static str>,
    /// What was assumed.
    pub notes: Vec<String>,
}

pub struct TraceBuilder<'a> {
    trace: Trace,
    options: &'a Options,
    routing: Routing<'a>,
    file: String,
    /// Where each file's records end, and the finest grain of its stamps.
    files: Vec<(usize, u8)>,
    grain: u8,
    /// The first line of this file that was skipped.
    first_skip: Option<String>,
    /// Whether any date has been seen that must be day first, and any that must be month first.
    orders: [bool; 2],
    /// Whether any stamp had no date.
    undated: bool,
    /// Whether any arrival was moved back from its stamp by its duration.
    shifted: bool,
}

impl<'a> TraceBuilder<'a> {
    pub fn new(options: &'a Options, routing: Routing<'a>) -> Self {
        Self {
            trace: Trace::default(),
            options,
            routing,
            file: String::new(),
            files: Vec::new(),
            grain: 0,
            first_skip: None,
            orders: [false; 2],
            undated: false,
            shifted: false,
        }
    }

    /// Returns what to give to [`TraceBuilder::end`].
    pub fn begin(&mut self, file: &str) -> usize {
        self.file = file.to_owned();
        self.grain = u8::MAX;
        self.first_skip = None;
        self.trace.records.len()
    }

    /// Records a format that was met, and what was assumed in reading it.
    pub fn describe(&mut self, format: &'static str, notes: impl IntoIterator<Item = String>) {
        if !self.trace.formats.contains(&format) {
            self.trace.formats.push(format);
        }
        notes.into_iter().for_each(|note| self.note(note));
    }

    fn note(&mut self, note: String) {
        if !self.trace.notes.contains(&note) {
            self.trace.notes.push(note);
        }
    }

    /// `line` is `None` for one that did not parse.
    pub fn add(&mut self, number: u64, text: &str, line: Option<Line>) {
        let Some(line) = line else {
            return self.skip(number, text);
        };
        let micros =
            |seconds: f64| (seconds * 1e6).round().min(f64::from(UNKNOWN_SERVICE - 1)) as u32;
        let before_stamp = line
            .total
            .or(line.service)
            .filter(|_| self.options.stamps_end.unwrap_or(line.stamps_end))
            .map_or(0, micros);
        self.shifted |= before_stamp > 0;
        self.grain = self.grain.min(line.stamp.grain);
        self.undated |= line.stamp.date == DateKind::Missing;
        if let DateKind::Only(order) = line.stamp.date {
            self.orders[order as usize] = true;
        }
        let (host, path) = host_and_path(&line);
        if self.trace.records.len() <= MAX_REQUESTS {
            self.trace.records.push(Record {
                at: line.stamp.nanos - i64::from(before_stamp) * 1000,
                service_micros: line.service.map_or(UNKNOWN_SERVICE, micros),
                client: BuildHasherDefault::<DefaultHasher>::default().hash_one(line.client) as u32,
                route: (self.routing)(line.method, host, path),
                endpoint: endpoint_hash(line.method, path) as u16,
                month_first_days: if let DateKind::Ambiguous(days) = line.stamp.date {
                    days
                } else {
                    0
                },
            });
        }
    }

    fn skip(&mut self, number: u64, text: &str) {
        if is_blank(text) {
            return;
        }
        self.trace.skipped += 1;
        if self.first_skip.is_none() {
            self.first_skip = Some(format!("line {number}: {:?}", excerpt(text)));
        }
        if self.trace.skipped_examples.len() < MAX_SKIPPED_EXAMPLES {
            self.trace.skipped_examples.push(format!(
                "{}:{number}: {:?}",
                self.file,
                excerpt(text)
            ));
        }
    }

    /// Closes a file, and fails if it gave no request or too many.
    pub fn end(&mut self, before: usize) -> Result<(), String> {
        self.files.push((self.trace.records.len(), self.grain));
        match (self.trace.records.len(), &self.first_skip) {
            (count, _) if count > MAX_REQUESTS => Err(format!(
                "there are more than {MAX_REQUESTS} requests; replay a part"
            )),
            (count, _) if count > before => Ok(()),
            (_, Some(line)) => Err(format!(
                "no line has a time that can be read; --time-column names another column. See \
                 {line}"
            )),
            (_, None) => Err("it holds no requests".into()),
        }
    }

    pub fn finish(mut self) -> Result<Trace, String> {
        self.settle_dates()?;
        self.spread();
        let records = &mut self.trace.records;
        records.sort_unstable_by_key(sort_key);
        let (first, last) = records
            .first()
            .zip(records.last())
            .map_or((0, 0), |(first, last)| (first.at, last.at));
        if self.undated && last - first > MAX_UNDATED_SPAN {
            return Err("the times have no dates, and may run past midnight; add the dates".into());
        }
        records
            .iter_mut()
            .for_each(|record| record.at = record.at.saturating_sub(first));
        if self.shifted {
            self.note(
                "Stamps are taken as each request's end, and its duration is subtracted; --stamp \
                 start changes that."
                    .into(),
            );
        }
        Ok(self.trace)
    }

    /// Decides whether ambiguous dates have the day or the month first, and moves them to suit.
    fn settle_dates(&mut self) -> Result<(), String> {
        let records = &mut self.trace.records;
        let order = match (self.orders, self.options.date_order) {
            ([true, true], _) => {
                return Err(
                    "some dates have the day first and some the month; write them all one way"
                        .into(),
                );
            }
            ([true, false], _) => DateOrder::DayFirst,
            ([false, true], _) => DateOrder::MonthFirst,
            (_, Some(order)) => order,
            // If all would move alike, the order does not matter.
            _ if records
                .windows(2)
                .all(|pair| pair[0].month_first_days == pair[1].month_first_days) =>
            {
                DateOrder::DayFirst
            }
            _ => {
                return Err(
                    "dates such as 01/02/2024 could have the day or the month first; give \
                     --date-order dmy or mdy"
                        .into(),
                );
            }
        };
        for record in records {
            let days = std::mem::take(&mut record.month_first_days);
            record.at += if order == DateOrder::MonthFirst {
                i64::from(days) * DAY
            } else {
                0
            };
        }
        Ok(())
    }

    /// Gives each coarse stamp a random place within its second or minute, which is what Poisson
    /// arrivals would have. The draws follow the order of time, so shuffling a file's lines changes
    /// nothing.
    fn spread(&mut self) {
        let mut random = fastrand::Rng::with_seed(0);
        let mut start = 0;
        for (end, grain) in std::mem::take(&mut self.files) {
            let records = &mut self.trace.records[std::mem::replace(&mut start, end)..end];
            if grain > 0 {
                records.sort_unstable_by_key(sort_key);
                records
                    .iter_mut()
                    .for_each(|record| record.at += random.i64(0..i64::from(grain) * SECOND));
                let unit = if grain == 1 { "second" } else { "minute" };
                self.note(format!(
                    "Stamps are in whole {unit}s, so each request is spread at random within its \
                     {unit}; bursts finer than that are lost."
                ));
            }
        }
    }
}

/// A proxy's log, and ALB's, may hold the whole URL in place of the path.
fn host_and_path<'a>(line: &Line<'a>) -> (&'a str, &'a str) {
    let (host, target) = match line.target.split_once("://") {
        Some((_, rest)) if !line.target.starts_with('/') => {
            rest.split_at(rest.find('/').unwrap_or(rest.len()))
        }
        _ => (line.host, line.target),
    };
    let path = target
        .split('?')
        .next()
        .filter(|path| path.starts_with('/'));
    (host, path.unwrap_or("/"))
}

/// Arrival first. The rest breaks ties, so that the order of the lines does not matter.
fn sort_key(record: &Record) -> (i64, u32, Option<u16>, u32) {
    (
        record.at,
        record.service_micros,
        record.route,
        record.client,
    )
}
