//! What the daemon's background work leaves for the admin listener to show.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use serde::Serialize;

use crate::admission::Snapshot;
use crate::forecast::Forecast;
use crate::gate::seconds;
use crate::measure::Traffic;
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
    pub fleet: Option<Fleet>,
    pub(super) history: VecDeque<Sample>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Fleet {
    pub store_up: bool,
    /// As last counted by the store.
    pub instances: u32,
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
}

impl Notes {
    pub fn record(
        &mut self,
        Snapshot {
            gauges,
            totals,
            levels,
            ..
        }: &Snapshot,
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
        let fleet = self
            .notes(&upstream.name, |notes| notes.fleet)
            .map(|fleet| fleet.instances);
        Traffic {
            fleet,
            ..upstream.gate.traffic()
        }
    }
}
