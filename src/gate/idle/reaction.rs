//! Whether one endpoint's requests slow down with the rest of a crowded service.
//!
//! Each span of time weighs two accounts of its answers against each other: that they are as quick as in light traffic,
//! and that they have slowed as the others have. The evidence is the logarithm of the ratio of those likelihoods.

use super::crowd::{Crowding, Times};
use crate::gate::{Nanos, float};

/// Light traffic's latency is of about this many answers or nanoseconds, whichever is longer.
const CALM_MEMORY: (f64, f64) = (256.0, 30e9);
/// It is known after the first number of answers. With no light traffic to go by, it is guessed from the second.
const KNOWN_AFTER: f64 = 4.0;
const GUESSED_FROM: f64 = 24.0;
/// An endpoint is unaffected from this much evidence, and until that is gone.
const PROOF: f64 = 2.5;
/// A cheap one is presumed to be, short of this much evidence against it. To refuse its requests would save little.
const DISPROOF: f64 = 1.5;
/// It is cheap if the others take this many times as long, and stays so down to the second number.
const CHEAP: (f64, f64) = (2.0, 1.4);
/// The bounds on the evidence, and on what one span adds to it. A span's answers share one estimate of the crowd.
const EVIDENCE: (f64, f64) = (-5.0, 7.0);
const STEP: (f64, f64) = (-4.0, 2.0);
/// It fades over this many nanoseconds.
const MEMORY: f64 = 120e9;
/// The slowing that a crowd would cause, as a logarithm, tells nothing under the first of these, and counts up to the second.
const CONTRAST: (f64, f64) = (0.2, 0.8);
/// With none to compare with, an endpoint is still tested for this much.
const OWN_CONTRAST: f64 = 0.5;
/// That counts against one that does not pass only from this much evidence in a span, or chance would add up.
const PLAIN: f64 = 2.0;
/// This share of the others' latency is added to both of the latencies that are compared. So requests that stay next to
/// nothing beside the others pass even on shared cores, which would have answered them in time however crowded.
const SLACK: f64 = 0.08;
/// A full service may answer 503 and never slow. More of those than this share of the answers undo all evidence.
const SHED_SHARE: f64 = 0.02;
/// It may have this many times as many open as its last span needed at light traffic's latency, and the second number more.
const ROOM: (f64, f64) = (2.5, 4.0);

/// A span that has just ended.
#[derive(Clone, Copy)]
pub struct Span {
    /// In nanoseconds.
    pub length: f64,
    /// How much it says of light traffic, from 0 to 1.
    pub calm: f64,
    /// Requests are being held back, so the unaffected are to pass.
    pub is_pressed: bool,
}

#[derive(Clone, Default)]
pub struct Reaction {
    span: Times,
    /// Its requests that the service refused in this span.
    shed: u32,
    calm: Times,
    /// `calm` comes from a time when the service may have been crowded.
    is_guess: bool,
    evidence: f64,
    is_cheap: bool,
    /// How many of its requests may be open without slots, and how many are.
    room: u32,
    pub open: u32,
}

impl Reaction {
    #[inline]
    pub fn answered(&mut self, duration: Nanos) {
        self.span.add(float(duration.max(1)));
    }

    pub fn count_shed(&mut self) {
        self.shed = self.shed.saturating_add(1);
    }

    /// Whether its requests go without slots.
    #[inline]
    pub fn passes(&self) -> bool {
        self.room > 0
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.open < self.room
    }

    /// Its room, less what is only to spare.
    pub fn room_in_use(&self) -> u32 {
        self.room.saturating_sub(ROOM.1 as u32)
    }

    /// Whether its requests would pass, if others were being held back.
    pub fn is_unaffected(&self) -> bool {
        let needed = match (self.is_cheap, self.passes()) {
            (true, _) => -DISPROOF,
            (false, true) => 0.0,
            (false, false) => PROOF,
        };
        self.is_known() && self.evidence > needed
    }

    /// Its answers in light traffic, if there has been any.
    #[inline]
    pub fn calm(&self) -> Option<Times> {
        (self.is_known() && !self.is_guess).then_some(self.calm)
    }

    #[inline]
    fn is_known(&self) -> bool {
        self.calm.count >= KNOWN_AFTER
    }

    /// Its answers in this span, and those to compare them with.
    pub fn times(&self) -> (Times, Times) {
        (
            self.span,
            if self.is_known() {
                self.calm
            } else {
                self.span
            },
        )
    }

    /// Call it at the end of a span, with how the `others` fared if any was answered.
    pub fn weigh(&mut self, span: Span, others: Option<Crowding>) {
        if !self.is_known() {
            return;
        }
        self.evidence *= (1.0 - span.length / MEMORY).max(0.0);
        if let Some(others) = others {
            // An endpoint of cached answers and a few costly ones is as costly as those.
            let length = 2.0 * self.calm.mean_age() * self.doubt();
            let multiple = if self.passes() { CHEAP.1 } else { CHEAP.0 };
            self.is_cheap = multiple * length < others.latency();
        }
        if f64::from(std::mem::take(&mut self.shed)) > SHED_SHARE * self.span.count {
            self.evidence = EVIDENCE.0;
        } else if self.span.count > 0.0 {
            let step = self.evidence_of_span(others.unwrap_or_default());
            self.evidence =
                (self.evidence + step.clamp(STEP.0, STEP.1)).clamp(EVIDENCE.0, EVIDENCE.1);
        }
    }

