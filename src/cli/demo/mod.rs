//! `spillway demo`: the real daemon between a surge and a small service, all on loopback.

mod clients;
mod service;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::{Done, table};
use crate::config::Config;
use crate::daemon::{self, Daemon, Listeners};
use crate::forecast::Forecast;
use crate::measure::Figures;
use crate::upstream::system_resolver;
use clients::ClientCounts;

/// The load offered before the surge and during it, as shares of the service's capacity.
const CALM: f64 = 0.6;
const SURGE: f64 = 1.4;
/// The usual admin port, which is tried before any free one.
const ADMIN_PORT: u16 = 9180;
/// A longer cycle means that congestion all but never comes, and is shown as none.
const MAX_SHOWN_CYCLE_SECONDS: f64 = 3600.0;

#[derive(clap::Args)]
pub struct Arguments {
    /// How long to run
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
    /// Print only the last figures, as one JSON object
    #[arg(long)]
    json: bool,
}

fn configuration(service: std::net::SocketAddr, admin_port: u16) -> String {
    format!(
        r#"
        server = {{ listen = "127.0.0.1:0", threads = 1 }}
        admin = {{ listen = "127.0.0.1:{admin_port}" }}
        [upstream.app]
        url = "http://{service}"
        concurrency = {}
        queue = 100
        window = "10s"
        hysteresis = {{ onset = 12, abatement = 4, throttle = 0.5 }}
        "#,
        service::WORKERS
    )
}

pub fn main(arguments: Arguments) -> Done {
    super::runtime()?.block_on(async {
        let service = service::start().await?;
        let open = |admin_port| {
            let config = Config::from_toml(&configuration(service, admin_port))?;
            Listeners::open(&config).map(|listeners| (config, listeners))
        };
        let (config, listeners) = open(ADMIN_PORT).or_else(|_| open(0))?;
        let daemon = Daemon::start(
            daemon::prepare(config, None, system_resolver)?,
            listeners,
            system_resolver,
        )?;
        watch(&daemon, &arguments).await
    })
}

/// Offers the load, and prints the observed and the predicted figures each second.
async fn watch(daemon: &Daemon, Arguments { seconds, json }: &Arguments) -> Done {
    let calm_seconds = (seconds / 5).min(5);
    super::note(format_args!(
        "A service of {} workers takes {} ms a request. Poisson clients offer {CALM} of its \
         capacity for {calm_seconds} s, then {SURGE}.\n\
         Spillway refuses half of them from a backlog above 12 until it is back to 4. \
         Figures cover the last 10 s.\n\n\
         Status page: http://{}/    Metrics: http://{2}/metrics\n",
        service::WORKERS,
        service::MEAN_SECONDS * 1e3,
        daemon.admin,
    ));
    let start = Instant::now();
    let counts = Arc::new(ClientCounts::default());
    let capacity = service::WORKERS as f64 / service::MEAN_SECONDS;
    let phases = vec![
        (f64::from(calm_seconds), CALM * capacity),
        (f64::from(seconds - calm_seconds), SURGE * capacity),
    ];
    tokio::spawn(clients::offer(daemon.listen, phases, counts.clone()));

    let show = |text: &str| if *json { Ok(()) } else { super::print(text) };
    let pair = format!("{:>11}{:>11}", "observed", "predicted");
    show(&format!(
        "{:22}{:>22}{:>22}{:>22}\ntime  offered  backlog{pair}{pair}{pair}\n",
        "", "blocking", "cycle time", "mean wait"
    ))?;
    let mut offered = 0;
    let mut last = (Figures::default(), Forecast::default());
    for second in 1..=*seconds {
        sleep_until(start + Duration::from_secs(second.into())).await;
        let (reading, _) = daemon.board.shared.plan().upstreams[0].gate.snapshots();
        last = (
            reading.observed,
            daemon.board.notes("app", |notes| notes.forecast.clone()),
        );
        let sides = [&last.0, &last.1.analytic.figures];
        let cells = [
            sides.map(|side| table::share(side.blocking_ratio)),
            sides.map(|side| {
                table::time(
                    side.cycle_seconds
                        .filter(|&cycle| cycle < MAX_SHOWN_CYCLE_SECONDS),
                )
            }),
            sides.map(|side| table::time(side.wait_seconds)),
        ];
        let rate = reading.totals.offered - std::mem::replace(&mut offered, reading.totals.offered);
        let figures: String = cells
            .as_flattened()
            .iter()
            .map(|cell| format!("{cell:>11}"))
            .collect();
        show(&format!(
            "{second:>3}s{rate:>7}/s{:>9}{figures}\n",
            reading.gauges.backlog
        ))?;
    }

    let (observed, predicted) = last;
    let [served, refused, failed] =
        [&counts.served, &counts.refused, &counts.failed].map(|count| count.load(Relaxed));
    if *json {
        let clients = serde_json::json!({ "served": served, "refused": refused, "failed": failed });
        return super::print_json(&serde_json::json!({
            "clients": clients,
            "observed": observed,
            "predicted": predicted,
        }));
    }
    let mut rows = vec![table::row(["", "observed", "analytic", "simulation"])];
    rows.extend(table::figures(&[
        &observed,
        &predicted.analytic.figures,
        &predicted.simulation.figures,
    ]));
    show(&format!(
        "\n{}\nThe clients count {served} answers, {refused} refusals and {failed} failures.\n\
         Next, put it before a service of your own: \
         spillway run --upstream http://127.0.0.1:3000\n",
        table::render(&rows, 1)
    ))
}
