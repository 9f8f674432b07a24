//! Tells a service that has slowed from one that is crowded, by whether its latency follows a falling limit.

use super::baseline::{Baseline, Point};

/// If the number in flight has fallen to the first share, and latency by no more than the second
/// power of that, the service itself has become slower.
const FALLEN_IN_FLIGHT: f64 = 0.65;
const UNMOVED: f64 = 0.25;
/// Its latency is then taken to be inflated by the first factor, or in a surge by the second.
const STILL_INFLATED: (f64, f64) = (1.3, 1.8);
/// Where the baseline is a guess, the instance that kept latency up may only have guessed higher. A long
/// step would outbid it, and each would raise its baseline in turn.
const STILL_INFLATED_OVER_A_GUESS: f64 = 3.0;
/// In a surge, too, it may be other instances that kept latency up. A slower service has no more workers than before,
/// so the limit stays under this many times where the fall began, until probes show that the latency is the service's own.
const REGAINED: f64 = 1.4;

#[derive(Default)]
pub struct Fall {
    /// Where the present one began.
    from: Point,
    /// One has proved the baseline too low.
    pub was_undone: bool,
    /// The highest limit after one that was undone in a surge.
    pub ceiling: Option<f64>,
}

impl Fall {
    /// Call it after each busy round. A fall begins where latency `is_explained` for the last time.
    pub fn end_round(&mut self, usual: Point, is_explained: bool) {
        if is_explained || usual.in_flight >= self.from.in_flight {
            self.from = usual;
        }
    }

    /// Whether it has gone far enough to judge, or `is_at_bottom`, and has left `latency` where it was.
    pub fn is_in_vain(&self, in_flight: f64, latency: f64, is_at_bottom: bool) -> bool {
        let fallen = in_flight / self.from.in_flight;
        (fallen <= FALLEN_IN_FLIGHT || is_at_bottom)
            && latency > fallen.powf(UNMOVED) * self.from.latency
    }

    /// Raises the baseline to that of a slower service, and returns the number in flight to go back to.
    pub fn undo(&mut self, baseline: &mut Baseline) -> f64 {
        let began_at = std::mem::replace(&mut self.from, baseline.usual).in_flight;
        let inflated = if baseline.is_guess() {
            STILL_INFLATED_OVER_A_GUESS
        } else if baseline.is_of_lighter_traffic() {
            self.ceiling.get_or_insert(REGAINED * began_at);
            STILL_INFLATED.1
        } else {
            STILL_INFLATED.0
        };
        baseline.raise_until(inflated);
        self.was_undone = true;
        began_at
    }
}
