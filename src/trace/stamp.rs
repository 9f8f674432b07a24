//! Dates and times, in the spellings that logs and spreadsheets use. One with no zone is taken as
//! UTC, since only the differences between them matter.

use jiff::civil::Date;

pub const SECOND: i64 = 1_000_000_000;
pub const DAY: i64 = 86_400 * SECOND;
/// The years that are read. In nanoseconds since 1970 they fit in 64 bits.
const YEARS: std::ops::Range<i64> = 1900..2200;
/// About the same stretch, for a plain count.
const COUNTED_NANOS: std::ops::Range<i64> = -DAY * 25_000..DAY * 80_000;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// A time, as a log wrote it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stamp {
    /// Since 1970.
    pub nanos: i64,
    /// How coarsely it was written, in seconds: 60, 1, or 0 for anything finer.
    pub grain: u8,
    pub date: DateKind,
}

/// How surely a stamp's date is known.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum DateKind {
    #[default]
    Plain,
    /// A time of day with no date.
    Missing,
    /// Like 25/12/2024, which can be read only one way.
    Only(DateOrder),
    /// Like 01/02/2024. It was read day first; read month first, it is this many days later.
    Ambiguous(i16),
}

/// Days since 1970, if there is such a date.
fn days(year: i64, month: i64, day: i64) -> Option<i64> {
    let date = Date::new(
        year.try_into().ok()?,
        month.try_into().ok()?,
        day.try_into().ok()?,
    )
    .ok()?;
    YEARS
        .contains(&year)
        .then(|| date.duration_since(Date::constant(1970, 1, 1)).as_secs() / 86_400)
}

/// Up to 18 digits and nothing else.
fn digits(text: &[u8]) -> Option<i64> {
    let all = (1..=18).contains(&text.len()) && text.iter().all(u8::is_ascii_digit);
    all.then(|| {
        text.iter()
            .fold(0, |number, digit| number * 10 + i64::from(digit - b'0'))
    })
}

/// The nanoseconds in the digits after a decimal point.
fn fraction(text: &[u8]) -> Option<i64> {
    let kept = &text[..text.len().min(9)];
    Some(digits(kept)? * 10i64.pow(9 - kept.len() as u32))
}

/// Which of `names`, counted from 1, begins with `word`. Three letters are enough.
fn position(names: &[&str], word: &[u8]) -> Option<i64> {
    let is = |name: &&str| {
        word.len() >= 3
            && name
                .as_bytes()
                .get(..word.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(word))
    };
    names.iter().position(is).map(|index| index as i64 + 1)
}

/// Turns every kind of space into a plain one. `None` if anything else is not ASCII.
fn with_ascii_spaces(text: &str) -> Option<String> {
    let plain = |c: char| {
        if c.is_whitespace() {
            Some(' ')
        } else {
            c.is_ascii().then_some(c)
        }
    };
    text.chars().map(plain).collect()
}

/// The hour of a 24-hour clock, and what follows any AM or PM in `after`.
fn hour_of_day(hour: i64, after: &str) -> (i64, &str) {
    match after
        .split_at_checked(2)
        .filter(|_| (1..=12).contains(&hour))
    {
        Some((half, rest)) if half.eq_ignore_ascii_case("am") => (hour % 12, rest),
        Some((half, rest)) if half.eq_ignore_ascii_case("pm") => (hour % 12 + 12, rest),
        _ => (hour, after),
    }
}

/// The seconds east of UTC in `Z`, `UTC`, `+02`, `+0200` or `GMT+02:00`.
fn offset(zone: &[u8]) -> Option<i64> {
    let zone = [&b"UTC"[..], b"GMT", b"Z", b"z"]
        .iter()
        .find_map(|name| zone.strip_prefix(*name))
        .unwrap_or(zone)
        .trim_ascii();
    let (sign, hours, minutes) = match zone {
        [] => return Some(0),
        [sign, hours @ .., b':', a, b] | [sign, hours @ .., a, b] if !hours.is_empty() => {
            (sign, digits(hours)?, digits(&[*a, *b])?)
        }
        [sign, hours @ ..] => (sign, digits(hours)?, 0),
    };
    let seconds = (hours < 24 && minutes < 60).then(|| hours * 3600 + minutes * 60)?;
    match sign {
        b'+' => Some(seconds),
        b'-' => Some(-seconds),
        _ => None,
    }
}

impl Stamp {
    fn of(
        days: i64,
        [hour, minute, second]: [i64; 3],
        nanos: Option<i64>,
        offset: i64,
    ) -> Option<Self> {
        let seconds = (hour < 24 && minute < 60 && second <= 60)
            .then(|| hour * 3600 + minute * 60 + second - offset)?;
        Some(Self {
            nanos: days * DAY + seconds * SECOND + nanos.unwrap_or(0),
            grain: nanos.is_none().into(),
            date: DateKind::Plain,
        })
    }

