//! Notices when the service itself has slowed, as it does when a database or another dependency is slow.
//!
//! The same traffic then keeps more requests in flight, and each takes longer. A service at its knee shows
//! just that too, so the curve would put the knee near what light traffic had in flight. But a service that
//! only waits may have room for any number, and such a limit would refuse most of what it could answer.
//!
//! What tells the two apart at first is that traffic has not risen, or that latency has risen about as much as
//! the number in flight. The service may still be full. So for some rounds the curve is made to
//! doubt its knee, and the limit rises for as long as that adds no latency.

use super::LATE;
use super::baseline::SURGE;
use crate::gate::curve::{Doubt, Evidence};

/// Light traffic is known after the first number of answers, and is the mean of about the second.
const LEAST_ANSWERS: f64 = 50.0;
const MEMORY: f64 = 300.0;
/// Until then, a round that is more unsteady than this is left out. Its costly requests have yet to end.
const UNSTEADY: f64 = 0.6;
/// A slowed round of light traffic counts for this much, so that it becomes the usual only if it lasts.
const SLOWED_WEIGHT: f64 = 0.1;
/// A round has slowed if its latency is this many times light traffic's, beyond chance.
const SLOWED: f64 = 1.5;
/// Where the slow requests have yet to end, it shows in this many times the usual number in flight, and the second more.
const PILED_UP: (f64, f64) = (2.0, 2.0);
/// In a surge, latency must have risen by this share of what the number in flight has, within the second number of
/// rounds. Later, other instances may have sent the crowd.
const BEYOND_A_CROWD: f64 = 0.9;
const EARLY_ROUNDS: u32 = 4;
/// With no surge, the service may go on slowing for this many rounds. For as long, its capacity is taken as unknown.
const UNSETTLED_ROUNDS: u32 = 12;
/// For this many, higher limits are probed whatever the signs of a queue.
const PROBING_ROUNDS: u32 = 20;
/// Latency is level up to the first multiple of the slowdown's own, and near that up to the second. The slowdown's
/// own falls to that of a round which is quicker by the third.
const LEVEL: f64 = 1.2;
const NEARLY_LEVEL: f64 = 1.25;
const QUICKER: f64 = 1.15;
/// The chance that the knee is anywhere above the traffic, in the first round, and the share of it left in each next.
const DOUBT: f64 = 0.05;
const DOUBT_KEPT: f64 = 0.85;
/// None is left when this share of answers come too late.
const TOO_LATE: f64 = 0.1;

/// What a round had, beside its [`Evidence`].
#[derive(Clone, Copy)]
pub struct Circumstances {
    /// Arrivals in a second.
    pub rate: f64,
    /// No queue stood at the gate, and no surge had crowded the service.
    pub calm: bool,
    /// As the round ended.
    pub in_flight: f64,
}

#[derive(Default)]
pub struct Slowdown {
    light: LightTraffic,
    incident: Option<Incident>,
    /// Slowed rounds since the last calm one.
    slowed_rounds: u32,
}

/// Means over the recent calm rounds.
#[derive(Default)]
struct LightTraffic {
    answers: f64,
    rate: f64,
    latency: f64,
    in_flight: f64,
}

/// A slowdown that is under way.
struct Incident {
    /// Since it began, or since the last calm round in it.
    rounds: u32,
    /// The latency that is put down to it.
    own_latency: f64,
    /// Some round has been slower than a crowd can explain.
    is_beyond_a_crowd: bool,
    /// The last round's latency was level with the slowdown's own.
    is_level: bool,
}

impl LightTraffic {
    fn is_known(&self) -> bool {
        self.answers > LEAST_ANSWERS
    }

    fn is_slower(&self, evidence: &Evidence) -> bool {
        let luck = (1.0 / evidence.answers.sqrt()).exp();
        evidence.latency * evidence.unsteadiness.exp() > SLOWED * luck * self.latency
    }

    fn is_outnumbered_by(&self, in_flight: f64) -> bool {
        in_flight > PILED_UP.0 * self.in_flight + PILED_UP.1
    }

    /// Only a service that light traffic had filled already would slow in proportion to the number in flight.
    fn is_beyond_a_crowd(&self, latency: f64, in_flight: f64) -> bool {
        let crowd = ((in_flight + 1.0) / self.in_flight).max(1.0);
        latency / self.latency > BEYOND_A_CROWD * crowd
    }

