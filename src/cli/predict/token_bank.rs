//! `spillway predict token-bank`.

use std::path::Path;

use super::inputs::{RATE, missing, parse_shape};
use super::{Answer, Axes, Flag, Inputs, Kind, Model, files};
use crate::model::token_bank::{Arrivals, System};

pub const MODEL: Model = Model {
    name: "token-bank",
    about: "A token bank with a job buffer",
    notes: "Example:\n  spillway predict token-bank --rate 480 --token-rate 400 --bank 20 --buffer 40\n\n\
            Limits: a bank and buffer of 100000 together, 16 arrival phases, and 200 requests for each token.",
    flags: &[
        RATE,
        Flag::new("token-rate", Kind::Rate, "Tokens a second"),
        Flag::new("bank", Kind::Count, "The most tokens that are kept"),
        Flag::new(
            "buffer",
            Kind::Count,
            "The most requests that may wait for one",
        )
        .or("0"),
        Flag::new(
            "arrivals",
            Kind::Word,
            "poisson, hyperexp:SCV, mmpp:RATIO,HIGH_STAY,LOW_STAY or map:FILE",
        )
        .or("poisson"),
        Flag::new(
            "tokens",
            Kind::Shape,
            "The gap between tokens: det, exp, erlang:K, hyperexp:SCV, lognormal:SCV, \
             pareto:SHAPE or samples:FILE",
        )
        .or("det"),
    ],
    solve,
    headline: &[
        "blocking_ratio",
        "throughput_per_second",
        "wait_seconds",
        "token_loss_ratio",
    ],
    distribution: Axes {
        keys: ["level", "probability"],
        labels: [
            "level (tokens, or below 0 waiting requests)",
            "share of time",
        ],
    },
};

/// A file's process has a rate of its own, which `rate` may replace.
fn arrivals(text: &str, rate: Option<f64>) -> Result<Arrivals, String> {
    let number = |text: &str| {
        text.parse::<f64>()
            .map_err(|_| format!("{text:?} is not a number"))
    };
    let (kind, rest) = text.split_once(':').unwrap_or((text, ""));
    if kind == "map" {
        let process = Arrivals::from_rows(&files::matrix_rows(Path::new(rest))?)
            .map_err(|why| format!("{rest}: {why}"))?;
        return Ok(rate.map_or(process.clone(), |rate| process.at_rate(rate)));
    }
    let rate = rate.ok_or_else(|| missing("rate"))?;
    match (kind, &rest.split(',').collect::<Vec<_>>()[..]) {
        ("poisson", [""]) => Ok(Arrivals::poisson(rate)),
        ("hyperexp", [scv]) => Ok(Arrivals::hyperexponential(rate, number(scv)?)?),
        ("mmpp", [ratio, high, low]) => Ok(Arrivals::modulated(
            rate,
            number(ratio)?,
            Kind::Time.number(high)?,
            Kind::Time.number(low)?,
        )?),
        _ => Err(format!(
            "{text:?} is not poisson, hyperexp:SCV, mmpp:RATIO,HIGH_STAY,LOW_STAY or map:FILE"
        )),
    }
}

fn solve(inputs: &Inputs) -> Result<Answer, String> {
    let rate = inputs.optional("rate")?;
    if rate == Some(0.0) {
        return Err("--rate must be above 0".into());
    }
    let system = System {
        arrivals: inputs
            .read("arrivals", |text| arrivals(text, rate))?
            .ok_or_else(|| missing("arrivals"))?,
        token_rate: inputs.number("token-rate")?,
        token_gaps: inputs
            .read("tokens", parse_shape)?
            .ok_or_else(|| missing("tokens"))?
            .0,
        bank: inputs.count("bank")?,
        buffer: inputs.count("buffer")?,
    };
    let solution = system.solve()?;
    let mut answer = Answer::default();
    answer.add("blocking_ratio", "blocking", solution.blocking);
    answer.add("token_loss_ratio", "tokens lost", solution.token_loss);
    answer.add("throughput_per_second", "throughput", solution.throughput);
    answer.add("wait_seconds", "mean wait", solution.wait);
    answer.add(
        "mean_tokens",
        "mean tokens in the bank",
        solution.mean_tokens,
    );
    answer.add(
        "mean_buffered_jobs",
        "mean requests in the buffer",
        solution.mean_jobs,
    );
    answer.distribution = (-(system.buffer as i32)..)
        .map(f64::from)
        .zip(solution.levels)
        .collect();
    Ok(answer)
}
