//! One upstream's gate and measurements behind one lock. It lives on across reloads.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::clock::{self, Seldom};
use super::plan::Counts;
use crate::config::{self, Mode};
use crate::gate::{
    Curve, Ending, Gate, Gauges, Level, Nanos, SECOND, Settings, Supply, Totals, Verdict,
};
use crate::measure::{Buckets, Figures, Recorder, Traffic, Window};
use crate::sim::Shadow;

pub struct Station {
    name: String,
    core: Mutex<Core>,
    /// The real gate's, and the shadow gate's.
    windows: Mutex<(Window, Window)>,
    deadline_moved: Notify,
    pub(super) bytes_freed: Notify,
    /// Slots that are held for bodies which had not all come when they took them.
    pub(super) trickling: AtomicU32,
    onset_lines: Seldom,
}

pub(super) struct Core {
    pub gate: Gate<oneshot::Sender<Verdict>>,
    pub recorder: Recorder,
    /// Kept once made, because requests that it has seen may outlive shadow mode.
    pub shadow: Option<Box<Shadow<Arc<Counts>>>>,
    pub shadowing: bool,
    /// When the timekeeper will next look. `None` when there is no timekeeper.
    alarm: Option<Nanos>,
    onset_logged: bool,
}

impl Core {
    /// Verdicts are sent under the lock, so that a waiter who fails to leave is sure to find its own.
    pub fn deliver(&mut self) {
        while let Some((waiter, verdict)) = self.gate.next_verdict() {
            if let Err(Ok(slot)) = waiter.send(verdict) {
                self.gate.finish(0, slot, Ending::Unused);
            }
        }
    }
}

/// A gate's state and its recent past.
#[derive(Clone, Debug)]
pub struct Reading {
    pub gauges: Gauges,
    pub totals: Totals,
    pub levels: Vec<Level>,
    pub curve: Curve,
    pub observed: Figures,
    pub offered_in_window: u64,
}

impl Reading {
    fn of<T>(gate: &Gate<T>) -> Self {
        let levels = gate.with_levels(<[Level]>::to_vec);
        Self {
            gauges: gate.gauges(),
            totals: *gate.totals(),
            levels,
            curve: gate.curve().clone(),
            observed: Figures::default(),
            offered_in_window: 0,
        }
    }
}

/// In shadow mode the real gate lets everything pass. It keeps the patience only to count goodput by.
fn real_settings(config: &config::Upstream) -> Settings {
    match config.mode {
        Mode::Enforce => config.gate(),
        Mode::Shadow => Settings {
            patience: config.gate().patience,
            ..Settings::open()
        },
    }
}

impl Station {
    pub(super) fn new(name: &str, config: &config::Upstream) -> Self {
        let mut gate = Gate::new(clock::now(), real_settings(config), fastrand::Rng::new());
        gate.always_learn();
        let core = Core {
            gate,
            recorder: Recorder::default(),
            shadow: None,
            shadowing: false,
            alarm: None,
            onset_logged: false,
        };
        Self {
            name: name.to_owned(),
            core: Mutex::new(core),
            windows: Mutex::default(),
            deadline_moved: Notify::new(),
            bytes_freed: Notify::new(),
            trickling: AtomicU32::new(0),
            onset_lines: Seldom::new(),
        }
    }

    pub(super) fn configure(&self, config: &config::Upstream) {
        let now = clock::now();
        self.with(|core| {
            core.gate.reconfigure(now, real_settings(config));
            core.shadowing = config.mode == Mode::Shadow;
            if core.shadowing {
                let fresh = || {
                    Box::new(Shadow::new(
                        now,
                        config.gate(),
                        fastrand::Rng::new(),
                        |counts: &Arc<Counts>, outcome| counts.shadow.add(outcome),
                    ))
                };
                core.shadow
                    .get_or_insert_with(fresh)
                    .reconfigure(now, config.gate());
            }
        });
        self.bytes_freed.notify_waiters();
        self.tick(config.window.0);
    }

    /// Runs `act` under the lock, and then does what any change to the gate may call for.
    pub(super) fn with<R>(&self, act: impl FnOnce(&mut Core) -> R) -> R {
        let mut core = self.core.lock();
        let was_congested = core.gate.level() > 0;
        let result = act(&mut core);
        core.deliver();
        if let Some(deadline) = core.gate.next_deadline()
            && core.alarm.is_some_and(|alarm| deadline < alarm)
        {
            core.alarm = Some(deadline);
            self.deadline_moved.notify_one();
        }
        if was_congested != (core.gate.level() > 0) {
            self.log_change(core, !was_congested);
        }
        result
    }

