//! The law that picks the concurrency limit, apart from the gate that enforces it.
//!
//! An automatic limit has two stages. It follows demand until latency first shows the upstream to be saturated
//! (`opening`). From then on it is moved by experiment, and only while requests wait (`probing`).

mod opening;
mod probing;

use super::pace::Pace;
use super::{Concurrency, Nanos, Settings, Slot};
use opening::{Opening, Size};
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

    fn mean_latency(&self) -> f64 {
        self.latency / self.count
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

    /// What a request that took `latency` would have taken under the present limit. One that began in a larger crowd, before
    /// the upstream's size was known, spent part of that queued inside it.
    pub fn uncrowded(&self, slot: &Slot, latency: Nanos) -> Nanos {
        match &self.law {
            Law::Probing(probing) if slot.crowd > 2 * probing.limit() => {
                (latency as f64 * probing.typical() / f64::from(slot.crowd)) as Nanos
            }
            _ => latency,
        }
    }

    /// To be given back with the request that begins now.
    pub fn turn(&self) -> u8 {
        if let Law::Probing(probing) = &self.law { probing.serial() } else { u8::MAX }
    }

    /// A request has found every slot taken.
    pub fn demand_exceeds(&mut self, now: Nanos, pace: &mut Pace) {
        let Law::Opening(opening) = &mut self.law else { return };
        // An upstream that fails gains nothing from more requests, and shows nothing of its size.
        if opening.is_failing() {
            return;
        }
        opening.reached(now, self.current);
        match opening.size_by_rate(now).or_else(|| opening.size_by_latency(now, self.current == self.max)) {
            Some(size) => self.found(size, pace),
            None => self.current = self.current.saturating_mul(2).min(self.max),
        }
    }

    /// Learns from a request that ended, soundly or by the upstream's fault, and left `in_flight` and `waiting` behind.
    pub fn observe(&mut self, now: Nanos, slot: &Slot, sound: bool, (in_flight, waiting): (u32, u32), pace: &mut Pace) {
        let answer = || sound.then(|| Answers::one(slot.crowd, now - slot.started));
        match &mut self.law {
            Law::Fixed => {}
            Law::Opening(opening) => {
                opening.observe(answer(), in_flight);
                if opening.is_failing() {
                    self.current = opening.usual_limit().clamp(self.min, self.max);
                } else if let Some(size) = opening.size_by_rate(now) {
                    self.found(size, pace);
                }
            }
            Law::Probing(probing) => {
                probing.observe(slot.turn, answer, waiting > 0, (self.min, self.max));
                self.current = probing.limit().clamp(self.min, self.max);
            }
        }
    }

    fn found(&mut self, size: Size, pace: &mut Pace) {
        self.probe_from(size.workers);
        pace.limit_service(size.service * (self.typical() / size.workers.max(1.0)).max(1.0));
    }

    fn probe_from(&mut self, workers: f64) {
        let probing = Probing::new(workers.clamp(self.min.into(), self.max.into()));
        self.current = probing.limit().clamp(self.min, self.max);
        self.law = Law::Probing(Box::new(probing));
    }
}
