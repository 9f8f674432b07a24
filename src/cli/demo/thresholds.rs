//! The demonstration of fixed thresholds, with observed figures beside predicted ones each second.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::clients::Clients;
use super::{Arguments, service};
use crate::cli::{Done, table};
use crate::forecast::Forecast;
use crate::measure::Figures;

const SECONDS: u32 = 20;
/// The load offered before the surge and during it, as shares of the service's capacity.
const CALM: f64 = 0.6;
const SURGE: f64 = 1.4;
const KEYS: &str = "queue = 100\nwindow = '10s'\n\
                    hysteresis = { onset = 12, abatement = 4, throttle = 0.5 }";
/// A longer cycle means that congestion all but never comes, and is shown as none.
const MAX_SHOWN_CYCLE_SECONDS: f64 = 3600.0;

pub(crate) async fn run(arguments: &Arguments) -> Done {
    let seconds = arguments.seconds.unwrap_or(SECONDS);
    let calm_seconds = (seconds / 5).min(5);
    let keys = format!("concurrency = {}\n{KEYS}", service::WORKERS);
    let daemon = super::start(service::start().await?, &keys)?;
    crate::cli::note(format_args!(
        "A service of {} workers takes {} ms a request. Poisson clients offer {CALM} of its \
         capacity for {calm_seconds} s, then {SURGE}.\n\
         Spillway refuses half of them from a backlog above 12 until it is back to 4. \
         Figures cover the last 10 s.\n\n{}",
        service::WORKERS,
        service::MEAN_SECONDS * 1e3,
        super::addresses(&daemon),
    ));
    let start = Instant::now();
    let phases = [
        (f64::from(calm_seconds), CALM * service::CAPACITY),
        (f64::from(seconds - calm_seconds), SURGE * service::CAPACITY),
    ];
    let clients = Clients::start(daemon.listen, phases, None);

    let show = |text: &str| arguments.show(text);
    let pair = format!("{:>11}{:>11}", "observed", "predicted");
    show(&format!(
        "{:22}{:>22}{:>22}{:>22}\ntime  offered  backlog{pair}{pair}{pair}\n",
        "", "blocking", "cycle time", "mean wait"
    ))?;
    let mut offered = 0;
    let mut last = (Figures::default(), Forecast::default());
    for second in 1..=seconds {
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
    if arguments.json {
        return crate::cli::print_json(&super::last_figures(&daemon, clients.counts()));
    }
    let mut rows = vec![table::row(["", "observed", "analytic", "simulation"])];
    rows.extend(table::figures(&[
        &observed,
        &predicted.analytic.figures,
        &predicted.simulation.figures,
    ]));
    let farewell = super::farewell(clients.counts());
    show(&format!("\n{}\n{farewell}", table::render(&rows, 1)))
}
