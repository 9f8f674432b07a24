//! A bound on how often one kind of line is logged.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock;
use crate::gate::SECOND;

/// Lets one kind of log line through at most once a second.
#[derive(Default)]
pub struct LogLimiter {
    next: AtomicU64,
    skipped: AtomicU64,
}

impl LogLimiter {
    pub const fn new() -> Self {
        Self {
            next: AtomicU64::new(0),
            skipped: AtomicU64::new(0),
        }
    }

    /// If this line may be written, how many were not since the last.
    pub fn permits(&self) -> Option<u64> {
        let now = clock::now();
        let claim = |next| (now >= next).then_some(now + SECOND);
        if self.next.fetch_update(Relaxed, Relaxed, claim).is_ok() {
            return Some(self.skipped.swap(0, Relaxed));
        }
        self.skipped.fetch_add(1, Relaxed);
        None
    }
}
