//! `spillway replay`.

mod keys;
mod timeline;

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Serialize;

use super::logs::{self, Logs};
use super::service::{self, Service};
use super::{Done, table};
use crate::config::{Concurrency, FairKey, Override, QuotaKey, Source, Upstream};
use crate::forecast::Forecast;
use crate::gate::{Outcome, seconds};
use crate::measure::{Arrival, Clients, Figures, Traffic};
use crate::sim::{Modelled, Report, SEED, Simulation};
use crate::units;
use timeline::Timeline;

/// The formulas are shown beside a replay of up to this many requests.
const MAX_FORECAST_REQUESTS: usize = 200_000;

#[derive(clap::Args)]
pub struct Arguments {
    /// Access logs or tables, plain or gzip; - is standard input
    #[arg(value_name = "LOG", required = true)]
    files: Vec<PathBuf>,
    /// The configuration to try. Shadow mode is replayed as if enforcing
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Change a key, as in --set upstream.app.queue=50
    #[arg(long, value_name = "KEY=VALUE", value_parser = super::run::setting)]
    set: Vec<Override>,
    /// Replay only this upstream, and give it the requests that match no route as well
    #[arg(long, value_name = "NAME")]
    upstream: Option<String>,
    /// Draw the rates and the backlog over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    world: service::Arguments,
    #[command(flatten)]
    logs: logs::Arguments,
}

#[derive(Serialize)]
struct Replayed {
    #[serde(flatten)]
    report: Report,
    /// What the live predictions would make of the same traffic.
    #[serde(flatten)]
    forecast: Option<Forecast>,
    /// With fairness: the keys with the most refusals.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    keys: Vec<keys::KeyCount>,
    /// Those of the log. The report counts their retries too.
    #[serde(skip)]
    requests: u64,
    #[serde(skip)]
    timeline: Timeline,
    #[serde(skip)]
    notes: Vec<String>,
}

#[derive(Serialize)]
struct Summary<'a> {
    requests: usize,
    skipped_lines: u64,
    unrouted: u64,
    seconds: f64,
    formats: &'a [&'static str],
    /// Over all upstreams.
    #[serde(flatten)]
    report: Report,
    notes: &'a [String],
    upstreams: &'a BTreeMap<&'a str, Replayed>,
}

pub fn main(arguments: Arguments) -> Done {
    let config = Source::new(Some(arguments.config.clone()), arguments.set.clone()).load()?;
    let mut logs = arguments
        .logs
        .read(&arguments.files, &config, arguments.upstream.as_deref())?;
    let chosen = config
        .upstream
        .iter()
        .filter(|(name, _)| logs.chosen.as_ref().is_none_or(|chosen| chosen == *name));
    let replayed: BTreeMap<&str, Replayed> = chosen
        .filter_map(|(name, upstream)| {
            Some((&name[..], replay(&logs, name, upstream, &arguments)?))
        })
        .collect();
    let Some((&busiest_name, busiest)) = replayed
        .iter()
        .max_by_key(|(_, one)| one.report.outcomes.total())
    else {
        logs.explain();
        return Err(
            "no request matches a route; --upstream NAME sends them all to one"
                .to_owned()
                .into(),
        );
    };
    for (name, one) in &replayed {
        for caution in &one.notes {
            logs.trace.notes.push(format!("Upstream {name} {caution}."));
        }
    }
    if let Some(path) = &arguments.plot {
        let upstream = &config.upstream[busiest_name];
        busiest.timeline.plot(busiest_name, upstream).save(path)?;
    }
    let report = Report::of_all(replayed.values().map(|one| &one.report));
    let trace = &logs.trace;
    let summary = Summary {
        requests: trace.records.len(),
        skipped_lines: trace.skipped,
        unrouted: trace.records.len() as u64
            - replayed.values().map(|one| one.requests).sum::<u64>(),
        seconds: seconds(logs.span()),
        formats: &trace.formats,
        report,
        notes: &trace.notes,
        upstreams: &replayed,
    };
    logs.explain();
    if arguments.json {
        super::print_json(&summary)
    } else {
        super::print(&summary.text())
    }
}