    /// The same, with every doubt about the round counted against it.
    fn is_surely_beyond_a_crowd(&self, evidence: &Evidence) -> bool {
        self.is_beyond_a_crowd(
            evidence.latency / evidence.error().exp(),
            (evidence.in_flight).max(evidence.throughput * evidence.latency),
        )
    }

    fn learn(&mut self, evidence: &Evidence, rate: f64, weight: f64) {
        if !self.is_known() && evidence.unsteadiness > UNSTEADY {
            return;
        }
        let added = weight * evidence.answers;
        self.answers = (self.answers + added).min(MEMORY.max(added));
        let gain = added / self.answers;
        self.rate += gain * (rate - self.rate);
        self.latency += gain * (evidence.latency - self.latency);
        self.in_flight += gain * (evidence.in_flight - self.in_flight);
    }
}

impl Incident {
    fn new(latency: f64) -> Self {
        Self {
            rounds: 0,
            own_latency: latency,
            is_beyond_a_crowd: false,
            is_level: false,
        }
    }

    /// A rise in latency is put down to the slowdown until it is `slowing_rounds` old, and then to the limit.
    fn follow(&mut self, evidence: &Evidence, slowing_rounds: u32) {
        self.rounds = self.rounds.saturating_add(1);
        self.is_level = evidence.latency < LEVEL * self.own_latency;
        let has_eased = QUICKER * evidence.error().exp() * evidence.latency < self.own_latency;
        if has_eased || (!self.is_level && self.rounds <= slowing_rounds) {
            self.own_latency = evidence.latency;
        }
    }
}

impl Slowdown {
    pub fn end_round(&mut self, evidence: &Evidence, round: Circumstances) {
        let light = &self.light;
        let has_piled_up = self.incident.is_none() && light.is_outnumbered_by(round.in_flight);
        let is_slowed = light.is_known() && (light.is_slower(evidence) || has_piled_up);
        let is_surge = round.rate >= SURGE * light.rate;
        let is_beyond_a_crowd = is_slowed
            && self.slowed_rounds < EARLY_ROUNDS
            && light.is_surely_beyond_a_crowd(evidence);

        let may_begin = self.incident.is_none() || round.calm;
        if is_slowed && may_begin && (!is_surge || is_beyond_a_crowd) {
            self.incident = Some(Incident::new(evidence.latency));
        } else if let Some(incident) = &mut self.incident {
            let slowing_rounds = if is_surge {
                EARLY_ROUNDS
            } else {
                UNSETTLED_ROUNDS
            };
            incident.follow(evidence, slowing_rounds);
        }
        if let Some(incident) = &mut self.incident {
            incident.is_beyond_a_crowd |= is_beyond_a_crowd;
            // The measured rate lags behind the start of a surge.
            let was_a_surge =
                is_surge && !incident.is_beyond_a_crowd && incident.rounds < EARLY_ROUNDS;
            if was_a_surge || (round.calm && !is_slowed) {
                self.incident = None;
            }
        }

        if round.calm {
            self.slowed_rounds = 0;
            let weight = if is_slowed { SLOWED_WEIGHT } else { 1.0 };
            self.light.learn(evidence, round.rate, weight);
        } else {
            self.slowed_rounds = self.slowed_rounds.saturating_add(is_slowed.into());
        }
    }

    /// How the curve should take the last round, while a share of answers come too `late`.
    pub fn doubt(&self, late: f64) -> Doubt {
        (self.incident.as_ref()).map_or(Doubt::default(), |incident| Doubt {
            of_knee: DOUBT
                * DOUBT_KEPT.powf(incident.rounds.into())
                * (1.0 - late / TOO_LATE).max(0.0),
            speed_changed: incident.rounds == 0,
        })
    }

    /// Whether it is too soon to say what the slowed service can take.
    pub fn is_unsettled(&self) -> bool {
        (self.incident.as_ref()).is_some_and(|incident| incident.rounds < UNSETTLED_ROUNDS)
    }

    pub fn is_under_way(&self) -> bool {
        self.incident.is_some()
    }

