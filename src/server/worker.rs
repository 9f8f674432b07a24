//! What the connections of one worker thread share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Waker;

use slab::Slab;

use super::state::{ServerState, Settings};
use crate::gate::Nanos;

/// How far a shutdown has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Serving,
    /// Since this time, no connection has been accepted. Requests are still served.
    Draining(Nanos),
    /// The deadline has come, and whatever has no answer yet is given one.
    Ending,
}

/// The `Rc` spares each use an atomic count that all threads share.
type LocalSettings = Rc<Arc<Settings>>;

pub struct Worker {
    pub state: Arc<ServerState>,
    /// This thread's connections, which the accepting thread reads too.
    pub connections: Arc<AtomicU32>,
    /// With their version.
    settings: RefCell<(u64, LocalSettings)>,
    phase: Cell<Phase>,
    shutdown_listeners: RefCell<Slab<Waker>>,
}

/// One connection's place under `max_connections`, which has been counted already.
pub struct ConnectionPermit {
    pub worker: Rc<Worker>,
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.worker.connections.fetch_sub(1, Relaxed);
        self.worker.state.connections.fetch_sub(1, Relaxed);
    }
}

/// While this lives, its task is woken whenever the [`Phase`] changes.
pub struct ShutdownSignal {
    worker: Rc<Worker>,
    key: usize,
}

impl Drop for ShutdownSignal {
    fn drop(&mut self) {
        self.worker.shutdown_listeners.borrow_mut().remove(self.key);
    }
}

impl Worker {
    pub fn new(state: Arc<ServerState>, connections: Arc<AtomicU32>) -> Rc<Self> {
        Rc::new(Self {
            settings: RefCell::new((state.version(), Rc::new(state.settings()))),
            state,
            connections,
            phase: Cell::new(Phase::Serving),
            shutdown_listeners: RefCell::default(),
        })
    }

    /// As of the last reload.
    pub fn settings(&self) -> LocalSettings {
        let (version, settings) = &mut *self.settings.borrow_mut();
        let latest = self.state.version();
        if std::mem::replace(version, latest) != latest {
            *settings = Rc::new(self.state.settings());
        }
        settings.clone()
    }

    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.set(phase);
        for (_, task) in self.shutdown_listeners.borrow().iter() {
            task.wake_by_ref();
        }
    }

    pub fn shutdown_signal(self: &Rc<Self>, task: Waker) -> ShutdownSignal {
        let key = self.shutdown_listeners.borrow_mut().insert(task);
        ShutdownSignal {
            worker: self.clone(),
            key,
        }
    }
}
