//! How much the automatic throttle lets through when there are several keys.

/// It lets nearly a whole capacity through, since all keys are
/// admitted alike once congestion ends. For small keys it keeps a margin, so that the same ones stay in.
const SMALL_KEYS_LOAD: f32 = 0.95;
const LARGE_KEYS_LOAD: f32 = 1.05;
/// The slots that the upper lanes leave idle go to all keys alike. To make up for that, each doubling
/// of a key's weight lets this much more through.
const LOAD_PER_DOUBLING: f32 = 0.075;
/// It lets this much less through for each onset's worth of favoured waiters, down to the bound.
const LOAD_PER_ONSET: f32 = 0.025;
const LEAST_LOAD: f32 = 0.5;
/// Large keys are let through at more than capacity, so their waiters would stand at several of the
/// operator's onsets. Past the first of these, each further one costs them the second.
const STANDING_ONSETS: f32 = 1.5;
const LOAD_PER_STANDING_ONSET: f32 = 0.15;

/// How busy the gate is.
#[derive(Clone, Copy)]
pub struct Slots {
    pub are_full: bool,
    /// While it is congested: the waiters in the upper lanes from the request's class up, over the onset.
    pub onsets: f32,
    /// The onset is the operator's own, and not the few waiters of the automatic one.
    pub is_onset_given: bool,
}

impl Slots {
    /// In multiples of capacity, as it applies to a small key, or to a large one with `large_weight`.
    #[inline]
    pub fn load_to_admit(self, large_weight: Option<f32>) -> f32 {
        let load = match large_weight {
            None => SMALL_KEYS_LOAD,
            Some(1.0) => LARGE_KEYS_LOAD,
            Some(weight) => LARGE_KEYS_LOAD + LOAD_PER_DOUBLING * weight.log2().clamp(-3.0, 3.0),
        };
        let stands = large_weight.is_some() && self.is_onset_given;
        let standing = (self.onsets - STANDING_ONSETS).max(0.0) * f32::from(stands);
        let relief = LOAD_PER_ONSET * self.onsets + LOAD_PER_STANDING_ONSET * standing;
        (load - relief).max(LEAST_LOAD)
    }
}
