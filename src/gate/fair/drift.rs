//! How far the keys' costs have fallen behind the service.
//!
//! A key's cost is learnt from its own answers, so among hundreds of keys it takes minutes to follow a service
//! that has changed its speed. Meanwhile an overload would pass for light traffic, or the reverse. All the
//! answers together show the change at once.

/// The sums are of about this many answers, and say nothing before the second number.
const MEMORY: f32 = 128.0;
const FIRST_ANSWERS: u32 = 32;
/// Chance and the limit's probes move the ratio by less than this factor.
const NOTABLE: f32 = 1.4;

pub struct Drift {
    /// Decaying sums, in seconds: of the time that requests took, and of their keys' costs.
    taken: f32,
    expected: f32,
    answers: u32,
    factor: f32,
}

impl Drift {
    pub fn new() -> Self {
        Self {
            taken: 0.0,
            expected: 0.0,
            answers: 0,
            factor: 1.0,
        }
    }

    /// What to multiply a key's cost by, as of the last review. It returns to 1 as the keys catch up.
    #[inline]
    pub fn factor(&self) -> f32 {
        self.factor
    }

    #[inline]
    pub fn answered(&mut self, taken: f32, expected: f32) {
        const KEPT: f32 = 1.0 - 1.0 / MEMORY;
        self.taken = self.taken * KEPT + taken;
        self.expected = self.expected * KEPT + expected;
        self.answers = self.answers.saturating_add(1);
    }

    pub fn review(&mut self) {
        let ratio = self.taken / self.expected;
        let is_notable = self.answers > FIRST_ANSWERS && ratio.max(ratio.recip()) > NOTABLE;
        self.factor = if is_notable { ratio } else { 1.0 };
    }
}
