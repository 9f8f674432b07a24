//! How long clients wait, as shown by those that give up.
//!
//! Most clients send no deadline, and theirs may be far shorter than a wait that the gate thinks harmless. A queue that
//! stands for that long and is served in order gives every slot to a client that is about to leave.

use super::{Nanos, SECOND, float, whole};

/// The weight of each client in the mean.
const GAIN: f64 = 0.1;
/// The mean holds for this many times its own length after the last client gave up, and no less than the bound.
const KEPT_FOR: Nanos = 10;
const MIN_KEPT: Nanos = SECOND;

#[derive(Default)]
pub(super) struct ObservedPatience {
    mean: Nanos,
    until: Nanos,
}

impl ObservedPatience {
    /// `None` unless clients have given up lately.
    #[inline]
    pub fn get(&self, now: Nanos) -> Option<Nanos> {
        (now < self.until).then_some(self.mean)
    }

    /// A client has given up on a request of this `age`.
    pub fn gave_up(&mut self, now: Nanos, age: Nanos) {
        let before = float(self.get(now).unwrap_or(age));
        self.mean = whole(before + GAIN * (float(age) - before));
        self.until = now.saturating_add(self.mean.saturating_mul(KEPT_FOR).max(MIN_KEPT));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_hasty_client_hardly_moves_it_and_it_is_forgotten() {
        let mut patience = ObservedPatience::default();
        assert_eq!(patience.get(0), None);
        patience.gave_up(0, SECOND);
        patience.gave_up(0, 0);
        assert_eq!(patience.get(8 * SECOND), Some(SECOND * 9 / 10));
        assert_eq!(patience.get(9 * SECOND), None);
        patience.gave_up(9 * SECOND, 5);
        assert_eq!(patience.get(9 * SECOND), Some(5));
    }
}
