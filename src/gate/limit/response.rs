//! How latency responds to a lower probe: the fall in latency over the fall in the number in flight,
//! both as logarithms.
//!
//! It is 1 where requests only take each other's time, and 0 where the latency is the service's own.
//! All instances probe together, so it holds for the service however many of them share it.
//!
//! A deep probe with many regular answers nearly settles it, and a shallow one with a few says next to nothing. So
//! the probes are combined by a Kalman filter, which weighs each by its precision.

use crate::gate::curve::{Logs, rough_log};
use crate::gate::{Nanos, Slot, float};

/// Where it starts: between a service that batches and one that shares its cores.
pub const UNDECIDED: f64 = 0.5;
/// Its variance then. The service may change, so each round takes the variance back towards that by the second.
const FIRST_VARIANCE: f64 = 0.1;
const DRIFT: f64 = 0.0035;
/// A crowd that is not there would cost throughput. So above `UNDECIDED`, this many standard errors are taken off.
const CAUTION: f64 = 0.3;
/// The bounds on one probe's sample.
const LEAST: f64 = -0.3;
const MOST: f64 = 1.3;
/// The variance of a sample that no number of answers removes, since other instances may have probed less or not at all.
const MODEL_VARIANCE: f64 = 0.06;
/// The latency before the probe is uncertain too, which multiplies the variance of its fall by this.
const WITH_BEFORE: f64 = 1.5;
/// A few latencies can be alike by chance. So one more is imagined, with this squared deviation as a logarithm.
const UNSEEN_SPREAD: f64 = 0.5;
/// A probe that lowered the number in flight by less than this, as a logarithm, shows nothing.
const MIN_CONTRAST: f64 = 0.08;
/// Its answers are awaited for this many times its own length, which is nearly until the next can begin. Leaving
/// out the slowest would make every probe seem to have helped.
const AWAITED: f64 = 2.9;

/// Means over some answers, each of which counts by its cost.
#[derive(Clone, Copy, Default)]
pub struct Means {
    pub in_flight: f64,
    /// As [`Evidence::log_latency`](crate::gate::curve::Evidence::log_latency). A few slow answers hardly move it.
    pub log_latency: f64,
}

/// Measures the requests that begin during a lower probe.
#[derive(Default)]
struct Meter {
    from: Nanos,
    to: Nanos,
    closes: Nanos,
    before: Means,
    logs: Logs,
    /// The sums of their costs' squares, and of their costs times their numbers in flight.
    work_squared: f64,
    in_flight: f64,
}

impl Meter {
    fn add(&mut self, cost: f64, in_flight: f64, log_latency: f64) {
        self.logs.add(log_latency, cost);
        self.work_squared += cost * cost;
        self.in_flight += cost * in_flight;
    }

    /// The response that this probe alone shows, and its variance.
    fn sample(&self) -> Option<(f64, f64)> {
        let work = self.logs.work();
        let contrast = (self.before.in_flight * work / self.in_flight).ln();
        if contrast.is_nan() || contrast < MIN_CONTRAST {
            return None;
        }
        // Unequal costs count as fewer answers.
        let answers = work * work / self.work_squared;
        let variance_of_fall =
            WITH_BEFORE * (self.logs.spread() + UNSEEN_SPREAD / answers) / answers;
        Some((
            ((self.before.log_latency - self.logs.mean()) / contrast).clamp(LEAST, MOST),
            variance_of_fall / (contrast * contrast) + MODEL_VARIANCE,
        ))
    }
}

pub struct Response {
    meter: Option<Meter>,
    mean: f64,
    variance: f64,
}

impl Default for Response {
    fn default() -> Self {
        Self {
            meter: None,
            mean: UNDECIDED,
            variance: FIRST_VARIANCE,
        }
    }
}

impl Response {
    pub fn get(&self) -> f64 {
        let cautious = self.mean - CAUTION * self.variance.sqrt();
        self.mean.min(cautious.max(UNDECIDED))
    }

    /// Call it after each round that was no probe.
    pub fn end_round(&mut self) {
        self.variance = (self.variance + DRIFT).min(FIRST_VARIANCE);
    }

    pub fn begin_probe(&mut self, from: Nanos, to: Nanos, before: Means) {
        self.meter = Some(Meter {
            from,
            to,
            closes: to + (AWAITED * float(to - from)) as Nanos,
            before,
            ..Meter::default()
        });
    }

    /// `in_flight` includes this request. Returns whether a probe has just been measured.
    #[inline]
    pub fn answered(&mut self, now: Nanos, slot: &Slot, cost: f64, in_flight: u32) -> bool {
        let Some(meter) = &mut self.meter else {
            return false;
        };
        if (meter.from..meter.to).contains(&slot.started) {
            let for_each_unit = float((now - slot.started).max(1)) / cost;
            // One that outlasts the probe has had more company than it began with.
            let company = f64::from(slot.in_flight).midpoint(in_flight.into());
            meter.add(cost, company, rough_log(for_each_unit as f32));
        }
        self.meter
            .take_if(|meter| now > meter.closes)
            .is_some_and(|meter| self.end_probe(&meter))
    }

    fn end_probe(&mut self, meter: &Meter) -> bool {
        let Some((sample, noise)) = meter.sample() else {
            return false;
        };
        let gain = self.variance / (self.variance + noise);
        self.mean += gain * (sample - self.mean);
        self.variance *= 1.0 - gain;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A probe from 10 in flight to 7, in which latency follows by this `power`. The answers lie `deviation` to either side.
    fn probe(answers: u32, power: f64, deviation: f64) -> Meter {
        let mut meter = Meter::default();
        meter.before.in_flight = 10.0;
        for answer in 0..answers {
            let chance = [deviation, -deviation][answer as usize % 2];
            meter.add(1.0, 7.0, power * 0.7f64.ln() + chance);
        }
        meter
    }

    fn after(probes: &[Meter]) -> Response {
        let mut response = Response::default();
        assert!(probes.iter().all(|probe| response.end_probe(probe)));
        response
    }

    #[test]
    fn a_probe_counts_for_more_the_more_answers_it_has_and_the_less_they_vary() {
        let [regular, many, few] = [(20, 0.1), (1000, 1.0), (20, 1.0)]
            .map(|(answers, deviation)| after(&[probe(answers, 0.0, deviation)]).get());
        assert!(regular < 0.25 && many < 0.25, "{regular}, {many}");
        assert!((0.4..UNDECIDED).contains(&few), "{few}");
    }

    #[test]
    fn a_crowd_that_was_seen_long_ago_gives_way_to_one_good_probe() {
        let [lately, long_ago] = [0, 100].map(|rounds| {
            let mut response = after(&[(); 8].map(|()| probe(100, 1.0, 0.3)));
            assert!(response.get() > 0.9);
            (0..rounds).for_each(|_| response.end_round());
            response.end_probe(&probe(100, 0.0, 0.3));
            response.get()
        });
        assert!(lately > 0.75, "{lately}");
        assert!(long_ago < UNDECIDED, "{long_ago}");
    }

    #[test]
    fn a_probe_with_no_answers_shows_nothing() {
        assert!(!Response::default().end_probe(&probe(0, 1.0, 0.0)));
    }
}
