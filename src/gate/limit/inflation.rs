//! Keeps latency within a few times that of light traffic, whatever the capacity curve would have.
//!
//! Where several instances share a service, each finds that more of its own requests add throughput and hardly any
//! latency, because it is taking the others' share. Left to their curves they would outbid each other without end.
//! Latency is the one signal that they have in common, so it is what stops them. A service that has really become slower
//! is told apart by its latency staying high when fewer requests are sent.

use crate::gate::curve::Evidence;
use crate::gate::{Nanos, Slot, seconds};

/// In multiples of the unloaded latency: above the first, lower limits are probed; above the second, the limit does not
/// rise; and above the third, it falls.
const DOUBTED: f64 = 1.8;
const NO_RISE: f64 = 2.0;
const FALL: f64 = 3.2;
/// It never holds the limit under this, where a wrong baseline would cost half of the service.
const LOWEST_CEILING: f64 = 2.0;
/// The most by which it falls in one round.
const STEEPEST_FALL: f64 = 0.7;
/// A latency that jumps by this factor with no more in flight is a changed service. No other instance moves that fast.
const SUDDEN: f64 = 3.0;
/// A probe's response is the fall in latency over the fall in the number in flight, both as logarithms. Above the first
/// of these the difference was only queueing, and below the second the latency is the service's own.
const QUEUEING: f64 = 0.65;
const WORKING: f64 = 0.2;

/// Latencies are in seconds.
#[derive(Clone, Copy, Default)]
struct Point {
    in_flight: f64,
    latency: f64,
}

/// Measures the requests that begin during a lower probe.
#[derive(Default)]
struct Meter {
    from: Nanos,
    to: Nanos,
    before: Point,
    work: f64,
    sums: Point,
}

#[derive(Default)]
pub struct Inflation {
    /// The latency of light traffic, or an upper bound on it; 0 before the first round.
    unloaded: f64,
    /// The mean of the logarithm of calm rounds' latencies, and the inverse of its variance.
    calm: (f64, f64),
    /// The recent rounds that were no probes.
    usual: Point,
    /// Where the present fall began.
    fall_from: Option<Point>,
    meter: Option<Meter>,
    response: Option<f64>,
    ceiling: Option<f64>,
}

impl Inflation {
    pub fn ceiling(&self) -> f64 {
        self.ceiling
            .map_or(f64::MAX, |ceiling| ceiling.max(LOWEST_CEILING))
    }

    fn ratio(&self) -> f64 {
        if self.unloaded > 0.0 {
            self.usual.latency / self.unloaded
        } else {
            1.0
        }
    }

    pub fn is_doubted(&self) -> bool {
        self.ratio() > DOUBTED
    }

    /// Learns from a round that was no probe, and that had this `limit`. In a `calm` one no queue stood.
    pub fn end_round(&mut self, evidence: &Evidence, limit: f64, calm: bool) {
        let now = Point {
            in_flight: evidence.in_flight,
            latency: evidence.latency,
        };
        let upper_bound = evidence.latency * (evidence.unsteadiness + 2.0 * evidence.error()).exp();
        let jumped = evidence.novelty > 0.5
            || now.latency
                > SUDDEN * self.usual.latency * (now.in_flight / self.usual.in_flight).max(1.0);
        let weight = if jumped || self.unloaded == 0.0 {
            1.0
        } else {
            (0.02 / evidence.error().powi(2)).clamp(0.15, 0.7)
        };
        self.usual.in_flight += weight * (now.in_flight - self.usual.in_flight);
        self.usual.latency += weight * (now.latency - self.usual.latency);
        if jumped || self.unloaded == 0.0 {
            self.start_afresh(upper_bound * if calm { 1.0 } else { 1.3 });
        } else if calm && (self.ratio() < NO_RISE || self.calm.1 == 0.0) {
            let (mean, precision) = &mut self.calm;
            let added = evidence.error().powi(-2);
            *precision = (*precision + added).min(400.0_f64.max(added));
            *mean += added / *precision * (now.latency.ln() - *mean);
            self.unloaded = (*mean + precision.sqrt().recip()).exp();
        } else {
            self.unloaded = self.unloaded.min(upper_bound);
        }

        let fall_from = self.fall_from.take().unwrap_or(self.usual);
        if self.ratio() <= NO_RISE {
            let room = NO_RISE * self.unloaded / now.latency.min(self.usual.latency);
            self.ceiling = (room < 1.5 && !calm).then_some(limit * room.max(1.15) + 0.5);
        } else if self.ratio().min(now.latency / self.unloaded) <= FALL || calm {
            self.ceiling = Some(
                self.ceiling
                    .filter(|&ceiling| ceiling < 1.3 * limit)
                    .unwrap_or(limit),
            );
        } else if now.in_flight <= (0.55 * fall_from.in_flight).max(LOWEST_CEILING)
            && now.latency.min(self.usual.latency) > 0.9 * fall_from.latency
        {
            self.start_afresh(self.usual.latency);
        } else {
            self.fall_from = Some(fall_from);
            self.ceiling = Some(limit * (FALL / self.ratio()).clamp(STEEPEST_FALL, 0.9));
        }
    }

    fn start_afresh(&mut self, unloaded: f64) {
        *self = Self {
            unloaded,
            usual: self.usual,
            ..Self::default()
        };
    }

    pub fn begin_probe(&mut self, from: Nanos, to: Nanos) {
        self.meter = Some(Meter {
            from,
            to,
            before: self.usual,
            ..Meter::default()
        });
    }

    /// The answers to the requests that began during a lower probe go on coming for a while after it.
    #[inline]
    pub fn answered(&mut self, now: Nanos, slot: &Slot, cost: f64) {
        let Some(meter) = &mut self.meter else { return };
        if (meter.from..meter.to).contains(&slot.started) {
            meter.work += cost;
            meter.sums.in_flight += cost * f64::from(slot.in_flight);
            meter.sums.latency += seconds(now - slot.started);
        }
        if let Some(meter) = self
            .meter
            .take_if(|meter| now > meter.to + (meter.to - meter.from))
        {
            let Meter {
                before, work, sums, ..
            } = meter;
            self.end_probe(
                before,
                Point {
                    in_flight: sums.in_flight / work,
                    latency: sums.latency / work,
                },
            );
        }
    }

    fn end_probe(&mut self, before: Point, probe: Point) {
        let contrast = (before.in_flight / probe.in_flight).ln();
        if contrast.is_nan() || contrast < 0.15 || !self.is_doubted() {
            return;
        }
        let response = self.response.get_or_insert(0.5);
        *response += 0.12
            * (((before.latency / probe.latency).ln() / contrast).clamp(-0.3, 1.3) - *response);
        if *response > QUEUEING {
            self.ceiling = Some(
                self.ceiling()
                    .min((probe.in_flight * before.in_flight).sqrt()),
            );
        } else if *response < WORKING {
            self.unloaded *= 1.15;
        }
    }
}
