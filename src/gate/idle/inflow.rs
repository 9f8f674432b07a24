//! How fast requests come, beside how fast they came while the service was at ease.
//!
//! More of them are open, and each lasts longer, both when they crowd the service and when it lags for a reason of its
//! own. But they have hardly begun to crowd it unless they come faster than before.

use super::IdleDetector;
use crate::gate::limit::Demand;
use crate::gate::{Nanos, SECOND, float};

/// A span lasts for at least this long and this many requests.
const SHORTEST_SPAN: Nanos = SECOND;
const LEAST_REQUESTS: f64 = 12.0;
/// The usual rate is of about this many nanoseconds or spans, whichever is longer.
const MEMORY: (f64, f64) = (60e9, 8.0);
/// It is known after this many nanoseconds, and once this many requests have come for each that was open.
const KNOWN_AFTER: f64 = 5e9;
const TURNOVER: f64 = 2.0;
/// A crowd takes about this many of its requests' lengths to show. Until then the service only seems at ease.
const LENGTHS_TO_SHOW: f64 = 2.5;
/// A surge is this many times the usual rate, and a standard error more. Everyday traffic wanders by less.
const SURGE: f64 = 2.0;
/// A span of a surge counts for this much, so that it becomes the usual only if it lasts.
const SURGE_WEIGHT: f64 = 0.1;

/// The counts at one moment.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub at: Nanos,
    /// It wraps.
    pub come: u32,
    pub open: u32,
}

impl Tally {
    fn come_since(self, earlier: Self) -> f64 {
        self.come.wrapping_sub(earlier.come).into()
    }
}

#[derive(Clone, Default)]
pub struct Inflow {
    /// The start of the last span, and of the present one.
    last: Tally,
    present: Tally,
    /// Decaying sums over the spans in which the service was at ease: of requests, of nanoseconds, and of those times
    /// the number open.
    requests: f64,
    time: f64,
    time_open: f64,
    is_usual: bool,
}

impl Inflow {
    pub fn new(now: Nanos) -> Self {
        let start = Tally {
            at: now,
            ..Tally::default()
        };
        Self {
            last: start,
            present: start,
            ..Self::default()
        }
    }

    /// Call it every so often.
    pub fn follow(&mut self, now: Tally, is_at_ease: bool) {
        let is_known = self.is_known();
        let expected = self.requests * float(now.at - self.last.at) / self.time;
        self.is_usual = is_known && now.come_since(self.last) <= SURGE * expected + expected.sqrt();

        let (requests, span) = (now.come_since(self.present), now.at - self.present.at);
        if requests < LEAST_REQUESTS || span < SHORTEST_SPAN {
            return;
        }
        self.last = std::mem::replace(&mut self.present, now);
        if is_at_ease {
            let weight = if is_known && !self.is_usual {
                SURGE_WEIGHT
            } else {
                1.0
            };
            let span = weight * float(span);
            let kept = 1.0 - (span / MEMORY.0).min(weight / MEMORY.1);
            self.requests = kept * self.requests + weight * requests;
            self.time = kept * self.time + span;
            self.time_open = kept * self.time_open + span * f64::from(now.open);
        }
    }

    /// Whether the service has been at ease for long enough to show a usual rate.
    pub fn is_known(&self) -> bool {
        self.time > KNOWN_AFTER && self.requests > TURNOVER * self.usual_open()
    }

    /// Whether the rate is known to be no surge.
    pub fn is_usual(&self) -> bool {
        self.is_usual
    }

    /// The same, and the service has kept up with it for long enough to show a crowd of requests of this `length`.
    pub fn is_borne(&self, length: f64) -> bool {
        self.is_usual && self.time > LENGTHS_TO_SHOW * length
    }

    /// The mean number open while the service was at ease.
    pub fn usual_open(&self) -> f64 {
        self.time_open / self.time.max(1.0)
    }
}

impl IdleDetector {
    /// Call it every so often, with the number of requests that have been `offered` in all.
    pub(in crate::gate) fn review_inflow(&mut self, now: Nanos, offered: u64, demand: &Demand) {
        let tally = Tally {
            at: now,
            come: offered as u32,
            open: (demand.in_flight + self.brief).saturating_sub(self.heavy_open()),
        };
        let is_at_ease = demand.waiting == 0 && !demand.overloaded && self.recalled == 0;
        self.inflow.follow(tally, is_at_ease);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After phases of so many seconds, with so many requests in each, and the service at ease or not.
    fn after(phases: &[(u32, u32, bool)]) -> Inflow {
        let (mut inflow, mut tally) = (Inflow::new(0), Tally::default());
        tally.open = 5;
        for &(seconds, rate, is_at_ease) in phases {
            for _ in 0..seconds {
                tally.at += SECOND;
                tally.come += rate;
                inflow.follow(tally, is_at_ease);
            }
        }
        inflow
    }

    #[test]
    fn a_surge_becomes_usual_only_if_it_lasts_and_the_service_keeps_up() {
        let is_usual = |then| after(&[(60, 20, true), then]).is_usual();
        assert!(is_usual((5, 30, true)));
        assert!(!is_usual((20, 80, true)));
        assert!(is_usual((600, 80, true)));
        assert!(!is_usual((600, 80, false)));
    }

    #[test]
    fn a_short_past_says_nothing_of_long_requests() {
        assert!(!after(&[(3, 20, true)]).is_usual());
        let inflow = after(&[(20, 20, true)]);
        assert!(inflow.is_borne(2e9) && !inflow.is_borne(10e9));
    }
}
