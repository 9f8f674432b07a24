//! Durations and sizes as people write them, and figures as people read them.

/// Each unit, with its seconds. The micro sign and the Greek mu look alike, so both are taken.
const TIMES: [(&str, f64); 9] = [
    ("ns", 1e-9),
    ("us", 1e-6),
    ("µs", 1e-6),
    ("μs", 1e-6),
    ("ms", 1e-3),
    ("s", 1.0),
    ("m", 60.0),
    ("min", 60.0),
    ("h", 3600.0),
];

/// Each unit, with its bytes.
const SIZES: [(&str, f64); 9] = [
    ("B", 1.0),
    ("kB", 1e3),
    ("MB", 1e6),
    ("GB", 1e9),
    ("TB", 1e12),
    ("KiB", 1024.0),
    ("MiB", 1_048_576.0),
    ("GiB", 1_073_741_824.0),
    ("TiB", 1_099_511_627_776.0),
];

/// A finite number that is not negative, and what follows it.
fn split(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| c.is_alphabetic() || c == '/');
    let value: f64 = number.trim().parse().ok()?;
    (value.is_finite() && value >= 0.0).then(|| (value.abs(), &text[number.len()..]))
}

/// Seconds in one of `unit`.
pub fn time_unit(unit: &str) -> Option<f64> {
    TIMES
        .iter()
        .find(|(name, _)| *name == unit)
        .map(|&(_, scale)| scale)
}

/// In seconds. The unit is required.
pub fn duration(text: &str) -> Result<f64, String> {
    let invalid = || {
        format!(
            "{text:?} is not a duration; write a number and a unit (ns, us, ms, s, m, h), \
             as in \"250ms\""
        )
    };
    let (value, unit) = split(text).ok_or_else(invalid)?;
    let scale = time_unit(unit).ok_or_else(invalid)?;
    // A float holds 1000 exactly but not 0.001, so small units divide.
    Ok(if scale < 1.0 {
        value / (1.0 / scale).round()
    } else {
        value * scale
    })
}

/// In seconds, which a plain number is taken to be.
pub fn duration_or_seconds(text: &str) -> Result<f64, String> {
    match split(text) {
        Some((value, "")) => Ok(value),
        _ => duration(text),
    }
}

/// In bytes, which a plain number is taken to be. A rate may end in `/s`.
pub fn size(text: &str) -> Result<f64, String> {
    let scale = |unit: &str| match unit.strip_suffix("/s").unwrap_or(unit) {
        "" => Some(1.0),
        // A small b is bits.
        unit => SIZES
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(unit) && unit.ends_with('B'))
            .map(|size| size.1),
    };
    let bytes = split(text).and_then(|(value, unit)| Some(value * scale(unit)?));
    bytes.ok_or_else(|| {
        format!(
            "{text:?} is not a size; write a number and a unit (B, kB, MB, GB, KiB, MiB, GiB), \
             as in \"8MiB\""
        )
    })
}

/// Per second, which a plain number is taken to be: `400`, `400/s`, `12/m`.
pub fn rate(text: &str) -> Result<f64, String> {
    split(text)
        .and_then(|(value, unit)| match unit {
            "" => Some(value),
            _ => Some(value / time_unit(unit.strip_prefix('/')?)?),
        })
        .ok_or_else(|| {
            format!(
                "{text:?} is not a rate; write a number a second, or with a unit, as in 400 or 12/m"
            )
        })
}

/// From 0 to 1: `0.25` or `25%`.
pub fn share(text: &str) -> Result<f64, String> {
    let (number, scale) = text
        .trim()
        .strip_suffix('%')
        .map_or((text, 1.0), |number| (number, 100.0));
    match split(number) {
        Some((value, "")) if value <= scale => Ok(value / scale),
        _ => Err(format!(
            "{text:?} is not a share; write a number from 0 to 1, or a percentage, as in 0.5 or 50%"
        )),
    }
}

/// The shortest exact spelling.
pub fn exact_duration(nanos: u64) -> String {
    let units = [
        ("s", 1_000_000_000),
        ("ms", 1_000_000),
        ("us", 1000),
        ("ns", 1),
    ];
    exact(nanos, &units)
}

/// In the largest binary unit that divides it.
pub fn exact_size(bytes: u64) -> String {
    exact(
        bytes,
        &[
            ("GiB", 1 << 30),
            ("MiB", 1 << 20),
            ("KiB", 1 << 10),
            ("B", 1),
        ],
    )
}

fn exact(value: u64, units: &[(&str, u64)]) -> String {
    let (name, scale) = units
        .iter()
        .find(|(_, scale)| value.is_multiple_of(*scale))
        .copied()
        .unwrap_or(("", 1));
    format!("{}{name}", value / scale)
}

/// About `digits` significant digits, with no trailing zeros.
pub fn figure(value: f64, digits: usize) -> String {
    if value == 0.0 {
        return "0".into();
    }
    let trimmed = |text: &str| {
        if text.contains('.') {
            text.trim_end_matches('0').trim_end_matches('.')
        } else {
            text
        }
        .to_owned()
    };
    let magnitude = value.abs().log10().floor();
    if !(-4.0..9.0).contains(&magnitude) {
        let text = format!("{value:.*e}", digits - 1);
        return text
            .split_once('e')
            .map_or(text.clone(), |(digits, power)| {
                format!("{}e{power}", trimmed(digits))
            });
    }
    trimmed(&format!(
        "{value:.*}",
        (digits as f64 - 1.0 - magnitude).max(0.0) as usize
    ))
}

/// To three digits, in milliseconds or seconds.
pub fn readable_duration(seconds: f64) -> String {
    match seconds {
        0.0 => "0 s".into(),
        1e-6..1.0 => format!("{} ms", figure(seconds * 1e3, 3)),
        _ => format!("{} s", figure(seconds, 3)),
    }
}

pub fn percent(share: f64) -> String {
    format!("{}%", figure(share * 100.0, 3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_read_with_their_units() {
        assert_eq!(duration("250ms"), Ok(0.25));
        assert_eq!(duration("1.5 m"), Ok(90.0));
        assert_eq!(duration_or_seconds("2e-3"), Ok(0.002));
        assert_eq!(size("8MiB"), Ok(8_388_608.0));
        assert_eq!(size("3MB/s"), Ok(3e6));
        assert_eq!(rate("12/m"), Ok(0.2));
        assert_eq!(share("50%"), Ok(0.5));
    }

    #[test]
    fn what_is_ambiguous_or_impossible_is_refused() {
        for text in ["5", "-1s", "NaNs", "infs", "1e999s", "s", "", "1,5s"] {
            assert!(duration(text).is_err(), "{text}");
        }
        size("8Mb").unwrap_err();
        size("8M").unwrap_err();
        share("1.1").unwrap_err();
        rate("5s").unwrap_err();
    }

    #[test]
    fn figures_are_rounded_and_lose_their_trailing_zeros() {
        assert_eq!(figure(0.123456, 3), "0.123");
        assert_eq!(figure(1200.0, 3), "1200");
        assert_eq!(figure(1.5e-7, 2), "1.5e-7");
    }

    #[test]
    fn exact_spellings_use_the_largest_unit_that_divides() {
        assert_eq!(exact_duration(1_500_000_000), "1500ms");
        assert_eq!(exact_size(65536), "64KiB");
    }
}
