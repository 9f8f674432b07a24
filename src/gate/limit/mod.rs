//! The law that picks the concurrency limit, apart from the gate that enforces it.
//!
//! An automatic limit has two stages. It follows demand until latency first shows the upstream to be saturated
//! (`opening`). From then on it is moved by experiment, and only while requests wait (`probing`).

mod opening;
mod probing;

use super::{Concurrency, Nanos, Settings, Slot};
use opening::Opening;
use probing::Probing;

pub(super) struct Limit {
    current: u32,
    min: u32,
    max: u32,
    law: Law,
}

enum Law {
    Fixed,
    Opening(Box<Opening>),
    Probing(Box<Probing>),
}

/// Sums over answers, of their latency and of how many were in flight when each began.
///
/// Latencies are compared by their logarithms, which one very slow answer cannot swing.
#[derive(Clone, Copy, Default)]
struct Answers {
    count: f64,
    crowd: f64,
    latency: f64,
    log: f64,
    log_squared: f64,
}

impl Answers {
    fn one(crowd: u32, latency: Nanos) -> Self {
        let latency = latency.max(1) as f64;
        let log = latency.ln();
        Self { count: 1.0, crowd: crowd.into(), latency, log, log_squared: log * log }
    }

    /// Adds `other` to `keep` times what is here.
    fn blend(&mut self, keep: f64, other: &Self) {
        self.count = self.count * keep + other.count;
        self.crowd = self.crowd * keep + other.crowd;
        self.latency = self.latency * keep + other.latency;
        self.log = self.log * keep + other.log;
        self.log_squared = self.log_squared * keep + other.log_squared;
    }

    fn mean_log(&self) -> f64 {
        self.log / self.count
    }

    fn log_variance(&self) -> f64 {
        (self.log_squared / self.count - self.mean_log().powi(2)).max(0.0)
    }
}

impl Limit {
    pub fn new(concurrency: Concurrency) -> Self {
        match concurrency {
            Concurrency::Fixed(limit) => Self { current: limit, min: limit, max: limit, law: Law::Fixed },
            Concurrency::Auto { min, max } => {
                Self { current: opening::FIRST_LIMIT.clamp(min, max), min, max, law: Law::Opening(Box::default()) }
            }
        }
    }

    /// An automatic limit keeps what it has learnt, and starts from a fixed one that it replaces.
    pub fn reconfigure(&mut self, concurrency: Concurrency) {
        match concurrency {
            Concurrency::Auto { min, max } if self.current != Settings::UNLIMITED => {
                (self.min, self.max, self.current) = (min, max, self.current.clamp(min, max));
                if matches!(self.law, Law::Fixed) {
                    self.probe_from(self.current.into());
                }
            }
            _ => *self = Self::new(concurrency),
        }
    }

    pub fn get(&self) -> u32 {
        self.current
    }

    /// The limit with its alternation averaged out.
    pub fn typical(&self) -> f64 {
        match &self.law {
            Law::Probing(probing) => probing.typical().clamp(self.min.into(), self.max.into()),
            _ => self.current.into(),
        }
    }

    pub fn follows_demand(&self) -> bool {
        matches!(self.law, Law::Opening(_))
    }

    pub fn is_raised(&self) -> bool {
        matches!(&self.law, Law::Probing(probing) if probing.is_raised())
    }

    /// A request has found every slot taken.
    pub fn demand_exceeds(&mut self, now: Nanos) {
        let Law::Opening(opening) = &self.law else { return };
        if let Some(workers) = opening.workers(self.current == self.max) {
            self.probe_from(workers);
        } else if !opening.has_stalled(now) {
            self.current = self.current.saturating_mul(2).min(self.max);
        }
    }

    /// Learns from a request that ended, soundly or by the upstream's fault, while others did or did not wait.
    pub fn observe(&mut self, now: Nanos, slot: &Slot, sound: bool, others_wait: bool) {
        let answer = || sound.then(|| Answers::one(slot.crowd, now - slot.started));
        match &mut self.law {
            Law::Fixed => {}
            Law::Opening(opening) => {
                opening.observe(now, answer());
                if opening.is_failing() {
                    self.current = opening.usual_limit().clamp(self.min, self.max);
                }
            }
            Law::Probing(probing) if others_wait || probing.is_running() => {
                probing.observe(slot.raised, answer(), others_wait, self.min, self.max);
                self.current = probing.limit().clamp(self.min, self.max);
            }
            Law::Probing(_) => {}
        }
    }

    fn probe_from(&mut self, workers: f64) {
        let probing = Probing::new(workers.clamp(self.min.into(), self.max.into()));
        self.current = probing.limit().clamp(self.min, self.max);
        self.law = Law::Probing(Box::new(probing));
    }
}
