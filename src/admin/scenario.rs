//! The parameters of a what-if that describe the world, and not a setting.

use crate::forecast::recovery::Trouble;
use crate::gate::{Nanos, nanos};
use crate::measure::{ClientOverrides, MAX_TRIES};
use crate::units;

pub const PARAMETERS: [&str; 7] = [
    "load",
    "tries",
    "backoff",
    "leave_after",
    "outage",
    "surge",
    "for",
];
const LOADS: std::ops::RangeInclusive<f64> = 0.01..=100.0;
const LONGEST_SECONDS: f64 = 3600.0;

pub struct Scenario {
    pub load: f64,
    pub clients: ClientOverrides,
    pub trouble: Option<Trouble>,
}

fn factor(name: &str, text: &str) -> Result<f64, String> {
    let factor = text.parse().ok().filter(|factor| LOADS.contains(factor));
    factor.ok_or_else(|| {
        format!("{name} multiplies the arrival rate; give a number from 0.01 to 100")
    })
}

fn time(name: &str, text: &str) -> Result<Nanos, String> {
    let seconds = units::duration(text).map_err(|why| format!("the parameter {name}: {why}"))?;
    if seconds > LONGEST_SECONDS || (nanos(seconds) == 0 && name != "backoff") {
        return Err(format!("{name} must be above 0, and at most an hour"));
    }
    Ok(nanos(seconds))
}

fn tries(text: &str) -> Result<u32, String> {
    let tries = text
        .parse()
        .ok()
        .filter(|tries| (1..=MAX_TRIES as u32).contains(tries));
    tries.ok_or_else(|| {
        format!("tries counts the first one too; give a whole number from 1 to {MAX_TRIES}")
    })
}

impl Scenario {
    /// `take` gives a parameter's text by its name.
    pub fn parse(mut take: impl FnMut(&str) -> Option<String>) -> Result<Self, String> {
        let tries = take("tries").map(|text| tries(&text)).transpose()?;
        let mut factor = |name| take(name).map(|text| factor(name, &text)).transpose();
        let (load, surge) = (factor("load")?, factor("surge")?);
        let mut time = |name| take(name).map(|text| time(name, &text)).transpose();
        let trouble = match (time("outage")?, surge, time("for")?) {
            (None, None, None) => None,
            (Some(length), None, None) => Some(Trouble::Outage(length)),
            (None, Some(factor), Some(length)) => Some(Trouble::Surge(factor, length)),
            (Some(_), Some(_), _) => return Err("give outage or surge, and not both".into()),
            _ => return Err("surge and for go together, as in surge=3&for=10s".into()),
        };
        Ok(Self {
            load: load.unwrap_or(1.0),
            clients: ClientOverrides {
                tries,
                backoff: time("backoff")?,
                leave_after: time("leave_after")?,
            },
            trouble,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(query: &str) -> Result<Scenario, String> {
        let value = |name: &str| {
            let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
            pairs
                .find(|pair| pair.0 == name)
                .map(|pair| pair.1.to_owned())
        };
        Scenario::parse(value)
    }

    #[test]
    fn trouble_is_read_and_a_bad_parameter_is_named() {
        let surge = parse("surge=3&for=10s&tries=2&backoff=0s").unwrap();
        assert_eq!(surge.trouble, Some(Trouble::Surge(3.0, nanos(10.0))));
        assert_eq!(
            (surge.clients.tries, surge.clients.backoff),
            (Some(2), Some(0))
        );
        for (query, cause) in [
            ("tries=0", "tries counts"),
            ("tries=11", "tries counts"),
            ("load=nan", "load multiplies"),
            ("outage=0s", "outage must be above 0"),
            ("leave_after=2h", "leave_after must be"),
            ("backoff=soon", "the parameter backoff"),
            ("surge=3", "surge and for"),
            ("for=1s", "surge and for"),
            ("outage=1s&surge=2&for=1s", "not both"),
        ] {
            let error = parse(query).err().unwrap();
            assert!(error.contains(cause), "{query}: {error}");
        }
    }
}
