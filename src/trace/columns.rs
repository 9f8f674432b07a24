//! Which columns of a table, or keys of a JSON object, say what; and in which units.

use super::lines::excerpt;
use super::stamp::DateKind;
use super::{Line, Options, Stamp};
use crate::numbers::Decimal;
use crate::units;

/// Names as [`plain_name`] gives them, the most telling first.
const STARTS: &str = "start starttime startutc starttimestamp started startedat \
    requestcreationtime arrival arrivaltime arrived requeststart received receivedat begin";
const TIMES: &str = "timestamp msec ts datetime timeiso8601 timelocal eventtime time date \
    createdat epoch unixtime t";
const ENDS: &str = "end endtime endtimestamp finished finishedat completedat";
const SERVICES: &str = "service servicetime originduration upstreamresponsetime upstreamtime \
    targetprocessingtime duration requesttime responsetime requestduration latency requestlatency \
    elapsed elapsedtime timetaken took executiontime processingtime rt";
const CLIENTS: &str = "client clientip remoteip remoteaddr clienthost clientaddr xforwardedfor ip";
const METHODS: &str = "method requestmethod httpmethod";
const HOSTS: &str = "host requesthost authority httphost";
const TARGETS: &str = "path uri requesturi requestpath url request";

/// Durations that nginx and AWS always write in seconds.
const IN_SECONDS: [&str; 3] = [
    "requesttime",
    "upstreamresponsetime",
    "targetprocessingtime",
];
/// Durations with no unit pass for seconds if they have fractions, and most are under this.
const PLAUSIBLE_SECONDS: f64 = 10.0;
/// The years 2000 to 2064, as a spreadsheet counts days.
const SPREADSHEET_DAYS: std::ops::Range<f64> = 36_526.0..60_000.0;
/// How many cells are tried to tell whether a column holds dates.
const TRIED_CELLS: usize = 5;
const MAX_LISTED_NAMES: usize = 40;

const UNITS: [(&str, &str); 4] = [
    ("s", "s sec secs second seconds"),
    ("ms", "ms msec msecs millis millisecond milliseconds"),
    ("us", "us µs μs usec micros microsecond microseconds"),
    ("ns", "ns nsec nanos nanosecond nanoseconds"),
];

/// A name in lower case without its punctuation, and the unit that it ends with: `Duration (ms)`
/// and `durationMs` alike.
fn plain_name(name: &str) -> (String, Option<f64>) {
    let mut spaced = String::new();
    for (before, letter) in std::iter::once(' ').chain(name.chars()).zip(name.chars()) {
        spaced.extend(
            (before.is_lowercase() && letter.is_uppercase())
                .then_some(' ')
                .into_iter()
                .chain(letter.to_lowercase()),
        );
    }
    let mut words: Vec<&str> = spaced
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    let unit = UNITS.iter().find(|(_, spellings)| {
        words.len() > 1
            && spellings
                .split(' ')
                .any(|spelling| words.last() == Some(&spelling))
    });
    words.pop_if(|_| unit.is_some());
    words.pop_if(|word| unit.is_some() && *word == "in");
    (
        words.concat(),
        unit.and_then(|(unit, _)| units::time_unit(unit)),
    )
}

/// A nested key, such as `request.method`, also goes by its last part.
fn find(names: &[String], wanted: &str) -> Option<usize> {
    let by = |part: fn(&str) -> &str| {
        let plain: Vec<String> = names.iter().map(|name| plain_name(part(name)).0).collect();
        wanted
            .split_whitespace()
            .find_map(|wanted| plain.iter().position(|name| name == wanted))
    };
    by(|name| name).or_else(|| by(|name| name.rsplit('.').next().unwrap_or(name)))
}

/// The column that a flag names, exactly, by its position, or loosely.
fn find_given(names: &[String], column: &str) -> Option<usize> {
    let exact = names
        .iter()
        .position(|name| name.trim().eq_ignore_ascii_case(column));
    let by_position = || {
        column
            .parse::<usize>()
            .ok()
            .filter(|position| (1..=names.len()).contains(position))
            .map(|position| position - 1)
    };
    exact
        .or_else(by_position)
        .or_else(|| find(names, &plain_name(column).0))
}

/// A column of numbers, with the seconds that 1 stands for.
#[derive(Clone, Copy)]
struct NumberColumn {
    index: usize,
    unit: f64,
    decimal: Decimal,
}

impl NumberColumn {
    fn seconds(self, cell: &str) -> Option<f64> {
        let cell = self.decimal.plain(cell);
        let as_clock = || {
            Stamp::parse(&cell)
                .filter(|stamp| stamp.date == DateKind::Missing)
                .map(|stamp| stamp.nanos as f64 / 1e9)
        };
        let seconds = cell
            .parse::<f64>()
            .map(|number| number * self.unit)
            .ok()
            .or_else(|| units::duration(&cell).ok())
            .or_else(as_clock);
        seconds.filter(|seconds| seconds.is_finite() && *seconds >= 0.0)
    }
}

