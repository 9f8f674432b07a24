//! Which columns of a table, or keys of a JSON object, say what; and in which units.

use super::fields::{is_absent, sum_of_tries};
use super::lines::excerpt;
use super::names::{self, ENDS, SERVICES, STARTS, TIMES, find, find_given, listed, plain_name};
use super::producers::{self, Producer};
use super::stamp::DateKind;
use super::{Line, Options, Stamp, scales};
use crate::numbers::Decimal;
use crate::units;

/// How many cells are tried to tell whether a column holds dates.
const TRIED_CELLS: usize = 5;

/// A column of numbers, with the seconds that 1 stands for.
#[derive(Clone, Copy)]
struct NumberColumn {
    index: usize,
    unit: f64,
    decimal: Decimal,
}

impl NumberColumn {
    /// `unit_of` is given the column's plain numbers, and whether any is written with a fraction.
    fn detect(
        names: &[String],
        rows: &[Vec<String>],
        index: usize,
        commas_likely: bool,
        unit_of: impl Fn(&[f64], bool) -> Result<f64, String>,
    ) -> Result<Self, String> {
        let single = || cells(rows, index).filter(|cell| !is_list(cell));
        let decimal = Decimal::detect(single(), commas_likely)
            .map_err(|why| format!("column {:?}: {why}", names[index]))?;
        let plain: Vec<f64> = single()
            .filter_map(|cell| decimal.plain(cell).parse().ok())
            .collect();
        let fractions = cells(rows, index).any(|cell| decimal.plain(cell).contains('.'));
        Ok(Self {
            index,
            unit: unit_of(&plain, fractions)?,
            decimal,
        })
    }

