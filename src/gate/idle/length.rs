//! How long an endpoint's requests last, counting those that are still open.
//!
//! The durations of those that have ended say too little. A poll ends when an event comes, so of many
//! that begin together the first end at once, and most of the rest not for a long time. By Little's
//! law the mean is the time that requests have been open, over the number that have ended.

use super::inflow::Tally;
use super::usual::MIN_LONG;
use crate::gate::{Nanos, float};

/// The mean is of about this many requests, or `TURNOVER` times the number open if that is more.
const MEMORY: u32 = 64;
const TURNOVER: u32 = 8;
/// It is noted once this many have ended, and is then taken to be this many standard errors longer.
const MEASURED: f64 = 4.0;
const DEVIATIONS: f64 = 2.0;
/// After the first `MEMORY` endings it is noted at one in this many, which keeps that cost off most requests.
const NOTED_EVERY: u32 = 8;
/// It has settled once this many have ended for each that is open.
const SETTLED: f64 = 3.0;
/// Load may slow work by up to this factor. Requests that slow by more have begun to wait for something.
const MOST_SLOWING: f64 = 12.0;
/// While polls keep coming, their mean age stays under their mean length. That of work passes it, if more is
/// sent than the service can do. It must reach this share of the settled mean, and one standard error more.
const AGED: f64 = 0.9;
/// That counts only once this many times as many are open as when it settled.
const CROWD: u32 = 4;
/// A shorter length than this varies several times over with no load at all.
const NOTABLE: f64 = 1e7;

/// A mean length, and how many were open when it was taken.
#[derive(Clone, Copy)]
struct Settled {
    mean: f64,
    open: u32,
}

/// Times are in nanoseconds.
#[derive(Clone, Default)]
pub struct Length {
    /// The sums are up to this time.
    at: Nanos,
    open: u32,
    /// Of those that are open.
    total_age: f64,
    /// Decaying sums.
    time_open: f64,
    ended: f64,
    endings: u32,
    /// The lowest that the mean has been.
    least: Option<f64>,
    settled: Option<Settled>,
    /// The most that have been open since it settled.
    peak: u32,
}

impl Length {
    pub fn open(&self) -> u32 {
        self.open
    }

    /// As of the last start or end.
    pub fn tally(&self) -> Tally {
        Tally {
            at: self.at,
            come: self.endings.wrapping_add(self.open),
            open: self.open,
        }
    }

    /// Whether any request has ended.
    pub fn is_sampled(&self) -> bool {
        self.ended > 0.0
    }

    /// Brings [`Length::unloaded`] up to date, as each start and end does.
    #[inline]
    pub fn pass_time(&mut self, now: Nanos) {
        let added = f64::from(self.open) * float(now - self.at);
        self.total_age += added;
        self.time_open += added;
        self.at = now;
    }

    #[inline]
    pub fn began(&mut self, now: Nanos) {
        self.pass_time(now);
        self.open += 1;
        self.peak = self.peak.max(self.open);
    }

    #[inline]
    pub fn ended(&mut self, now: Nanos, duration: Nanos) {
        self.pass_time(now);
        let open = self.open;
        self.open -= 1;
        self.total_age -= float(duration);
        let kept = if open <= MEMORY / TURNOVER {
            1.0 - 1.0 / f64::from(MEMORY)
        } else {
            1.0 - 1.0 / (f64::from(open) * f64::from(TURNOVER))
        };
        self.time_open *= kept;
        self.ended = self.ended * kept + 1.0;
        self.endings = self.endings.wrapping_add(1);
        let is_due = self.endings < MEMORY || self.endings.is_multiple_of(NOTED_EVERY);
        if is_due && self.ended >= MEASURED {
            self.note_mean(open);
        }
    }

    fn note_mean(&mut self, open: u32) {
        let mean = self.time_open / self.ended * (1.0 + DEVIATIONS / self.ended.sqrt());
        self.least = Some(self.least.map_or(mean, |least| least.min(mean)));
        if self.ended >= SETTLED * f64::from(open) {
            (self.settled, self.peak) = (Some(Settled { mean, open }), open);
        }
    }

    /// The lowest that the mean has been, or 0 until a few have ended.
    pub fn least(&self) -> f64 {
        self.least.unwrap_or(0.0)
    }

    /// `length` in multiples of that, or 1 until it is known.
    pub fn over_least(&self, length: f64) -> f64 {
        self.least.map_or(1.0, |least| length / least.max(NOTABLE))
    }

    /// The present mean, likewise.
    pub fn slowing(&self) -> f64 {
        self.over_least(self.time_open / self.ended)
    }

    #[inline]
    pub fn mean(&self) -> f64 {
        self.time_open / self.ended.max(1.0)
    }

    /// The mean without what load may have added.
    #[inline]
    pub fn unloaded(&self) -> f64 {
        let mean = self.mean();
        self.least
            .map_or(mean, |least| least.min(mean).max(mean / MOST_SLOWING))
    }

    /// Of those that are open.
    pub fn mean_age(&self, now: Nanos) -> f64 {
        self.total_age / f64::from(self.open.max(1)) + float(now - self.at)
    }

    /// How long they now last, if that is long, and longer than load can have made them. Or else 0.
    pub fn if_hung(&self, now: Nanos) -> f64 {
        let age = f64::from(self.open > 1) * self.mean_age(now);
        let length = self.mean().max(age);
        let has_hung = (self.least).is_some_and(|least| length > MOST_SLOWING * least);
        if has_hung && length >= MIN_LONG {
            length
        } else {
            0.0
        }
    }

    /// If a growing crowd has outlasted the requests before it, how many were open then.
    pub fn crowded_from(&self, now: Nanos) -> Option<u32> {
        let settled = self.settled?;
        let is_growing = self.open == self.peak && self.open / CROWD >= settled.open;
        let aged = settled.mean * (AGED + f64::from(self.open).sqrt().recip());
        (is_growing && self.mean_age(now) > aged).then_some(settled.open)
    }

    /// So that one crowd is not found twice.
    pub fn unsettle(&mut self) {
        self.settled = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::SECOND;

    #[test]
    fn the_first_of_a_wave_to_end_do_not_make_it_look_short() {
        // At this pace, each of the 500 has one chance in 1,000 of ending in any 10 ms.
        let mut length = Length::default();
        (0..500).for_each(|_| length.began(0));
        for at in (1..=10).map(|nth| nth * SECOND / 50) {
            length.ended(at, at);
        }
        let mean = length.unloaded() / 1e9;
        assert!((9.0..11.0).contains(&mean), "{mean}");
    }

    #[test]
    fn a_crowd_counts_only_once_it_has_outlasted_the_requests_before_it() {
        let mut length = Length::default();
        for second in 0..100 {
            length.began(second * SECOND);
            length.ended((second + 1) * SECOND, SECOND);
        }
        (0..50).for_each(|_| length.began(100 * SECOND));
        assert_eq!(length.crowded_from(101 * SECOND), None);
        assert_eq!(length.crowded_from(102 * SECOND), Some(1));
        length.ended(102 * SECOND, 2 * SECOND);
        assert_eq!(length.crowded_from(102 * SECOND), None);
    }
}
