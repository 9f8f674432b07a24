//! How far the automatic limit may rise in one round.
//!
//! The harm of a rise shows only a latency later, so the limit goes only so far past what has been
//! tried through a whole round. It takes long steps while it searches for the knee, and short ones
//! after that.

use super::baseline::instant_in;
use super::cold::FIRST_LIMIT;
use crate::gate::curve::Evidence;

/// The limit may go to this many times what has been tried: while searching for the knee, and after
/// that.
const SEARCH_STEP: f64 = 3.0;
const STEP: f64 = 1.6;
/// While nothing has slowed and no knee is near, it rises by this factor even after a round that has
/// not settled, or by up to `STEP` towards a demand that is far above it.
const SHORT_STEP: f64 = 1.25;
/// It takes that step too once it has held the limit still for this many rounds whose answers had not slowed. Costly requests
/// then hold the slots, and the rounds are too small for their quick answers to show it.
const STILL_ROUNDS: u32 = 6;
/// A leap goes to half of demand, but no further than this many times what has been tried, or
/// `LEAP_FLOOR`.
const LEAP: f64 = 7.0;
const LEAP_FLOOR: f64 = 32.0;
/// The search goes on for this many rounds after a knee first shows.
const SETTLING_ROUNDS: u32 = 3;
/// Answers that take this many times as long as before have slowed.
const SLOWED: f64 = 1.7;
/// The ages of requests in flight show it sooner, once they imply the first times as long, and the second over the
/// root of their number more.
const AGED: f64 = 1.1;
const AGE_LUCK: f64 = 1.0;
/// Quick answers that take under this many times as long as before have kept their speed. A crowd is taken to slow
/// the rest by at most the second times as much as them.
const KEPT_SPEED: f64 = 1.3;
const QUICK_MARGIN: f64 = 1.2;
/// A round whose two measures of latency differ by more than this, as a logarithm, has not settled.
const UNSETTLED: f64 = 0.4;
/// A calm round raises the latency at the start of the search to at most this many times its own, or the last. One that ends
/// as a surge begins is so unsteady that its upper bound would excuse any crowd.
const MOST_IN_DOUBT: f64 = 1.5;
/// What light traffic has tried is forgotten by this share in each round.
const DECAY: f64 = 0.99;
/// A round counts as having tried at most this many times its limit, though a probe may have gone
/// higher.
const MAX_TRIED: f64 = 1.2;

/// What kind of round has ended.
#[derive(Clone, Copy, PartialEq)]
pub enum RoundKind {
    /// No queue stood.
    Calm,
    /// The curve would have had a higher limit than the reach allowed.
    Held,
    /// The curve set the limit.
    AtKnee,
    LowerProbe,
    HigherProbe,
}

/// The highest limit that is safe to try next.
pub struct Reach {
    value: f64,
    /// The number in flight that the service has been seen to answer for.
    tried: f64,
    /// Rounds left of the search for the knee.
    searching: u32,
    /// In seconds: of the last round, and at the start of the search.
    last_latency: f64,
    first_latency: f64,
    /// That of the quick answers at the start of the search.
    first_quick: f64,
    /// [`instant_in`] the last round.
    instant: f64,
    slowed: bool,
    /// See `STILL_ROUNDS`.
    still_for: u32,
}

impl Reach {
    pub fn new(value: f64) -> Self {
        Self {
            value,
            tried: 0.0,
            searching: SETTLING_ROUNDS,
            last_latency: 0.0,
            first_latency: 0.0,
            first_quick: 0.0,
            instant: 0.0,
            slowed: false,
            still_for: 0,
        }
    }

    /// For a service that has been sent too much already.
    pub fn after_slowing(value: f64) -> Self {
        Self {
            slowed: true,
            ..Self::new(value)
        }
    }

    pub fn get(&self) -> f64 {
        self.value
    }

    pub fn is_searching(&self) -> bool {
        self.searching > 0
    }

    /// The knee is not where it was thought to be, so the next round is one of the search.
    pub fn search_again(&mut self) {
        self.searching = self.searching.max(1);
    }

    /// Whether answers have slowed since the search began.
    pub fn has_slowed(&self) -> bool {
        self.slowed
    }

    /// The last round's latency, in multiples of that at the start of the search.
    pub fn slowdown(&self) -> f64 {
        self.last_latency / self.first_latency.max(self.instant)
    }

    /// Whether a `latency` that the ages of `in_flight` requests imply is plainly above that at the start of the search.
    pub fn is_exceeded_by(&self, latency: f64, in_flight: f64) -> bool {
        let margin = AGED + AGE_LUCK / in_flight.sqrt();
        self.first_latency > 0.0 && latency > margin * self.first_latency.max(self.instant)
    }

