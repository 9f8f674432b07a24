//! The requests read so far, and what has to wait until all are: the order of day and month, coarse
//! stamps, and sorting.

use std::collections::HashMap;

use super::fields::is_absent;
use super::lines::{excerpt, is_blank};
use super::stamp::{DAY, DateKind, DateOrder, SECOND};
use super::{Line, Options, Routing, client};
use crate::gate::{Class, Fair, endpoint_hash, endpoint_name};

/// 24 bytes each, so about 5 GB.
const MAX_REQUESTS: usize = 200_000_000;
const MAX_SKIPPED_EXAMPLES: usize = 5;
/// A W3C log could otherwise add one with each `#Fields:` line.
const MAX_NOTES: usize = 100;
const UNKNOWN_SERVICE: u32 = u32::MAX;
/// Times of day that span more than this have probably wrapped at midnight.
const MAX_UNDATED_SPAN: i64 = DAY / 24 * 23;

/// A month. It keeps an arrival within the range of a stamp, whatever a duration claims.
const MAX_SHIFT_SECONDS: f64 = 30.0 * 86_400.0;

const NO_ROUTE: u16 = u16::MAX;
/// The most keys whose logged weights are kept.
const MAX_WEIGHTS: usize = 100_000;

/// One request, packed small because a trace may hold hundreds of millions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    /// In nanoseconds. In a finished trace the first is 0.
    pub at: i64,
    service_micros: u32,
    /// A hash of the client's address.
    pub client: u32,
    route: u16,
    /// The priority that a header gave it.
    pub class: Option<Class>,
    /// Part of its [`endpoint_hash`].
    pub endpoint: u16,
    /// How many days later it is if its date has the month first.
    month_first_days: i16,
}

impl Record {
    pub fn route(&self) -> Option<u16> {
        (self.route != NO_ROUTE).then_some(self.route)
    }

    /// In nanoseconds; at most 71 minutes.
    pub fn service(&self) -> Option<u64> {
        (self.service_micros != UNKNOWN_SERVICE).then(|| u64::from(self.service_micros) * 1000)
    }
}

/// How many requests lack each field that a route or a quota may need.
#[derive(Debug, Default, PartialEq)]
pub struct Missing {
    pub client: usize,
    pub method: usize,
    pub host: usize,
    pub path: usize,
}

#[derive(Debug, Default)]
pub struct Trace {
    /// In order of arrival.
    pub records: Vec<Record>,
    pub skipped: u64,
    /// The first few skipped lines, each with its place.
    pub skipped_examples: Vec<String>,
    pub formats: Vec<&'static str>,
    pub missing: Missing,
    /// Kept as far as [`Options`] asks.
    pub client_names: client::Names,
    pub endpoint_names: client::Names,
    /// How many requests have a fairness key in place of their client.
    pub keyed: usize,
    /// The weights that the log gives those keys, by their hashes.
    pub weights: HashMap<u32, f32>,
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
    /// How many requests were upgrades, and how many a cache answered.
    upgrades: usize,
    cached: usize,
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
            upgrades: 0,
            cached: 0,
        }
    }

    /// Returns what to give to [`TraceBuilder::end`].
    pub fn begin(&mut self, file: &str) -> usize {
        self.file = file.to_owned();
        self.grain = u8::MAX;
        self.first_skip = None;
        self.trace.records.len()
    }

    /// Records a format that was met, and which of its `fields` is taken for what.
    pub fn describe(&mut self, format: &'static str, fields: &str) {
        if !self.trace.formats.contains(&format) {
            self.trace.formats.push(format);
        }
        self.note(format!("Read as {format}: {fields}."));
    }

    fn note(&mut self, note: String) {
        if self.trace.notes.len() < MAX_NOTES && !self.trace.notes.contains(&note) {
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
            .map_or(0, |seconds| {
                (seconds.min(MAX_SHIFT_SECONDS) * 1e6).round() as i64
            });
        let mut service = line.service;
        if line.is_upgrade() && service.is_some() {
            service = line.to_headers.or(Some(0.0));
            self.upgrades += 1;
        }
        self.cached += usize::from(line.cached);
        self.shifted |= before_stamp > 0;
        self.grain = self.grain.min(line.stamp.grain);
        self.undated |= line.stamp.date == DateKind::Missing;
        if let DateKind::Only(order) = line.stamp.date {
            self.orders[order as usize] = true;
        }
        let (host, path) = host_and_path(&line);
        let client = if !is_absent(line.key) {
            self.trace.keyed += 1;
            Some(line.key.into())
        } else {
            client::name(line.client, line.forwarded, &self.options.trusted_proxies)
        };
        let missing = &mut self.trace.missing;
        missing.client += usize::from(client.is_none());
        missing.method += usize::from(is_absent(line.method));
        missing.host += usize::from(is_absent(host));
        missing.path += usize::from(path.is_none());
        let path = path.unwrap_or("/");
        let endpoint = endpoint_hash(line.method, path) as u16;
        let client_hash = client.as_deref().map_or(0, client::hash);
        if let Some(name) = client.filter(|_| self.options.names_clients) {
            self.trace.client_names.learn(client_hash, || name.into());
        }
        if let Ok(weight) = line.weight.parse::<f32>()
            && Fair::WEIGHTS.contains(&weight.into())
            && self.trace.weights.len() < MAX_WEIGHTS
        {
            self.trace.weights.insert(client_hash, weight);
        }
        if self.options.names_endpoints {
            let name = || endpoint_name(line.method, path);
            self.trace.endpoint_names.learn(endpoint.into(), name);
        }
        if self.trace.records.len() <= MAX_REQUESTS {
            self.trace.records.push(Record {
                at: line.stamp.nanos - before_stamp * 1000,
                service_micros: service.map_or(UNKNOWN_SERVICE, micros),
                client: client_hash,
                route: (self.routing)(line.method, host, path).unwrap_or(NO_ROUTE),
                class: Class::from_word(line.priority.as_bytes()),
                endpoint,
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
        sort_by_arrival(records);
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
        if self.upgrades > 0 {
            self.note(format!(
                "Upgrades such as WebSockets ({}) hold a slot only until their headers, or for no \
                 time if the log does not say when those came.",
                self.upgrades
            ));
        }
        if self.cached > 0 {
            self.note(format!(
                "Requests that a cache answered ({}) are replayed too; take them out if Spillway \
                 will stand behind the cache.",
                self.cached
            ));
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
                sort_by_arrival(records);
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
fn host_and_path<'a>(line: &Line<'a>) -> (&'a str, Option<&'a str>) {
    let query = memchr::memchr(b'?', line.target.as_bytes());
    let target = &line.target[..query.unwrap_or(line.target.len())];
    if target.starts_with('/') {
        return (line.host, Some(target));
    }
    match target.split_once("://") {
        Some((_, rest)) => rest
            .find('/')
            .map_or((rest, Some("/")), |at| (&rest[..at], Some(&rest[at..]))),
        None => (line.host, None),
    }
}

/// The other fields break ties, so that the order of the lines does not matter.
fn sort_by_arrival(records: &mut [Record]) {
    // Two passes are quicker than one that compares everything.
    records.sort_unstable_by_key(|record| record.at);
    for tied in records.chunk_by_mut(|one, other| one.at == other.at) {
        tied.sort_unstable_by_key(|record| {
            (
                record.service_micros,
                record.route,
                record.class,
                record.client,
                record.endpoint,
            )
        });
    }
}
