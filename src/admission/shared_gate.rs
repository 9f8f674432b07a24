//! One upstream's gate and measurements behind one lock. It lives on across reloads.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};

use super::counts::OutcomeCounts;
use crate::clock;
use crate::config::{self, Mode};
use crate::gate::{Allowance, Ending, Gate, Nanos, SECOND, Settings, Supply, Verdict};
use crate::logging::LogLimiter;
use crate::measure::{Recorder, Window};
use crate::sim::Shadow;

pub struct SharedGate {
    name: String,
    state: Mutex<State>,
    pub(super) windows: Mutex<Windows>,
    deadline_moved: Notify,
    pub(super) bytes_freed: Notify,
    /// Slots that are held by requests which had not all come when they took them.
    pub(super) partial_requests: AtomicU32,
    onset_lines: LogLimiter,
}

#[derive(Default)]
pub(super) struct Windows {
    pub real: Window,
    pub shadow: Window,
}

pub(super) struct State {
    pub gate: Gate<oneshot::Sender<Verdict>>,
    pub recorder: Recorder,
    /// Kept once made, because requests that it has seen may outlive shadow mode.
    pub shadow: Option<Box<Shadow<Arc<OutcomeCounts>>>>,
    pub shadowing: bool,
    /// When the timer task will next wake the gate. `None` when there is no such task.
    wake_at: Option<Nanos>,
    onset_logged: bool,
}

