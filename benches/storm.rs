//! A surge, a slowdown and a scale-up, through each proxy in turn.
//! `cargo bench --bench storm [-- NAME]`
//!
//! With every contender, it redraws `docs/img/storm.svg`.

mod peers;
#[path = "../tests/support/mod.rs"]
mod support;

use std::time::Duration;

use peers::median;
use spillway::cli::plot::{Curve, Panel, Plot};
use support::*;

struct Phase {
    name: &'static str,
    seconds: f64,
    rate: f64,
    service: f64,
    workers: usize,
    /// Spillway's targets: the least goodput, and the longest median latency.
    target: (f64, f64),
}

const PHASES: [Phase; 5] = [
    Phase {
        name: "calm",
        seconds: 5.0,
        rate: 280.0,
        service: 0.02,
        workers: 8,
        target: (0.99, 0.5),
    },
    Phase {
        name: "surge",
        seconds: 8.0,
        rate: 1200.0,
        service: 0.02,
        workers: 8,
        target: (0.9, 0.04),
    },
    Phase {
        name: "slowed",
        seconds: 8.0,
        rate: 1200.0,
        service: 0.04,
        workers: 8,
        target: (0.9, 0.08),
    },
    Phase {
        name: "scaled",
        seconds: 8.0,
        rate: 1200.0,
        service: 0.02,
        workers: 16,
        target: (0.9, 0.04),
    },
    Phase {
        name: "calm",
        seconds: 5.0,
        rate: 280.0,
        service: 0.02,
        workers: 8,
        target: (0.99, 0.5),
    },
];

const CONTENDERS: [(&str, &str, &str); 6] = [
    ("Spillway, auto", "spillway-storm.toml", ""),
    (
        "nginx limit_req",
        "nginx-proxy.conf",
        "limit_req zone=storm burst=20 nodelay;",
    ),
    ("HAProxy maxconn 8", "haproxy-storm.cfg", "8"),
    ("HAProxy maxconn 16", "haproxy-storm.cfg", "16"),
    ("Envoy adaptive", "envoy-proxy.yaml", "false"),
    ("no proxy", "", ""),
];

async fn weather(file: &str, setting: &str) -> Vec<Shot> {
    let mock = Mock::start();
    let peer = if file.is_empty() {
        None
    } else {
        Some(
            peers::start(
                file,
                mock.address.port(),
                &[("SETTING", setting), ("LOG", "off")],
                "0,1",
            )
            .await,
        )
    };
    let staffing = async {
        let mut workers = 0;
        let mut end = tokio::time::Instant::now();
        for phase in &PHASES {
            mock.staff(phase.workers.saturating_sub(workers), phase.service, 0.8);
            // A worker retires when it has finished what it is doing.
            let state = mock.state.clone();
            let retiring = workers.saturating_sub(phase.workers) as u32;
            tokio::spawn(
                async move { state.workers.acquire_many(retiring).await.unwrap().forget() },
            );
            (workers, end) = (phase.workers, end + Duration::from_secs_f64(phase.seconds));
            tokio::time::sleep_until(end).await;
        }
    };
    let phases = PHASES
        .iter()
        .map(|phase| (phase.seconds, phase.rate))
        .collect();
    let load = Load {
        phases,
        paths: &["/work"],
        leave_after: Duration::from_millis(500),
        keep_alive: true,
        seed: 1,
    };
    let (_, shots) = tokio::join!(
        staffing,
        load.offer(peer.as_ref().map_or(mock.address, |peer| peer.address))
    );
    // Whatever is still queued must not slow the next contender.
    mock.staff(64, 0.0, 0.0);
    shots
}

/// Answers in time over the lesser of offered load and capacity, and their median latency.
fn score(shots: &[Shot], phase: &Phase, from: f64, seconds: f64) -> (f64, f64) {
    let offered: Vec<&Shot> = shots
        .iter()
        .filter(|shot| (from..from + seconds).contains(&shot.at))
        .collect();
    let latencies: Vec<f64> = offered
        .iter()
        .filter(|shot| shot.served())
        .map(|shot| shot.latency)
        .collect();
    (
        latencies.len() as f64
            / (offered.len() as f64).min(seconds * phase.workers as f64 / phase.service),
        median(latencies),
    )
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let picked = peers::picked(CONTENDERS.map(|(name, ..)| name));
    let starts = || {
        PHASES.iter().scan(0.0, |from, phase| {
            Some((phase, std::mem::replace(from, *from + phase.seconds)))
        })
    };
    println!(
        "| | {} |\n|---|---|---|---|---|---|",
        PHASES.map(|phase| phase.name).join(" | ")
    );
    let panel = |y_label: &str, logarithmic| Panel {
        y_label: y_label.into(),
        logarithmic,
        curves: Vec::new(),
    };
    let mut goodput = panel("goodput (% of possible)", false);
    let mut latency = panel("median latency (ms)", true);
    let mut met = true;
    for (name, file, setting) in CONTENDERS
        .into_iter()
        .filter(|(name, ..)| picked.contains(name))
    {
        let shots = weather(file, setting).await;
        let scores: Vec<_> = starts()
            .map(|(phase, from)| score(&shots, phase, from, phase.seconds))
            .collect();
        let cell = |(goodput, median): &(f64, f64)| {
            format!("{:.1}%, {:.0} ms", goodput * 100.0, median * 1e3).replace(", NaN ms", "")
        };
        println!(
            "| {name} | {} |",
            scores.iter().map(cell).collect::<Vec<_>>().join(" | ")
        );
        met &= !name.starts_with("Spillway")
            || scores
                .iter()
                .zip(&PHASES)
                .all(|(score, phase)| score.0 >= phase.target.0 && score.1 <= phase.target.1);

        let seconds = starts().flat_map(|(phase, from)| {
            (0..phase.seconds as u32).map(move |second| (phase, from + f64::from(second)))
        });
        let by_second: Vec<_> = seconds
            .map(|(phase, from)| (from + 0.5, score(&shots, phase, from, 1.0)))
            .collect();
        goodput.curves.push(Curve {
            name: name.into(),
            points: by_second
                .iter()
                .map(|&(at, score)| (at, score.0 * 100.0))
                .collect(),
        });
        latency.curves.push(Curve {
            name: name.into(),
            points: by_second
                .iter()
                .map(|&(at, score)| (at, score.1 * 1e3))
                .collect(),
        });
    }
    if goodput.curves.len() == CONTENDERS.len() {
        let title = "The storm: surge at 5 s, slowed at 13 s, scaled at 21 s, calm at 29 s".into();
        Plot {
            title,
            x_label: "time (seconds)".into(),
            panels: vec![goodput, latency],
        }
        .save("docs/img/storm.svg".as_ref())
        .unwrap();
    }
    assert!(met, "a target was missed");
}
