//! `spillway tune`.

mod sources;

use std::path::PathBuf;

use super::{Done, logs, service, table};
use crate::forecast::recovery::Trouble;
use crate::forecast::tune::{self, Advice, Goals, Kind};
use crate::gate::{SECOND, nanos};
use crate::sim::Report;
use crate::units;

/// With no goal given, 99% of requests may wait this many service times.
const DEFAULT_WAIT_IN_SERVICE_TIMES: f64 = 10.0;
/// The trouble that `--max-recovery` plans for.
const DEFAULT_OUTAGE: u64 = 3 * SECOND;
const SURGE_LENGTH: u64 = 10 * SECOND;
const LONGEST_OUTAGE_SECONDS: f64 = 86_400.0;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("traffic").args(["files", "from"]).required(true)))]
#[command(
    after_help = "Example:\n  spillway tune access.log --concurrency 8 --max-wait-p99 100ms \
        --min-cycle 2s --surge 3"
)]
pub struct Arguments {
    /// Access logs or tables, plain or gzip; - is standard input
    #[arg(value_name = "LOG")]
    files: Vec<PathBuf>,
    /// Take the traffic and the settings from a running daemon, as in http://127.0.0.1:9180
    #[arg(long, value_name = "ADMIN_URL", conflicts_with = "config")]
    from: Option<String>,
    /// The present configuration, for its routes and its concurrency, and to compare with
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Which upstream, if there are several
    #[arg(long, value_name = "NAME")]
    upstream: Option<String>,
    /// How many requests the service can work on at once [default: what the durations show, or else
    /// the configuration's, or the most seen]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    concurrency: Option<u32>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// 99% of admitted requests wait no longer, in the surge too [with no goal at all: ten service
    /// times]
    #[arg(long, value_name = "DURATION", value_parser = positive_duration, help_heading = "Goals")]
    max_wait_p99: Option<f64>,
    /// Onsets come no closer together on average, in the surge too
    #[arg(long, value_name = "DURATION", value_parser = positive_duration, help_heading = "Goals")]
    min_cycle: Option<f64>,
    /// No more of the recorded traffic is refused
    #[arg(long, value_name = "SHARE", value_parser = units::share, help_heading = "Goals")]
    max_blocking: Option<f64>,
    /// Goodput is back within this long of the end of an outage, or of ten seconds of the surge
    #[arg(long, value_name = "DURATION", value_parser = positive_duration, help_heading = "Goals")]
    max_recovery: Option<f64>,
    /// The outage that --max-recovery is for [default: 3s, unless --surge is given]
    #[arg(long, value_name = "DURATION", value_parser = positive_duration, requires = "max_recovery", help_heading = "Goals")]
    outage: Option<f64>,
    /// Plan as well for arrivals this many times as fast
    #[arg(long, value_name = "X", default_value_t = 1.0, value_parser = logs::factor, help_heading = "Goals")]
    surge: f64,
    #[command(flatten)]
    world: service::Arguments,
    #[command(flatten)]
    logs: logs::Arguments,
}

fn positive_duration(text: &str) -> Result<f64, String> {
    Some(units::duration(text)?)
        .filter(|&seconds| seconds > 0.0)
        .ok_or_else(|| "it must be above 0".into())
}

pub fn main(arguments: Arguments) -> Done {
    let input = match &arguments.from {
        Some(url) => sources::daemon(url, &arguments)?,
        None => sources::logs(&arguments)?,
    };
    let service = input.traffic.service_seconds();
    // With a goal for blocking alone, the wait is whatever that takes.
    let usual_wait = Some(DEFAULT_WAIT_IN_SERVICE_TIMES * service)
        .filter(|_| arguments.max_blocking.is_none() && arguments.min_cycle.is_none());
    if arguments.max_wait_p99.is_none() && usual_wait.is_some() {
        super::note("With no goal given, --max-wait-p99 is taken as ten service times.");
    }
    let Arguments {
        min_cycle,
        max_blocking,
        surge,
        ..
    } = arguments;
    let trouble = match arguments.outage {
        Some(length) => Trouble::Outage(nanos(length.min(LONGEST_OUTAGE_SECONDS))),
        None if surge > 1.0 => Trouble::Surge(surge, SURGE_LENGTH),
        None => Trouble::Outage(DEFAULT_OUTAGE),
    };
    let goals = Goals {
        max_recovery: arguments.max_recovery.map(|limit| (limit, trouble)),
        max_wait_p99: arguments.max_wait_p99.or(usual_wait),
        min_cycle,
        max_blocking,
        surge,
    };
    let traffic = format!(
        "{} requests at {} a second, taking {} each; {} slots can serve {} a second.",
        input.traffic.offered(),
        units::figure(input.traffic.offered() as f64 / input.traffic.seconds(), 3),
        units::readable_duration(service),
        input.concurrency,
        units::figure(
            input.traffic.service.throughput(input.concurrency.into()) / service,
            3
        ),
    );
    let advice = tune::recommend(&input.present, input.concurrency, input.traffic, &goals)?;
    let toml = advice.settings.gate_toml(&input.name);
    let verdict = verdict(&advice, input.concurrency);
    if arguments.json {
        return super::print_json(&serde_json::json!({
            "upstream": input.name,
            "goals_met": advice.goals.iter().all(|goal| goal.met),
            "goals": advice.goals,
            "conflicts": advice.conflicts,
            "verdict": verdict,
            "settings": advice.settings.gate_keys(),
            "toml": toml,
            "present": advice.present,
            "recommended": advice.recommended,
        }));
    }
    let comment = format!(
        "{traffic}\n\n{}\n{}",
        comparison(&advice, surge),
        verdict.join("\n")
    );
    super::print(&format!(
        "{}\n{toml}",
        comment
            .lines()
            .map(|line| format!("# {line}").trim_end().to_owned() + "\n")
            .collect::<String>()
    ))
}

