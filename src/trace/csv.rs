//! Tables, as spreadsheets and programs save them: any separator, under any title, with or without
//! a header.

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::builder::TraceBuilder;
use super::columns::Columns;
use super::lines::{MAX_LINE_BYTES, is_blank};
use super::producers::{self, Producer};
use super::{Options, Stamp};

const MAX_COLUMNS: usize = 4096;
const MAX_TITLE_LINES: usize = 50;
/// The most lines in one row. An unclosed quote would otherwise swallow the rest of the file.
const MAX_ROW_LINES: usize = 100;
/// Stands for no separator at all, so that a lone column may hold decimal commas.
const NO_SEPARATOR: u8 = 0x1f;
/// How many rows under a possible header are checked against it.
const CHECKED_ROWS: usize = 20;

/// Splits lines into cells, one line at a time.
struct Splitter {
    reader: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    /// How much of `text` and `ends` an unfinished row has filled.
    filled: (usize, usize),
}

impl Splitter {
    fn new(separator: u8) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(separator).build(),
            text: vec![0; MAX_LINE_BYTES],
            ends: vec![0; MAX_COLUMNS],
            filled: (0, 0),
        }
    }

    /// `None` while a quoted cell goes on to the next line. A row that is too large has no cells.
    fn feed(&mut self, line: &str) -> Option<Vec<&str>> {
        for input in [line.as_bytes(), b"\n"] {
            let (result, _, bytes, cells) = self.reader.read_record(
                input,
                &mut self.text[self.filled.0..],
                &mut self.ends[self.filled.1..],
            );
            self.filled = (self.filled.0 + bytes, self.filled.1 + cells);
            match result {
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::Record => {
                    let ends = &self.ends[..std::mem::take(&mut self.filled).1];
                    let cell = |(&start, &end): (&usize, &usize)| {
                        std::str::from_utf8(&self.text[start..end]).unwrap_or_default()
                    };
                    return Some(
                        [0].iter()
                            .chain(ends)
                            .zip(ends)
                            .map(cell)
                            .map(bare)
                            .collect(),
                    );
                }
                _ => {
                    self.reset();
                    return Some(Vec::new());
                }
            }
        }
        None
    }

    fn reset(&mut self) {
        self.reader.reset();
        self.filled = (0, 0);
    }

    fn rows(separator: u8, lines: &[&str]) -> Vec<Vec<String>> {
        let mut splitter = Self::new(separator);
        lines
            .iter()
            .filter_map(|line| {
                Some(
                    splitter
                        .feed(line)?
                        .into_iter()
                        .map(str::to_owned)
                        .collect(),
                )
            })
            .collect()
    }
}

/// Without padding, or the marks by which a spreadsheet keeps a cell as text.
fn bare(cell: &str) -> &str {
    let cell =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    cell.strip_prefix('=')
        .unwrap_or(cell)
        .trim_matches(['"', '\''])
}

/// Whether a row has a number or a time in it, and so is no header.
fn holds_data(row: &[String]) -> bool {
    let is_number = |cell: &str| {
        cell.starts_with(|c: char| c.is_ascii_digit())
            && cell.replace(',', ".").parse::<f64>().is_ok()
    };
    row.iter()
        .any(|cell| is_number(cell) || Stamp::parse(cell).is_some())
}

/// How well a header suits the rows under it. The fields are compared in order, and more is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    any_row_fits: bool,
    /// There are several columns, and most rows have them.
    most_rows_fit: bool,
    time_is_named: bool,
    fitting_rows: usize,
    columns: usize,
}

impl Fit {
    /// `None` if no column of this header could be the time.
    fn of(names: &[String], rows: &[Vec<String>], above: usize, options: &Options) -> Option<Self> {
        let body = &rows[above..rows.len().min(above + CHECKED_ROWS)];
        let lone_column = above == 0 && names.len() == 1;
        if !lone_column && Columns::time_index(names, body, options).is_none() {
            return None;
        }
        let fitting_rows = body
            .iter()
            .take_while(|row| row.iter().skip(names.len()).all(String::is_empty))
            .filter(|row| holds_data(row) && row.len() * 2 > names.len())
            .count();
        Some(Self {
            any_row_fits: fitting_rows > 0,
            most_rows_fit: names.len() > 1 && fitting_rows * 2 > body.len(),
            time_is_named: above > 0 && Columns::time_index(names, &[], options).is_some(),
            fitting_rows,
            columns: names.len(),
        })
    }
}

