//! The W3C extended format of IIS and CloudFront, whose `#Fields:` line names the columns. That
//! line may come again, with other names.

use super::Options;
use super::builder::TraceBuilder;
use super::columns::Columns;
use super::fields::{Fields, is_absent, unquoted};
use super::producers::{self, Producer};

const FIELDS: &str = "#Fields:";

pub fn is_w3c(sample: &[&str]) -> bool {
    sample
        .iter()
        .any(|line| line.trim_start().starts_with(FIELDS))
}

#[derive(Default)]
pub struct Log {
    names: Vec<String>,
    from_microsoft: bool,
    /// Settled at the first row under `names`.
    columns: Option<Columns>,
    /// Why a row's meaning could not be settled. Nothing is read after it.
    pub error: Option<String>,
}

impl Log {
    pub fn feed(&mut self, number: u64, text: &str, options: &Options, builder: &mut TraceBuilder) {
        // Each file of several that were joined may have its own byte-order mark.
        let text = text.trim_start_matches(['\u{feff}', ' ']).trim_end();
        if text.starts_with('#') {
            return self.read_directive(text);
        }
        let cells: Vec<&str> = if text.contains('\t') {
            text.split('\t').map(str::trim).collect()
        } else {
            Fields(text).map(unquoted).collect()
        };
        if cells.len() != self.names.len() || cells.is_empty() || self.error.is_some() {
            return builder.add(number, text, None);
        }
        // A row with no duration cannot show the unit, so the next is asked again.
        let mut provisional = None;
        if self.columns.is_none() {
            match self.columns_for(&cells, options) {
                Ok(columns) if self.time_taken(&cells).is_some_and(is_absent) => {
                    provisional = Some(columns)
                }
                Ok(columns) => {
                    builder.describe(columns.producer.name, &columns.fields());
                    self.columns = Some(columns);
                }
                Err(why) => self.error = Some(format!("line {number}: {why}")),
            }
        }
        let columns = self.columns.as_ref().or(provisional.as_ref());
        builder.add(
            number,
            text,
            columns.and_then(|columns| columns.read(|index| cells[index])),
        );
    }

    fn read_directive(&mut self, text: &str) {
        if let Some(software) = text.strip_prefix("#Software:") {
            self.from_microsoft = software.contains("Microsoft");
        } else if let Some(names) = text.strip_prefix(FIELDS)
            && !names.split_whitespace().eq(&self.names)
        {
            self.names = names.split_whitespace().map(str::to_owned).collect();
            self.columns = None;
        }
    }

    fn time_taken<'a>(&self, cells: &[&'a str]) -> Option<&'a str> {
        let index = self
            .names
            .iter()
            .position(|name| name.eq_ignore_ascii_case("time-taken"))?;
        Some(cells[index])
    }

    /// The standard has `time-taken` in seconds with a fraction. IIS writes whole milliseconds.
    fn columns_for(&self, cells: &[&str], options: &Options) -> Result<Columns, String> {
        let rows = [cells.iter().map(|&cell| cell.to_owned()).collect()];
        let known = Producer::recognise(&self.names, &rows)
            .or(self.from_microsoft.then_some(producers::IIS));
        let unit_matters =
            known.is_none() && options.duration_unit.is_none() && !options.durations_unused;
        if let Some(taken) = self
            .time_taken(cells)
            .filter(|taken| unit_matters && !is_absent(taken) && !taken.contains('.'))
        {
            return Err(format!(
                "a time-taken of {taken} is ambiguous: IIS writes milliseconds, and the standard \
                 has seconds; give --duration-unit"
            ));
        }
        Columns::new(
            self.names.clone(),
            &rows,
            options,
            known.unwrap_or(producers::W3C),
            false,
        )
    }
}
