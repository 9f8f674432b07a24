//! Several workers, as one server.
//!
//! While all c are busy they act as one server c times as fast, whose number in the system is the
//! backlog. That server's idle time stands for every state with a free worker, and is stretched by
//! w = Σ(k<c) aᵏ/k! ÷ (aᶜ⁻¹/(c−1)!), where a is the rate times the service time. This is exact for
//! one worker and for exponential service.

use super::{Solved, log_sum, require};

/// The solution keeps a probability for each worker.
const MAX_WORKERS: u32 = 1_000_000;

/// The states in which some worker is free.
pub(super) struct Slack {
    /// ln w.
    pub log_stretch: f64,
    /// While a worker is free, the probability that 0, 1, … c − 1 are busy.
    pub busy: Vec<f64>,
}

impl Slack {
    /// `offered` is the rate times the service time.
    pub fn new(workers: u32, offered: f64) -> Solved<Self> {
        require!(
            (1..=MAX_WORKERS).contains(&workers),
            "the concurrency is {workers}; it must be from 1 to {MAX_WORKERS}"
        );
        let mut logs = vec![0.0; workers as usize];
        for k in (1..logs.len()).rev() {
            logs[k - 1] = logs[k] + (k as f64 / offered).ln();
        }
        let log_stretch = log_sum(logs.iter().copied());
        Ok(Self {
            log_stretch,
            busy: logs.iter().map(|log| (log - log_stretch).exp()).collect(),
        })
    }

    pub fn mean_busy(&self) -> f64 {
        self.busy
            .iter()
            .enumerate()
            .map(|(k, share)| k as f64 * share)
            .sum()
    }
}