/// One way to read the sample: a separator, and the header that suits it best.
struct Layout {
    separator: u8,
    fit: Fit,
    /// Rows of title and header.
    above: usize,
    names: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Layout {
    fn with_separator(separator: u8, sample: &[&str], options: &Options) -> Option<Self> {
        let rows = Splitter::rows(separator, sample);
        let headers = (0..rows.len().min(MAX_TITLE_LINES))
            .filter(|&at| !holds_data(&rows[at]))
            .map(|at| (at + 1, rows[at].clone()));
        let headless = rows
            .first()
            .filter(|row| holds_data(row))
            .map(|row| (0, (1..=row.len()).map(|n| format!("column {n}")).collect()));
        let (fit, above, names) = headers
            .chain(headless)
            .filter_map(|(above, names)| {
                Some((Fit::of(&names, &rows, above, options)?, above, names))
            })
            .max_by_key(|&(fit, above, _)| (fit, above))?;
        Some(Self {
            separator,
            fit,
            above,
            names,
            rows,
        })
    }

    /// A space is also found inside cells, so it wins only where no other separator fits.
    fn rank(&self) -> (bool, bool, bool, Fit) {
        let fit = self.fit;
        (
            fit.any_row_fits,
            fit.most_rows_fit,
            self.separator != b' ',
            fit,
        )
    }
}

/// A table whose layout is known, and which is being read line by line.
pub struct Table {
    pub columns: Columns,
    splitter: Splitter,
    /// Rows of title and header that are still to come.
    above: usize,
    /// The lines of a row that is not yet complete.
    open: Vec<(u64, String)>,
}

impl Table {
    /// The error is `None` if this does not look like a table of requests at all.
    pub fn detect(sample: &[&str], options: &Options) -> Result<Self, Option<String>> {
        let best = [b' ', b'|', b',', b'\t', b';', NO_SEPARATOR]
            .into_iter()
            .filter_map(|separator| Layout::with_separator(separator, sample, options))
            .max_by_key(Layout::rank);
        let missing = || {
            options.time_column.as_ref().map(|column| {
                format!(
                    "there is no column {column:?} for --time-column. It begins: {:?}",
                    super::lines::excerpt(sample[0])
                )
            })
        };
        let Layout {
            separator,
            above,
            mut names,
            rows,
            ..
        } = best.ok_or_else(missing)?;
        if above == 0 && names.len() == 1 {
            names[0] = "time".into();
        }
        let commas_likely =
            separator == b';' && rows.iter().flatten().any(|cell| cell.contains(','));
        let rows = &rows[above..];
        let producer = Producer::recognise(&names, rows).unwrap_or(producers::unknown("CSV"));
        let columns = Columns::new(names, rows, options, producer, commas_likely)?;
        Ok(Self {
            columns,
            splitter: Splitter::new(separator),
            above,
            open: Vec::new(),
        })
    }

    pub fn feed(&mut self, number: u64, text: &str, builder: &mut TraceBuilder) {
        if is_blank(text) && (self.open.is_empty() || !text.contains('"')) {
            return;
        }
        let Some(cells) = self.splitter.feed(text) else {
            self.open.push((number, text.to_owned()));
            if self.open.len() == MAX_ROW_LINES {
                self.finish(builder);
            }
            return;
        };
        self.open.clear();
        let names = &self.columns.names;
        if self.above > 0 {
            self.above -= 1;
        } else if cells != *names {
            // A cell beyond the header means that an unquoted separator has shifted the row.
            let aligned = cells.iter().skip(names.len()).all(|cell| cell.is_empty());
            builder.add(
                number,
                text,
                self.columns
                    .read(|index| cells.get(index).copied().unwrap_or_default())
                    .filter(|_| aligned),
            );
        }
    }

    /// Gives up on a row whose quote never closes. Its first line is skipped, and the rest are rows
    /// after all.
    pub fn finish(&mut self, builder: &mut TraceBuilder) {
        while !self.open.is_empty() {
            let mut lines = std::mem::take(&mut self.open).into_iter();
            self.splitter.reset();
            lines
                .next()
                .into_iter()
                .for_each(|(number, text)| builder.add(number, &text, None));
            lines.for_each(|(number, text)| self.feed(number, &text, builder));
        }
    }
}
