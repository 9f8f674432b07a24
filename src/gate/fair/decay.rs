//! Lets many sums decay together, by a factor of e in each horizon, without a visit to any of them.
//!
//! What is added to a sum is first multiplied by a weight that grows at that rate, and a sum is divided by the
//! present weight when it is read. Before the weight can overflow it goes back to 1, and the sums shrink with it.

use crate::gate::{Nanos, seconds};

/// The weight moves this many times in a horizon.
const STEPS: f64 = 4096.0;
/// Its logarithm goes back to 0 past this, which leaves room in an `f32` for sums of 10^20.
const MAX_HORIZONS: f64 = 40.0;

pub struct Decay {
    horizon: f64,
    /// The logarithm of the weight, which was last moved `at` and is next moved when `due`.
    horizons: f64,
    at: Nanos,
    due: Nanos,
    weight: f32,
    per_weight: f32,
    per_horizon: f32,
}

impl Decay {
    /// `horizon` is in seconds.
    pub fn new(now: Nanos, horizon: f64) -> Self {
        Self {
            horizon,
            horizons: 0.0,
            at: now,
            due: now,
            weight: 1.0,
            per_weight: 1.0,
            per_horizon: horizon.recip() as f32,
        }
    }

    pub fn set_horizon(&mut self, horizon: f64) {
        self.horizon = horizon;
        self.per_horizon = horizon.recip() as f32;
    }

    /// Turns a sum into a rate a second.
    pub fn per_horizon(&self) -> f32 {
        self.per_horizon
    }

    /// What to add to a sum for an `amount` that comes now.
    #[inline]
    pub fn weigh(&self, amount: f32) -> f32 {
        amount * self.weight
    }

    /// What is left of a sum.
    #[inline]
    pub fn read(&self, sum: f32) -> f32 {
        sum * self.per_weight
    }

    /// The factor that [`Decay::read`] would apply at `now`.
    pub fn left_at(&self, now: Nanos) -> f32 {
        (-self.horizons_at(now)).exp() as f32
    }

    fn horizons_at(&self, now: Nanos) -> f64 {
        self.horizons + seconds(now - self.at) / self.horizon
    }

    #[inline]
    pub fn is_due(&self, now: Nanos) -> bool {
        now >= self.due
    }

    /// Brings the weight up to `now`. If it goes back to 1, returns the factor to multiply every sum by.
    pub fn pass_time(&mut self, now: Nanos) -> Option<f32> {
        let shrinking = (self.horizons_at(now) > MAX_HORIZONS).then(|| self.left_at(now));
        self.horizons = shrinking.map_or(self.horizons_at(now), |_| 0.0);
        self.at = now;
        self.due = now + (self.horizon * (1e9 / STEPS)) as Nanos;
        self.weight = (self.horizons as f32).exp();
        self.per_weight = self.weight.recip();
        shrinking
    }
}

/// `amount` times `kept`. It goes to 0 before it reaches the subnormal numbers, with which processors are slow.
#[inline]
pub fn faded(amount: f32, kept: f32) -> f32 {
    let left = amount * kept;
    if left > 1e-15 { left } else { 0.0 }
}