/// The settings that a log cannot replay faithfully.
fn cautions<'a>(upstream: &Upstream, service: &'a Service, logs: &Logs) -> Vec<&'a str> {
    let mut cautions = Vec::from_iter(service.notes());
    if upstream.concurrency == Concurrency::Auto && service.model.knee.is_none() {
        cautions
            .push("has an automatic limit, and the log does not show its capacity; give --workers");
    }
    if upstream.early_discard.is_some() {
        cautions.push(
            "has early discard, which is not replayed: a log does not show how bodies arrived",
        );
    }
    if upstream
        .quota
        .as_ref()
        .is_some_and(|quota| quota.key != QuotaKey::Address)
    {
        cautions.push("has a quota by header, which is replayed by address");
    }
    let fair = upstream.fair.clone().unwrap_or_default();
    if matches!(fair.key, FairKey::Header(_)) {
        cautions.push(match logs.trace.keyed {
            0 => "is shared by a header that the log lacks, so it is replayed by address",
            _ if logs.trace.weights.is_empty() => "is shared by the log's keys, which stand for its clients too",
            _ => "is shared by the log's keys, which stand for its clients too and bring their weights",
        });
    }
    let has_priorities = || logs.trace.records.iter().any(|one| one.class.is_some());
    if fair.priority_header.is_some() && !has_priorities() {
        cautions
            .push("has a priority header, which the log lacks, so the routes' priorities apply");
    }
    cautions
}

/// `None` if the upstream gets no request.
fn replay(logs: &Logs, name: &str, upstream: &Upstream, arguments: &Arguments) -> Option<Replayed> {
    let service = arguments.world.service(logs, name);
    let clients = arguments.world.clients(Clients::default());
    let mut jobs = service.jobs(logs, name).peekable();
    let start = jobs.peek()?.0.at;
    let mut simulation = Simulation::new(
        start,
        upstream.gate(),
        Modelled::new(service.model),
        Timeline::new(
            logs.span(),
            logs.trace.records.len(),
            logs.keys.contains_key(name),
        ),
        SEED,
    );
    simulation.set_clients(clients);
    let mut recorded = (logs.trace.records.len() <= MAX_FORECAST_REQUESTS
        && upstream.concurrency != Concurrency::Auto)
        .then(Vec::new);
    let mut requests = 0;
    for (job, exempt) in jobs {
        requests += 1;
        if exempt {
            simulation.observer.exempt(&job);
            continue;
        }
        simulation.offer(job);
        let backlog = simulation.gate().backlog();
        simulation.observer.saw_backlog(job.at, backlog);
        if let Some(recorded) = &mut recorded
            && !job.request.streaming
        {
            recorded.push((Arrival::of(job.at, &job.request), job.work));
        }
    }
    simulation.drain();
    let forecast = recorded.map(|recorded| {
        let traffic = Traffic {
            service: service.model,
            clients,
            ..Traffic::from_requests(&recorded, 1.0).unpaired()
        };
        Forecast::new(&upstream.gate(), &traffic)
    });
    let keys = simulation.observer.keys.as_ref().zip(logs.keys.get(name));
    Some(Replayed {
        keys: keys.map_or_else(Vec::new, |(counts, keys)| {
            counts.most_refused(|key| keys.name(key))
        }),
        report: simulation.report(start),
        forecast,
        requests,
        timeline: simulation.observer,
        notes: cautions(upstream, &service, logs)
            .into_iter()
            .map(str::to_owned)
            .collect(),
    })
}

impl Summary<'_> {
    fn text(&self) -> String {
        let mut text = format!(
            "{} requests over {} ({})",
            self.requests,
            units::readable_duration(self.seconds),
            self.formats.join(", ")
        );
        text += &if self.unrouted > 0 {
            format!("; {} go to no upstream replayed here\n", self.unrouted)
        } else {
            "\n".into()
        };
        for (name, replayed) in self.upstreams {
            let Replayed {
                report, forecast, ..
            } = replayed;
            let outcome = |(outcome, count): (Outcome, u64)| {
                vec![
                    outcome.name().to_owned(),
                    count.to_string(),
                    table::share(Some(report.outcomes.share(&[outcome]))),
                ]
            };
            let outcomes: Vec<_> = Outcome::ALL
                .into_iter()
                .zip(report.outcomes.0)
                .filter(|&(_, count)| count > 0)
                .map(outcome)
                .collect();
            let analytic = forecast
                .as_ref()
                .map(|forecast| &forecast.analytic)
                .filter(|analytic| analytic.valid);
            let columns: Vec<&Figures> = std::iter::once(&report.figures)
                .chain(analytic.map(|analytic| &analytic.figures))
                .collect();
            let mut figures = vec![table::row(["", "replayed", "formulas"])];
            figures.extend(table::figures(&columns));
            figures.push(vec![
                "99% wait".into(),
                table::time(report.wait_p99_seconds),
                table::time(analytic.and_then(|analytic| analytic.wait_p99_seconds)),
            ]);
            figures
                .iter_mut()
                .for_each(|row| row.truncate(1 + columns.len()));
            text += &format!(
                "\nUpstream {name}\n{}\n{}",
                table::render(&outcomes, 1),
                table::render(&figures, 1)
            );
            text += &keys::render(&replayed.keys);
        }
        text
    }
}
