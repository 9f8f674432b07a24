//! What the daemon's background work leaves for the admin listener to show.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use serde::Serialize;

use crate::admission::Snapshot;
use crate::forecast::{Forecast, TrackRecord};
use crate::gate::seconds;
use crate::measure::{Buckets, Capacity, Clients, CurvePicture, Traffic};
use crate::proxy::{Shared, Upstream};

/// Two minutes, at four samples a second.
const HISTORY: usize = 480;

pub struct Board {
    pub shared: Arc<Shared>,
    pub ready: AtomicBool,
    pub reloads: AtomicU64,
    pub failed_reloads: AtomicU64,
    pub last_reload_failed: AtomicBool,
    pub restart_needed: AtomicBool,
    notes: Mutex<BTreeMap<String, Notes>>,
}

/// About one upstream.
#[derive(Default)]
pub struct Notes {
    pub forecast: Forecast,
    pub track_record: TrackRecord,
    pub headroom: Headroom,
    /// As they last showed themselves, which may be long ago.
    clients: Clients,
    /// Those that share the token rate, and those that share the quota.
    pub fleet: Option<Fleet>,
    pub quota_fleet: Option<Fleet>,
    pub curve: Option<CurvePicture>,
    pub(super) history: VecDeque<Sample>,
}

/// How near the upstream is to its capacity.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Headroom {
    /// The last that was known. `None` before enough requests have been answered.
    pub capacity: Option<Capacity>,
    /// Arrivals over capacity.
    pub load_ratio: Option<f64>,
    /// The share of arrivals that are retries.
    pub retry_ratio: f64,
}

impl Headroom {
    pub fn update(&mut self, traffic: &Traffic) {
        self.capacity = traffic.capacity().or(self.capacity);
        self.load_ratio = self
            .capacity
            .map(|known| traffic.latest_rate() / known.per_second);
        self.retry_ratio = traffic.retry_share;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Fleet {
    pub store_up: bool,
    /// As last counted by the store.
    pub instances: u32,
}

impl Fleet {
    /// Before the store has answered, with the size that the operator gave.
    pub fn unknown(instances: Option<u32>) -> Self {
        Self {
            store_up: false,
            instances: instances.unwrap_or(1),
        }
    }
}

#[derive(Serialize)]
pub(super) struct Sample {
    seconds: f64,
    backlog: u32,
    level: u8,
    onset: Option<u32>,
    abatement: Option<u32>,
    offered: u64,
    refused: u64,
    /// Requests whose client left while they were queued.
    left: u64,
    limit: u32,
    in_flight: u32,
    capacity: Option<f64>,
    /// Running totals: requests admitted and their waits, and sound answers and their service times.
    admitted: u64,
    wait_seconds: f64,
    answered: u64,
    service_seconds: f64,
}

impl Notes {
    /// The fleet as the operator sees it: its store is up only if every store is.
    pub fn whole_fleet(&self) -> Option<Fleet> {
        let both = self.fleet.into_iter().chain(self.quota_fleet);
        both.reduce(|one, other| Fleet {
            store_up: one.store_up && other.store_up,
            instances: one.instances.max(other.instances),
        })
    }

    pub fn record(
        &mut self,
        Snapshot {
            gauges,
            totals,
            levels,
            ..
        }: &Snapshot,
        service: &Buckets,
    ) {
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(Sample {
            seconds: (seconds(totals.at) * 1e3).round() / 1e3,
            backlog: gauges.backlog,
            level: gauges.level,
            onset: levels.first().map(|level| level.onset),
            abatement: levels.first().map(|level| level.abatement),
            offered: totals.offered,
            refused: totals.refused,
            left: totals.left,
            limit: gauges.limit,
            in_flight: gauges.in_flight - gauges.idle,
            capacity: self
                .headroom
                .capacity
                .map(|known| (known.per_second * 100.0).round() / 100.0),
            admitted: totals.admitted,
            wait_seconds: (totals.waited / 1e3).round() / 1e6,
            answered: service.count(),
            service_seconds: (service.sum_seconds() * 1e6).round() / 1e6,
        });
    }
}

impl Board {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            ready: true.into(),
            reloads: 0.into(),
            failed_reloads: 0.into(),
            last_reload_failed: false.into(),
            restart_needed: false.into(),
            notes: Mutex::default(),
        }
    }

    pub fn notes<R>(&self, upstream: &str, act: impl FnOnce(&mut Notes) -> R) -> R {
        act(self.notes.lock().entry(upstream.to_owned()).or_default())
    }

    pub fn forget_removed_upstreams(&self) {
        let plan = self.shared.plan();
        self.notes
            .lock()
            .retain(|name, _| plan.config.upstream.contains_key(name));
    }

    pub fn traffic(&self, upstream: &Upstream) -> Traffic {
        let traffic = upstream.gate.traffic();
        self.notes(&upstream.name, |notes| {
            if traffic.clients_seen {
                notes.clients = traffic.clients;
            }
            Traffic {
                fleet: notes.fleet.map(|fleet| fleet.instances),
                clients: notes.clients,
                ..traffic
            }
        })
    }
}
