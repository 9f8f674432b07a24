//! `spillway predict ramp`.

use super::inputs::RATE;
use super::{Answer, Axes, Flag, Inputs, Kind, Model};
use crate::model::ramp::System;

pub const MODEL: Model = Model {
    name: "ramp",
    about: "Impatient requests, with and without gradual blocking",
    notes: "Example:\n  spillway predict ramp --rate 0.2 --service-time 1s --min-phases 4 --max-phases 8 --sure-from 5 \\\n      \
            --min-completion 0.1 --patience 24s --start 24 --end 40\n\n\
            Limits: 1000 phases a request, 1000000 in the system, erlang:200, and a patience of 100000 phase times.",
    flags: &[
        RATE,
        Flag::new(
            "service-time",
            Kind::Time,
            "The mean time of one phase of work",
        ),
        Flag::new(
            "service",
            Kind::Shape,
            "Its shape: exp, erlang:K or hyperexp:SCV",
        )
        .or("exp"),
        Flag::new(
            "min-phases",
            Kind::Count,
            "The phases that a request brings when it has waited far too long",
        ),
        Flag::new(
            "max-phases",
            Kind::Count,
            "The phases that it brings when served within its patience",
        ),
        Flag::new(
            "sure-from",
            Kind::Count,
            "With this many phases it is sure to count as completed",
        ),
        Flag::new(
            "min-completion",
            Kind::Share,
            "The chance that it does with the fewest",
        ),
        Flag::new(
            "patience",
            Kind::Time,
            "How long a request waits without harm",
        ),
        Flag::new(
            "start",
            Kind::Count,
            "The phases in the system at which refusal begins [default: no control]",
        ),
        Flag::new("end", Kind::Count, "The phases at which all are refused"),
    ],
    solve,
    headline: &[
        "goodput_per_second",
        "completion_ratio",
        "blocking_ratio",
        "mean_phases",
    ],
    distribution: Axes {
        keys: ["phases", "probability"],
        labels: ["work in the system (phases)", "share of time"],
    },
};

fn solve(inputs: &Inputs) -> Result<Answer, String> {
    let rate = inputs.number("rate")?;
    let (service, service_time) = inputs.service("service", "service-time")?;
    let ends = ["start", "end"];
    let controlled = ends.iter().any(|name| inputs.text(name).is_some())
        && !ends.iter().any(|name| inputs.is_switched_off(name));
    let system = System {
        rate,
        service,
        service_time,
        workers: 1,
        min_phases: inputs.count("min-phases")?,
        max_phases: inputs.count("max-phases")?,
        sure_from: inputs.count("sure-from")?,
        min_completion: inputs.number("min-completion")?,
        patience: inputs.number("patience")?,
        control: if controlled {
            Some((inputs.count("start")?, inputs.count("end")?))
        } else {
            None
        },
        queue: None,
    };
    let solution = system.solve()?;
    let mut answer = Answer::default();
    answer.add("blocking_ratio", "blocking", solution.blocking);
    answer.add("completion_ratio", "completion", solution.completion);
    answer.add(
        "admitted_completion_ratio",
        "completion of those admitted",
        (solution.completion / (1.0 - solution.blocking)).min(1.0),
    );
    answer.add("goodput_per_second", "goodput", solution.goodput);
    answer.add("utilization_ratio", "utilization", solution.utilization);
    answer.add(
        "mean_phases",
        "mean phases in the system",
        solution.mean_phases,
    );
    answer.add(
        "mean_batch_phases",
        "mean phases a request",
        solution.mean_batch,
    );
    answer.distribution = (0..).map(f64::from).zip(solution.states).collect();
    Ok(answer)
}