pub struct Columns {
    pub names: Vec<String>,
    time: NumberColumn,
    /// Whether the times are plain numbers, and not dates.
    counted: bool,
    /// The date, where `time` holds only the time of day.
    date: Option<usize>,
    pub stamps_end: bool,
    /// A second stamp, which gives the duration if no column does.
    end: Option<usize>,
    service: Option<NumberColumn>,
    total: Option<NumberColumn>,
    /// The client, the method, the host and the target.
    texts: [Option<usize>; 4],
    guessed_seconds: bool,
}

/// What is known before the columns are looked at.
#[derive(Default)]
pub struct Hints {
    pub commas_likely: bool,
    /// Of a duration whose name gives none.
    pub unit: Option<f64>,
}

impl Columns {
    /// The column that is named as a time, or else the first that holds dates.
    pub fn time_index(names: &[String], rows: &[Vec<String>], options: &Options) -> Option<usize> {
        if let Some(column) = &options.time_column {
            return find_given(names, column);
        }
        let filled = |&index: &usize| {
            rows.is_empty()
                || cells(rows, index).any(|cell| cell.contains(|c: char| c.is_ascii_digit()))
        };
        let dated = || (0..names.len()).find(|&index| holds_dates(rows, index));
        [STARTS, TIMES, ENDS]
            .iter()
            .find_map(|wanted| find(names, wanted).filter(filled))
            .or_else(dated)
    }

    pub fn new(
        names: Vec<String>,
        rows: &[Vec<String>],
        options: &Options,
        hints: &Hints,
    ) -> Result<Self, String> {
        let index = Self::time_index(&names, rows, options).ok_or_else(|| {
            format!(
                "no column is the time; give --time-column, one of: {}",
                listed(&names)
            )
        })?;
        let decimal = |index: usize| {
            Decimal::detect(cells(rows, index), hints.commas_likely)
                .map_err(|why| format!("column {:?}: {why}", names[index]))
        };
        let counted = cells(rows, index)
            .filter(|cell| Stamp::parse(cell).is_some())
            .count()
            * 2
            < cells(rows, index).count();
        let mut time = NumberColumn {
            index,
            unit: 1.0,
            decimal: Decimal::Point,
        };
        if counted {
            time.decimal = decimal(index)?;
            let numbers: Vec<f64> = cells(rows, index)
                .filter_map(|cell| time.seconds(cell))
                .collect();
            time.unit = options
                .time_unit
                .or(plain_name(&names[index]).1)
                .map_or_else(|| time_unit(&names[index], &numbers), Ok)?;
        }

        let chosen = |column: &String| {
            find_given(&names, column).ok_or_else(|| {
                format!(
                    "there is no column {column:?} for --duration-column; there are: {}",
                    listed(&names)
                )
            })
        };
        let numeric = |&found: &usize| {
            found != index
                && cells(rows, found)
                    .any(|cell| cell.starts_with(|c: char| c.is_ascii_digit() || c == '.'))
        };
        let by_name = |wanted: &str| {
            wanted
                .split_whitespace()
                .find_map(|wanted| find(&names, wanted).filter(numeric))
        };
        let service = options
            .duration_column
            .as_ref()
            .map(chosen)
            .transpose()?
            .or_else(|| by_name(SERVICES));
        let mut guessed_seconds = false;
        let mut measure = |index: usize| {
            let (name, named_unit) = plain_name(&names[index]);
            let usual_unit = IN_SECONDS.contains(&&*name).then_some(1.0);
            let mut column = NumberColumn {
                index,
                unit: 1.0,
                decimal: decimal(index)?,
            };
            let plain: Vec<f64> = cells(rows, index)
                .filter_map(|cell| column.decimal.plain(cell).parse().ok())
                .collect();
            match options
                .duration_unit
                .or(named_unit)
                .or(hints.unit)
                .or(usual_unit)
            {
                Some(unit) => column.unit = unit,
                None if plain.iter().all(|&number| number == 0.0) => {}
                None if look_like_seconds(&plain) => guessed_seconds = true,
                None => {
                    return Err(format!(
                        "column {:?} has no unit, and {} could be seconds or milliseconds; give \
                         --duration-unit",
                        names[index], plain[0]
                    ));
                }
            }
            Ok(column)
        };
        let service = service.map(&mut measure).transpose().or_else(|why| {
            if options.durations_unused {
                Ok(None)
            } else {
                Err(why)
            }
        })?;
        let total = by_name("requesttime").and_then(|index| measure(index).ok());
        let only_clock = cells(rows, index)
            .next()
            .and_then(Stamp::parse)
            .is_some_and(|stamp| stamp.date == DateKind::Missing);
        let end = find(&names, ENDS);
        Ok(Self {
            time,
            counted,
            date: find(&names, "date day").filter(|&date| only_clock && date != index),
            stamps_end: end == Some(index),
            end: end.filter(|&end| end != index),
            service,
            total,
            texts: [CLIENTS, METHODS, HOSTS, TARGETS].map(|wanted| find(&names, wanted)),
            guessed_seconds,
            names,
        })
    }

