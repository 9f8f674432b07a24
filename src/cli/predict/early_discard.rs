//! `spillway predict early-discard`.

use super::{Answer, Axes, Flag, Inputs, Kind, Model};
use crate::model::early_discard::{OnFull, System};
use crate::units::percent;

/// The steps in which the density is listed.
const POINTS: u32 = 400;
/// How many mean sizes above the threshold the list ends. The density falls by a factor of e in
/// less than each.
const TAIL_IN_MEAN_SIZES: f64 = 20.0;

pub const MODEL: Model = Model {
    name: "early-discard",
    about: "A byte buffer that refuses uploads whole above a threshold",
    notes: "Example:\n  spillway predict early-discard --upload-rate 3MB --drain-rate 1MB --mean-pause 2s --mean-size 3MB --threshold 4MB --buffer 7MB\n\n\
            Limits: every quantity from 1e-15 to 1e18.",
    flags: &[
        Flag::new(
            "upload-rate",
            Kind::SizeRate,
            "Bytes a second while an upload comes",
        ),
        Flag::new(
            "drain-rate",
            Kind::SizeRate,
            "Bytes a second that the service takes",
        ),
        Flag::new(
            "mean-pause",
            Kind::Time,
            "The mean time between an upload's end, or refusal, and the next",
        ),
        Flag::new("mean-size", Kind::Size, "The mean size of an upload"),
        Flag::new(
            "threshold",
            Kind::Size,
            "The level at which new uploads are refused",
        ),
        Flag::new(
            "buffer",
            Kind::Size,
            "The most that is held [default: unbounded]",
        ),
        Flag::new("on-full", Kind::Word, "lose, abort or wait").or("wait"),
    ],
    solve,
    headline: &[
        "blocking_ratio",
        "reaches_full_ratio",
        "mean_bytes",
        "empty_ratio",
    ],
    distribution: Axes {
        keys: ["bytes", "density_per_byte"],
        labels: ["workload (bytes)", "density (per byte)"],
    },
};

fn solve(inputs: &Inputs) -> Result<Answer, String> {
    let system = System {
        upload_rate: inputs.number("upload-rate")?,
        drain_rate: inputs.number("drain-rate")?,
        mean_pause: inputs.number("mean-pause")?,
        mean_size: inputs.number("mean-size")?,
        threshold: inputs.number("threshold")?,
        buffer: inputs.optional("buffer")?,
        on_full: match inputs.text("on-full") {
            Some("lose") => OnFull::Lose,
            Some("abort") => OnFull::Abort,
            Some("wait") => OnFull::Wait,
            _ => return Err("--on-full takes lose, abort or wait".into()),
        },
    };
    let solution = system.solve()?;
    let mut answer = Answer::default();
    answer.add("blocking_ratio", "uploads refused", solution.blocking);
    answer.add(
        "reaches_full_ratio",
        "admitted uploads that fill it",
        solution.reaches_full,
    );
    answer.add("empty_ratio", "time empty", solution.empty);
    answer.add(
        "below_threshold_ratio",
        "time below the threshold",
        solution.below_threshold,
    );
    answer.add("full_ratio", "time full", solution.full);
    answer.add("mean_bytes", "mean workload", solution.moments[0]);
    answer.add(
        "standard_deviation_bytes",
        "standard deviation",
        solution.standard_deviation(),
    );
    answer.add("second_moment", "second moment", solution.moments[1]);
    answer.add("third_moment", "third moment", solution.moments[2]);
    if system.upload_rate <= system.drain_rate {
        answer
            .notes
            .push("Uploads come no faster than they drain, so the buffer stays empty.".into());
    }
    answer.masses = format!(
        "{} empty\n{} full",
        percent(solution.empty),
        percent(solution.full)
    );
    let end = system
        .buffer
        .unwrap_or(f64::MAX)
        .min(system.threshold + TAIL_IN_MEAN_SIZES * system.mean_size);
    let mut levels: Vec<f64> = (0..=POINTS)
        .map(|point| end * (f64::from(point) / f64::from(POINTS)))
        .chain([system.threshold])
        .collect();
    levels.sort_by(f64::total_cmp);
    levels.dedup();
    answer.distribution = levels
        .into_iter()
        .map(|level| (level, solution.density(level)))
        .collect();
    Ok(answer)
}
