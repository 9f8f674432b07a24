//! How latency responds to a lower probe: the fall in latency over the fall in the number in flight,
//! both as logarithms.
//!
//! It is 1 where requests only take each other's time, and 0 where the latency is the service's own.
//! All instances probe together, so it holds for the service however many of them share it.

use super::baseline::Point;
use crate::gate::{Nanos, Slot, seconds};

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

/// Measures the requests that begin during a lower probe.
#[derive(Default)]
struct Meter {
    from: Nanos,
    to: Nanos,
    before: Point,
    /// The sum of their costs, by which `sums` is divided.
    work: f64,
    answers: f64,
    sums: Point,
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

    pub fn begin_probe(&mut self, from: Nanos, to: Nanos, before: Point) {
        self.meter = Some(Meter {
            from,
            to,
            before,
            ..Meter::default()
        });
    }

    /// The answers to the requests that began during a probe go on coming for a while after it.
    /// Returns whether one has just been measured.
    #[inline]
    pub fn answered(&mut self, now: Nanos, slot: &Slot, cost: f64) -> bool {
        let Some(meter) = &mut self.meter else {
            return false;
        };
        if (meter.from..meter.to).contains(&slot.started) {
            meter.work += cost;
            meter.answers += 1.0;
            meter.sums.in_flight += cost * f64::from(slot.in_flight);
            meter.sums.latency += seconds(now - slot.started);
        }
        self.meter
            .take_if(|meter| now > meter.to + (meter.to - meter.from))
            .is_some_and(|meter| self.end_probe(&meter))
    }

    fn end_probe(&mut self, meter: &Meter) -> bool {
        let contrast = (meter.before.in_flight * meter.work / meter.sums.in_flight).ln();
        if contrast.is_nan() || contrast < MIN_CONTRAST {
            return false;
        }
        let sample = (meter.before.latency * meter.work / meter.sums.latency).ln() / contrast;
        let gain = (meter.answers / MEMORY).clamp(LEAST_GAIN, MOST_GAIN);
        self.value = Some(self.get() + gain * (sample.clamp(LEAST, MOST) - self.get()));
        true
    }
}
