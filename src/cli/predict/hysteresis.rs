//! `spillway predict hysteresis`.

use super::inputs::{RATE, parse_shape};
use super::{Answer, Axes, Flag, Inputs, Kind, Model};
use crate::model::hysteresis::{Level, System};
use crate::model::quantile;

pub const MODEL: Model = Model {
    name: "hysteresis",
    about: "Percentage throttling between an onset and an abatement",
    notes: "Example:\n  spillway predict hysteresis --rate 480 --service-time 10ms --concurrency 4 --onset 12 --abatement 4 --throttle 0.5\n\n\
            Limits: an onset and a queue of 100000 (35000 with a heavy tail), 16 levels, and a load of 250.",
    flags: &[
        RATE,
        Flag::new(
            "service-time",
            Kind::Time,
            "The mean time that one worker takes over a request",
        ),
        Flag::new(
            "service",
            Kind::Shape,
            "exp, det, erlang:K, hyperexp:SCV, lognormal:SCV, pareto:SHAPE or samples:FILE",
        )
        .or("exp"),
        Flag::new("concurrency", Kind::Count, "Workers").or("1"),
        Flag::new(
            "onset",
            Kind::Count,
            "The backlog above which throttling begins",
        ),
        Flag::new("abatement", Kind::Count, "The backlog at which it ends"),
        Flag::new("throttle", Kind::Share, "The share refused meanwhile"),
        Flag::new(
            "level",
            Kind::Levels,
            "A further level, as in 100:90:0.8; may be repeated",
        ),
        Flag::new(
            "queue",
            Kind::Count,
            "The most that may wait [default: unbounded]",
        ),
        Flag::new(
            "congested-service-time",
            Kind::Time,
            "The mean time of a service that starts while congested",
        ),
        Flag::new("congested-service", Kind::Shape, "Its shape"),
    ],
    solve,
    headline: &[
        "blocking_ratio",
        "cycle_seconds",
        "wait_seconds",
        "utilization_ratio",
        "congested_ratio",
    ],
    distribution: Axes {
        keys: ["requests_ahead", "probability"],
        labels: [
            "in the system when a request is admitted (requests)",
            "probability",
        ],
    },
};

fn levels(inputs: &Inputs) -> Result<Vec<Level>, String> {
    let level = |text: &str| match text.split(':').collect::<Vec<_>>()[..] {
        [onset, abatement, throttle] => Ok(Level {
            onset: Kind::Count.number(onset)? as u32,
            abatement: Kind::Count.number(abatement)? as u32,
            throttle: Kind::Share.number(throttle)?,
        }),
        _ => Err(format!(
            "{text:?} is not ONSET:ABATEMENT:THROTTLE, as in 100:90:0.8"
        )),
    };
    let mut levels: Vec<Level> = inputs
        .read("level", |text| text.split(',').map(level).collect())?
        .unwrap_or_default();
    let names = ["onset", "abatement", "throttle"];
    if names.iter().any(|name| inputs.text(name).is_some())
        && !names.iter().any(|name| inputs.is_switched_off(name))
    {
        levels.push(Level {
            onset: inputs.count("onset")?,
            abatement: inputs.count("abatement")?,
            throttle: inputs.number("throttle")?,
        });
    }
    levels.sort_by_key(|level| level.onset);
    Ok(levels)
}

fn solve(inputs: &Inputs) -> Result<Answer, String> {
    let rate = inputs.number("rate")?;
    let (service, service_time) = inputs.service("service", "service-time")?;
    let (congested_shape, own_mean) = inputs
        .read("congested-service", parse_shape)?
        .unwrap_or((service.clone(), None));
    let system = System {
        rate,
        congested_service: Some((
            congested_shape,
            inputs
                .optional("congested-service-time")?
                .or(own_mean)
                .unwrap_or(service_time),
        )),
        service,
        service_time,
        workers: inputs.count("concurrency")?,
        queue: inputs.optional("queue")?.map(|queue| queue as u32),
        levels: levels(inputs)?,
    };
    let solution = system.solve()?;
    let distribution = solution.distribution()?;
    let ahead =
        |share| quantile(&distribution.probabilities, share).map(|requests| requests as f64);

    let mut answer = Answer::default();
    answer.add("blocking_ratio", "blocking", solution.blocking);
    answer.add(
        "queue_full_ratio",
        "blocking at a full queue",
        solution.queue_full,
    );
    answer.add("congested_ratio", "time congested", solution.congested);
    answer.add("utilization_ratio", "utilization", solution.utilization);
    answer.add("throughput_per_second", "throughput", solution.throughput);
    answer.add("cycle_seconds", "cycle time", solution.cycle);
    answer.add(
        "congested_seconds",
        "congested period",
        solution.congested_period,
    );
    answer.add("busy_period_seconds", "busy period", solution.busy_period);
    answer.add(
        "busy_period_requests",
        "requests in a busy period",
        solution.busy_period_requests,
    );
    answer.add("wait_seconds", "mean wait", solution.wait);
    answer.add(
        "mean_requests_ahead",
        "mean requests ahead",
        solution.requests_ahead,
    );
    answer.add("p50_requests_ahead", "requests ahead, median", ahead(0.5));
    answer.add("p90_requests_ahead", "requests ahead, 90%", ahead(0.9));
    answer.add("p99_requests_ahead", "requests ahead, 99%", ahead(0.99));
    answer.add("p999_requests_ahead", "requests ahead, 99.9%", ahead(0.999));
    answer.add(
        "beyond_distribution_ratio",
        "beyond the listed distribution",
        distribution.beyond,
    );
    answer.add(
        "inversion_error",
        "FFT against recursion",
        distribution.inversion_error,
    );
    let notes = [
        (
            solution.wait.is_none(),
            "The service time has infinite variance, so the mean wait is infinite; --queue makes \
             it finite.",
        ),
        (
            solution.busy_period.is_none()
                || (solution.cycle.is_none() && !system.levels.is_empty()),
            "A period above 1e308 seconds is left out.",
        ),
        (
            system.workers > 1 && system.service != crate::model::Shape::EXPONENTIAL,
            "With several workers and service that is not exponential, these figures are \
             approximate.",
        ),
    ];
    answer.notes = notes
        .into_iter()
        .filter(|note| note.0)
        .map(|(_, note)| note.to_owned())
        .collect();
    answer.distribution = (0..)
        .map(f64::from)
        .zip(distribution.probabilities)
        .collect();
    Ok(answer)
}
