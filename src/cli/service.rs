//! The service behind a log, and the flags by which `replay` and `tune` describe it and its clients.

use super::logs::Logs;
use crate::gate::{Nanos, nanos};
use crate::measure::nesting;
use crate::measure::{
    ClientOverrides, Clients, MAX_TRIES, Overlaps, ServiceFit, ServiceModel, Span, unloaded,
};
use crate::sim::{Job, SEED};
use crate::units;

/// A service is fitted to a log of up to this many requests. One that was full takes about 100
/// bytes for each.
const MAX_FITTED_REQUESTS: usize = 2_000_000;
/// The curve is learnt from two parts of a long log, of this many requests each.
const PART: usize = 40_000;
/// As good as never, and still within 64 bits of nanoseconds.
const LONGEST_SECONDS: f64 = 1e6;

#[derive(clap::Args)]
#[command(next_help_heading = "The service and its clients")]
#[group(id = "world")]
pub struct Arguments {
    /// The service's workers, beyond which it queues [default: what the durations show]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub workers: Option<u32>,
    /// How often a client tries a request in all
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_TRIES as i64))]
    tries: Option<u32>,
    /// The pause before the second try, which doubles for each further one [default: 25ms]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    backoff: Option<f64>,
    /// Clients leave after this long
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    leave_after: Option<f64>,
}

/// One upstream's service, as its log shows it.
#[derive(Default)]
pub struct Service {
    pub model: ServiceModel,
    /// What each request with a duration would have taken alone. Empty if that is what it took.
    works: Vec<Nanos>,
    /// How it was fitted, in words.
    note: Option<String>,
    has_calls: bool,
}

impl Arguments {
    /// `measured`, but for what the flags say.
    pub fn clients(&self, measured: Clients) -> Clients {
        let time = |seconds: f64| nanos(seconds.min(LONGEST_SECONDS));
        measured.with(ClientOverrides {
            tries: self.tries,
            backoff: self.backoff.map(time),
            leave_after: self.leave_after.map(time),
        })
    }

    pub fn service(&self, logs: &Logs, upstream: &str) -> Service {
        let requests = logs.requests(upstream);
        let timed = requests.filter_map(|it| Some((it.span?, it.job.request.client as u32)));
        let (spans, clients): (Vec<Span>, Vec<u32>) = timed.take(MAX_FITTED_REQUESTS + 1).unzip();
        let mut service = if spans.len() > MAX_FITTED_REQUESTS {
            Service {
                note: Some(format!(
                    "has over {MAX_FITTED_REQUESTS} requests, so its durations are taken as they are"
                )),
                ..Service::default()
            }
        } else {
            Service::fitted(&spans).unwrap_or_default()
        };
        if let Some(workers) = self.workers {
            service.model = ServiceModel::pool(workers);
        }
        // A day's log often begins and ends at night.
        let to_middle = spans.len().saturating_sub(nesting::MOST_REQUESTS) / 2;
        service.has_calls = nesting::shows_calls(spans.into_iter().zip(clients).skip(to_middle));
        service
    }
}

/// All of a short log. Of a long one, the parts with the shortest and the longest durations.
fn extremes(spans: &[Span]) -> Vec<Span> {
    let time = |part: &&[Span]| part.iter().map(|span| u128::from(span.1)).sum::<u128>();
    let parts = || spans.chunks_exact(PART);
    match (parts().min_by_key(time), parts().max_by_key(time)) {
        (Some(calmest), Some(busiest)) if parts().len() > 2 => {
            let mut both = [calmest, busiest].concat();
            both.sort_unstable();
            both
        }
        _ => spans.to_vec(),
    }
}

impl Service {
    /// `None` unless the spans show where the service is full.
    fn fitted(spans: &[Span]) -> Option<Self> {
        let fit = ServiceFit::new(&Overlaps::new(&extremes(spans)).curve(), spans, &[]);
        let capacity = fit.known_capacity()?;
        let model = fit.likeliest(None);
        let knee = model.knee.filter(|&knee| knee < fit.most_in_flight)?;
        let works = unloaded(spans, &model)?;
        let mean = works.iter().map(|&work| work as f64 / 1e9).sum::<f64>() / works.len() as f64;
        let note = format!(
            "is full at {knee} requests in flight and {} a second, by the log's durations. Alone, a request takes {}",
            units::figure(capacity, 3),
            units::readable_duration(mean),
        );
        Some(Self {
            model,
            works,
            note: Some(note),
            ..Self::default()
        })
    }

    /// What to tell the user of it. Each follows the upstream's name.
    pub fn notes(&self) -> impl Iterator<Item = &str> {
        let calls = self.has_calls.then_some(nesting::WARNING);
        self.note.as_deref().into_iter().chain(calls)
    }

    /// The upstream's requests, each with the work that it is, and whether it is exempt.
    pub fn jobs<'a>(
        &'a self,
        logs: &'a Logs,
        upstream: &str,
    ) -> impl Iterator<Item = (Job, bool)> + 'a {
        let mut own = self.works.iter();
        let mut random = fastrand::Rng::with_seed(SEED);
        logs.requests(upstream).map(move |request| {
            let mut job = request.job;
            let work = match request.span {
                Some(_) => own.next(),
                None if job.request.streaming => None,
                None => random.choice(&self.works),
            };
            job.work = work.copied().unwrap_or(job.work);
            (job, request.exempt)
        })
    }
}
