//! The demonstration that is given only a URL: it learns the capacity in a calm, says what a surge will
//! do, and then meets the surge beside the same service with no protection.

use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep_until};

use super::clients::{Clients, Counts};
use super::{Arguments, service};
use crate::cli::{Done, table};
use crate::daemon::Daemon;
use crate::forecast::{Prediction, WhatIf};
use crate::measure::Capacity;

const SECONDS: u32 = 30;
/// The load offered before the surge and during it, as shares of the service's capacity.
const CALM: f64 = 0.75;
const SURGE: f64 = 2.0;
const PATIENCE: Duration = Duration::from_secs(1);

/// What was said before the surge.
struct Said {
    capacity: Option<Capacity>,
    prediction: Prediction,
}

pub(crate) async fn run(arguments: &Arguments) -> Done {
    let seconds = arguments.seconds.unwrap_or(SECONDS);
    let calm_seconds = seconds / 2;
    let daemon = super::start(service::start().await?, "")?;
    let bare = service::start().await?;
    crate::cli::note(format_args!(
        "Two copies of a service get the same traffic: a calm of {calm_seconds} s, and then a surge. \
         Clients give up after {} s.\nOne copy is behind Spillway, which is told only its URL.\n\n{}",
        PATIENCE.as_secs(),
        super::addresses(&daemon),
    ));
    let start = Instant::now();
    let phases = [
        (f64::from(calm_seconds), CALM * service::CAPACITY),
        (f64::from(seconds - calm_seconds), SURGE * service::CAPACITY),
    ];
    let sides = [daemon.listen, bare].map(|to| Clients::start(to, phases, Some(PATIENCE)));
    let counts = || sides.each_ref().map(Clients::counts);

    arguments.show(&format!(
        "{:13}{:-^40}  {:-^20}\ntime  offered  capacity  answered   refused  latency  answered   latency\n",
        "", " behind Spillway ", " unprotected "
    ))?;
    let mut said = None;
    let mut before = counts();
    let mut before_surge = before;
    for second in 1..=seconds {
        if second == calm_seconds + 1 {
            before_surge = counts();
            arguments.show(&said.insert(foresee(&daemon).await?).describe())?;
        }
        sleep_until(start + Duration::from_secs(second.into())).await;
        let now = counts();
        let [protected, bare] = [0, 1].map(|side| now[side].since(before[side]));
        let capacity = daemon.board.notes("app", |notes| notes.headroom.capacity);
        arguments.show(&format!(
            "{second:>3}s{:>7}/s{:>10}{:>8}/s{:>8}/s{:>9}{:>8}/s{:>10}\n",
            protected.sent,
            capacity.map_or("-".into(), rate),
            protected.served,
            protected.refused,
            table::time(protected.latency()),
            bare.served,
            table::time(bare.latency()),
        ))?;
        before = now;
    }

    let [protected, bare] = [0, 1].map(|side| before[side].since(before_surge[side]));
    if arguments.json {
        let mut figures = super::last_figures(&daemon, before[0]);
        figures["foreseen"] = json!(said.as_ref().map(|said| &said.prediction));
        figures["capacity"] = json!(said.and_then(|said| said.capacity));
        figures["surge"] = json!({ "protected": protected, "unprotected": bare });
        return crate::cli::print_json(&figures);
    }
    let foreseen = said.and_then(|said| said.prediction.figures.blocking_ratio);
    arguments.show(&format!(
        "\n{}\n{}",
        comparison(foreseen, [protected, bare], seconds - calm_seconds),
        super::farewell(before[0])
    ))
}

fn rate(capacity: Capacity) -> String {
    let at_least = if capacity.lower_bound { ">" } else { "" };
    format!("{at_least}{:.0}/s", capacity.per_second)
}

/// Asks what `/api/what-if` would be asked, away from the thread that sends the load.
async fn foresee(daemon: &Daemon) -> Result<Said, String> {
    let board = daemon.board.clone();
    let asking = tokio::task::spawn_blocking(move || {
        let upstream = &board.shared.plan().upstreams[0];
        let traffic = board.traffic(upstream);
        let load = SURGE * service::CAPACITY * traffic.seconds() / traffic.offered().max(1) as f64;
        let what_if = WhatIf::new(&upstream.config.gate(), &traffic, load.max(1.0), None);
        Said {
            capacity: traffic.capacity(),
            prediction: what_if.forecast.best().1.clone(),
        }
    });
    asking.await.map_err(|error| error.to_string())
}

impl Said {
    fn describe(&self) -> String {
        let surge = SURGE * service::CAPACITY;
        let (Some(capacity), Some(blocking)) =
            (self.capacity, self.prediction.figures.blocking_ratio)
        else {
            return format!(
                "\nThe calm was too short to learn from. Here come {surge} a second.\n\n"
            );
        };
        let doubt = (self.prediction.doubt.as_ref()).map_or(String::new(), |doubt| {
            format!("That is in doubt: {doubt}.\n")
        });
        format!(
            "\nFrom the calm alone, Spillway puts the capacity at {}.\n\
             It says that at {surge}/s it will have to refuse {}.\n{doubt}Here comes that surge.\n\n",
            rate(capacity),
            table::share(Some(blocking)),
        )
    }
}

fn comparison(foreseen: Option<f64>, sides: [Counts; 2], seconds: u32) -> String {
    let row = |label: &str, foreseen: String, cell: &dyn Fn(Counts) -> String| {
        [vec![label.to_owned(), foreseen], sides.map(cell).to_vec()].concat()
    };
    let answered = |side: Counts| format!("{}/s", side.served / u64::from(seconds));
    let lost = |side: Counts| {
        let ended = side.served + side.refused + side.gave_up + side.failed;
        table::share((ended > 0).then(|| 1.0 - side.served as f64 / ended as f64))
    };
    let rows = [
        table::row(["In the surge", "foreseen", "behind Spillway", "unprotected"]),
        row("answered in time", String::new(), &answered),
        row("not answered", table::share(foreseen), &lost),
        row("mean latency", String::new(), &|side| {
            table::time(side.latency())
        }),
    ];
    table::render(&rows, 1)
}