    /// At most one onset a second is logged, and the abatement of each one that was.
    #[cold]
    fn log_change(&self, mut core: parking_lot::MutexGuard<'_, Core>, onset: bool) {
        let unlogged = if onset {
            self.onset_lines.permits()
        } else {
            None
        };
        let was_logged = std::mem::replace(&mut core.onset_logged, unlogged.is_some());
        let (backlog, totals) = (core.gate.backlog(), *core.gate.totals());
        let gauges = core.gate.gauges();
        let threshold = core
            .gate
            .with_levels(|levels| levels.first().map(|level| level.onset));
        drop(core);
        if let Some(unlogged) = unlogged {
            let load = (gauges.load * 100.0).round() / 100.0;
            tracing::warn!(
                upstream = self.name,
                backlog,
                onset = threshold,
                load,
                unlogged,
                "congestion onset"
            );
        } else if !onset && was_logged {
            let lasted_seconds = ((totals.at - totals.last_onset) / 1_000_000) as f64 / 1e3;
            tracing::info!(
                upstream = self.name,
                backlog,
                lasted_seconds,
                "congestion abatement"
            );
        }
    }

    /// Makes sure that a task on this thread wakes the gate at its deadlines, for as long as anyone waits.
    pub(super) fn keep_time(self: &Arc<Self>, core: &mut Core) {
        if core.alarm.is_some() {
            return;
        }
        core.alarm = Some(0);
        let station = self.clone();
        let next_alarm = |core: &mut Core| {
            let now = core.gate.advance(clock::now());
            let just_started = core.alarm == Some(0);
            let alarm = core
                .gate
                .next_deadline()
                .unwrap_or(Nanos::MAX)
                .min(now + SECOND);
            core.alarm = (core.gate.has_waiters() || just_started).then_some(alarm);
            core.alarm
        };
        tokio::task::spawn_local(async move {
            while let Some(alarm) = station.with(next_alarm) {
                let _ = tokio::time::timeout_at(
                    clock::instant(alarm),
                    station.deadline_moved.notified(),
                )
                .await;
            }
        });
    }

    fn up_to_date<R>(&self, read: impl FnOnce(&mut Core) -> R) -> R {
        self.with(|core| {
            let now = core.gate.advance(clock::now());
            if let Some(shadow) = &mut core.shadow {
                shadow.advance(now);
            }
            read(core)
        })
    }

    /// Moves the window on. Call it a few times a second.
    pub fn tick(&self, window: Nanos) {
        let (real, shadowed) = &mut *self.windows.lock();
        self.up_to_date(|core| {
            real.tick(window, &core.gate, &mut core.recorder);
            if let Some(shadow) = &core.shadow {
                shadowed.tick(window, shadow.gate(), &mut Recorder::default());
            }
        });
    }

    /// The real gate, and in shadow mode the shadow gate.
    pub fn read(&self) -> (Reading, Option<Reading>) {
        let windows = self.windows.lock();
        let (mut real, mut shadow) = self.up_to_date(|core| {
            (
                Reading::of(&core.gate),
                core.shadow
                    .as_ref()
                    .filter(|_| core.shadowing)
                    .map(|shadow| Reading::of(shadow.gate())),
            )
        });
        real.observed = windows.0.observed(&real.totals);
        real.offered_in_window = windows.0.offered(&real.totals);
        if let Some(shadow) = &mut shadow {
            shadow.observed = windows.1.observed(&shadow.totals);
            // With no limit in force, no share of it is in use.
            real.observed.utilization_ratio = None;
            real.gauges.limit = shadow.gauges.limit;
        }
        (real, shadow)
    }

    /// Service times, and waits.
    pub fn histograms(&self) -> (Buckets, Buckets) {
        let core = self.core.lock();
        (core.recorder.service_buckets, core.recorder.wait_buckets)
    }

    pub fn traffic(&self) -> Traffic {
        let window = self.windows.lock().0.clone();
        let capacity_unknown = self.core.lock().gate.gauges().capacity_unknown;
        Traffic {
            capacity_unknown,
            ..window.traffic()
        }
    }

    pub fn supply_tokens(&self, supply: Supply, more_credit: u64) {
        self.with(|core| core.gate.set_supply(clock::now(), supply, more_credit));
    }
}
