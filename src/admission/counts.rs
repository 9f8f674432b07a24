//! How many requests have ended in each outcome.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::gate::Outcome;

/// One route's requests: as they ended, and as shadow mode would have ended them.
#[derive(Default)]
pub struct OutcomeCounts {
    pub real: ByOutcome,
    pub shadow: ByOutcome,
}

#[derive(Default)]
pub struct ByOutcome([AtomicU64; Outcome::COUNT]);

impl ByOutcome {
    pub fn add(&self, outcome: Outcome) {
        self.0[outcome as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, outcome: Outcome) -> u64 {
        self.0[outcome as usize].load(Relaxed)
    }
}