    /// Allows no rise past `limit` in the next round, since the service is known to have slowed.
    pub fn hold_at(&mut self, limit: f64) {
        self.value = self.value.min(limit);
        self.slowed = true;
    }

    pub fn raise_to(&mut self, value: f64) {
        self.value = self.value.max(value);
    }

    /// Makes room for part of a demand that is far above what has been tried.
    pub fn leap(&mut self, demand: f64) {
        self.raise_to((demand / 2.0).min((LEAP * self.tried).max(LEAP_FLOOR)));
    }

    /// The latency at the start of the search may have been taken before any costly request had ended. Whatever slows a
    /// service slows its quick answers too, so this raises it by what they leave unexplained. Returns whether they
    /// show that a longer latency, or older requests in flight, are no sign of a crowd.
    fn allow_for_costly_requests(&mut self, evidence: &Evidence) -> bool {
        let Some(quick) = evidence.quick else {
            return false;
        };
        let (slowing, luck) = (quick.latency / self.first_quick, quick.error.exp());
        let most_slowed = QUICK_MARGIN * luck * slowing.max(1.0);
        let uncrowded = evidence.latency * evidence.unsteadiness.exp() / most_slowed;
        let was_too_low = uncrowded > self.first_latency;
        self.first_latency = self.first_latency.max(uncrowded);
        was_too_low || luck * slowing < KEPT_SPEED
    }

    /// `limit` is the one that the round had, but for probes. `demand` is what is now in flight or
    /// waiting, if the curve allows a long step towards it.
    pub fn end_round(
        &mut self,
        kind: RoundKind,
        evidence: &Evidence,
        limit: f64,
        has_aged: bool,
        demand: Option<u32>,
    ) {
        self.instant = instant_in(evidence);
        let before = std::mem::replace(&mut self.last_latency, evidence.latency);
        let is_explained = before > 0.0 && self.allow_for_costly_requests(evidence);
        let jumped = before > 0.0 && evidence.latency > SLOWED * before;
        if !jumped && (kind == RoundKind::Calm || before == 0.0) {
            let bound = evidence.latency * (evidence.unsteadiness + evidence.error()).exp();
            self.first_latency = if before == 0.0 {
                bound
            } else {
                bound.min(MOST_IN_DOUBT * self.first_latency.max(evidence.latency))
            };
            self.first_quick = evidence.quick.map_or(evidence.latency, |it| it.latency);
        }
        let jumped = jumped && !is_explained;
        self.slowed = !is_explained && (has_aged || evidence.latency > SLOWED * self.first_latency);
        let settled = evidence.unsteadiness < UNSETTLED && !jumped;
        let answered_for = evidence
            .in_flight
            .min(evidence.throughput * evidence.latency);
        match kind {
            RoundKind::LowerProbe => {}
            RoundKind::Calm => {
                self.searching = SETTLING_ROUNDS;
                self.tried = (self.tried * DECAY).max(if jumped { 0.0 } else { answered_for });
                self.value = (SEARCH_STEP * self.tried).max(FIRST_LIMIT);
            }
            RoundKind::Held | RoundKind::AtKnee | RoundKind::HigherProbe => {
                self.searching = self
                    .searching
                    .saturating_sub(u32::from(kind == RoundKind::AtKnee));
                self.tried = if settled {
                    answered_for.min(MAX_TRIED * limit)
                } else {
                    self.tried.max(answered_for / 2.0).min(limit)
                };
                let to_half_of_demand = demand
                    .filter(|_| kind == RoundKind::Held && !self.slowed)
                    .map(|demand| f64::from(demand) / 2.0 / limit);
                let step = to_half_of_demand.map_or(STEP, |rise| rise.clamp(STEP, SEARCH_STEP));
                let least = to_half_of_demand
                    .filter(|_| !jumped)
                    .map_or(limit, |rise| rise.clamp(SHORT_STEP, STEP) * limit);
                self.value = (step * self.tried).max(least).max(self.tried + 1.0);
            }
        }
        self.step_if_still(kind, evidence, limit);
    }

    fn step_if_still(&mut self, kind: RoundKind, evidence: &Evidence, limit: f64) {
        if kind != RoundKind::Held || self.value.round() > limit {
            self.still_for = 0;
        } else if evidence.latency < SLOWED * self.first_latency {
            self.still_for += 1;
        }
        if self.still_for >= STILL_ROUNDS {
            self.still_for = 0;
            self.value = (SHORT_STEP * limit).max(limit + 1.0);
        }
    }
}
