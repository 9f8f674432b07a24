//! Whether the other requests are still slowed, after an endpoint's idle ones have been recalled.
//!
//! The limit then starts afresh, and the first answers that it sees are quick ones from a crowded service.
//! It would take those for the service's own speed and rise, long before a heavy request has ended.

use crate::gate::{Nanos, SECOND};

/// Requests are strained if they take this many times the least that their endpoint's have.
pub const STRAINED: f64 = 1.5;
/// It is the mean of about this many answers.
const MEMORY: f64 = 16.0;
/// It is followed for this many of the heavy requests' lengths, up to the bound. By then the limit has evidence
/// of its own, and a service that has slowed for good must not hold it down.
const LENGTHS: f64 = 20.0;
const LONGEST: Nanos = 120 * SECOND;
/// It says nothing once the others have not been answered for this long.
const STALE: Nanos = 5 * SECOND;

pub struct Strain {
    heavy: u8,
    until: Nanos,
    slowing: f64,
    last_answer: Nanos,
}

impl Strain {
    /// The requests of the endpoint at index `heavy` take `length` nanoseconds.
    pub fn new(now: Nanos, heavy: u8, length: f64) -> Self {
        Self {
            heavy,
            until: now + LONGEST.min((LENGTHS * length) as Nanos),
            slowing: 1.0,
            last_answer: now,
        }
    }

    /// An answer from the endpoint at `index` took `slowing` times its least.
    pub fn answered(&mut self, now: Nanos, index: u8, slowing: f64) {
        if index != self.heavy {
            self.slowing += (slowing - self.slowing) / MEMORY;
            self.last_answer = now;
        }
    }

    pub fn has_lapsed(&self, now: Nanos) -> bool {
        now >= self.until
    }

    pub fn holds(&self, now: Nanos) -> bool {
        self.slowing > STRAINED && !self.has_lapsed(now) && now < self.last_answer + STALE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_others_count_and_only_for_a_while() {
        let holds = |endpoint, answered, asked| {
            let mut strain = Strain::new(0, 3, 1e9);
            (0..50).for_each(|_| strain.answered(answered * SECOND, endpoint, 2.0));
            strain.holds(asked * SECOND)
        };
        assert!(holds(4, 18, 19));
        assert!(!holds(3, 18, 19) && !holds(4, 10, 19) && !holds(4, 20, 21));
    }
}