/// A table of the present and the recommended settings, at the usual load and in the surge.
fn comparison(advice: &Advice, surge: f64) -> String {
    let trials = [&advice.present, &advice.recommended];
    let reports: Vec<&Report> = trials
        .iter()
        .map(|trial| &trial.usual)
        .chain(trials.iter().filter_map(|trial| trial.surge.as_ref()))
        .collect();
    let header = [
        "simulated".to_owned(),
        "present".into(),
        "recommended".into(),
        format!("present x{surge}"),
        format!("recommended x{surge}"),
    ];
    let mut rows = vec![header[..=reports.len()].to_vec()];
    rows.extend(table::figures(
        &reports
            .iter()
            .map(|report| &report.figures)
            .collect::<Vec<_>>(),
    ));
    rows.push(
        std::iter::once("99% wait".into())
            .chain(
                reports
                    .iter()
                    .map(|report| table::time(report.wait_p99_seconds)),
            )
            .collect(),
    );
    table::render(&rows, 1)
}

/// Sentences on which goals are met, which conflict, and what to relax.
fn verdict(advice: &Advice, concurrency: u32) -> Vec<String> {
    let flag = |kind| match kind {
        Kind::MaxWaitP99 => "--max-wait-p99",
        Kind::MinCycle => "--min-cycle",
        Kind::MaxBlocking => "--max-blocking",
        Kind::MaxRecovery => "--max-recovery",
    };
    let amount = |kind, value: Option<f64>| match (kind, value) {
        (Kind::MaxBlocking, Some(share)) => units::percent(share),
        (_, Some(seconds)) => units::readable_duration(seconds),
        (Kind::MaxRecovery, None) => "no recovery".into(),
        (_, None) => "no repeated onset".into(),
    };
    let goal = |goal: &tune::Goal| {
        let outcome = if goal.met {
            "is met, with"
        } else {
            "is NOT met; the nearest found is"
        };
        format!(
            "{} {} {outcome} {}.",
            flag(goal.kind),
            amount(goal.kind, Some(goal.target)),
            amount(goal.kind, goal.reached)
        )
    };
    let mut lines: Vec<String> = advice.goals.iter().map(goal).collect();
    if advice.present_suffices {
        let hint = if advice.present.surge.is_none() {
            " --surge 3 would plan for an overload."
        } else {
            ""
        };
        lines.push(format!("The present settings meet these goals too.{hint}"));
    }
    let involved = |goal: &&tune::Goal| {
        !goal.met
            || advice
                .conflicts
                .iter()
                .any(|conflict| conflict.without == goal.kind)
    };
    let involved: Vec<_> = advice
        .goals
        .iter()
        .filter(involved)
        .map(|goal| flag(goal.kind))
        .collect();
    if involved.len() > 1 {
        lines.push(format!("These conflict: {}.", involved.join(" and ")));
    }
    let way_out = |conflict: &tune::Conflict| {
        format!(
            "Relax {} to {}, and the others can be met.",
            flag(conflict.without),
            amount(conflict.without, conflict.reaches)
        )
    };
    lines.extend(advice.conflicts.iter().map(way_out));
    if advice.goals.iter().any(|goal| {
        goal.kind == Kind::MaxBlocking && !goal.met && goal.target < advice.blocking_floor
    }) {
        lines.push(format!(
            "--max-blocking conflicts with capacity: {} of this traffic is more than \
             {concurrency} slots can serve. It needs about {}.",
            units::percent(advice.blocking_floor),
            advice.concurrency_needed
        ));
    }
    lines
}
