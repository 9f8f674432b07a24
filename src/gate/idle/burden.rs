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
/// Their mean also rises when slower endpoints come into use. So they must be slower by this factor, each for its own endpoint.
const OWN_SLOWING: f64 = 2.0;
/// A surge of the others slows them too, but then they are answered this many times as often, or more.
const SURGE: f64 = 1.2;
/// Chance can put one step's rate too low by this factor. So it is enough if they were slow in the last step, and
/// have slowed further with no more traffic than then.
const LUCKY_GAP: f64 = 1.7;
/// To slow them that much, the idle requests must outnumber them by this factor.
const OUTNUMBER: f64 = SLOWING - 1.0;
/// A step lasts for at least this many of their best latencies. In a shorter one, others that have just
/// been let in together would look slow.
const SHORTEST_STEP: f64 = 15.0;
/// A pause or a burst slows them too, but only for a moment. So they must stay slow for the first number of
/// their latencies, at no less than the second share of it.
const CONFIRMING: f64 = 3.0;
const STILL_SLOW: f64 = 0.8;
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
    unloaded_time: f64,
    busy_time: f64,
    /// Their means through this step.
    latency: f64,
    gap: f64,
}

/// Of one endpoint.
#[derive(Clone, Default)]
pub struct Burden {
    /// The latest step in which the others were at their best, and the last.
    steps: Option<(Step, Step)>,
    /// The last step showed a burden, which a short one has yet to confirm.
    is_suspected: bool,
}

impl Burden {
    /// Whether a step ends now that one more request has been let off, which makes `idle` of them.
    pub fn is_step_due(&mut self, now: Nanos, idle: u32) -> bool {
        self.steps.take_if(|(_, last)| 2 * idle <= last.idle);
        self.steps.is_none_or(|(best, last)| {
            if self.is_suspected {
                return (now - last.at) as f64 >= CONFIRMING * last.latency;
            }
            f64::from(idle) >= GROWTH * f64::from(last.idle)
                && (now - last.at) as f64 >= SHORTEST_STEP * best.latency
        })
    }

    /// `ages` is the sum for the others now in flight. Returns their latency, if they prove to be burdened.
    pub fn end_step(&mut self, now: Nanos, idle: u32, usual: &Usual, ages: Nanos) -> Option<f64> {
        let mut step = Step {
            at: now,
            idle,
            answers: usual.sums.answers,
            time_in_flight: usual.sums.time_in_flight + ages as f64,
            unloaded_time: usual.unloaded_time,
            busy_time: usual.busy_time(now, ages),
            latency: usual.latency,
            gap: usual.gap,
        };
        let was_suspected = std::mem::take(&mut self.is_suspected);
        let Some((best, last)) = self.steps else {
            // The endpoint's requests may have slowed the others already, while they held slots.
            let latency = (usual.best_latency * usual.latency).sqrt();
            self.steps = Some((Step { latency, ..step }, step));
            return None;
        };
        let answers = step.answers - last.answers + PRIOR;
        let time_in_flight = (step.time_in_flight - last.time_in_flight).max(0.0);
        step.latency = (time_in_flight + PRIOR * usual.latency) / answers;
        let busy_time = (step.busy_time - last.busy_time).max(0.0);
        step.gap = (busy_time + PRIOR * usual.gap) / answers;
        let in_flight = step.latency / step.gap;
        let unloaded_time = step.unloaded_time - last.unloaded_time + PRIOR * best.latency;
        let goes_on = last.latency > SLOWING * best.latency
            && SURGE * step.gap > last.gap
            && LUCKY_GAP * step.gap > best.gap;
        let each_is_slow = time_in_flight > OWN_SLOWING * unloaded_time;
        let is_burdened = step.latency > (STEP_SLOWING * last.latency).max(SLOWING * best.latency)
            && each_is_slow
            && (SURGE * step.gap > best.gap || goes_on)
            && f64::from(idle) > OUTNUMBER * in_flight;
        let is_confirmed =
            was_suspected && each_is_slow && step.latency > STILL_SLOW * last.latency;
        self.is_suspected = is_burdened && !is_confirmed;
        // A short step may be quick by chance.
        let latency = step.latency.max(usual.latency);
        let best = if latency < STEP_SLOWING * best.latency {
            let latency = latency.min(best.latency);
            Step { latency, ..step }
        } else {
            best
        };
        self.steps = Some((best, step));
        is_confirmed.then_some(step.latency)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether 64 idle requests that come `apart` prove a burden to others whose latency and rate follow
    /// from that number, in multiples of 1 ms and of `rate` a second.
    fn is_shown(apart: Nanos, rate: f64, others: fn(f64) -> (f64, f64)) -> bool {
        let (mut burden, mut usual) = (Burden::default(), Usual::default());
        let mut answer_at = 0;
        (0..=64).any(|idle| {
            let now = 100_000_000 + u64::from(idle) * apart;
            let (slowing, surge) = others(idle.max(1).into());
            let gap = (1e9 / rate / surge) as Nanos;
            while answer_at + gap <= now {
                answer_at += gap;
                usual.unloaded_time += 1e6;
                usual.answered(answer_at, (1e6 * slowing) as Nanos);
            }
            let ages = now - answer_at;
            idle > 0
                && burden.is_step_due(now, idle)
                && burden.end_step(now, idle, &usual, ages).is_some()
        })
    }

    #[test]
    fn only_others_that_slow_with_no_more_traffic_are_burdened() {
        let (slowly, at_once, rate) = (20_000_000, 100_000, 5000.0);
        let shared_cores = |idle: f64| ((idle / 8.0).max(1.0), 1.0);
        assert!(is_shown(slowly, rate, shared_cores));
        assert!(!is_shown(at_once, rate, shared_cores));
        let at_a_crawl = |idle: f64| (idle.powi(3), idle.powi(-3));
        assert!(is_shown(slowly, rate, at_a_crawl));
        assert!(!is_shown(slowly, rate, |_| (1.0, 1.0)));
        let surge = |idle: f64| (idle.powf(0.7), idle.powf(0.3));
        assert!(!is_shown(slowly, rate, surge));
    }

    #[test]
    fn a_lull_in_one_early_step_does_not_hide_a_burden_for_good() {
        let with_a_lull = |idle: f64| {
            let is_lull = (5.0..=12.0).contains(&idle);
            ((idle / 8.0).max(1.0), if is_lull { 0.7 } else { 1.0 })
        };
        assert!(is_shown(20_000_000, 3000.0, with_a_lull));
    }

    #[test]
    fn others_that_slow_only_for_a_moment_are_not_burdened() {
        let for_a_moment = |idle: f64| {
            (
                if (25.0..=36.0).contains(&idle) {
                    6.0
                } else {
                    1.0
                },
                1.0,
            )
        };
        assert!(!is_shown(20_000_000, 2000.0, for_a_moment));
    }

    #[test]
    fn a_few_are_not_blamed_for_the_slowing_of_many() {
        let shared_cores = |idle: f64| ((idle / 8.0).max(1.0), 1.0);
        assert!(!is_shown(20_000_000, 20_000.0, shared_cores));
    }
}