    /// The factor by which light traffic's latency may be off.
    fn doubt(&self) -> f64 {
        (self.calm.variability() / self.calm.count).sqrt().exp()
    }

    fn evidence_of_span(&self, others: Crowding) -> f64 {
        let slack = SLACK * others.latency();
        let slowing = (self.span.mean() + slack) / (self.calm.mean() + slack);
        // For latencies with a gamma distribution.
        let against = |contrast: f64, slowing: f64| {
            self.span.count * (contrast + slowing * (-contrast).exp_m1()) / self.calm.variability()
        };
        let contrast = others.would_slow(self.calm.mean()).min(CONTRAST.1);
        if self.passes() {
            against(contrast.max(OWN_CONTRAST), slowing / self.doubt())
        } else if contrast < CONTRAST.0 || self.is_guess {
            let own = against(OWN_CONTRAST, slowing / self.doubt());
            if own < -PLAIN { own } else { 0.0 }
        } else {
            against(contrast, slowing)
        }
    }

    /// Call it after [`Reaction::weigh`].
    pub fn end_span(&mut self, span: Span) {
        let answers = std::mem::take(&mut self.span);
        let need = answers.count * self.calm.mean() / span.length;
        let passes = span.is_pressed && self.is_unaffected();
        self.room = if passes {
            (ROOM.0 * need + ROOM.1) as u32
        } else {
            0
        };
        if answers.count > 0.0 {
            self.learn_calm(answers, span);
        }
    }

    fn learn_calm(&mut self, answers: Times, span: Span) {
        let is_calm = span.calm == 1.0;
        if is_calm && std::mem::take(&mut self.is_guess) {
            self.calm = Times::default();
        }
        let must_guess = !self.is_known() || (self.is_guess && self.calm.count < GUESSED_FROM);
        self.is_guess |= must_guess && !is_calm;
        let weight = if must_guess { 1.0 } else { span.calm };
        let lost = (answers.count / CALM_MEMORY.0).min(span.length / CALM_MEMORY.1);
        self.calm
            .blend(1.0 - weight * lost.min(1.0), answers, weight);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::idle::crowd::Crowd;

    const MS: Nanos = 1_000_000;

    /// Twenty answers in each of ten spans, of this many milliseconds, beside `others` that take the first number in light
    /// traffic and now the second.
    fn live(reaction: &mut Reaction, own: Nanos, others: (f64, f64), is_pressed: bool) {
        let times = |millis: f64| {
            let mut times = Times::default();
            (0..200).for_each(|_| times.add(1e6 * millis));
            times
        };
        let crowd = Crowd::default().with((times(others.1), times(others.0)));
        let span = Span {
            length: 1e9,
            calm: f64::from(!is_pressed),
            is_pressed,
        };
        for _ in 0..10 {
            (0..20).for_each(|_| reaction.answered(own * MS));
            reaction.weigh(span, crowd.crowding());
            reaction.end_span(span);
        }
    }

    /// In an overload after light traffic. Each pair is a latency in the one, and in the other.
    fn overloaded(own: (Nanos, Nanos), others: (f64, f64)) -> Reaction {
        let mut reaction = Reaction::default();
        live(&mut reaction, own.0, (others.0, others.0), false);
        assert!(!reaction.passes(), "nothing is held back");
        live(&mut reaction, own.1, others, true);
        reaction
    }

    #[test]
    fn a_costly_endpoint_passes_only_if_the_others_have_slowed_and_it_has_not() {
        assert!(overloaded((100, 100), (100.0, 200.0)).passes());
        assert!(!overloaded((100, 200), (100.0, 200.0)).passes());
        assert!(!overloaded((100, 100), (100.0, 100.0)).passes());
    }

    #[test]
    fn a_wait_that_would_be_nothing_to_a_long_request_proves_nothing() {
        assert!(!overloaded((1000, 1020), (20.0, 40.0)).passes());
    }

    #[test]
    fn a_cheap_endpoint_passes_unless_it_waits_with_the_rest() {
        assert!(overloaded((2, 2), (100.0, 100.0)).passes());
        assert!(!overloaded((2, 22), (100.0, 120.0)).passes());
    }

    #[test]
    fn one_that_the_service_refuses_does_not_pass() {
        let mut reaction = overloaded((2, 2), (100.0, 100.0));
        reaction.count_shed();
        live(&mut reaction, 2, (100.0, 100.0), true);
        assert!(!reaction.passes());
    }

    #[test]
    fn a_latency_that_was_first_seen_in_a_crowd_proves_nothing() {
        let mut reaction = Reaction::default();
        live(&mut reaction, 200, (100.0, 200.0), true);
        assert!(!reaction.passes());
    }

    #[test]
    fn only_a_few_times_the_usual_number_pass_at_once() {
        let mut reaction = overloaded((100, 100), (100.0, 200.0));
        let first_without_room = (0..100).find(|&open| {
            reaction.open = open;
            !reaction.has_room()
        });
        assert_eq!(first_without_room, Some(9));
    }
}
