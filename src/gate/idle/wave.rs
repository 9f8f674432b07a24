//! Whether an endpoint's requests came as a wave.
//!
//! Costly work is seen in light traffic before it fills the slots. Polls appear in their hundreds, as after a restart
//! or when a page begins to use them. So a wave is taken for polls on less evidence, and stays so when the others slow.

use super::length::Length;
use super::usual::{Sums, Usual};
use crate::gate::{Nanos, float};

/// Fewer polls than this are no wave.
pub const LEAST_WAVE: u32 = 3;
/// An endpoint is a latecomer if the others had given this many answers before its first request.
const LATE_AFTER: f64 = 16.0;
/// It comes as a wave if it fills the slots before it has given this many more answers than it holds slots.
const FEW_ANSWERS: f64 = 8.0;
/// A request is short if it takes under this share of its endpoint's mean. One poll in ten does.
const SHORT: f64 = 0.1;
/// The endpoint serves ordinary requests too once the short ones lead by this many, and by the second number's
/// share of those open: the first of a wave to end are all short.
const SHORT_LEAD: u32 = 32;
const OPEN_FOR_EACH_SHORT: u32 = 4;

#[derive(Clone, Copy, Default, PartialEq)]
enum Debut {
    #[default]
    Ordinary,
    Late,
    Wave,
}

#[derive(Clone, Default)]
pub struct Wave {
    debut: Debut,
    /// Of a wave: its short requests less the others, and whether that is too many.
    short_lead: u32,
    is_mixed: bool,
}

impl Wave {
    /// For an endpoint whose first request has just come.
    pub fn new(usual: &Usual) -> Self {
        let is_late = usual.sums.answers >= LATE_AFTER;
        Self {
            debut: if is_late {
                Debut::Late
            } else {
                Debut::Ordinary
            },
            ..Self::default()
        }
    }

    #[inline]
    pub fn holds(&self) -> bool {
        self.debut == Debut::Wave && !self.is_mixed
    }

    pub fn begin(&mut self) {
        self.debut = Debut::Wave;
    }

    /// Call it while the endpoint holds most of the slots, `held` of them. It has given `own` of the usual answers, and
    /// has a `throng` if many have come at once. Returns whether it has just proved to be a wave.
    pub fn look(
        &mut self,
        (own, held): (Sums, u32),
        length: f64,
        is_throng: bool,
        usual: &mut Usual,
    ) -> bool {
        let is_wave = own.answers < FEW_ANSWERS + f64::from(held)
            && match self.debut {
                Debut::Late => length >= usual.wave_from(),
                Debut::Ordinary => is_throng && usual.leave_out_if_wave(own, length),
                Debut::Wave => false,
            };
        if is_wave {
            self.begin();
        }
        is_wave
    }

    #[inline]
    pub fn request_ended(&mut self, duration: Nanos, length: &Length) {
        if self.debut != Debut::Wave {
            return;
        }
        let too_many = SHORT_LEAD + length.open() / OPEN_FOR_EACH_SHORT;
        self.short_lead = if float(duration) < SHORT * length.unloaded() {
            (self.short_lead + 1).min(2 * too_many)
        } else {
            self.short_lead.saturating_sub(1)
        };
        self.is_mixed = self.short_lead > too_many;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::SECOND;

    #[test]
    fn an_endpoint_that_turns_out_to_serve_ordinary_requests_too_is_no_wave() {
        let (mut wave, mut length) = (Wave::default(), Length::default());
        (0..400).for_each(|_| length.began(0));
        wave.begin();
        let mut end = |count, duration| {
            for _ in 0..count {
                length.began(10 * SECOND);
                length.ended(10 * SECOND, 0);
                wave.request_ended(duration, &length);
            }
            wave.holds()
        };
        assert!(end(100, SECOND / 100), "as many as the first polls to end");
        assert!(!end(100, SECOND / 100));
        assert!(end(100, 10 * SECOND));
    }
}
