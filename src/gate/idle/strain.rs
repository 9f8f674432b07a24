//! Whether the other requests are still slowed, after an endpoint's idle ones have been recalled.
//!
//! The limit then starts afresh, and the first answers that it sees are quick ones from a crowded service.
//! It would take those for the service's own speed and rise, long before a heavy request has ended.

use crate::gate::Nanos;

/// Requests are strained if they take this many times the least that their endpoint's have.
pub const STRAINED: f64 = 1.5;
/// It is the mean of about this many answers.
const MEMORY: f64 = 16.0;
/// It is followed for this many of the heavy requests' lengths. By then the limit has evidence of its own,
/// and a service that has slowed for good must not hold it down.
const LENGTHS: f64 = 20.0;

pub struct Strain {
    heavy: u8,
    until: Nanos,
    slowing: f64,
}

impl Strain {
    /// The requests of the endpoint at index `heavy` take `length` nanoseconds.
    pub fn new(now: Nanos, heavy: u8, length: f64) -> Self {
        Self {
            heavy,
            until: now.saturating_add((LENGTHS * length) as Nanos),
            slowing: 1.0,
        }
    }

    /// An answer from the endpoint at `index` took `slowing` times its least.
    pub fn answered(&mut self, index: u8, slowing: f64) {
        if index != self.heavy {
            self.slowing += (slowing - self.slowing) / MEMORY;
        }
    }

    pub fn holds(&self, now: Nanos) -> bool {
        self.slowing > STRAINED && now < self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_others_count_and_only_for_a_while() {
        let mut strain = Strain::new(0, 3, 1000.0);
        (0..50).for_each(|_| strain.answered(3, 10.0));
        assert!(!strain.holds(0));
        (0..50).for_each(|_| strain.answered(4, 2.0));
        assert!(strain.holds(19_000) && !strain.holds(21_000));
    }
}