    /// `26/Dec/2016:16:16:29 +0200`, or HAProxy's `26/Dec/2016:16:16:29.093`. Most logs have this,
    /// so it has a fast way.
    pub fn common(text: &[u8]) -> Option<Self> {
        let (
            &[
                d1,
                d2,
                b'/',
                m1,
                m2,
                m3,
                b'/',
                y1,
                y2,
                y3,
                y4,
                b':',
                h1,
                h2,
                b':',
                n1,
                n2,
                b':',
                s1,
                s2,
            ],
            rest,
        ) = text.split_first_chunk()?
        else {
            return None;
        };
        let (nanos, zone) = match rest {
            [b'.', rest @ ..] => {
                rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count())
            }
            _ => (&[][..], rest),
        };
        let date = days(
            digits(&[y1, y2, y3, y4])?,
            position(&MONTHS, &[m1, m2, m3])?,
            digits(&[d1, d2])?,
        )?;
        Self::of(
            date,
            [digits(&[h1, h2])?, digits(&[n1, n2])?, digits(&[s1, s2])?],
            fraction(nanos),
            offset(zone.trim_ascii())?,
        )
    }

    /// A date and a time of day, in any usual spelling.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim().trim_matches(['[', ']', '\'']);
        if !text.is_ascii() {
            return Self::parse(&with_ascii_spaces(text)?);
        }
        if let Some(stamp) =
            Self::common(text.as_bytes()).or_else(|| Self::compact(text.as_bytes()))
        {
            return Some(stamp);
        }
        // A spreadsheet writes midnight as a bare date.
        let Some(colon) = text.find(':') else {
            let midnight = Self::at(text, [0; 3], None, 0).filter(|_| !text.is_empty());
            return midnight.map(|stamp| Self { grain: 60, ..stamp });
        };
        let start = text[..colon]
            .trim_end_matches(|c: char| c.is_ascii_digit())
            .len();
        let (date, rest) = text.split_at(start);
        let (clock, after) = rest.split_at(
            rest.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c))
                .unwrap_or(rest.len()),
        );
        let (clock, nanos) = clock
            .split_once(['.', ','])
            .map_or((clock, None), |(clock, nanos)| (clock, Some(nanos)));
        let mut parts = clock
            .split(':')
            .map(|part| digits(part.as_bytes()).filter(|_| part.len() <= 2));
        let hour = parts.next()??;
        let minute = parts.next()??;
        let second = parts.next();
        // With no date, 17:03.9 is a spreadsheet's minutes and seconds, which have lost their hour.
        if parts.next().is_some() || (second.is_none() && (nanos.is_some() || date.is_empty())) {
            return None;
        }
        let (hour, after) = hour_of_day(hour, after.trim_start());
        // C's `ctime` puts the year last.
        let (zone, year) = after.split_at(after.rfind(' ').map_or(0, |space| space + 1));
        let (date, zone) = if year.len() == 4 && digits(year.as_bytes()).is_some() {
            (format!("{date} {year}"), zone)
        } else {
            (date.to_owned(), after)
        };
        let nanos = match nanos {
            Some(text) => Some(fraction(text.as_bytes())?),
            None => None,
        };
        let stamp = Self::at(
            &date,
            [hour, minute, second.unwrap_or(Some(0))?],
            nanos,
            offset(zone.trim().trim_end_matches(" UTC").as_bytes())?,
        )?;
        Some(if second.is_none() {
            Self { grain: 60, ..stamp }
        } else {
            stamp
        })
    }

    /// `20231116181703` or `20231116T181703Z`.
    fn compact(text: &[u8]) -> Option<Self> {
        let (date, rest) = text
            .split_at_checked(8)
            .filter(|(date, _)| date.starts_with(b"20"))?;
        let (time, zone) = rest
            .strip_prefix(b"T")
            .unwrap_or(rest)
            .split_at_checked(6)?;
        let pair = |text: &[u8], at: usize| digits(&text[at..at + 2]);
        Self::of(
            days(digits(&date[..4])?, pair(date, 4)?, pair(date, 6)?)?,
            [pair(time, 0)?, pair(time, 2)?, pair(time, 4)?],
            None,
            offset(zone)?,
        )
    }

    /// A time of day on a date that is still text, and may be empty.
    fn at(date: &str, clock: [i64; 3], nanos: Option<i64>, offset: i64) -> Option<Self> {
        let (days, dated) = if date.is_empty() {
            (0, DateKind::Missing)
        } else {
            Self::date(date.trim_end().trim_end_matches(['T', '_']))?
        };
        Some(Self {
            date: dated,
            ..Self::of(days, clock, nanos, offset)?
        })
    }

    /// Days since 1970, from a date with its parts in any usual order.
    fn date(text: &str) -> Option<(i64, DateKind)> {
        let mut month = None;
        let mut numbers = Vec::new();
        for word in text
            .split([' ', '/', '-', '.', ','])
            .filter(|word| !word.is_empty() && *word != "at" && *word != "@")
        {
            let bare = ["st", "nd", "rd", "th"]
                .iter()
                .find_map(|ending| word.strip_suffix(ending))
                .unwrap_or(word);
            match digits(bare.as_bytes()) {
                Some(number) => numbers.push((number, bare.len())),
                None if position(&WEEKDAYS, word.as_bytes()).is_some() => {}
                None => month = Some(position(&MONTHS, word.as_bytes())?),
            }
        }
        let year = |(year, length): (i64, usize)| if length == 2 { year + 2000 } else { year };
        let plainly = |days: Option<i64>| Some((days?, DateKind::Plain));
        match (month, &numbers[..]) {
            (Some(month), &[(year, 4), (day, _)]) => plainly(days(year, month, day)),
            (Some(month), &[(day, _), last]) => plainly(days(year(last), month, day)),
            (None, &[(year, 4), (month, _), (day, _)]) => plainly(days(year, month, day)),
            (None, &[(day, _), (month, _), last]) if text.contains('.') => {
                plainly(days(year(last), month, day))
            }
            (None, &[(first, _), (second, _), last]) => {
                match (
                    days(year(last), second, first),
                    days(year(last), first, second),
                ) {
                    (Some(day_first), Some(month_first)) => Some((
                        day_first,
                        DateKind::Ambiguous((month_first - day_first) as i16),
                    )),
                    (Some(days), None) => Some((days, DateKind::Only(DateOrder::DayFirst))),
                    (None, days) => Some((days?, DateKind::Only(DateOrder::MonthFirst))),
                }
            }
            _ => None,
        }
    }

    /// A plain count of `unit` seconds. Its whole part is kept exact, which a float could not do
    /// for nanoseconds since 1970.
    pub fn counted(text: &str, unit: f64) -> Option<Self> {
        let (whole, part) = text.split_once('.').unwrap_or((text, "0"));
        let scale = (unit * 1e9).round();
        let nanos = match (whole.parse::<u64>(), fraction(part.as_bytes())) {
            (Ok(whole), Some(nanos))
                if scale >= 1.0 && !part.contains(['e', 'E']) && unit < 60.0 =>
            {
                i128::from(whole) * scale as i128 + (nanos as f64 * unit).round() as i128
            }
            _ => (text
                .parse::<f64>()
                .ok()
                .filter(|number| number.is_finite())?
                * unit
                * 1e9)
                .round() as i128,
        };
        let nanos = i64::try_from(nanos)
            .ok()
            .filter(|nanos| COUNTED_NANOS.contains(nanos))?;
        Some(Self {
            nanos,
            grain: u8::from(unit == 1.0 && !text.contains('.')),
            date: DateKind::Plain,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn dates_are_read_in_every_usual_spelling() {
        let expected = Stamp::parse("2023-11-16T18:17:03Z").unwrap().nanos;
        assert_eq!(expected, 1_700_158_623 * 1_000_000_000);
        let spellings = "2023-11-16 19:17:03+01:00|2023/11/16 18:17:03 UTC|16.11.2023 18:17:03|11/16/2023 6:17:03 PM|16/11/23 18:17:03|16-Nov-23 18:17:03|\
                     Nov 16, 2023 6:17:03\u{202f}pm|Thu, 16 Nov 2023 13:17:03 -0500|Thu Nov 16 18:17:03 2023|November 16th, 2023 @ 18:17:03|20231116T181703Z";
        for spelling in spellings.split('|') {
            assert_eq!(
                Stamp::parse(spelling).map(|stamp| stamp.nanos),
                Some(expected),
                "{spelling}"
            );
        }
        for nonsense in [
            "17:03.9",
            "2023-02-30 10:00:00",
            "2023-11-16 25:00:00",
            "13/13/2023 1:00",
            "9999-01-01 00:00:00",
            "18:17:03 CET",
            "",
            "12",
        ] {
            assert_eq!(Stamp::parse(nonsense), None, "{nonsense}");
        }
    }

    proptest! {
    #[test]
    fn any_instant_survives_being_written_and_read(seconds in 0..4_000_000_000i64, nanos in 0..1_000_000_000i32, hours in -12..=14i8) {
        let instant = jiff::Timestamp::new(seconds, nanos).unwrap();
        let local = jiff::Timestamp::new(seconds + 3600 * i64::from(hours), nanos).unwrap();
        for (pattern, minutes) in [("%Y-%m-%dT%H:%M:%S.%f", ":00"), ("%d/%b/%Y:%H:%M:%S.%f ", "00"), ("%B %d, %Y %I:%M:%S.%f %p GMT", "")] {
            let text = format!("{}{hours:+03}{minutes}", local.strftime(pattern));
            prop_assert_eq!(Stamp::parse(&text).map(|stamp| i128::from(stamp.nanos)), Some(instant.as_nanosecond()), "{}", text);
        }
    }
    }
}
