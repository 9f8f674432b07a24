//! What the request path writes down, under the gate's lock. It only ever adds to a sum or pushes
//! onto a list.

use serde::{Deserialize, Serialize};

use super::clients::Failure;
use super::{Buckets, Histogram, Uploads};
use crate::gate::{Class, Gate, Nanos, Request};

/// The most arrivals, and the most service times, kept between two calls of
/// [`Window::tick`](super::Window::tick).
const MAX_BUFFERED_SAMPLES: usize = 4096;
/// Keeps a weight from outside above 0.
const MIN_WEIGHT: f32 = 0.001;
const MILLISECOND: Nanos = 1_000_000;

/// An offered request, as much of it as the gate looks at.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Arrival {
    pub at: Nanos,
    pub client: u32,
    /// The client's own deadline in milliseconds, if it gave one under a minute or so; else 0.
    pub budget: u16,
    pub class: u8,
    /// The fairness key, and its weight less 1, so that what is left out is an ordinary weight.
    #[serde(default)]
    pub key: u32,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub extra_weight: f32,
    /// These two are as in [`Request`], and are used up before the traffic is shown to anyone.
    #[serde(skip)]
    pub identity: u32,
    #[serde(skip)]
    pub retries: u8,
}

fn is_zero(number: &f32) -> bool {
    *number == 0.0
}

impl Arrival {
    pub fn of(at: Nanos, request: &Request) -> Self {
        let millis = |deadline: Nanos| {
            u16::try_from((deadline.saturating_sub(at) / MILLISECOND).max(1)).ok()
        };
        Self {
            at,
            client: request.client as u32,
            budget: request.deadline.and_then(millis).unwrap_or(0),
            class: request.class as u8,
            key: request.key,
            extra_weight: request.weight - 1.0,
            identity: request.identity,
            retries: request.retries,
        }
    }

    /// As if it came at `now`.
    pub fn request(&self, now: Nanos) -> Request {
        Request {
            class: Class::ALL
                .get(usize::from(self.class))
                .copied()
                .unwrap_or_default(),
            client: self.client.into(),
            key: self.key,
            weight: (1.0 + self.extra_weight).max(MIN_WEIGHT),
            deadline: (self.budget > 0).then(|| now + u64::from(self.budget) * MILLISECOND),
            ..Request::default()
        }
    }
}

/// The arrivals and service times since the last tick, up to [`MAX_BUFFERED_SAMPLES`] of each.
#[derive(Debug, Default)]
pub(super) struct SampleBuffer {
    pub arrivals: Vec<Arrival>,
    /// When each began, and how long it took.
    pub services: Vec<(Nanos, Nanos)>,
    /// The fairness key of each of those.
    pub service_keys: Vec<u32>,
    pub failures: Vec<Failure>,
    /// The most requests that an arrival found waiting or in flight.
    pub peak: u32,
}

impl SampleBuffer {
    pub fn is_full(&self) -> bool {
        self.arrivals.len() == MAX_BUFFERED_SAMPLES
    }

    pub fn lacks_services(&self) -> bool {
        self.services.len() == MAX_BUFFERED_SAMPLES
    }
}

/// One upstream's measurements, beside the gate's own totals.
#[derive(Debug, Default)]
pub struct Recorder {
    pub service_buckets: Buckets,
    pub wait_buckets: Buckets,
    /// Of a sound answer: its wait and its service time together.
    pub latency_buckets: Buckets,
    pub uploads: Uploads,
    pub(super) service: Histogram<3>,
    pub(super) samples: SampleBuffer,
    /// See [`Passers`](super::Passers).
    pub(super) passed: u64,
}

impl Recorder {
    /// Call it for each request that has come to the `gate`, before that screens it.
    #[inline]
    pub fn arrived<T>(&mut self, now: Nanos, request: &Request, gate: &Gate<T>) {
        if gate.spares(request) {
            self.passed += 1;
        } else {
            self.offered(now, request);
        }
    }

    /// A request that may be refused has arrived, whatever becomes of it.
    pub fn offered(&mut self, now: Nanos, request: &Request) {
        if request.streaming {
            return;
        }
        self.uploads.offered += u64::from(request.has_body);
        if !self.samples.is_full() {
            self.samples.arrivals.push(Arrival::of(now, request));
        }
    }

    /// An arrival found this many waiting or in flight.
    pub fn found(&mut self, present: u32) {
        self.samples.peak = self.samples.peak.max(present);
    }

    /// A request that came at `arrived` was refused or failed, or its client left. This is kept only
    /// to recognise retries by.
    pub fn failed(&mut self, now: Nanos, arrived: Nanos, request: &Request, abandoned: bool) {
        if !request.streaming && self.samples.failures.len() < MAX_BUFFERED_SAMPLES {
            self.samples.failures.push(Failure {
                at: now,
                arrived,
                identity: request.identity,
                abandoned,
            });
        }
    }

    /// A request was admitted after `wait`.
    pub fn waited(&mut self, wait: Nanos) {
        self.wait_buckets.add(wait);
    }

    /// For a sound answer only: a fast failure would make a broken upstream look strong. One that
    /// was idle, and so did not load the upstream, stays out of predictions.
    pub fn answered(
        &mut self,
        started: Nanos,
        service: Nanos,
        key: u32,
        loaded_the_upstream: bool,
    ) {
        self.service_buckets.add(service);
        if loaded_the_upstream {
            self.service.add(service);
            if self.samples.services.len() < MAX_BUFFERED_SAMPLES {
                self.samples.services.push((started, service));
                self.samples.service_keys.push(key);
            }
        }
    }
}
