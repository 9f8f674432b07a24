//! The flags by which `replay` and `tune` read logs, and the requests that come of them.

use std::collections::BTreeMap;
use std::io::{self, BufReader, IsTerminal, Read};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::log_keys::LogKeys;
use super::predict::parse_shape;
use crate::config::{Config, FairKey, Route};
use crate::gate::{Class, Nanos, Request, nanos};
use crate::measure::Span;
use crate::model::Shape;
use crate::proxy::Router;
use crate::sim::Job;
use crate::trace::{DateOrder, LogFormat, Options, Reader, Trace};
use crate::units;

const SECONDS_PER_DAY: f64 = 86_400.0;
/// About 127 years, which leaves room in 64 bits for waits and service times.
const MAX_SPAN_NANOS: f64 = 4e18;
/// The most service times that are kept to draw from.
const MAX_KNOWN_TIMES: usize = 100_000;
/// A short read reports no progress.
const PROGRESS_DELAY: Duration = Duration::from_secs(1);
/// A terminal's line is written over; anywhere else each report adds a line, so they come seldom.
const TERMINAL_PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
const LOGGED_PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(next_help_heading = "Reading logs")]
#[group(skip)]
pub struct Arguments {
    /// Play the arrivals this many times as fast; service times stay as they are
    #[arg(long, value_name = "X", default_value_t = 1.0, value_parser = factor)]
    pub speed: f64,
    /// The service time of every request, in place of the log's own
    #[arg(long, value_name = "DURATION", value_parser = service_time)]
    service_time: Option<f64>,
    /// How --service-time varies: det, exp, erlang:K, hyperexp:SCV, lognormal:SCV, pareto:SHAPE or
    /// samples:FILE [default: det]
    #[arg(long, value_name = "SHAPE", requires = "service_time", value_parser = shape)]
    service: Option<Shape>,
    /// The nginx log_format or Apache LogFormat that wrote the logs, in single quotes [default:
    /// detected]
    #[arg(long, value_name = "FORMAT", allow_hyphen_values = true)]
    #[arg(conflicts_with_all = ["time_column", "duration_column"])]
    format: Option<LogFormat>,
    /// The column or JSON key of the time, by name or by position from 1
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// What 1 in a column of plain times stands for: ns, us, ms, s, or d for a spreadsheet's days
    #[arg(long, value_name = "UNIT", value_parser = unit)]
    time_unit: Option<f64>,
    /// The column or JSON key of the duration
    #[arg(long, value_name = "COLUMN")]
    duration_column: Option<String>,
    /// What 1 in that column stands for: a unit such as ms, or a scale such as 20ms for each token
    /// generated
    #[arg(long, visible_alias = "duration-scale", value_name = "UNIT", value_parser = unit)]
    duration_unit: Option<f64>,
    /// Whether a line's time marks the request's start or its end [default: by the format]
    #[arg(long, value_parser = ["start", "end"])]
    stamp: Option<String>,
    /// How to read 01/02/2024, where the rest of the file does not show it
    #[arg(long, value_parser = ["dmy", "mdy"])]
    date_order: Option<String>,
}

/// Reads a multiple, such as `3` or `3x`.
pub fn factor(text: &str) -> Result<f64, String> {
    text.trim_end_matches('x')
        .parse()
        .ok()
        .filter(|factor| (0.001..=1e9).contains(factor))
        .ok_or_else(|| "give a number from 0.001 to 1e9".into())
}

fn service_time(text: &str) -> Result<f64, String> {
    Some(units::duration_or_seconds(text)?)
        .filter(|&seconds| seconds <= SECONDS_PER_DAY)
        .ok_or_else(|| "the limit is 24h".into())
}

fn shape(text: &str) -> Result<Shape, String> {
    parse_shape(text).map(|(shape, _)| shape)
}

fn unit(text: &str) -> Result<f64, String> {
    let seconds = if text == "d" {
        Some(SECONDS_PER_DAY)
    } else {
        units::time_unit(text).or(units::duration_or_seconds(text).ok())
    };
    seconds
        .filter(|seconds| (1e-9..=SECONDS_PER_DAY).contains(seconds))
        .ok_or_else(|| "give ns, us, ms, s, m, h or d, or a duration such as 20ms".into())
}

/// Where a route sends its requests, and how the gate treats them.
struct RouteTarget {
    upstream: String,
    /// `None` is exempt.
    class: Option<Class>,
    streaming: bool,
}

/// One request of a log.
pub struct Logged {
    pub job: Job,
    pub exempt: bool,
    /// When it really began and how long it took, if the log says so and it held a slot.
    pub span: Option<Span>,
}

/// Logs that have been read and routed.
pub struct Logs {
    pub trace: Trace,
    routes: Vec<RouteTarget>,
    /// For each upstream that has fairness.
    pub keys: BTreeMap<String, LogKeys>,
    /// The upstream that also gets what matches no route.
    pub chosen: Option<String>,
    speed: f64,
    service: Option<(Shape, f64)>,
    /// Some of the log's own service times, for the requests that have none.
    known: Vec<Nanos>,
}

