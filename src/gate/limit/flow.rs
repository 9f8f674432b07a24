//! How soon streamed responses get going, which shows a crowd long before any of them ends.
//!
//! A round takes a latency, and a stream of tokens may take half a minute. Its client will not wait that long for the first
//! of them. But a full service is late with those too, so each stream that begins as promptly as in light traffic earns the
//! limit some slots, and each late one costs as many.

use crate::gate::ewma::Ewma;
use crate::gate::{Nanos, float};

/// Light traffic is known from the first number of streams, and is the mean of about the second.
const KNOWN_AFTER: u32 = 4;
const MEMORY: u32 = 64;
/// A stream is prompt within this many times the usual, or within the second number of standard deviations if that is more.
const PROMPT: f64 = 1.25;
const DEVIATIONS: f64 = 0.7;
/// With a standard deviation over this, a crowd could hide among the streams that are prompt by luck.
const MOST_DEVIATION: f64 = 1.0;
/// At most this many late ones must be made up for.
const MOST_OWED: u32 = 8;

#[derive(Default)]
pub struct Flow {
    /// Of the logarithms of the times that streams took to get going with no queue at the gate, and of the squares of those.
    log: Ewma,
    square: Ewma,
    owed: u32,
}

impl Flow {
    /// A stream has got going this long `after` it was admitted. Returns whether it earns slots, as one that `had_waited` may.
    pub fn began(&mut self, after: Nanos, had_waited: bool) -> bool {
        let log = float(after.max(1)).ln();
        if !had_waited {
            self.log.add(log, MEMORY);
            self.square.add(log * log, MEMORY);
            self.owed = self.owed.saturating_sub(1);
            return false;
        }
        let deviation = (self.square.mean - self.log.mean.powi(2)).max(0.0).sqrt();
        let error = deviation / f64::from(self.log.samples.max(1)).sqrt();
        let is_prompt = log < self.log.mean + error + PROMPT.ln().max(DEVIATIONS * deviation);
        let can_tell = self.log.samples >= KNOWN_AFTER && deviation < MOST_DEVIATION;
        let earns = is_prompt && can_tell && self.owed == 0;
        self.owed = if is_prompt {
            self.owed.saturating_sub(1)
        } else {
            MOST_OWED.min(self.owed + 1)
        };
        earns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Which of the streams that had `waited` earn slots, after those of `light` traffic. All are in milliseconds.
    fn earners(light: &[Nanos], waited: &[Nanos]) -> Vec<bool> {
        let mut flow = Flow::default();
        (light.iter()).for_each(|it| assert!(!flow.began(it * 1_000_000, false)));
        let earns = |it: &Nanos| flow.began(it * 1_000_000, true);
        waited.iter().map(earns).collect()
    }

    #[test]
    fn a_late_stream_must_be_made_up_for() {
        let earned = earners(&[200; 8], &[210, 400, 400, 190, 200, 200]);
        assert_eq!(earned, [true, false, false, false, false, true]);
    }

    #[test]
    fn promptness_proves_nothing_beside_few_streams_or_very_uneven_ones() {
        assert_eq!(earners(&[200; 3], &[100]), [false]);
        assert_eq!(earners(&[200, 4000].repeat(4), &[100]), [false]);
    }
}