    pub fn time_is_a_start(&self) -> bool {
        find(&self.names, STARTS) == Some(self.time.index)
    }

    pub fn notes(&self) -> Vec<String> {
        let name = |column: NumberColumn| excerpt(&self.names[column.index]);
        let mut notes = vec![format!("Times are from {:?}.", name(self.time))];
        notes.extend(
            self.service
                .map(|service| format!("Durations are from {:?}.", name(service))),
        );
        notes.extend(self.guessed_seconds.then(|| {
            "Durations have no unit, and are taken as seconds; --duration-unit changes that."
                .to_owned()
        }));
        notes
    }

    /// The columns that [`Columns::read`] asks for.
    pub fn used(&self) -> impl Iterator<Item = usize> {
        let measured =
            [Some(self.time), self.service, self.total].map(|column| Some(column?.index));
        measured
            .into_iter()
            .chain([self.date, self.end])
            .chain(self.texts)
            .flatten()
    }

    /// The request in one row, whose cells `cell` gives by index. `None` if its time cannot be
    /// read.
    pub fn read<'a>(&self, cell: impl Fn(usize) -> &'a str) -> Option<Line<'a>> {
        let stamp = |index: usize| match self.date {
            _ if self.counted => {
                let text = self.time.decimal.plain(cell(index));
                Stamp::counted(&text, self.time.unit).or_else(|| {
                    Stamp::counted(&format!("{:.9}", units::duration(&text).ok()?), 1.0)
                })
            }
            Some(date) => Stamp::parse(&format!("{} {}", cell(date), cell(index))),
            None => Stamp::parse(cell(index)),
        };
        let start = stamp(self.time.index)?;
        let measured = |column: Option<NumberColumn>| {
            column.and_then(|column| column.seconds(cell(column.index)))
        };
        let between = || {
            Some(stamp(self.end?)?.nanos.saturating_sub(start.nanos) as f64 / 1e9)
                .filter(|&seconds| seconds >= 0.0)
        };
        let [client, method, host, target] = self.texts.map(|index| index.map_or("", &cell));
        // nginx's `request` is the whole request line.
        let (method, target) = target
            .split_once(' ')
            .map_or((method, target), |(method, rest)| {
                (method, rest.split(' ').next().unwrap_or(rest))
            });
        Some(Line {
            stamp: start,
            stamps_end: self.stamps_end,
            total: measured(self.total),
            service: measured(self.service).or_else(between),
            client,
            method,
            host,
            target,
        })
    }
}

/// One column's cells that are not empty.
fn cells(rows: &[Vec<String>], index: usize) -> impl Iterator<Item = &str> {
    rows.iter()
        .filter_map(move |row| row.get(index))
        .map(|cell| cell.trim())
        .filter(|cell| !cell.is_empty())
}

fn holds_dates(rows: &[Vec<String>], index: usize) -> bool {
    let tried = cells(rows, index).take(TRIED_CELLS);
    let dates = tried.filter_map(Stamp::parse).count();
    dates * 2 > rows.len().min(TRIED_CELLS)
}

fn look_like_seconds(durations: &[f64]) -> bool {
    let short = durations
        .iter()
        .filter(|&&duration| duration < PLAUSIBLE_SECONDS)
        .count();
    durations.iter().any(|duration| duration.fract() != 0.0) && short * 2 > durations.len()
}

/// The columns' names, for a message.
fn listed(names: &[String]) -> String {
    let shown = names.iter().take(MAX_LISTED_NAMES);
    shown
        .map(|name| excerpt(name))
        .collect::<Vec<_>>()
        .join(", ")
}

/// Counts since 1970 show their unit by their size, and small ones are seconds from some start.
fn time_unit(name: &str, numbers: &[f64]) -> Result<f64, String> {
    match numbers.get(numbers.len() / 2).copied().unwrap_or(0.0) {
        1e17.. => Ok(1e-9),
        1e14.. => Ok(1e-6),
        1e11.. => Ok(1e-3),
        middle
            if numbers
                .iter()
                .all(|number| SPREADSHEET_DAYS.contains(number))
                && middle > 0.0 =>
        {
            Err(format!(
                "in column {name:?}, {middle} could be seconds or a spreadsheet's count of days; \
                 give --time-unit s or --time-unit d"
            ))
        }
        _ => Ok(1.0),
    }
}
