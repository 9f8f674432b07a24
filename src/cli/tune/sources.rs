//! Where `tune` gets its traffic and the present settings.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};

use super::Arguments;
use crate::cli::{Failure, note};
use crate::config::{Concurrency, Config, Endpoint, Host, Source, Upstream};
use crate::gate::Nanos;
use crate::measure::{Arrival, Clients, ServiceModel, Stretch, Traffic, nesting};

/// Of a longer log, the busiest run of this many requests is used.
const MAX_REQUESTS: usize = 200_000;
/// Limits on what `--from` accepts, since the URL may not be a Spillway at all.
const MAX_RESPONSE_BYTES: usize = 64 << 20;
const FETCH_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_STRETCHES: usize = 100;
/// A daemon's window decides the concurrency only if it reaches this share of capacity.
const MIN_SIZING_LOAD: f64 = 0.5;

/// One upstream's present settings and its traffic.
pub struct Input {
    pub name: String,
    pub present: Upstream,
    pub concurrency: u32,
    pub traffic: Traffic,
}

/// The flag's, or the one that suits the service, or the configuration's.
fn chosen_concurrency(
    arguments: &Arguments,
    present: &Upstream,
    service: &ServiceModel,
) -> Option<u32> {
    let configured = match present.concurrency {
        Concurrency::Fixed(limit) => Some(limit),
        Concurrency::Auto => None,
    };
    // At the knee the service is full and keeps no queue of its own, so every wait is one that the
    // goals can see.
    let suited = service
        .knee
        .map(|knee| knee.min(crate::config::MAX_CONCURRENCY));
    arguments.concurrency.or(suited).or(configured)
}

/// The most requests that were ever in service together.
fn peak_concurrency(requests: impl Iterator<Item = (Nanos, Nanos)>) -> u32 {
    let mut ends = BinaryHeap::new();
    let at_once = |(at, took): (Nanos, Nanos)| {
        while ends.peek().is_some_and(|&Reverse(end)| end <= at) {
            ends.pop();
        }
        ends.push(Reverse(at.saturating_add(took)));
        ends.len() as u32
    };
    let most = requests
        .map(at_once)
        .max()
        .unwrap_or(1)
        .min(crate::config::MAX_CONCURRENCY);
    note(format_args!(
        "The service is taken to have {most} slots, the most that were in use at once; \
         --concurrency changes that."
    ));
    most
}

/// Takes the traffic from log files, and the settings from `--config`.
pub fn logs(arguments: &Arguments) -> Result<Input, Failure> {
    let config = match &arguments.config {
        Some(file) => Source::new(Some(file.clone()), Vec::new()).load()?,
        None => {
            let upstream = Config::from_toml("upstream.app.url = 'http://127.0.0.1'")?
                .upstream
                .into_values();
            Config {
                upstream: std::iter::once(arguments.upstream.clone().unwrap_or("app".into()))
                    .zip(upstream)
                    .collect(),
                ..Config::default()
            }
        }
    };
    let only = config
        .upstream
        .keys()
        .next()
        .filter(|_| config.upstream.len() == 1);
    let name = arguments
        .upstream
        .as_ref()
        .or(only)
        .ok_or_else(|| "there are several upstreams; choose one with --upstream".to_owned())?;
    let logs = arguments.logs.read(&arguments.files, &config, Some(name))?;
    logs.explain();
    let service = arguments.world.service(&logs, name);
    for found in service.notes() {
        note(format_args!("Upstream {name} {found}."));
    }
    let gated = service
        .jobs(&logs, name)
        .filter(|(job, exempt)| !exempt && !job.request.streaming);
    let all: Vec<(Arrival, Nanos)> = gated
        .map(|(job, _)| (Arrival::of(job.at, &job.request), job.work))
        .collect();
    let requests = all
        .windows(MAX_REQUESTS)
        .min_by_key(|run| run[MAX_REQUESTS - 1].0.at - run[0].0.at)
        .unwrap_or(&all);
    if requests.len() < all.len() {
        note(format_args!(
            "Tuning from the busiest {MAX_REQUESTS} requests of {}.",
            all.len()
        ));
    }
    let mut present = config.upstream[name].clone();
    // The log's own pace shows what the service has done; --speed only imagines more.
    let as_logged =
        || {
            peak_concurrency(requests.iter().map(|(arrival, took)| {
                ((arrival.at as f64 * arguments.logs.speed) as Nanos, *took)
            }))
        };
    let concurrency =
        chosen_concurrency(arguments, &present, &service.model).unwrap_or_else(as_logged);
    if arguments.config.is_none() {
        note("With no --config, the present settings are taken as a queue of 1000 and no control.");
        present.concurrency = Concurrency::Fixed(concurrency);
    }
    Ok(Input {
        name: name.clone(),
        present,
        concurrency,
        traffic: Traffic {
            service: service.model,
            clients: arguments.world.clients(Clients::default()),
            ..Traffic::from_requests(requests, concurrency.into())
        },
    })
}

