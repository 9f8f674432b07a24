//! Everything that a prediction may know: the first tries that were offered, the service times, and
//! how the service and the clients behave. It holds no outcome.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::{
    Arrival, Capacity, Clients, Histogram, Passers, ServiceFit, ServiceModel, Span, Uploads, fit,
    stretches,
};
use crate::gate::{Curve, Nanos, SECOND, key_hash, seconds};
use crate::model::Shape;

/// A log is looked at in this many equal steps for changes of rate, as a live window is.
const STEPS: u64 = 120;
/// Bounds on a stretch from outside. They are beyond any real window, and keep sums from
/// overflowing.
const MAX_RECORDED: Nanos = 2 * 86_400 * SECOND;
const MAX_SERVICE_TIME: Nanos = 1000 * MAX_RECORDED;
const MAX_OFFERED: u64 = 1 << 48;
/// A stretch with fewer service times than this borrows the whole window's.
pub(super) const MIN_SERVICES: u64 = 200;

/// The traffic of one window or log, as a run of steady stretches.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Traffic {
    /// In order of time.
    pub stretches: Vec<Stretch>,
    /// How many sound answers the service times come from, and how many requests the upstream
    /// failed beside them.
    pub answers: u64,
    pub faults: u64,
    #[serde(skip)]
    pub uploads: Uploads,
    /// The automatic limit has never met the upstream's capacity.
    pub capacity_unknown: bool,
    /// The limit in `stretches` was a setting, so it says nothing of where an automatic one would go.
    #[serde(default)]
    pub limit_is_fixed: bool,
    /// How many instances share the token rate, if it is shared.
    pub fleet: Option<u32>,
    /// What serves the times in `stretches`.
    #[serde(default)]
    pub service: ServiceModel,
    #[serde(default)]
    pub clients: Clients,
    /// Enough requests failed to show what `clients` do then.
    #[serde(skip)]
    pub clients_seen: bool,
    /// The share of all arrivals that were retries. They are left out of `stretches`.
    #[serde(default)]
    pub retry_share: f64,
    /// These are left out of `stretches` too.
    #[serde(default)]
    pub passers: Passers,
    /// The clients each wait for an answer before they send again.
    #[serde(default)]
    pub closed_loop: bool,
    /// It is a whole log, which begins with an empty gate and pairs each arrival with its own time.
    #[serde(skip)]
    pub is_log: bool,
    /// The service times of `stretches` in their order, on one clock. Where requests came too fast
    /// to record them all, it is the last unbroken run.
    #[serde(skip)]
    pub spans: Vec<Span>,
    /// Those of the last calm before the window, in order.
    #[serde(skip)]
    pub calm_spans: Vec<Span>,
    #[serde(skip)]
    pub fit: ServiceFit,
}

/// A time over which the arrival rate was about steady.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Stretch {
    pub seconds: f64,
    pub offered: u64,
    /// The mean concurrency limit.
    pub limit: f64,
    /// The shape, and the mean in seconds.
    #[serde(skip)]
    pub service: Option<(Shape, f64)>,
    /// How much time `arrivals` and `services` cover. Their times count from its start.
    pub taped: Nanos,
    pub arrivals: Vec<Arrival>,
    /// When each began, and how long it took.
    pub services: Vec<(Nanos, Nanos)>,
    /// The fairness key of each of those.
    #[serde(default)]
    pub service_keys: Vec<u32>,
}

impl Stretch {
    /// Arrivals a second.
    pub fn rate(&self) -> f64 {
        self.offered as f64 / self.seconds.max(1e-9)
    }

    /// The mean service time in seconds, or 0 if none is known.
    pub fn mean_service(&self) -> f64 {
        self.service.as_ref().map_or(0.0, |(_, mean)| *mean)
    }

    /// The mean number of slots that serving every arrival would keep busy.
    pub fn offered_work(&self) -> f64 {
        self.rate() * self.mean_service()
    }

    /// From the `requests` that arrived in the `span` that began at `from`.
    fn from_requests(requests: &[(Arrival, Nanos)], from: Nanos, span: Nanos, limit: f64) -> Self {
        let mut stretch = Self {
            seconds: seconds(span),
            offered: requests.len() as u64,
            limit,
            service: None,
            taped: span,
            arrivals: Vec::with_capacity(requests.len()),
            services: Vec::with_capacity(requests.len()),
            service_keys: requests.iter().map(|(arrival, _)| arrival.key).collect(),
        };
        for &(arrival, service) in requests {
            let at = arrival.at - from;
            stretch.arrivals.push(Arrival { at, ..arrival });
            stretch.services.push((at, service));
        }
        stretch.fit_service();
        stretch
    }

    /// For one that came from outside: its times are in order, and none is beyond a window's
    /// longest.
    pub fn is_sound(&self) -> bool {
        let in_order = self.arrivals.is_sorted_by_key(|arrival| arrival.at)
            && self
                .arrivals
                .last()
                .is_none_or(|last| last.at <= self.taped);
        let bounded = self.taped <= MAX_RECORDED
            && self.offered < MAX_OFFERED
            && self
                .services
                .iter()
                .all(|&(at, took)| at.max(took) <= MAX_SERVICE_TIME);
        in_order && bounded && self.seconds >= 0.0 && self.limit >= 0.0
    }

    /// Sets `service` from `services`.
    pub fn fit_service(&mut self) {
        let mut histogram = Histogram::<3>::default();
        self.services
            .iter()
            .for_each(|&(_, service)| histogram.add(service));
        self.service = histogram.shape();
    }
}

