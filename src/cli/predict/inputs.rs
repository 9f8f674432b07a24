//! A model's flags: what each takes, and what it was given.

use std::collections::BTreeMap;
use std::path::Path;

use super::files;
use crate::model::Shape;
use crate::units;

pub struct Flag {
    pub name: &'static str,
    pub kind: Kind,
    pub help: &'static str,
    pub default: Option<&'static str>,
}

impl Flag {
    pub const fn new(name: &'static str, kind: Kind, help: &'static str) -> Self {
        Self {
            name,
            kind,
            help,
            default: None,
        }
    }

    /// Gives the flag a default.
    pub const fn or(self, default: &'static str) -> Self {
        Self {
            default: Some(default),
            ..self
        }
    }
}

pub const RATE: Flag = Flag::new("rate", Kind::Rate, "Requests offered a second");

/// What a flag's value is, which decides how it is read and labelled.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Rate,
    Time,
    Count,
    Share,
    Size,
    SizeRate,
    Shape,
    Word,
    Levels,
}

impl Kind {
    pub fn placeholder(self) -> &'static str {
        match self {
            Kind::Rate => "RATE",
            Kind::Time => "DURATION",
            Kind::Count => "N",
            Kind::Share => "SHARE",
            Kind::Size => "SIZE",
            Kind::SizeRate => "SIZE/s",
            Kind::Shape => "SHAPE",
            Kind::Word => "KIND",
            Kind::Levels => "ONSET:ABATEMENT:THROTTLE",
        }
    }

    pub fn unit(self) -> &'static str {
        match self {
            Kind::Rate => " (per second)",
            Kind::Time => " (seconds)",
            Kind::Count => " (count)",
            Kind::Share => " (share)",
            Kind::Size => " (bytes)",
            Kind::SizeRate => " (bytes per second)",
            Kind::Shape | Kind::Word | Kind::Levels => "",
        }
    }

    /// In seconds, bytes or a count.
    pub fn number(self, text: &str) -> Result<f64, String> {
        match self {
            Kind::Rate => units::rate(text),
            Kind::Time => units::duration_or_seconds(text),
            Kind::Share => units::share(text),
            Kind::Size | Kind::SizeRate => units::size(text),
            Kind::Count => text
                .parse::<u32>()
                .map(f64::from)
                .map_err(|_| format!("{text:?} is not a whole number from 0 to {}", u32::MAX)),
            Kind::Shape | Kind::Word | Kind::Levels => {
                Err("it is not a number, so sweep it with a list, as in A,B,C".into())
            }
        }
    }
}

/// Each flag's kind and its text, by name. The text is parsed on use, so that a sweep can replace
/// it.
#[derive(Clone)]
pub struct Inputs(BTreeMap<&'static str, (Kind, Option<String>)>);

impl Inputs {
    pub fn new(flags: &[Flag], matches: &clap::ArgMatches) -> Self {
        let given = |name| {
            matches
                .get_many::<String>(name)
                .map(|values| values.cloned().collect::<Vec<_>>().join(","))
        };
        Self(
            flags
                .iter()
                .map(|flag| (flag.name, (flag.kind, given(flag.name))))
                .collect(),
        )
    }

    pub fn set(&mut self, name: &'static str, value: &str) {
        self.0
            .entry(name)
            .and_modify(|(_, given)| *given = Some(value.to_owned()));
    }

    /// `none` leaves a flag out, which lets a sweep compare with and without it.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0[name].1.as_deref().filter(|&text| text != "none")
    }

    pub fn is_switched_off(&self, name: &str) -> bool {
        self.0[name].1.as_deref() == Some("none")
    }

    /// Reads a flag with `parse`, and blames any fault on the flag.
    pub fn read<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        self.text(name)
            .map(parse)
            .transpose()
            .map_err(|why| format!("--{name}: {why}"))
    }

    pub fn optional(&self, name: &str) -> Result<Option<f64>, String> {
        self.read(name, |text| self.0[name].0.number(text))
    }

    pub fn number(&self, name: &str) -> Result<f64, String> {
        self.optional(name)?.ok_or_else(|| missing(name))
    }

    pub fn count(&self, name: &str) -> Result<u32, String> {
        self.number(name).map(|count| count as u32)
    }

    /// A shape with its mean, which is the flag `mean` or else that of a file's samples.
    pub fn service(&self, shape: &str, mean: &str) -> Result<(Shape, f64), String> {
        let (shape, own_mean) = self
            .read(shape, parse_shape)?
            .ok_or_else(|| missing(shape))?;
        Ok((
            shape,
            self.optional(mean)?
                .or(own_mean)
                .ok_or_else(|| missing(mean))?,
        ))
    }
}

pub fn missing(name: &str) -> String {
    format!("--{name} is needed; --help shows an example")
}

/// A shape such as `erlang:3`, and the mean of its samples if it comes from a file.
pub fn parse_shape(text: &str) -> Result<(Shape, Option<f64>), String> {
    let number = |text: &str| {
        text.parse::<f64>()
            .map_err(|_| format!("{text:?} is not a number"))
    };
    let shape = match text.split_once(':').unwrap_or((text, "")) {
        ("exp", "") => Shape::EXPONENTIAL,
        ("det", "") => Shape::Deterministic,
        ("erlang", stages) => Shape::Erlang(
            stages
                .parse()
                .map_err(|_| "erlang takes a whole number of stages, as in erlang:3")?,
        ),
        ("hyperexp", scv) if !scv.is_empty() => Shape::Hyperexponential(number(scv)?),
        ("lognormal", scv) if !scv.is_empty() => Shape::Lognormal(number(scv)?),
        ("pareto", shape) if !shape.is_empty() => Shape::Pareto(number(shape)?),
        ("samples", file) if !file.is_empty() => {
            let samples = files::samples(Path::new(file))?
                .into_iter()
                .map(|sample| (sample, 1.0))
                .collect();
            return Shape::from_samples(samples)
                .map(|(shape, mean)| (shape, Some(mean)))
                .map_err(|why| format!("{file}: {why}"));
        }
        _ => {
            return Err(format!(
                "{text:?} is not a shape; use exp, det, erlang:K, hyperexp:SCV, lognormal:SCV, \
                 pareto:SHAPE or samples:FILE"
            ));
        }
    };
    shape.check()?;
    Ok((shape, None))
}