impl Arguments {
    fn options(&self, config: &Config) -> Options {
        let date_order = self.date_order.as_deref().map(|order| match order {
            "dmy" => DateOrder::DayFirst,
            _ => DateOrder::MonthFirst,
        });
        let trusted = &config.server.trusted_proxies;
        let fairs: Vec<_> = (config.upstream.values().filter_map(|one| one.fair())).collect();
        let has_key = |key| fairs.iter().any(|fair| fair.key == key);
        let key_header = fairs.iter().find_map(|fair| match &fair.key {
            FairKey::Header(name) => Some(name.to_string()),
            _ => None,
        });
        let priority_header = fairs.iter().find_map(|fair| fair.priority_header.as_ref());
        Options {
            names_clients: key_header.is_some() || has_key(FairKey::Address),
            names_endpoints: has_key(FairKey::Endpoint),
            key_header,
            priority_header: priority_header.map(|header| header.0.to_string()),
            format: self.format.clone(),
            trusted_proxies: trusted.iter().map(|network| network.0).collect(),
            time_column: self.time_column.clone(),
            duration_column: self.duration_column.clone(),
            time_unit: self.time_unit,
            duration_unit: self.duration_unit,
            stamps_end: self.stamp.as_ref().map(|stamp| stamp == "end"),
            date_order,
            durations_unused: self.service_time.is_some(),
        }
    }

    /// Reads the files and routes their requests. `upstream` also gets those that match no route.
    pub fn read(
        &self,
        files: &[PathBuf],
        config: &Config,
        upstream: Option<&str>,
    ) -> Result<Logs, String> {
        if let Some(name) = upstream.filter(|name| !config.upstream.contains_key(*name)) {
            return Err(format!(
                "--upstream: there is no {name:?}; choose one of {}",
                config
                    .upstream
                    .keys()
                    .cloned()
                    .collect::<Vec<_>>()
                    .join(", ")
            ));
        }
        let routes = config.routes();
        let router = Router::new(routes.iter().map(|(_, _, route)| route));
        let routing = |method: &str, host: &str, path: &str| {
            router
                .find(method, || host, path)
                .ok()
                .map(|route| route as u16)
        };
        let options = self.options(config);
        let mut reader = Reader::new(&options, &routing);
        for path in files {
            let source = Progress::open(path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
            reader.read(&source.name.clone(), BufReader::new(source))?;
        }
        let mut trace = reader.finish()?;
        if trace
            .records
            .last()
            .is_some_and(|last| last.at as f64 / self.speed > MAX_SPAN_NANOS)
        {
            return Err(
                "the requests would span more than a century; check the times, or raise --speed"
                    .into(),
            );
        }
        let has_quota = config.upstream.iter().any(|(name, settings)| {
            settings.quota.is_some() && upstream.is_none_or(|chosen| chosen == name)
        });
        let rules: Vec<&Route> = routes.iter().map(|(_, _, route)| route).collect();
        trace
            .notes
            .extend(missing_fields(&trace, &rules, has_quota));

        let timed = trace
            .records
            .iter()
            .filter(|record| record.service().is_some())
            .count();
        let known = trace
            .records
            .iter()
            .filter_map(|record| record.service())
            .step_by(timed / MAX_KNOWN_TIMES + 1)
            .collect();
        match trace.records.len() - timed {
            _ if self.service_time.is_some() => {}
            0 => {}
            _ if timed == 0 => trace.notes.push(
                "The log has no durations, so requests take no time and only rates act; \
                 give --service-time."
                    .into(),
            ),
            untimed => trace.notes.push(format!(
                "Requests with no duration ({untimed}) are each given one drawn from the rest."
            )),
        }
        let names: Vec<&str> = routes.iter().map(|(name, ..)| name.as_str()).collect();
        let keys = config.upstream.iter().filter_map(|(name, upstream)| {
            Some((
                name.clone(),
                LogKeys::new(&upstream.fair()?, &trace, &names),
            ))
        });
        Ok(Logs {
            keys: keys.collect(),
            trace,
            routes: routes
                .into_iter()
                .map(|(_, upstream, route)| RouteTarget {
                    upstream,
                    class: route.priority.class(),
                    streaming: route.streaming,
                })
                .collect(),
            chosen: upstream.map(str::to_owned),
            speed: self.speed,
            service: self
                .service_time
                .map(|mean| (self.service.clone().unwrap_or(Shape::Deterministic), mean)),
            known,
        })
    }
}

/// A warning for each field that the configuration needs and some requests lack.
fn missing_fields(trace: &Trace, routes: &[&Route], has_quota: bool) -> Vec<String> {
    let any_route = |needs: fn(&Route) -> bool| routes.iter().any(|route| needs(route));
    let missing = &trace.missing;
    let fields = [
        (
            "path",
            missing.path,
            any_route(|route| route.prefix != "/"),
            "routes by prefix take them as requests for /",
        ),
        (
            "host",
            missing.host,
            any_route(|route| route.host.is_some()),
            "they match no route that names a host",
        ),
        (
            "method",
            missing.method,
            any_route(|route| !route.methods.is_empty()),
            "they match no route that names methods",
        ),
        (
            "client address",
            missing.client,
            has_quota,
            "the quota takes them all as one client's",
        ),
    ];
    fields
        .into_iter()
        .filter(|&(_, count, needed, _)| needed && count > 0)
        .map(|(field, count, _, effect)| {
            format!(
                "Warning: no {field} was found for {count} of {} requests, so {effect}. If the log \
                 has one, give its format with --format.",
                trace.records.len()
            )
        })
        .collect()
}

impl Logs {
    /// The requests for one upstream, in order.
    pub fn requests<'a>(&'a self, upstream: &str) -> impl Iterator<Item = Logged> + use<'a> {
        let ours = |route: &RouteTarget| {
            (route.upstream == upstream).then_some((route.class, route.streaming))
        };
        let routes: Vec<_> = self.routes.iter().map(ours).collect();
        let unrouted =
            (self.chosen.as_deref() == Some(upstream)).then_some((Some(Class::Normal), false));
        let keys = self.keys.get(upstream);
        let mut random = fastrand::Rng::with_seed(1);
        self.trace.records.iter().filter_map(move |record| {
            let (class, streaming) = record
                .route()
                .map_or(unrouted, |route| routes[usize::from(route)])?;
            let work = match &self.service {
                Some((shape, mean)) => nanos(mean * shape.sample(&mut random)),
                None => record
                    .service()
                    .or_else(|| random.choice(&self.known).copied())
                    .unwrap_or(0),
            };
            let (key, weight) = keys.map_or((0, 1.0), |keys| keys.claim(record));
            let request = Request {
                key,
                weight,
                endpoint: record.endpoint.into(),
                class: (keys.and_then(|keys| keys.class(record)).or(class)).unwrap_or_default(),
                client: record.client.into(),
                streaming,
                ..Request::default()
            };
            // A log does not say when a stream's headers came, which is when its slot is given
            // back.
            let is_measured = self.service.is_none() && class.is_some() && !streaming;
            let took = record.service().filter(|_| is_measured);
            Some(Logged {
                span: took.map(|took| (record.at as Nanos, took)),
                job: Job {
                    at: self.sped_up(record.at),
                    work: if streaming { 0 } else { work },
                    request,
                },
                exempt: class.is_none(),
            })
        })
    }

    fn sped_up(&self, at: i64) -> Nanos {
        if self.speed == 1.0 {
            at as Nanos
        } else {
            (at as f64 / self.speed).round() as Nanos
        }
    }

    /// From the first arrival to the last, at the chosen speed.
    pub fn span(&self) -> Nanos {
        self.trace
            .records
            .last()
            .map_or(0, |last| self.sped_up(last.at))
    }

    /// Says on standard error what was skipped and what was assumed.
    pub fn explain(&self) {
        if self.trace.skipped > 0 {
            super::note(format_args!(
                "Lines skipped: {}. The first:\n  {}",
                self.trace.skipped,
                self.trace.skipped_examples.join("\n  ")
            ));
        }
        self.trace.notes.iter().for_each(super::note);
    }
}