impl Traffic {
    /// From requests in order of time, each with its service time.
    pub fn from_requests(requests: &[(Arrival, Nanos)], limit: f64) -> Self {
        let (Some((first, _)), Some((last, _))) = (requests.first(), requests.last()) else {
            return Self::default();
        };
        let step = (last.at - first.at) / STEPS + 1;
        let before = |at: Nanos| requests.partition_point(|(arrival, _)| arrival.at < at) as u64;
        let points: Vec<_> = (0..=STEPS)
            .map(|n| first.at + n * step)
            .map(|at| (at, before(at)))
            .collect();
        let stretch = |(first, last): (usize, usize)| {
            let (from, skipped) = points[first];
            let (to, reached) = points[last];
            let within = &requests[skipped as usize..reached as usize];
            Stretch::from_requests(within, from, to - from, limit)
        };
        Self {
            stretches: stretches::split(&points).into_iter().map(stretch).collect(),
            answers: requests.len() as u64,
            is_log: true,
            ..Self::default()
        }
    }

    /// As the daemon records it, which does not know which service time belongs to which arrival.
    pub fn unpaired(mut self) -> Self {
        self.is_log = false;
        self.stretches
            .iter_mut()
            .flat_map(|stretch| &mut stretch.services)
            .for_each(|(began, _)| *began += 1);
        self
    }

    /// With each key and client replaced by one that says only in what order they first came.
    pub fn anonymous(mut self) -> Self {
        let mut numbers = HashMap::new();
        for stretch in &mut self.stretches {
            let arriving = stretch
                .arrivals
                .iter_mut()
                .flat_map(|one| [&mut one.key, &mut one.client]);
            for key in arriving.chain(&mut stretch.service_keys) {
                let next = key_hash(&numbers.len().to_le_bytes());
                *key = *numbers.entry(*key).or_insert(next);
            }
        }
        self
    }

    /// Finds out which models of the service explain these requests and the gate's `curve`.
    pub fn fitted(mut self, curve: &Curve) -> Self {
        let mut spans = self.spans.clone();
        spans.retain(|&(began, _)| self.passers.is_comparable(began));
        spans.sort_unstable();
        if self.passers.are_many() {
            self.calm_spans.clear();
        }
        self.fit = ServiceFit::new(curve, &spans, &std::mem::take(&mut self.calm_spans));
        self
    }

    /// With `model` as its service, and each service time cut to what it would have been alone.
    pub fn unloaded(&self, model: ServiceModel) -> Self {
        let mut unloaded = self.clone();
        let Some(works) = fit::unloaded(&std::mem::take(&mut unloaded.spans), &model) else {
            return unloaded;
        };
        unloaded.service = model;
        let mut works = works.into_iter().cycle();
        let mut sums = (0.0, 0.0);
        let mut factors = Vec::new();
        for stretch in &mut unloaded.stretches {
            let (mut took, mut work) = (0.0, 0.0);
            for ((_, service), alone) in stretch.services.iter_mut().zip(&mut works) {
                took += std::mem::replace(service, alone) as f64;
                work += alone as f64;
            }
            sums = (sums.0 + work, sums.1 + took);
            factors.push(
                (stretch.services.len() as u64 >= MIN_SERVICES).then_some(work / took.max(1.0)),
            );
        }
        for (stretch, factor) in unloaded.stretches.iter_mut().zip(factors) {
            if let Some((_, mean)) = &mut stretch.service {
                *mean *= factor.unwrap_or(sums.0 / sums.1.max(1.0));
            }
        }
        unloaded
    }

    /// Arrivals a second in the latest stretch, with retries and those that pass.
    pub fn latest_rate(&self) -> f64 {
        let first_tries = self.stretches.last().map_or(0.0, Stretch::rate);
        let with_retries = first_tries / (1.0 - self.retry_share).max(f64::MIN_POSITIVE);
        with_retries / (1.0 - self.passers.latest_share)
    }

    /// The highest rate of the latest mix that the service can answer in full, those that pass included.
    pub fn capacity(&self) -> Option<Capacity> {
        self.fit.capacity().map(|it| Capacity {
            per_second: it.per_second / (1.0 - self.passers.latest_share),
            ..it
        })
    }

    pub fn offered(&self) -> u64 {
        self.stretches.iter().map(|stretch| stretch.offered).sum()
    }

    pub fn seconds(&self) -> f64 {
        self.stretches.iter().map(|stretch| stretch.seconds).sum()
    }

    /// The mean over stretches, each weighted by its arrivals.
    pub fn by_arrivals(&self, value: impl Fn(&Stretch) -> f64) -> f64 {
        let sum: f64 = self
            .stretches
            .iter()
            .map(|stretch| stretch.offered as f64 * value(stretch))
            .sum();
        sum / (self.offered() as f64).max(1.0)
    }

    /// The mean service time.
    pub fn service_seconds(&self) -> f64 {
        self.by_arrivals(Stretch::mean_service)
    }

    /// The same requests, arriving `factor` times as fast.
    pub fn scaled(&self, factor: f64) -> Self {
        let mut scaled = self.clone();
        let faster = |time: &mut Nanos| *time = (*time as f64 / factor) as Nanos;
        for stretch in &mut scaled.stretches {
            stretch.seconds /= factor;
            faster(&mut stretch.taped);
            stretch
                .arrivals
                .iter_mut()
                .for_each(|arrival| faster(&mut arrival.at));
            stretch.services.iter_mut().for_each(|(at, _)| faster(at));
        }
        scaled.uploads.quiet_time /= factor;
        scaled
    }
}
