//! Whether the requests that were let off as idle are slowing the others.
//!
//! Where cores are shared, costly requests that pile up may not end for a long time, so their own
//! durations tell too late that they do work. The other requests' latency tells at once: it rises step
//! by step with their number. Polls leave it alone, and a service that slows by itself does so in one step.

/// The others are noted each time that the idle requests have doubled. They are burdened if each of two
/// doublings in a row slowed them by the first factor, and both by the second.
const STEP_SLOWING: f64 = 1.35;
const SLOWING: f64 = 2.5;
/// The verdict stands until this many of the endpoint's requests have ended, beyond those then idle. By
/// then their own durations can show whether it was right.
const TRIAL: u32 = 64;

/// Recent means of the requests that hold slots.
#[derive(Clone, Copy, Default)]
pub struct Others {
    /// In nanoseconds.
    pub latency: f64,
    pub in_flight: f64,
}

impl Others {
    fn throughput(&self) -> f64 {
        self.in_flight / self.latency
    }
}

/// Of one endpoint.
#[derive(Clone, Default)]
pub struct Burden {
    /// The number idle at the last doubling, and the others at the last two, the earlier first.
    idle: u32,
    steps: [Option<Others>; 2],
    /// Endings for which the verdict still stands.
    remaining: u32,
}

impl Burden {
    pub fn is_shown(&self) -> bool {
        self.remaining > 0
    }

    /// One more request has been let off, which makes `idle` of them.
    pub fn grew(&mut self, idle: u32, others: Others) {
        if 2 * idle <= self.idle {
            (self.idle, self.steps) = (0, [None; 2]);
        }
        if idle < 2 * self.idle.max(1) {
            return;
        }
        if let [Some(first), Some(second)] = self.steps
            && second.latency > STEP_SLOWING * first.latency
            && others.latency > (STEP_SLOWING * second.latency).max(SLOWING * first.latency)
            // A surge of the others slows them too, but more of them are then answered.
            && others.throughput() < first.throughput()
        {
            self.remaining = idle + TRIAL;
        }
        (self.idle, self.steps) = (idle, [self.steps[1], Some(others)]);
    }

    pub fn request_ended(&mut self) {
        self.remaining = self.remaining.saturating_sub(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After up to 64 idle requests, beside others whose latency and number in flight follow from that.
    fn burden(others: fn(f64) -> (f64, f64)) -> Burden {
        let mut burden = Burden::default();
        for idle in 1..=64 {
            let (latency, in_flight) = others(idle.into());
            burden.grew(idle, Others { latency, in_flight });
        }
        burden
    }

    #[test]
    fn only_others_that_slow_step_by_step_are_burdened() {
        let shared_cores = |idle: f64| ((idle / 8.0).max(1.0), 4.0);
        assert!(burden(shared_cores).is_shown());
        assert!(!burden(|_| (1.0, 4.0)).is_shown());
        let degraded = |idle| (if idle > 20.0 { 10.0 } else { 1.0 }, 4.0);
        assert!(!burden(degraded).is_shown());
        let surge = |idle: f64| (idle.powf(0.7), idle);
        assert!(!burden(surge).is_shown());
    }

    #[test]
    fn the_verdict_lapses() {
        let mut burden = burden(|idle| (idle, 4.0));
        (1..64 + TRIAL).for_each(|_| burden.request_ended());
        assert!(burden.is_shown());
        burden.request_ended();
        assert!(!burden.is_shown());
    }
}
