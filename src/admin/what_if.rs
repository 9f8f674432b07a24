//! `/api/what-if` and `/api/traffic`: the two calls that take real work, and the bound on that work.

use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use serde::Serialize;
use tokio::sync::Semaphore;

use super::Board;
use super::scenario::{self, Scenario};
use crate::config::Override;
use crate::forecast::{Prediction, WhatIf};
use crate::measure::Capacity;
use crate::proxy::{Plan, Upstream};

/// Calls that may be running or waiting to. More are refused.
const MAX_CALLS: usize = 4;

/// Each parameter, and the key that it sets. A key may also be given as it is here, with its dot.
const KEYS: [(&str, &str); 22] = [
    ("concurrency", "concurrency"),
    ("queue", "queue"),
    ("queue_timeout", "queue_timeout"),
    ("patience", "patience"),
    ("order", "order"),
    ("onset", "hysteresis.onset"),
    ("abatement", "hysteresis.abatement"),
    ("throttle", "hysteresis.throttle"),
    ("levels", "hysteresis.levels"),
    ("rate", "token_bank.rate"),
    ("token_rate", "token_bank.rate"),
    ("bank", "token_bank.bank"),
    ("buffer", "token_bank.buffer"),
    ("when", "token_bank.when"),
    ("initial", "token_bank.initial"),
    ("shift_after", "token_bank.shift_after"),
    ("start", "ramp.start"),
    ("end", "ramp.end"),
    ("threshold", "early_discard.threshold"),
    ("discard_buffer", "early_discard.buffer"),
    ("quota_rate", "quota.rate"),
    ("burst", "quota.burst"),
];

type Answer = Result<String, (StatusCode, String)>;
type Parameters = Vec<(String, String)>;

/// Runs one call at a time, and then rests for as long as it took, so that all callers together get half a core at most.
pub struct Solver {
    places: Arc<Semaphore>,
    turn: Arc<Semaphore>,
}

impl Default for Solver {
    fn default() -> Self {
        Self {
            places: Arc::new(Semaphore::new(MAX_CALLS)),
            turn: Arc::new(Semaphore::new(1)),
        }
    }
}

impl Solver {
    pub(crate) async fn run(
        &self,
        board: &Arc<Board>,
        query: &str,
        work: fn(&Board, &Upstream, Parameters) -> Answer,
    ) -> Answer {
        let busy = || {
            (
                StatusCode::TOO_MANY_REQUESTS,
                "other questions are being answered; ask again in a moment".to_owned(),
            )
        };
        let _place = self.places.try_acquire().map_err(|_| busy())?;
        let turn = self
            .turn
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| busy())?;
        let (board, mut parameters) = (board.clone(), parse(query));
        let (sender, answer) = tokio::sync::oneshot::channel();
        tokio::task::spawn_blocking(move || {
            let (began, plan) = (Instant::now(), board.shared.plan());
            let _ = sender.send(
                choose(&plan, &mut parameters)
                    .and_then(|upstream| work(&board, upstream, parameters)),
            );
            std::thread::sleep(began.elapsed());
            drop(turn);
        });
        answer
            .await
            .unwrap_or_else(|_| Err((StatusCode::INTERNAL_SERVER_ERROR, "the model failed".into())))
    }
}

fn parse(query: &str) -> Parameters {
    let decode = |text: &str| {
        percent_encoding::percent_decode_str(&text.replace('+', " "))
            .decode_utf8_lossy()
            .into_owned()
    };
    let pairs = query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs
        .map(|(name, value)| (decode(name), decode(value)))
        .collect()
}

fn take(parameters: &mut Parameters, name: &str) -> Option<String> {
    parameters
        .extract_if(.., |(given, _)| given == name)
        .last()
        .map(|(_, value)| value)
}

fn choose<'a>(
    plan: &'a Plan,
    parameters: &mut Parameters,
) -> Result<&'a Upstream, (StatusCode, String)> {
    let names = || {
        plan.config
            .upstream
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .join(", ")
    };
    match (take(parameters, "upstream"), &plan.upstreams[..]) {
        (None, [only]) => Ok(only),
        (None, _) => Err(bad(format!("say which upstream: one of {}", names()))),
        (Some(name), _) => plan.upstream(&name).ok_or_else(|| {
            (
                StatusCode::NOT_FOUND,
                format!("there is no upstream {name:?}; choose one of {}", names()),
            )
        }),
    }
}

fn bad(message: String) -> (StatusCode, String) {
    (StatusCode::BAD_REQUEST, message)
}

fn change((name, value): &(String, String)) -> Result<Override, String> {
    let Some((_, key)) = KEYS
        .iter()
        .find(|(short, key)| name == short || name == key)
    else {
        let known = || {
            KEYS.iter()
                .map(|(short, _)| *short)
                .chain(scenario::PARAMETERS)
                .chain(["upstream"])
        };
        let hint = crate::text::suggestion(name, known())
            .unwrap_or_else(|| format!("use {}", known().collect::<Vec<_>>().join(", ")));
        return Err(format!("there is no parameter {name:?}; {hint}"));
    };
    Ok(Override::new(
        format!("the parameter {name}"),
        &key.split('.').collect::<Vec<_>>(),
        value,
    ))
}

#[derive(Serialize)]
struct Reply<'a> {
    upstream: &'a str,
    load: f64,
    /// Whose figures stand at the top level.
    model: &'static str,
    #[serde(flatten)]
    best: &'a Prediction,
    #[serde(flatten)]
    what_if: &'a WhatIf,
    /// First tries only.
    offered_per_second: f64,
    capacity: Option<Capacity>,
    /// The mean number of tries of a request that is always refused.
    tries: f64,
    toml: String,
}

pub fn answer(board: &Board, upstream: &Upstream, mut parameters: Parameters) -> Answer {
    let Scenario {
        load,
        clients,
        trouble,
    } = Scenario::parse(|name| take(&mut parameters, name)).map_err(bad)?;
    let changes = parameters
        .iter()
        .map(change)
        .collect::<Result<Vec<_>, _>>()
        .map_err(bad)?;
    let config = upstream.config.with(&changes).map_err(bad)?;
    let mut traffic = board.traffic(upstream);
    traffic.clients = traffic.clients.with(clients);
    let mut what_if = WhatIf::new(&config.gate(), &traffic, load, trouble);
    board.notes(&upstream.name, |notes| {
        notes.track_record.apply(&mut what_if.forecast)
    });
    let (model, best) = what_if.forecast.best();
    let offered = traffic.offered() as f64 / (1.0 - traffic.passers.share);
    to_json(&Reply {
        upstream: &upstream.name,
        load,
        model,
        best,
        what_if: &what_if,
        offered_per_second: load * offered / traffic.seconds().max(1e-9),
        capacity: traffic.capacity(),
        tries: traffic.clients.tries(),
        toml: config.gate_toml(&upstream.name),
    })
}

/// What `spillway tune --from` reads.
pub fn traffic(board: &Board, upstream: &Upstream, _: Parameters) -> Answer {
    #[derive(Serialize)]
    struct Recording<'a> {
        upstream: &'a str,
        settings: crate::config::Upstream,
        traffic: crate::measure::Traffic,
    }
    let measured = board.traffic(upstream);
    to_json(&Recording {
        upstream: &upstream.name,
        settings: upstream.config.without_weights().with_defaults(),
        traffic: measured.unloaded(measured.fit.likeliest(None)).anonymous(),
    })
}

fn to_json(value: &impl Serialize) -> Answer {
    serde_json::to_string(value)
        .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}
