//! The files behind `samples:FILE` and `map:FILE`.

use std::path::Path;

use crate::numbers::Decimal;
use crate::{text, units};

const MAX_SAMPLES_BYTES: u64 = 256 << 20;
const MAX_MATRIX_BYTES: u64 = 1 << 20;

/// The lines that say something, by number, without comments or a spreadsheet's empty cells at
/// either end.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let blank = |c: char| c.is_whitespace() || ",;|\u{1a}\u{feff}".contains(c);
    (1..)
        .zip(text.lines())
        .map(move |(number, line)| (number, without_comment(line).trim_matches(blank)))
        .filter(|(_, line)| !line.is_empty())
}

/// A spreadsheet's `#N/A` is not a comment.
fn without_comment(line: &str) -> &str {
    line.split_once('#')
        .filter(|(_, rest)| !rest.starts_with(char::is_uppercase))
        .map_or(line, |(before, _)| before)
}

/// A spoilt first value must not pass for one more line of the title.
fn is_spoilt_value(line: &str) -> bool {
    let line = unquoted(line).to_lowercase();
    let last_word = line.rsplit(' ').next().unwrap_or_default();
    line.starts_with('#')
        || ["nan", "n/a", "na", "null", "inf", "infinity", "-"].contains(&&*line)
        || (last_word.starts_with(char::is_numeric) && last_word.contains(['.', '\u{ff0e}']))
}

fn unquoted(cell: &str) -> &str {
    cell.trim_matches(|c: char| c == '"' || c == '\'' || c.is_whitespace())
}

/// Whether the first cell looks like a number, and not like a date or a time of day.
fn starts_as_number(line: &str) -> bool {
    let first = unquoted(line)
        .split([' ', '\t', ';', '"'])
        .next()
        .unwrap_or_default();
    let rest = first.trim_start_matches(['-', '+', '\u{2212}']);
    rest.starts_with(|c: char| c.is_ascii_digit() || c == '.')
        && !rest.contains([':', '/'])
        && rest.matches('-').count() <= rest.matches(['e', 'E']).count() + rest.matches(',').count()
}

/// One time a line, in seconds or with a unit, under any title and header.
pub fn samples(path: &Path) -> Result<Vec<f64>, String> {
    let text = text::read(path, MAX_SAMPLES_BYTES)?;
    let name = path.display();
    let is_title = |(_, line): &(usize, &str)| !starts_as_number(line) && !is_spoilt_value(line);
    let header = lines(&text).take_while(is_title).last();
    let cells = || {
        lines(&text)
            .skip_while(is_title)
            .map(|(number, line)| (number, unquoted(line)))
    };
    let has_columns = |(_, line): (usize, &str)| line.contains([',', ';', '\t']);
    if header.is_some_and(has_columns) && cells().all(has_columns) {
        return Err(format!(
            "{name} has several columns; keep only the one with the times"
        ));
    }
    let decimal = Decimal::detect(cells().map(|(_, cell)| cell), false)
        .map_err(|why| format!("{name}: {why}"))?;
    let sample = |(number, cell): (usize, &str)| {
        // Whole numbers with spaces between them could be one grouped number, or several.
        let seconds = units::duration_or_seconds(&decimal.plain(cell))
            .ok()
            .filter(|_| !cell.contains('\t') && cell.split(' ').skip(1).all(is_group_or_unit));
        seconds.ok_or_else(|| {
            format!(
                "{name}:{number}: {cell:?} is not a time; \
                 give one on each line, as in 0.25 or 250ms"
            )
        })
    };
    let samples = cells().map(sample).collect::<Result<Vec<_>, _>>()?;
    if samples.is_empty() {
        Err(format!(
            "{name} holds no numbers; give one time on each line"
        ))
    } else {
        Ok(samples)
    }
}

/// Whether a word may follow a space within one value, as in `1 234` or `250 ms`.
fn is_group_or_unit(word: &str) -> bool {
    matches!(word.chars().take_while(char::is_ascii_digit).count(), 0 | 3)
}

/// Rows of numbers, with any titles between them; or nested JSON arrays.
pub fn matrix_rows(path: &Path) -> Result<Vec<Vec<f64>>, String> {
    let text = text::read(path, MAX_MATRIX_BYTES)?;
    let name = path.display();
    if text.trim_start().starts_with(['[', '{']) {
        let mut rows = Vec::new();
        json_rows(
            serde_json::from_str(&text)
                .map_err(|error| format!("{name} is not valid JSON: {error}"))?,
            &mut rows,
        );
        return Ok(rows);
    }
    let numeric: Vec<_> = lines(&text)
        .filter(|(_, line)| starts_as_number(line))
        .collect();
    let separator = [';', '\t', '|']
        .into_iter()
        .find(|&mark| numeric.iter().any(|(_, line)| line.contains(mark)));
    let cells = |line| -> Vec<&str> {
        let pieces = str::split(line, |c: char| {
            separator.map_or(c == ',' || c == ' ', |mark| c == mark)
        });
        pieces
            .map(unquoted)
            .filter(|cell| !cell.is_empty())
            .collect()
    };
    let decimal = Decimal::detect(numeric.iter().flat_map(|&(_, line)| cells(line)), false)
        .map_err(|why| format!("{name}: {why}"))?;
    let row = |&(number, line): &(usize, _)| {
        cells(line)
            .into_iter()
            .map(|cell| {
                decimal
                    .plain(cell)
                    .parse()
                    .map_err(|_| format!("{name}:{number}: {cell:?} is not a number"))
            })
            .collect()
    };
    numeric.iter().map(row).collect()
}

/// An object's keys are taken in alphabetical order, which puts C before D and D0 before D1.
fn json_rows(mut value: serde_json::Value, rows: &mut Vec<Vec<f64>>) {
    value.sort_all_objects();
    match value {
        serde_json::Value::Object(fields) => fields
            .into_values()
            .for_each(|inner| json_rows(inner, rows)),
        serde_json::Value::Array(items) => {
            match items.iter().map(serde_json::Value::as_f64).collect() {
                Some(row) => rows.push(row),
                None => items.into_iter().for_each(|inner| json_rows(inner, rows)),
            }
        }
        _ => {}
    }
}
