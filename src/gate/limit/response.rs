//! How latency responds to a lower probe: the fall in latency over the fall in the number in flight,
//! both as logarithms.
//!
//! It is 1 where requests only take each other's time, and 0 where the latency is the service's own.
//! All instances probe together, so it holds for the service however many of them share it.

use crate::gate::curve::rough_log;
use crate::gate::{Nanos, Slot, float};

/// One probe is noisy, so the response is a moving average over about this many answers. Each probe's
/// weight in it, and its sample, are bounded.
const MEMORY: f64 = 600.0;
const LEAST_GAIN: f64 = 0.12;
const MOST_GAIN: f64 = 0.5;
const LEAST: f64 = -0.3;
const MOST: f64 = 1.3;
/// Where it starts: between a service that batches and one that shares its cores.
pub const UNDECIDED: f64 = 0.5;
/// A probe that lowered the number in flight by less than this, as a logarithm, shows nothing.
const MIN_CONTRAST: f64 = 0.15;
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
    /// The sum of their costs, by which `sums` is divided.
    work: f64,
    answers: f64,
    sums: Means,
}

#[derive(Default)]
pub struct Response {
    meter: Option<Meter>,
    value: Option<f64>,
}

impl Response {
    pub fn get(&self) -> f64 {
        self.value.unwrap_or(UNDECIDED)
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
            meter.work += cost;
            meter.answers += 1.0;
            // One that outlasts the probe has had more company than it began with.
            meter.sums.in_flight += cost * f64::from(slot.in_flight).midpoint(in_flight.into());
            meter.sums.log_latency += cost * rough_log(for_each_unit as f32);
        }
        self.meter
            .take_if(|meter| now > meter.closes)
            .is_some_and(|meter| self.end_probe(&meter))
    }

    fn end_probe(&mut self, meter: &Meter) -> bool {
        let contrast = (meter.before.in_flight * meter.work / meter.sums.in_flight).ln();
        if contrast.is_nan() || contrast < MIN_CONTRAST {
            return false;
        }
        let sample = (meter.before.log_latency - meter.sums.log_latency / meter.work) / contrast;
        let gain = (meter.answers / MEMORY).clamp(LEAST_GAIN, MOST_GAIN);
        self.value = Some(self.get() + gain * (sample.clamp(LEAST, MOST) - self.get()));
        true
    }
}
