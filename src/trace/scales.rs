//! The unit of a column of plain numbers, where it can be told.

use std::ops::Range;

use super::names::plain_name;

/// Durations that nginx, AWS and Azure always write in seconds, with a fraction.
const IN_SECONDS: [&str; 6] = [
    "requesttime",
    "upstreamresponsetime",
    "upstreamheadertime",
    "targetprocessingtime",
    "backendprocessingtime",
    "serverresponselatency",
];
/// Durations with no unit, or the gaps between arrivals, pass for seconds if they have fractions
/// and most are under this.
const PLAUSIBLE_SECONDS: f64 = 10.0;
/// Fewer gaps than this say nothing of the unit.
const MIN_TELLING_GAPS: usize = 10;
/// The years 2000 to 2064, as a spreadsheet counts days.
const SPREADSHEET_DAYS: Range<f64> = 36_526.0..60_000.0;
/// The years 1990 to 2100, in seconds since 1970.
const SINCE_1970: Range<f64> = 6.3e8..4.1e9;
/// Times since 1970 that differ by this share are about five years apart.
const SAME_ERA: f64 = 0.1;
const NAMED: [(f64, &str); 4] = [
    (1.0, "seconds"),
    (1e-3, "milliseconds"),
    (1e-6, "microseconds"),
    (1e-9, "nanoseconds"),
];

/// What to call a unit of this many seconds.
pub fn name(unit: f64) -> String {
    let named = NAMED.iter().find(|(seconds, _)| *seconds == unit);
    named.map_or_else(
        || format!("units of {unit} s"),
        |(_, name)| (*name).to_owned(),
    )
}

fn mostly(numbers: &[f64], holds: impl Fn(f64) -> bool) -> bool {
    numbers.iter().filter(|&&number| holds(number)).count() * 2 > numbers.len()
}

/// Counts since 1970 show their unit by their size. Counts from some other start pass for seconds
/// only if they are written with `fractions`, and come close together.
pub fn of_times(name: &str, numbers: &[f64], fractions: bool) -> Result<f64, String> {
    let mut sorted = numbers.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.dedup();
    let Some(&middle) = sorted.get(sorted.len() / 2) else {
        return Ok(1.0);
    };
    // Such counts agree in their first digits, unlike a count that climbs from 0.
    let is_since_1970 = |unit: f64| {
        SINCE_1970.contains(&(middle * unit))
            && mostly(&sorted, |number| (number / middle - 1.0).abs() < SAME_ERA)
    };
    if let Some((unit, _)) = NAMED.iter().find(|(unit, _)| is_since_1970(*unit)) {
        return Ok(*unit);
    }
    if sorted
        .iter()
        .all(|number| SPREADSHEET_DAYS.contains(number))
    {
        return Err(format!(
            "in column {name:?}, {middle} could be seconds or a spreadsheet's count of days; give \
             --time-unit s or --time-unit d"
        ));
    }
    let gaps: Vec<f64> = sorted.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let far_apart = gaps.len() >= MIN_TELLING_GAPS && mostly(&gaps, |gap| gap >= PLAUSIBLE_SECONDS);
    if gaps.is_empty() || (fractions && !far_apart) {
        return Ok(1.0);
    }
    Err(format!(
        "column {name:?} has no unit and does not count from 1970, so {middle} is ambiguous; give \
         --time-unit s, ms, us or ns"
    ))
}

/// `usual` is the unit of the program that wrote the log, if that is known.
pub fn of_durations(
    name: &str,
    numbers: &[f64],
    fractions: bool,
    usual: Option<f64>,
) -> Result<f64, String> {
    let (plain, named) = plain_name(name);
    let by_convention = (fractions && IN_SECONDS.contains(&&*plain)).then_some(1.0);
    let like_seconds = numbers.iter().all(|&number| number == 0.0)
        || (numbers.iter().any(|number| number.fract() != 0.0)
            && mostly(numbers, |number| number < PLAUSIBLE_SECONDS));
    match named
        .or(by_convention)
        .or(usual)
        .or(like_seconds.then_some(1.0))
    {
        Some(unit) if mostly(numbers, |number| number * unit >= SINCE_1970.start) => Err(format!(
            "column {name:?} holds times since 1970, not durations; give --duration-column or \
             --service-time"
        )),
        Some(unit) => Ok(unit),
        None => Err(format!(
            "column {name:?} has no unit, and {} could be seconds or milliseconds; give \
             --duration-unit",
            numbers[0]
        )),
    }
}