    fn seconds(self, cell: &str) -> Option<f64> {
        if is_list(cell) {
            return Some(sum_of_tries(cell)? * self.unit);
        }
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

/// nginx's times for a request that was retried.
fn is_list(cell: &str) -> bool {
    cell.contains(", ") || cell.contains(" : ")
}

/// The columns that are read as text.
struct Texts {
    client: Option<usize>,
    key: Option<usize>,
    weight: Option<usize>,
    priority: Option<usize>,
    forwarded: Option<usize>,
    method: Option<usize>,
    host: Option<usize>,
    target: Option<usize>,
    status: Option<usize>,
    upgrade: Option<usize>,
    cache_result: Option<usize>,
}

impl Texts {
    fn find(
        names: &[String],
        rows: &[Vec<String>],
        producer: &Producer,
        options: &Options,
    ) -> Self {
        // A column called `request` or `url` may hold something else, such as an ID.
        let holds_paths = |&index: &usize| {
            let mut cells = cells(rows, index)
                .filter(|cell| !is_absent(cell))
                .peekable();
            cells.peek().is_none() || cells.any(|cell| cell.contains('/'))
        };
        let is_ours = producer.is(&producers::SPILLWAY);
        let of_header = |header: &Option<String>, our_name| match header {
            Some(_) if is_ours => find(names, our_name),
            Some(header) => names::find_header(names, header),
            None => None,
        };
        Self {
            client: find(names, names::CLIENTS),
            key: of_header(&options.key_header, "key"),
            weight: find(names, "weight").filter(|_| is_ours),
            priority: of_header(&options.priority_header, "priority"),
            forwarded: find(names, names::FORWARDED),
            method: find(names, names::METHODS),
            host: find(names, names::HOSTS),
            target: find_such(names, names::TARGETS, holds_paths),
            // Our own service times already end where the slot was given back.
            status: find(names, names::STATUSES).filter(|_| !is_ours),
            upgrade: find(names, "respheadersupgrade"),
            cache_result: find(names, names::CACHE_RESULTS),
        }
    }

    fn all(&self) -> [Option<usize>; 11] {
        [
            self.client,
            self.key,
            self.weight,
            self.priority,
            self.forwarded,
            self.method,
            self.host,
            self.target,
            self.status,
            self.upgrade,
            self.cache_result,
        ]
    }
}

pub struct Columns {
    pub names: Vec<String>,
    pub producer: Producer,
    time: NumberColumn,
    /// Whether the times are plain numbers, and not dates.
    counted: bool,
    /// The date, where `time` holds only the time of day.
    date: Option<usize>,
    stamps_end: bool,
    /// A second stamp, which gives the duration if no column does.
    end: Option<usize>,
    service: Option<NumberColumn>,
    total: Option<NumberColumn>,
    to_headers: Option<NumberColumn>,
    texts: Texts,
}

/// The first of the `wanted` names whose column is `suitable`.
fn find_such(names: &[String], wanted: &str, suitable: impl Fn(&usize) -> bool) -> Option<usize> {
    wanted
        .split_whitespace()
        .find_map(|wanted| find(names, wanted).filter(&suitable))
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

    /// `rows` are a sample. `commas_likely` if its numbers may have decimal commas.
    pub fn new(
        names: Vec<String>,
        rows: &[Vec<String>],
        options: &Options,
        producer: Producer,
        commas_likely: bool,
    ) -> Result<Self, String> {
        let index = find(&names, producer.times)
            .filter(|_| options.time_column.is_none())
            .or_else(|| Self::time_index(&names, rows, options))
            .ok_or_else(|| {
                format!(
                    "no column is the time; give --time-column, one of: {}",
                    listed(&names)
                )
            })?;
        let dates = cells(rows, index).filter_map(Stamp::parse).count();
        let counted = dates * 2 < cells(rows, index).count();
        let time = if counted {
            let known = options.time_unit.or(plain_name(&names[index]).1);
            NumberColumn::detect(&names, rows, index, commas_likely, |plain, fractions| {
                known.map_or_else(|| scales::of_times(&names[index], plain, fractions), Ok)
            })?
        } else {
            NumberColumn {
                index,
                unit: 1.0,
                decimal: Decimal::Point,
            }
        };

        let holds_durations = |&found: &usize| {
            found != index
                && cells(rows, found).any(|cell| {
                    cell.starts_with(|c: char| c.is_ascii_digit() || c == '.')
                        && Stamp::parse(cell).is_none_or(|stamp| stamp.date == DateKind::Missing)
                })
        };
        let service_index = match &options.duration_column {
            Some(column) => Some(find_given(&names, column).ok_or_else(|| {
                format!(
                    "there is no column {column:?} for --duration-column; there are: {}",
                    listed(&names)
                )
            })?),
            None => find_such(&names, SERVICES, holds_durations),
        };
        let durations = |index: usize| {
            let given = options
                .duration_unit
                .filter(|_| service_index == Some(index));
            NumberColumn::detect(&names, rows, index, commas_likely, |plain, fractions| {
                given.map_or_else(
                    || scales::of_durations(&names[index], plain, fractions, producer.unit),
                    Ok,
                )
            })
        };
        let service = match service_index.map(durations).transpose() {
            Err(_) if options.durations_unused => None,
            service => service?,
        };
        let optional = |wanted: &str| durations(find_such(&names, wanted, holds_durations)?).ok();
        let only_clock = cells(rows, index)
            .next()
            .and_then(Stamp::parse)
            .is_some_and(|stamp| stamp.date == DateKind::Missing);
        let end = find(&names, ENDS);
        Ok(Self {
            producer,
            time,
            counted,
            date: find(&names, "date day").filter(|&date| only_clock && date != index),
            stamps_end: end == Some(index)
                || (producer.stamps_end && find(&names, STARTS) != Some(index)),
            end: end.filter(|&end| end != index),
            service,
            total: optional(producer.totals),
            to_headers: optional(names::TO_HEADERS),
            texts: Texts::find(&names, rows, &producer, options),
            names,
        })
    }

    /// Which column is taken for what.
    pub fn fields(&self) -> String {
        let name = |index: usize| format!("{:?}", excerpt(&self.names[index]));
        let with_unit = |column: NumberColumn| {
            format!("{}, in {}", name(column.index), scales::name(column.unit))
        };
        let time = match self.date {
            _ if self.counted => with_unit(self.time),
            Some(date) => format!("{} and {}", name(date), name(self.time.index)),
            None => name(self.time.index),
        };
        let until_end = self.end.map(|end| format!("the time until {}", name(end)));
        let taken = [
            ("time", Some(time)),
            ("client", self.texts.client.map(name)),
            ("forwarded addresses", self.texts.forwarded.map(name)),
            ("method", self.texts.method.map(name)),
            ("host", self.texts.host.map(name)),
            ("path", self.texts.target.map(name)),
            ("service time", self.service.map(with_unit).or(until_end)),
        ];
        let taken = taken
            .into_iter()
            .filter_map(|(what, from)| Some(format!("{what} from {}", from?)));
        taken.collect::<Vec<_>>().join("; ")
    }

    /// The columns that [`Columns::read`] asks for.
    pub fn used(&self) -> impl Iterator<Item = usize> {
        [Some(self.time), self.service, self.total, self.to_headers]
            .map(|column| Some(column?.index))
            .into_iter()
            .chain([self.date, self.end])
            .chain(self.texts.all())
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
        let [
            client,
            key,
            weight,
            priority,
            forwarded,
            method,
            host,
            target,
            status,
            upgrade,
            cache_result,
        ] = self.texts.all().map(|index| index.map_or("", &cell));
        // A table that has been through a data frame has 101.0.
        let status = status.strip_suffix(".0").unwrap_or(status);
        // nginx's `request` is the whole request line.
        let request = if !target.starts_with('/') && target.contains(' ') {
            Line::from_request_line(target)
        } else {
            Line {
                method,
                target,
                ..Line::default()
            }
        };
        // Envoy at the edge adds its peer to the header, and a sidecar's peer is only the gateway.
        let header_is_better = self.producer.is(&producers::ENVOY) && !is_absent(forwarded);
        // Some releases of Caddy and Traefik lose the status of a connection that was upgraded.
        let upgraded =
            status == "0" && (!upgrade.is_empty() || self.producer.is(&producers::TRAEFIK));
        let total = measured(self.total);
        Some(Line {
            stamp: start,
            stamps_end: self.stamps_end,
            total,
            service: measured(self.service).or_else(between).or(total),
            to_headers: measured(self.to_headers),
            status,
            upgraded,
            cached: ["hit", "remote_hit", "true"]
                .iter()
                .any(|hit| cache_result.eq_ignore_ascii_case(hit)),
            client: if header_is_better { "" } else { client },
            key,
            weight,
            priority,
            forwarded,
            host,
            ..request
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
