//! Numbers as spreadsheets write them: `1234.5`, `1,234.5`, `1234,5`, `1.234,5`, `1 234,5`.

use std::borrow::Cow;

/// Which mark a file uses for the decimal point. The other one may group thousands.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decimal {
    Point,
    Comma,
}

/// Whether `mark` could be grouping thousands in `digits`.
fn could_group(digits: &str, mark: char) -> bool {
    let mut parts = digits.split(mark);
    let first = parts.next().unwrap_or_default();
    (1..=3).contains(&first.len()) && !first.starts_with('0') && parts.all(|part| part.len() == 3)
}

impl Decimal {
    /// From a sample of a column. `commas_likely` if the file is one that a decimal-comma locale
    /// would have saved, so that even `1.234` is in doubt.
    pub fn detect<'a>(
        cells: impl IntoIterator<Item = &'a str>,
        commas_likely: bool,
    ) -> Result<Self, String> {
        let mut ambiguous = None;
        for cell in cells {
            let digits = cell.trim().trim_start_matches(['+', '-']);
            let digits = digits
                .split(|c: char| c.is_alphabetic())
                .next()
                .unwrap_or_default()
                .trim();
            let (mark, itself, other) = match (digits.rfind('.'), digits.rfind(',')) {
                (None, None) => continue,
                (point, comma) if point > comma => ('.', Decimal::Point, Decimal::Comma),
                _ => (',', Decimal::Comma, Decimal::Point),
            };
            if digits.matches(mark).count() > 1 && could_group(digits, mark) {
                return Ok(other);
            }
            if !could_group(digits, mark) || (digits.contains('.') && digits.contains(',')) {
                return Ok(itself);
            }
            ambiguous = ambiguous.or((mark == ',' || commas_likely).then_some((cell, mark)));
        }
        match ambiguous {
            None => Ok(Decimal::Point),
            Some((cell, mark)) => Err(format!(
                "in {cell:?}, `{mark}` could be the decimal mark or group thousands; \
                 save the numbers with a decimal point and no grouping"
            )),
        }
    }

    /// The cell with a decimal point and no grouping. A mark that is neither is left in, and so
    /// will not parse.
    pub fn plain(self, cell: &str) -> Cow<'_, str> {
        let cell = cell.trim();
        let (decimal, group) = if self == Decimal::Point {
            ('.', ',')
        } else {
            (',', '.')
        };
        if self == Decimal::Point
            && cell
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'.')
        {
            return cell.into();
        }
        let cell = cell
            .replace([' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'], "")
            .replace('\u{2212}', "-");
        let whole = cell
            .trim_start_matches('-')
            .split(|c: char| c == decimal || c.is_alphabetic())
            .next()
            .unwrap_or_default();
        let ungrouped = cell.replace(group, if could_group(whole, group) { "" } else { "?" });
        ungrouped.replace(decimal, ".").into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(cells: &[&str]) -> Result<Option<f64>, String> {
        Decimal::detect(cells.iter().copied(), false)
            .map(|decimal| decimal.plain(cells[0]).parse().ok())
    }

    #[test]
    fn each_spelling_gives_the_same_number() {
        for cell in [
            "1234.5",
            "1,234.5",
            "1234,5",
            "1.234,5",
            "1 234,5",
            "1'234.5",
            "1,2345E+03",
        ] {
            assert_eq!(read(&[cell]), Ok(Some(1234.5)), "{cell}");
        }
    }

    #[test]
    fn the_rest_of_the_column_settles_a_doubt_or_it_is_named() {
        assert_eq!(read(&["1,234", "0,5"]), Ok(Some(1.234)));
        assert_eq!(read(&["1,234", "2.5"]), Ok(Some(1234.0)));
        assert!(read(&["1,234", "17"]).unwrap_err().contains("\"1,234\""));
        assert_eq!(Decimal::Point.plain("1,5").parse::<f64>().ok(), None);
    }
}
