//! Per-client rates on `governor`, with the gate's clock and a store of bounded size.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use governor::RateLimiter;
use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use governor::nanos::Nanos as Instant;
use governor::state::StateStore;
use parking_lot::Mutex;

use super::{Nanos, Quota};

/// A clock that shows whatever time the gate was last given.
#[derive(Clone, Default)]
struct ManualClock(Arc<AtomicU64>);

impl Clock for ManualClock {
    type Instant = Instant;

    fn now(&self) -> Instant {
        self.0.load(Relaxed).into()
    }
}

/// Two generations of clients. A client that is seen moves to the young one; when that is full, the
/// old one is forgotten. So a client is forgotten only after half of `max_keys` others have come
/// since its last request.
#[derive(Default)]
struct Generations {
    young: HashMap<u64, Instant>,
    old: HashMap<u64, Instant>,
}

/// The limiter's store: for each client, the time at which its quota is whole again.
#[derive(Clone)]
struct Clients {
    generations: Arc<Mutex<Generations>>,
    generation_size: usize,
}

impl StateStore for Clients {
    type Key = u64;

    fn measure_and_replace<T, F, E>(&self, key: &u64, decide: F) -> Result<T, E>
    where
        F: Fn(Option<Instant>) -> Result<(T, Instant), E>,
    {
        let Generations { young, old } = &mut *self.generations.lock();
        let before = young.get(key).copied().or_else(|| old.remove(key));
        let decision = decide(before);
        let after = decision.as_ref().ok().map(|(_, after)| *after);
        if let Some(state) = after.or(before) {
            if young.len() >= self.generation_size && !young.contains_key(key) {
                std::mem::swap(young, old);
                young.clear();
            }
            young.insert(*key, state);
        }
        decision.map(|(allowed, _)| allowed)
    }
}

pub(super) struct Quotas {
    limiter: RateLimiter<u64, Clients, ManualClock, NoOpMiddleware<Instant>>,
    generations: Arc<Mutex<Generations>>,
}

impl Quotas {
    /// What clients have spent under `previous` still counts.
    pub fn new(settings: Quota, previous: Option<Quotas>) -> Option<Self> {
        let period = Duration::try_from_secs_f64(1.0 / settings.rate).ok()?;
        let quota =
            governor::Quota::with_period(period)?.allow_burst(NonZeroU32::new(settings.burst)?);
        let generations = previous
            .map(|quotas| quotas.generations)
            .unwrap_or_default();
        let clients = Clients {
            generations: generations.clone(),
            generation_size: settings.max_keys as usize / 2,
        };
        Some(Self {
            limiter: RateLimiter::new(quota, clients, ManualClock::default()),
            generations,
        })
    }

    /// On refusal, the time until this client may try again.
    pub fn check(&mut self, now: Nanos, client: u64) -> Result<(), Nanos> {
        self.limiter.clock().0.store(now, Relaxed);
        self.limiter
            .check_key(&client)
            .map_err(|until| until.wait_time_from(now.into()).as_nanos() as Nanos)
    }

    /// How many clients are remembered.
    pub fn keys(&self) -> usize {
        let generations = self.generations.lock();
        generations.young.len() + generations.old.len()
    }
}
