//! How many of the service's workers this instance has been seen to keep busy.
//!
//! Latency rises when other instances crowd the service, and also when the service itself slows in the middle
//! of a surge. A slower service has as many workers as before. So latency alone is no reason to give up slots that
//! were once used with no wait, or to answer fewer requests than light traffic brought.

use super::baseline::{Baseline, Point};

/// The limit leaves this much room over that number, so that no worker idles.
const HEADROOM: f64 = 1.25;
/// The service may have shrunk, or have more instances to serve. So each busy round forgets the first share
/// of the number, or the second if a queue shows inside the service.
const FORGOTTEN: f64 = 0.002;
const FORGOTTEN_IN_A_QUEUE: f64 = 0.02;
/// It keeps at most this many times the slots of light traffic on the second ground. Where crowding costs throughput,
/// more would let the latency and the slots that it calls for raise each other without end.
const MOST_FOR_LIGHT_TRAFFIC: f64 = 6.0;

#[derive(Default)]
pub struct Share {
    /// Its latency is kept, since the baseline that it is judged by may be a guess that is still falling.
    best: Point,
}

/// The part of its number in flight that was not waiting, by Little's law.
fn working(point: Point, baseline: &Baseline) -> f64 {
    point.in_flight / baseline.inflation(point.latency).max(1.0)
}

/// The slots that light traffic would need at the present latency, or 0 if none has been seen. An instance with fewer has
/// been crowded out by others, or has a slower service, and should give no more way in either case.
pub fn for_light_traffic(baseline: &Baseline) -> f64 {
    let slowing = baseline.inflation(baseline.usual.latency);
    baseline.calm_in_flight() * slowing.min(MOST_FOR_LIGHT_TRAFFIC)
}

impl Share {
    /// The lowest that latency may hold the limit.
    pub fn least_limit(&self, baseline: &Baseline) -> f64 {
        HEADROOM * working(self.best, baseline)
    }

    /// The same number, for when `baseline` is replaced by one of a changed service.
    pub fn apart_from(&self, baseline: &Baseline) -> Self {
        let best = Point {
            in_flight: working(self.best, baseline),
            latency: 0.0,
        };
        Self { best }
    }

    /// Learns from a round that was no probe. In a `calm` one no queue stood at the gate.
    pub fn end_round(&mut self, baseline: &Baseline, calm: bool, queue_inside: bool) {
        if !calm {
            self.best.in_flight *= match queue_inside {
                true => 1.0 - FORGOTTEN_IN_A_QUEUE,
                false => 1.0 - FORGOTTEN,
            };
        }
        if working(baseline.usual, baseline) > working(self.best, baseline) {
            self.best = baseline.usual;
        }
    }
}