/// Takes the traffic and the settings from a running daemon's admin listener.
pub fn daemon(url: &str, arguments: &Arguments) -> Result<Input, Failure> {
    #[derive(serde::Deserialize)]
    struct Recording {
        upstream: String,
        settings: Upstream,
        traffic: Traffic,
    }
    let url = if url.contains("://") {
        url.to_owned()
    } else {
        format!("http://{url}")
    };
    let Endpoint {
        tls: false,
        host: Host::Network(host, port),
    } = Endpoint::parse(&url).map_err(|why| format!("--from: {why}"))?
    else {
        return Err("--from takes the admin listener's http:// URL"
            .to_owned()
            .into());
    };
    let name = arguments.upstream.as_deref().map(|name| {
        percent_encoding::utf8_percent_encode(name, percent_encoding::NON_ALPHANUMERIC)
    });
    let path = name.map_or("/api/traffic".into(), |name| {
        format!("/api/traffic?upstream={name}")
    });
    let fetched = crate::cli::runtime()?
        .block_on(async { tokio::time::timeout(FETCH_TIMEOUT, fetch(&host, port, &path)).await? });
    let body = fetched.map_err(|error| Failure::Running(format!("cannot reach {url}: {error}")))?;
    let Recording {
        upstream,
        settings,
        mut traffic,
    } = serde_json::from_slice(&body).map_err(|_| {
        let complaint = serde_json::from_slice::<serde_json::Value>(&body)
            .ok()
            .and_then(|answer| Some(answer.get("error")?.as_str()?.to_owned()));
        format!(
            "{url}: {}",
            complaint
                .unwrap_or("this is not the admin listener of a Spillway of this version".into())
        )
    })?;
    let present = settings.with(&[])?;
    let is_sound = traffic.service.is_sound()
        && traffic.clients.is_sound()
        && traffic.passers.is_sound()
        && traffic.stretches.iter().all(Stretch::is_sound);
    if !is_sound || traffic.stretches.len() > MAX_STRETCHES {
        return Err(format!("{url}: its record of the traffic is damaged").into());
    }
    if traffic.passers.has_calls {
        note(format_args!("Upstream {upstream} {}.", nesting::WARNING));
    }
    traffic.stretches.iter_mut().for_each(Stretch::fit_service);
    traffic.clients = arguments.world.clients(traffic.clients);
    traffic.service = arguments
        .world
        .workers
        .map_or(traffic.service, ServiceModel::pool);
    // Light traffic shows the service's size too faintly to overrule the configuration.
    let busiest = traffic
        .stretches
        .iter()
        .map(Stretch::offered_work)
        .fold(0.0, f64::max);
    let is_sized =
        arguments.world.workers.is_some() || busiest >= MIN_SIZING_LOAD * traffic.service.peak();
    let sized = if is_sized {
        traffic.service
    } else {
        ServiceModel::default()
    };
    let traffic = traffic.scaled(arguments.logs.speed);
    let concurrency = chosen_concurrency(arguments, &present, &sized).unwrap_or_else(|| {
        if traffic.capacity_unknown || present.mode == crate::config::Mode::Shadow {
            let mut services = traffic
                .stretches
                .iter()
                .max_by_key(|stretch| stretch.offered)
                .map_or(Vec::new(), |stretch| stretch.services.clone());
            services.sort_unstable();
            peak_concurrency(services.into_iter())
        } else {
            (traffic.by_arrivals(|stretch| stretch.limit).round() as u32)
                .clamp(1, present.max_concurrency())
        }
    });
    Ok(Input {
        name: upstream,
        present,
        concurrency,
        traffic,
    })
}

async fn fetch(
    host: &str,
    port: u16,
    path: &str,
) -> Result<bytes::Bytes, Box<dyn std::error::Error + Send + Sync>> {
    let stream = tokio::net::TcpStream::connect((host, port)).await?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(hyper_util::rt::TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let response = sender
        .send_request(
            hyper::Request::get(path)
                .header("host", host)
                .body(String::new())?,
        )
        .await?;
    Ok(Limited::new(response.into_body(), MAX_RESPONSE_BYTES)
        .collect()
        .await?
        .to_bytes())
}
