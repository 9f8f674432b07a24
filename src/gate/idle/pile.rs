//! Whether an ordinary endpoint's requests are piling up behind something that is full.
//!
//! They also pile up for a while when a dependency is only slow, or has hung. But twice as many of those then end twice
//! as often, while a full part ends no more however many are open.

use super::crowd::Times;
use super::length::Length;
use crate::gate::ewma::Ewma;
use crate::gate::{Nanos, float};

/// An answer is slow if it takes this many times as long as in light traffic.
const SLOW: f64 = 2.0;
/// Slow answers count against the others between these bounds, so that the last few decide.
const SLOW_LEAD: (i8, i8) = (-2, 4);
/// A pile begins once the open requests are this many times as old as in light traffic.
const AGED: f64 = 2.5;
/// From this many endings on, it must have grown by the second number's share of them, and the third must have been slow.
const JUDGED: (f64, f64, f64) = (8.0, 0.15, 0.6);
/// The present latency is the mean of about this many answers.
const MEMORY: u32 = 8;
/// The trouble is over once that is under this many times light traffic's, or nothing has ended for the second number of latencies.
const OVER: (f64, f64) = (1.5, 10.0);

#[derive(Clone, Default)]
pub struct Pile {
    /// Answers since the last step: all, and the slow ones.
    ended: u32,
    slow: u32,
    slow_lead: i8,
    latency: Ewma,
    last_answer: Nanos,
    growth: Option<Growth>,
}

/// Since a pile began. Times are in nanoseconds.
#[derive(Clone, Copy, Default)]
struct Growth {
    open_at_first: f64,
    /// The number open, a latency behind. Those that a rising limit has just let in could not have ended yet.
    exposed: f64,
    time: f64,
    exposure: f64,
    ended: f64,
    slow: f64,
    /// The sum of the logarithms of `exposed` at the slow endings.
    logs: f64,
}

/// What some piles show. It adds up over endpoints.
#[derive(Clone, Copy, Default)]
pub struct Signs {
    /// The logarithm of how much likelier their slow endings are at one pace, than at a pace in step with the number open.
    pub evidence: f64,
    pub slow_endings: f64,
    /// In a nanosecond.
    pub pace: f64,
    /// How many would be open at light traffic's latency.
    pub need: f64,
    /// Some have ended in this step. With none, they may have hung since.
    pub is_fresh: bool,
}

impl Signs {
    pub fn add(&mut self, other: Self) {
        self.evidence += other.evidence;
        self.slow_endings += other.slow_endings;
        self.pace += other.pace;
        self.need += other.need;
        self.is_fresh |= other.is_fresh;
    }
}

impl Growth {
    fn after(self, step: f64, exposed: f64, ended: f64, slow: f64) -> Self {
        Self {
            open_at_first: self.open_at_first,
            exposed,
            time: self.time + step,
            exposure: self.exposure + step * exposed,
            ended: self.ended + ended,
            slow: self.slow + slow,
            logs: self.logs + slow * exposed.ln(),
        }
    }

    fn goes_on(&self, open: f64) -> bool {
        let (least, gained, slow) = JUDGED;
        self.ended < least
            || (open - self.open_at_first > gained * self.ended && self.slow > slow * self.ended)
    }
}

impl Pile {
    /// `calm` has the endpoint's answers in light traffic.
    #[inline]
    pub fn answered(&mut self, now: Nanos, duration: Nanos, calm: Times) {
        let is_slow = calm.is_exceeded_by(float(duration) * SLOW.recip());
        self.ended += 1;
        self.slow += u32::from(is_slow);
        self.slow_lead =
            (self.slow_lead + 2 * i8::from(is_slow) - 1).clamp(SLOW_LEAD.0, SLOW_LEAD.1);
        self.latency.add(float(duration), MEMORY);
        self.last_answer = now;
    }

    pub fn has_begun(&self) -> bool {
        self.growth.is_some()
    }