    /// Whether the round's latency is about the slowdown's own.
    pub fn explains(&self, evidence: &Evidence) -> bool {
        (self.incident.as_ref()).is_some_and(|it| evidence.latency < NEARLY_LEVEL * it.own_latency)
    }

    /// What the last round says of its latency, while a share of answers come too `late`.
    pub fn verdict(&self, evidence: &Evidence, late: f64) -> Verdict {
        let incident = self.incident.as_ref().filter(|_| late < LATE);
        incident.map_or(Verdict::default(), |incident| {
            let explains_latency = self.explains(evidence);
            Verdict {
                explains_latency,
                may_probe: explains_latency && incident.rounds < PROBING_ROUNDS,
                is_level: incident.is_level,
                is_beyond_a_crowd: (self.light)
                    .is_beyond_a_crowd(evidence.latency, evidence.in_flight),
            }
        })
    }
}

/// All false with no slowdown.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Verdict {
    /// Latency is about the slowdown's own, so it is no reason to hold the limit under the curve's choice.
    pub explains_latency: bool,
    /// Nor is it a reason not to try a higher limit.
    pub may_probe: bool,
    /// The limit has added no latency to that of earlier rounds.
    pub is_level: bool,
    /// No knee could make so few in flight so slow.
    pub is_beyond_a_crowd: bool,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::curve::Learner;
    use crate::gate::nanos;

    /// A steady round: arrivals in a second, the number in flight, and the latency in seconds.
    type Round = (f64, u32, f64);
    const LIGHT: Round = (400.0, 4, 0.01);

    /// After light traffic and then these `rounds`, of which only the light ones have no queue.
    fn after(rounds: &[Round]) -> (Slowdown, Verdict) {
        let (mut learner, mut slowdown) = (Learner::new(0), Slowdown::default());
        let mut verdict = Verdict::default();
        for &round in [LIGHT; 3].iter().chain(rounds) {
            let (rate, in_flight, latency) = round;
            let evidence = learner.steady_round(in_flight, [nanos(latency); 200]);
            let circumstances = Circumstances {
                rate,
                calm: round == LIGHT,
                in_flight: in_flight.into(),
            };
            slowdown.end_round(&evidence, circumstances);
            verdict = slowdown.verdict(&evidence, 0.0);
        }
        (slowdown, verdict)
    }

    #[test]
    fn a_surge_is_a_slowdown_only_if_its_crowd_cannot_explain_the_latency() {
        let is_slowdown = |round| after(&[round; 2]).0.is_under_way();
        assert!(is_slowdown((400.0, 12, 0.03)));
        assert!(!is_slowdown((1200.0, 12, 0.03)));
        assert!(is_slowdown((1200.0, 12, 0.04)));
        assert!(is_slowdown((1200.0, 12, 0.08)));
    }

    #[test]
    fn a_rate_that_is_late_to_show_a_surge_is_corrected() {
        let (slowdown, _) = after(&[(450.0, 12, 0.03), (1200.0, 12, 0.03)]);
        assert!(!slowdown.is_under_way());
    }

    #[test]
    fn it_ends_with_the_first_calm_at_the_usual_speed() {
        let (slowdown, verdict) = after(&[(400.0, 12, 0.05), LIGHT]);
        assert_eq!(slowdown.doubt(0.0), Doubt::default());
        assert_eq!(verdict, Verdict::default());
    }

    #[test]
    fn latency_that_rises_with_the_limit_is_not_put_down_to_it() {
        let verdict = |last| after(&[[(400.0, 12, 0.05); 14].as_slice(), &[last]].concat()).1;
        let (level, risen) = (verdict((400.0, 24, 0.05)), verdict((400.0, 24, 0.1)));
        assert!(level.is_level && level.explains_latency);
        assert!(!risen.is_level && !risen.explains_latency);
    }

    #[test]
    fn the_doubt_fades_with_time_and_with_late_answers() {
        let doubt = |rounds, late| after(&vec![(400.0, 12, 0.05); rounds]).0.doubt(late);
        assert!(doubt(1, 0.0).speed_changed && !doubt(2, 0.0).speed_changed);
        assert!(doubt(20, 0.0).of_knee < doubt(1, 0.0).of_knee / 10.0);
        assert_eq!(doubt(1, 0.2).of_knee, 0.0);
    }
}
