//! Whether an endpoint's requests take longer when more of them are open. Work does, and polls do not.

use crate::gate::Nanos;

/// They have slowed if they take this much longer, as a logarithm, and this many standard errors.
const SLOWDOWN: f32 = 0.5;
const DEVIATIONS: f32 = 3.0;
/// A few durations say little of their spread, so its variance starts this much higher.
const FIRST_VARIANCE: f32 = 1.2;
/// A mean is of about this many durations, or four times the number open if that is more. The longest
/// of a wave end last, and a mean of those alone would look like a slowdown.
const MEMORY: u32 = 64;
/// The shortest end first, so a mean is too low until this many have ended for each that is still open.
const ENDED_FOR_EACH_OPEN: f32 = 6.0;
/// Two means are plainly alike if each is of this many, and they are a standard error short of differing by the second.
const TO_CLEAR: f32 = 8.0;
const ALIKE: f32 = 0.35;
/// Requests that began among few count as such only if a crowd is this many times what they ended among. A crowd
/// that forms behind them slows them too.
const FAR_FEWER: f32 = 4.0;
const DOUBLINGS: usize = 12;

/// Of the logarithms of some durations in seconds.
#[derive(Clone, Copy, Default)]
struct Logs {
    count: f32,
    mean: f32,
    variance: f32,
    /// The mean number open as they began or as they ended, whichever was more.
    company: f32,
}

impl Logs {
    fn add(&mut self, log: f32, company: u32, memory: u32) {
        self.count = (self.count + 1.0).min(memory as f32);
        self.company += (company as f32 - self.company) / self.count;
        let error = log - self.mean;
        self.mean += error / self.count;
        self.variance += (error * (log - self.mean) - self.variance) / self.count;
    }

    /// The mean of both, with the wider spread and the larger company of the two.
    fn with(self, other: &Self) -> Self {
        let count = self.count + other.count;
        Self {
            count,
            mean: self.mean + (other.mean - self.mean) * other.count / count,
            variance: self.variance.max(other.variance),
            company: self.company.max(other.company),
        }
    }

    /// The standard error of the difference between two means, which are taken to share the wider spread.
    fn error_from(&self, other: &Self) -> f32 {
        let variance = self.variance.max(other.variance);
        let doubt = |count: f32| (variance + FIRST_VARIANCE / count) / count;
        (doubt(self.count) + doubt(other.count)).sqrt()
    }
}

#[derive(Clone, Default)]
pub struct Durations {
    /// By the number that were open as each began, in doublings.
    by_open: [Logs; DOUBLINGS],
    still_open: [u32; DOUBLINGS],
}

#[inline]
fn doubling(open: u32) -> usize {
    (open.max(1).ilog2() as usize).min(DOUBLINGS - 1)
}

impl Durations {
    /// `open` includes this request.
    #[inline]
    pub fn began(&mut self, open: u32) {
        self.still_open[doubling(open)] += 1;
    }

    #[inline]
    pub fn ended(&mut self, open_at_start: u32) {
        self.still_open[doubling(open_at_start)] -= 1;
    }

    pub fn record(&mut self, open_at_start: u32, open_at_end: u32, duration: Nanos) {
        let log = (duration.max(1) as f32 / 1e9).ln();
        let doubling = doubling(open_at_start);
        let company = open_at_start.max(open_at_end);
        self.by_open[doubling].add(log, company, MEMORY.max(4 << doubling));
    }

    /// The means that are not too low for want of those still open, with their doublings.
    fn whole(&self) -> impl Iterator<Item = (usize, &Logs)> {
        self.by_open.iter().enumerate().filter(|&(doubling, logs)| {
            logs.count >= (ENDED_FOR_EACH_OPEN * self.still_open[doubling] as f32).max(2.0)
        })
    }

    /// The fewest open among which they have been seen to slow down.
    pub fn slowed_among(&self) -> Option<u32> {
        // The lower doublings have few requests each, and one of them is often short by chance.
        let has_slowed = |&to: &usize| {
            let lower = self.whole().take_while(|(from, _)| *from < to);
            let fewer = lower.fold(Logs::default(), |all, (_, logs)| all.with(logs));
            let more = &self.by_open[to];
            more.count.min(fewer.count) >= 2.0
                && more.mean - fewer.mean > SLOWDOWN.max(DEVIATIONS * more.error_from(&fewer))
        };
        (1..DOUBLINGS).find(has_slowed).map(|to| 1 << to)
    }

    /// Whether those that ran among far fewer than a `crowd` plainly took as long as those in it.
    pub fn are_alike_up_to(&self, crowd: u32) -> bool {
        let top = doubling(crowd - crowd / 3);
        let mut enough = self.whole().filter(|(_, logs)| logs.count >= TO_CLEAR);
        let fewest = enough
            .find(|(_, logs)| FAR_FEWER * logs.company < crowd as f32)
            .filter(|(doubling, _)| doubling + 1 < top);
        let most = enough.find(|(doubling, _)| *doubling >= top);
        fewest.zip(most).is_some_and(|((_, fewer), (_, more))| {
            more.mean - fewer.mean + more.error_from(fewer) < ALIKE
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::SECOND;

    #[test]
    fn the_first_of_a_crowd_do_not_show_how_long_a_few_take() {
        for (open_at_end, are_alike) in [(10, true), (200, false)] {
            let mut durations = Durations::default();
            for _ in 0..40 {
                durations.record(10, open_at_end, 4 * SECOND);
                durations.record(200, 200, 4 * SECOND);
            }
            assert_eq!(durations.are_alike_up_to(200), are_alike);
        }
    }
}