/// Says how far the reading has come, once it has taken a second.
struct Progress {
    source: Box<dyn Read>,
    name: String,
    size: u64,
    read: u64,
    next: Instant,
    /// A terminal's line is written over, and cleared at the end.
    on_screen: bool,
}

impl Progress {
    fn open(path: &std::path::Path) -> io::Result<Self> {
        let (source, name, size): (Box<dyn Read>, _, _) = if path.as_os_str() == "-" {
            (Box::new(io::stdin()), "standard input".to_owned(), 0)
        } else {
            let file = std::fs::File::open(path)?;
            let size = file.metadata()?.len();
            (Box::new(file), path.display().to_string(), size)
        };
        Ok(Self {
            source,
            name,
            size,
            read: 0,
            next: Instant::now() + PROGRESS_DELAY,
            on_screen: false,
        })
    }
}

impl Read for Progress {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.source.read(buffer)?;
        self.read += read as u64;
        if Instant::now() >= self.next {
            let share = (self.read * 100)
                .checked_div(self.size)
                .map_or(String::new(), |percent| format!(", {percent}%"));
            self.on_screen = io::stderr().is_terminal();
            let (end, wait) = if self.on_screen {
                ("\r", TERMINAL_PROGRESS_INTERVAL)
            } else {
                ("\n", LOGGED_PROGRESS_INTERVAL)
            };
            let _ = io::Write::write_all(
                &mut io::stderr(),
                format!(
                    "reading {:?}: {} MB{share}{end}",
                    self.name,
                    self.read / 1_000_000
                )
                .as_bytes(),
            );
            self.next = Instant::now() + wait;
        }
        Ok(read)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.on_screen {
            let _ = io::Write::write_all(&mut io::stderr(), b"\x1b[K");
        }
    }
}