    /// Its answers since the last step that were not slow.
    pub fn quick_answers(&self) -> u32 {
        self.ended - self.slow
    }

    /// Whether the requests are quick again, or no longer answered at all.
    pub fn is_over(&self, now: Nanos, calm: Times) -> bool {
        !calm.is_exceeded_by(self.latency.mean / OVER.0)
            || float(now - self.last_answer) > OVER.1 * self.latency.mean
    }

    pub fn forget(&mut self) {
        (self.ended, self.slow, self.growth) = (0, 0, None);
    }

    /// Ends a `step` of so many nanoseconds.
    pub fn end_step(&mut self, now: Nanos, step: f64, length: &Length, calm: Times) -> Signs {
        let [open, ended, slow] = [length.open(), self.ended, self.slow].map(f64::from);
        let (so_far, is_piled) = (self.growth, self.is_piled(now, length, calm));
        self.forget();
        if !is_piled {
            return Signs::default();
        }
        let exposed =
            |it: &Growth| it.exposed + (open - it.exposed) * (step / self.latency.mean).min(1.0);
        let grown = so_far.map(|it| it.after(step, exposed(&it), ended, slow));
        let Some(growth) = grown.filter(|it| it.goes_on(open)) else {
            self.growth = Some(Growth {
                open_at_first: open,
                exposed: open,
                ..Growth::default()
            });
            return Signs::default();
        };
        self.growth = Some(growth);
        let come = growth.ended + open - growth.open_at_first;
        Signs {
            evidence: growth.slow * (growth.exposure / growth.time).ln() - growth.logs,
            slow_endings: growth.slow,
            pace: growth.slow / growth.time,
            need: come / growth.time * calm.mean(),
            is_fresh: slow > 0.0,
        }
    }

    /// Where most answers are still quick, the old requests are polls or have hung.
    fn is_piled(&self, now: Nanos, length: &Length, calm: Times) -> bool {
        let old = AGED * calm.mean_age();
        let are_old = length.mean_age(now) > old;
        length.open() > 0
            && if self.slow_lead > 0 {
                are_old || self.has_begun()
            } else {
                are_old && float(now - self.last_answer) > old
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Nanos = 1_000_000;

    /// The most evidence of a full part. Requests took 20 ms, and now one comes every 10 ms. `end` gives the time at which
    /// each is answered, from its start and a random share.
    fn evidence(mut end: impl FnMut(Nanos, f64) -> Nanos) -> f64 {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut pile, mut length, mut calm) =
            (Pile::default(), Length::default(), Times::default());
        (0..100).for_each(|_| calm.add(20e6));
        let (mut open, mut most) = (Vec::new(), 0.0f64);
        for now in (0..500).map(|nth| 10 * MS * nth) {
            for (start, _) in open.extract_if(.., |&mut (_, end)| end <= now) {
                length.ended(now, now - start);
                pile.answered(now, now - start, calm);
            }
            length.began(now);
            open.push((now, end(now, random.f64())));
            most = most.max(pile.end_step(now, 10e6, &length, calm).evidence);
        }
        most
    }

    #[test]
    fn only_a_full_part_ends_no_more_as_more_are_open() {
        let mut free_at = 0;
        let one_worker = |now: Nanos, luck: f64| {
            free_at = now.max(free_at) + (80e6 * luck) as Nanos;
            free_at
        };
        assert!(evidence(one_worker) > 10.0);
        let only_slow = |now, luck: f64| now + (-1e9 * luck.ln()) as Nanos;
        assert!(evidence(only_slow) < 1.0);
        let timeouts = |now, _| now + 2000 * MS;
        assert!(evidence(timeouts) < 1.0);
        let half_hang = |now, luck| now + if luck < 0.5 { 20 * MS } else { 60_000 * MS };
        assert!(evidence(half_hang) < 1.0);
    }
}
