//! `--sweep`: the values that a flag takes, and a model's answer for each.

use std::time::{Duration, Instant};

use super::{Answer, Flag, Inputs, Kind, Model};

const MAX_POINTS: usize = 5000;
/// Over all rows: 80 MB.
const MAX_DISTRIBUTION_POINTS: usize = 5_000_000;
const MAX_RUN_TIME: Duration = Duration::from_secs(120);
/// The run time is not extrapolated from less than this.
const MIN_TIMED_RUN: Duration = Duration::from_secs(1);
/// The steps in a range that gives no step. A count goes by ones, up to its own limit.
const DEFAULT_STEPS: f64 = 20.0;
const MAX_DEFAULT_COUNT_STEPS: f64 = 100.0;
/// Keeps the end of a range that rounding would leave just short of a whole step.
const STEP_TOLERANCE: f64 = 1e-9;

pub struct Sweep {
    pub flag: &'static Flag,
    pub values: Vec<String>,
}

pub struct Row {
    /// One for each sweep.
    pub values: Vec<String>,
    pub answer: Result<Answer, String>,
}

impl Sweep {
    pub fn parse(text: &str, flags: &'static [Flag]) -> Result<Self, String> {
        let (name, range) = text
            .split_once('=')
            .ok_or("--sweep takes FLAG=FROM:TO[:STEP] or FLAG=A,B,C, as in rate=100:200:10")?;
        let name = name.trim_start_matches('-').replace('_', "-");
        let Some(flag) = flags.iter().find(|flag| flag.name == name) else {
            let names: Vec<_> = flags.iter().map(|flag| flag.name).collect();
            return Err(format!(
                "--sweep: this model has no flag {name:?}; choose one of {}",
                names.join(", ")
            ));
        };
        let numeric = flag.kind.number("1").is_ok();
        let values = if numeric && range.contains(':') {
            steps(flag.kind, range)
        } else {
            Ok(range.split(',').map(str::to_owned).collect())
        };
        let values = values.and_then(|values| {
            values
                .iter()
                .filter(|value| numeric && *value != "none")
                .try_for_each(|value| flag.kind.number(value).map(drop))?;
            Ok(values)
        });
        Ok(Self {
            flag,
            values: values.map_err(|why| format!("--sweep {name}: {why}"))?,
        })
    }

    pub fn number(&self, value: &str) -> Option<f64> {
        self.flag.kind.number(value).ok()
    }
}

/// The values of `FROM:TO` or `FROM:TO:STEP`.
fn steps(kind: Kind, range: &str) -> Result<Vec<String>, String> {
    let (from, to, step) = match range
        .split(':')
        .map(|part| kind.number(part))
        .collect::<Result<Vec<_>, _>>()?[..]
    {
        [from, to] if kind == Kind::Count => (
            from,
            to,
            ((to - from).abs() / MAX_DEFAULT_COUNT_STEPS)
                .ceil()
                .max(1.0),
        ),
        [from, to] => (
            from,
            to,
            ((to - from).abs() / DEFAULT_STEPS).max(f64::MIN_POSITIVE),
        ),
        [from, to, step] if step > 0.0 => (from, to, step),
        _ => return Err("write FROM:TO or FROM:TO:STEP, with a step above 0".into()),
    };
    let count = ((to - from).abs() / step + STEP_TOLERANCE).floor() + 1.0;
    if count > MAX_POINTS as f64 {
        return Err(format!(
            "that is more than the limit of {MAX_POINTS} points; use a larger step"
        ));
    }
    // Twelve digits, so that 0.1 + 0.2 is 0.3.
    let value = |index: usize| {
        format!(
            "{:.11e}",
            (from + step.copysign(to - from) * index as f64).max(0.0)
        )
        .parse::<f64>()
        .unwrap_or(from)
    };
    Ok((0..count as usize)
        .map(|index| value(index).to_string())
        .collect())
}

/// A point with no answer is a row that says why, unless no point has one.
pub fn run(
    model: &Model,
    inputs: &Inputs,
    sweeps: &[Sweep],
    keep_distributions: bool,
) -> Result<Vec<Row>, String> {
    let points: Vec<Vec<String>> = match sweeps {
        [] => vec![Vec::new()],
        [only] => only
            .values
            .iter()
            .map(|value| vec![value.clone()])
            .collect(),
        [first, second]
            if first.flag.name != second.flag.name
                && first.values.len() * second.values.len() <= MAX_POINTS =>
        {
            second
                .values
                .iter()
                .flat_map(|outer| {
                    first
                        .values
                        .iter()
                        .map(|inner| vec![inner.clone(), outer.clone()])
                })
                .collect()
        }
        _ => {
            return Err(format!(
                "--sweep takes at most two different flags, and {MAX_POINTS} points in all"
            ));
        }
    };
    let began = Instant::now();
    let total = points.len();
    let mut kept = 0;
    let mut rows = Vec::with_capacity(total);
    for values in points {
        let mut inputs = inputs.clone();
        sweeps
            .iter()
            .zip(&values)
            .for_each(|(sweep, value)| inputs.set(sweep.flag.name, value));
        let mut answer = (model.solve)(&inputs);
        if let Ok(answer) = &mut answer {
            answer.distribution = if keep_distributions {
                std::mem::take(&mut answer.distribution)
            } else {
                Vec::new()
            };
            kept += answer.distribution.len();
        }
        rows.push(Row { values, answer });
        let expected = began.elapsed().mul_f64(total as f64 / rows.len() as f64);
        if began.elapsed() > MIN_TIMED_RUN && expected > MAX_RUN_TIME {
            return Err(format!(
                "this sweep would take about {} s, and the limit is {} s; use fewer points",
                expected.as_secs(),
                MAX_RUN_TIME.as_secs()
            ));
        }
        if kept > MAX_DISTRIBUTION_POINTS {
            return Err(format!(
                "these distributions have more than {MAX_DISTRIBUTION_POINTS} points in all; \
                 sweep fewer values"
            ));
        }
    }
    match &rows[0].answer {
        Err(why) if rows.iter().all(|row| row.answer.is_err()) => Err(why.clone()),
        _ => Ok(rows),
    }
}
