//! Tables, as spreadsheets and programs save them: any separator, under any title, with or without a header.

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::columns::{Columns, Hints};
use super::lines::{LONGEST, is_blank};
use super::list::List;
use super::{Options, Stamp};

const MOST_COLUMNS: usize = 4096;
const MOST_TITLE_LINES: usize = 50;
/// The most lines in one row. An unclosed quote would otherwise swallow the rest of the file.
const TALLEST_ROW: usize = 100;
/// Stands for no separator at all, so that a lone column may hold decimal commas.
const NONE: u8 = 0x1f;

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
            text: vec![0; LONGEST],
            ends: vec![0; MOST_COLUMNS],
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

fn holds_data(row: &[String]) -> bool {
    let is_number = |cell: &str| {
        cell.starts_with(|c: char| c.is_ascii_digit())
            && cell.replace(',', ".").parse::<f64>().is_ok()
    };
    row.iter()
        .any(|cell| is_number(cell) || Stamp::parse(cell).is_some())
}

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
        // The separator is the one that gives a header with a time, and under it the most rows of its own width.
        let candidate = |separator: u8| {
            let rows = Splitter::rows(separator, sample);
            let header = (0..rows.len().min(MOST_TITLE_LINES))
                .filter(|&at| !holds_data(&rows[at]))
                .map(|at| (at + 1, rows[at].clone()));
            let numbered = rows
                .first()
                .filter(|row| holds_data(row))
                .map(|row| (0, (1..=row.len()).map(|n| format!("column {n}")).collect()));
            let fit = |(above, names): (usize, Vec<String>)| {
                let body = &rows[above..rows.len().min(above + 20)];
                let alone = above == 0 && names.len() == 1;
                Columns::time_index(&names, body, options).or(alone.then_some(0))?;
                let even = body.iter().take_while(|row| {
                    row.len() <= names.len() || row[names.len()..].iter().all(String::is_empty)
                });
                let fitting = even
                    .filter(|row| holds_data(row) && row.len() * 2 > names.len())
                    .count();
                let named = Columns::time_index(&names, &[], options).is_some() && above > 0;
                Some((
                    (
                        fitting > 0,
                        names.len() > 1 && fitting * 2 > body.len(),
                        named,
                        fitting,
                        names.len(),
                    ),
                    above,
                    names,
                ))
            };
            let (score, above, names) = header
                .rev()
                .chain(numbered)
                .filter_map(fit)
                .max_by_key(|found| (found.0, found.1))?;
            Some((score, separator, above, names, rows))
        };
        let best = [b' ', b'|', b',', b'\t', b';', NONE]
            .into_iter()
            .filter_map(candidate)
            .max_by_key(|found| (found.0.0, found.0.1, found.1 != b' ', found.0));
        let missing = || {
            options.time_column.as_ref().map(|column| {
                format!(
                    "there is no column {column:?} for --time-column. It begins: {:?}",
                    super::lines::excerpt(sample[0])
                )
            })
        };
        let (_, separator, above, mut names, rows) = best.ok_or_else(missing)?;
        if above == 0 && names.len() == 1 {
            names[0] = "time".into();
        }
        let hints = Hints {
            commas_likely: separator == b';'
                && rows.iter().flatten().any(|cell| cell.contains(',')),
            unit: None,
        };
        let columns = Columns::new(names, &rows[above..], options, &hints)?;
        Ok(Self {
            columns,
            splitter: Splitter::new(separator),
            above,
            open: Vec::new(),
        })
    }

    pub fn feed(&mut self, number: u64, text: &str, list: &mut List) {
        if is_blank(text) && (self.open.is_empty() || !text.contains('"')) {
            return;
        }
        let Some(cells) = self.splitter.feed(text) else {
            self.open.push((number, text.to_owned()));
            if self.open.len() == TALLEST_ROW {
                self.finish(list);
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
            list.add(
                number,
                text,
                self.columns
                    .read(|index| cells.get(index).copied().unwrap_or_default())
                    .filter(|_| aligned),
            );
        }
    }

    /// Gives up on a row whose quote never closes. Its first line is skipped, and the rest are rows after all.
    pub fn finish(&mut self, list: &mut List) {
        while !self.open.is_empty() {
            let mut lines = std::mem::take(&mut self.open).into_iter();
            self.splitter.reset();
            lines
                .next()
                .into_iter()
                .for_each(|(number, text)| list.add(number, &text, None));
            lines.for_each(|(number, text)| self.feed(number, &text, list));
        }
    }
}
