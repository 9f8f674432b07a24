//! Whether the requests that were let off as idle are slowing the others.
//!
//! Where cores are shared, costly requests that pile up may not end for a long time, so their own
//! durations tell too late that they do work. The other requests' latency tells at once: it rises with
//! their number. Polls leave it alone.

use super::usual::Usual;
use crate::gate::Nanos;

/// The others are measured each time that the idle requests have grown by this factor.
const GROWTH: f64 = 1.7;
/// They are burdened if that slowed them by the first factor, and they are now slower than at their best by the second.
const STEP_SLOWING: f64 = 1.35;
const SLOWING: f64 = 2.5;
/// A surge of the others slows them too, but then they are answered this many times as often, or more.
const SURGE: f64 = 1.2;
/// A step lasts for at least this many of their best latencies. In a shorter one, others that have just
/// been let in together would look slow.
const SHORTEST_STEP: f64 = 15.0;
/// Their usual latency counts in a step's as this many answers.
const PRIOR: f64 = 2.0;

/// The end of a step. Times are in nanoseconds.
#[derive(Clone, Copy)]
struct Step {
    at: Nanos,
    idle: u32,
    /// The others' sums since the start. The time includes those still unanswered, so a service that has
    /// slowed to a crawl shows it without a single answer.
    answers: f64,
    time_in_flight: f64,
    /// Their means through this step.
    latency: f64,
    gap: f64,
}

/// Of one endpoint.
#[derive(Clone, Default)]
pub struct Burden {
    /// The latest step in which the others were at their best, and the last.
    steps: Option<(Step, Step)>,
}

impl Burden {
    /// Whether a step ends now that one more request has been let off, which makes `idle` of them.
    pub fn is_step_due(&mut self, now: Nanos, idle: u32) -> bool {
        self.steps.take_if(|(_, last)| 2 * idle <= last.idle);
        self.steps.is_none_or(|(best, last)| {
            f64::from(idle) >= GROWTH * f64::from(last.idle)
                && (now - last.at) as f64 >= SHORTEST_STEP * best.latency
        })
    }

    /// `ages` is the sum for the others now in flight. Returns whether they prove to be burdened.
    pub fn end_step(&mut self, now: Nanos, idle: u32, usual: &Usual, ages: Nanos) -> bool {
        let mut step = Step {
            at: now,
            idle,
            answers: usual.answers,
            time_in_flight: usual.time_in_flight + ages as f64,
            latency: usual.latency,
            gap: usual.gap,
        };
        let Some((best, last)) = self.steps else {
            // The endpoint's requests may have slowed the others already, while they held slots.
            let latency = (usual.best_latency * usual.latency).sqrt();
            self.steps = Some((Step { latency, ..step }, step));
            return false;
        };
        let answers = step.answers - last.answers + PRIOR;
        let time_in_flight = (step.time_in_flight - last.time_in_flight).max(0.0);
        step.latency = (time_in_flight + PRIOR * usual.latency) / answers;
        step.gap = ((now - last.at) as f64 + PRIOR * usual.gap) / answers;
        let is_burdened = step.latency > (STEP_SLOWING * last.latency).max(SLOWING * best.latency)
            && SURGE * step.gap > best.gap;
        // A short step may be quick by chance.
        let latency = step.latency.max(usual.latency);
        let best = if latency < STEP_SLOWING * best.latency {
            let latency = latency.min(best.latency);
            Step { latency, ..step }
        } else {
            best
        };
        self.steps = Some((best, step));
        is_burdened
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether 64 idle requests that come `apart` prove a burden to others whose latency and rate follow
    /// from that number, in multiples of 1 ms and of 5,000 a second.
    fn is_shown(apart: Nanos, others: fn(f64) -> (f64, f64)) -> bool {
        let (mut burden, mut usual) = (Burden::default(), Usual::default());
        (usual.latency, usual.best_latency, usual.gap) = (1e6, 1e6, 2e5);
        (1..=64).any(|idle| {
            let (now, (latency, rate)) = (u64::from(idle) * apart, others(idle.into()));
            let answers = apart as f64 * rate / usual.gap;
            usual.answers += answers;
            usual.time_in_flight += answers * latency * usual.latency;
            burden.is_step_due(now, idle) && burden.end_step(now, idle, &usual, 0)
        })
    }

    #[test]
    fn only_others_that_slow_with_no_more_traffic_are_burdened() {
        let (slowly, at_once) = (20_000_000, 100_000);
        let shared_cores = |idle: f64| ((idle / 8.0).max(1.0), 1.0);
        assert!(is_shown(slowly, shared_cores));
        assert!(!is_shown(at_once, shared_cores));
        let at_a_crawl = |idle: f64| (idle.powi(3), idle.powi(-3));
        assert!(is_shown(slowly, at_a_crawl));
        assert!(!is_shown(slowly, |_| (1.0, 1.0)));
        let surge = |idle: f64| (idle.powf(0.7), idle.powf(0.3));
        assert!(!is_shown(slowly, surge));
    }
}
