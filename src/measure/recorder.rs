//! What the request path writes down, under the gate's lock. It only ever adds to a sum or pushes onto a list.

use serde::{Deserialize, Serialize};

use super::{Buckets, Histogram, Uploads};
use crate::gate::{Class, Nanos, Request};

/// The most arrivals, and the most service times, kept between two calls of [`Window::tick`](super::Window::tick).
const REEL_LENGTH: usize = 4096;

/// An offered request, as much of it as the gate looks at.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Arrival {
    pub at: Nanos,
    pub client: u32,
    /// The client's own deadline in milliseconds, if it gave one under a minute or so; else 0.
    pub budget: u16,
    pub class: u8,
}

impl Arrival {
    pub fn of(at: Nanos, request: &Request) -> Self {
        let millis =
            |deadline: Nanos| u16::try_from((deadline.saturating_sub(at) / 1_000_000).max(1)).ok();
        Self {
            at,
            client: request.client as u32,
            budget: request.deadline.and_then(millis).unwrap_or(0),
            class: request.class as u8,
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
            deadline: (self.budget > 0).then(|| now + u64::from(self.budget) * 1_000_000),
            ..Request::default()
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Reel {
    pub arrivals: Vec<Arrival>,
    /// When each began, and how long it took.
    pub services: Vec<(Nanos, Nanos)>,
}

impl Reel {
    pub fn is_full(&self) -> bool {
        self.arrivals.len() == REEL_LENGTH
    }
}

#[derive(Debug, Default)]
pub struct Recorder {
    pub service_buckets: Buckets,
    pub wait_buckets: Buckets,
    pub uploads: Uploads,
    pub(super) service: Histogram<3>,
    pub(super) reel: Reel,
}

impl Recorder {
    pub fn offered(&mut self, now: Nanos, request: &Request) {
        if request.streaming {
            return;
        }
        self.uploads.offered += u64::from(request.has_body);
        if !self.reel.is_full() {
            self.reel.arrivals.push(Arrival::of(now, request));
        }
    }

    pub fn waited(&mut self, wait: Nanos) {
        self.wait_buckets.add(wait);
    }

    /// For a sound answer only: a fast failure would make a broken upstream look strong. One that was idle, and so did
    /// not load the upstream, stays out of predictions.
    pub fn answered(&mut self, started: Nanos, service: Nanos, loaded_the_upstream: bool) {
        self.service_buckets.add(service);
        if loaded_the_upstream {
            self.service.add(service);
            if self.reel.services.len() < REEL_LENGTH {
                self.reel.services.push((started, service));
            }
        }
    }
}