impl State {
    /// Verdicts are sent under the lock, so that a waiter who fails to leave is sure to find its own.
    pub fn deliver_verdicts(&mut self) {
        while let Some((waiter, verdict)) = self.gate.next_verdict() {
            if let Err(Ok(slot)) = waiter.send(verdict) {
                self.gate.finish(0, slot, Ending::Unused);
            }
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

impl SharedGate {
    /// Call [`SharedGate::configure`] before it is used.
    pub fn new(name: &str, config: &config::Upstream) -> Self {
        let mut gate = Gate::new(clock::now(), real_settings(config), fastrand::Rng::new());
        gate.always_learn();
        let state = State {
            gate,
            recorder: Recorder::default(),
            shadow: None,
            shadowing: false,
            wake_at: None,
            onset_logged: false,
        };
        Self {
            name: name.to_owned(),
            state: Mutex::new(state),
            windows: Mutex::default(),
            deadline_moved: Notify::new(),
            bytes_freed: Notify::new(),
            partial_requests: AtomicU32::new(0),
            onset_lines: LogLimiter::new(),
        }
    }

    /// Keeps tokens, waiters, congestion and estimates.
    pub fn configure(&self, config: &config::Upstream) {
        let now = clock::now();
        self.with(|state| {
            state.gate.reconfigure(now, real_settings(config));
            state.shadowing = config.mode == Mode::Shadow;
            if state.shadowing {
                let count = |counts: &Arc<OutcomeCounts>, outcome| counts.shadow.add(outcome);
                let fresh =
                    || Box::new(Shadow::new(now, config.gate(), fastrand::Rng::new(), count));
                state
                    .shadow
                    .get_or_insert_with(fresh)
                    .reconfigure(now, config.gate());
            }
        });
        self.bytes_freed.notify_waiters();
        self.tick(config.window.0);
    }

    /// Tells the token bank where its tokens come from, and gives it any that were leased.
    pub fn supply_tokens(&self, supply: Supply, more_credit: u64) {
        self.with(|state| state.gate.set_supply(clock::now(), supply, more_credit));
    }

    /// What is left of a client's quota, if one is enforced.
    pub fn allowance(&self, client: u64) -> Option<Allowance> {
        self.up_to_date(|state| state.gate.allowance(client))
    }

    /// As [`Gate::share_quota`].
    pub fn share_quota(&self, instances: u32, has_store: bool) {
        self.with(|state| state.gate.share_quota(instances, has_store));
    }

    /// As [`Gate::take_spending`].
    pub fn take_spending(&self) -> HashMap<u64, u32> {
        self.with(|state| state.gate.take_spending())
    }

    /// As [`Gate::set_debt`], for each client.
    pub fn set_debts(&self, debts: &[(u64, Nanos)]) {
        self.up_to_date(|state| {
            for &(client, debt) in debts {
                state.gate.set_debt(client, debt);
            }
        });
    }

    /// Whether requests are being kept waiting or throttled.
    pub fn is_loaded(&self) -> bool {
        self.with(|state| state.gate.has_waiters() || state.gate.level() > 0)
    }

    /// Runs `act` under the lock, and then does what any change to the gate may call for.
    pub(super) fn with<R>(&self, act: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let was_congested = state.gate.level() > 0;
        let result = act(&mut state);
        state.deliver_verdicts();
        if let Some(deadline) = state.gate.next_deadline()
            && state.wake_at.is_some_and(|wake_at| deadline < wake_at)
        {
            state.wake_at = Some(deadline);
            self.deadline_moved.notify_one();
        }
        if was_congested != (state.gate.level() > 0) {
            self.log_congestion(state, !was_congested);
        }
        result
    }

    /// At most one onset a second is logged, and the abatement of each one that was.
    #[cold]
    fn log_congestion(&self, mut state: MutexGuard<'_, State>, is_onset: bool) {
        let unlogged = if is_onset {
            self.onset_lines.permits()
        } else {
            None
        };
        let was_logged = std::mem::replace(&mut state.onset_logged, unlogged.is_some());
        let totals = *state.gate.totals();
        let gauges = state.gate.gauges();
        let onset = state.gate.levels().first().map(|level| level.onset);
        drop(state);
        let upstream = &self.name;
        let backlog = gauges.backlog;
        if let Some(unlogged) = unlogged {
            let load = (gauges.load * 100.0).round() / 100.0;
            tracing::warn!(upstream, backlog, onset, load, unlogged, "congestion onset");
        } else if !is_onset && was_logged {
            let lasted_seconds = ((totals.at - totals.last_onset) / 1_000_000) as f64 / 1e3;
            tracing::info!(upstream, backlog, lasted_seconds, "congestion abatement");
        }
    }

    /// Makes sure that a task wakes the gate at its deadlines, for as long as anyone waits.
    pub(super) fn start_timer(self: &Arc<Self>, state: &mut State) {
        if state.wake_at.is_some() {
            return;
        }
        state.wake_at = Some(0);
        let gate = self.clone();
        let next_wake = |state: &mut State| {
            let now = state.gate.advance(clock::now());
            let just_started = state.wake_at == Some(0);
            let wake_at = state
                .gate
                .next_deadline()
                .unwrap_or(Nanos::MAX)
                .min(now + SECOND);
            state.wake_at = (state.gate.has_waiters() || just_started).then_some(wake_at);
            state.wake_at
        };
        tokio::spawn(async move {
            while let Some(wake_at) = gate.with(next_wake) {
                let moved = gate.deadline_moved.notified();
                let _ = tokio::time::timeout_at(clock::instant(wake_at), moved).await;
            }
        });
    }

    /// As [`SharedGate::with`], with both gates brought up to the present first.
    pub(super) fn up_to_date<R>(&self, read: impl FnOnce(&mut State) -> R) -> R {
        self.with(|state| {
            let now = state.gate.advance(clock::now());
            if let Some(shadow) = &mut state.shadow {
                shadow.advance(now);
            }
            read(state)
        })
    }

    /// Moves the windows on. Call it a few times a second.
    pub fn tick(&self, window: Nanos) {
        let windows = &mut *self.windows.lock();
        self.up_to_date(|state| {
            windows.real.tick(window, &state.gate, &mut state.recorder);
            if let Some(shadow) = &state.shadow {
                windows
                    .shadow
                    .tick(window, shadow.gate(), &mut Recorder::default());
            }
        });
    }
}
