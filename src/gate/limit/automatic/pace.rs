//! When a round of measurement ends, and whether the next one is a probe.

use super::Automatic;
use crate::gate::curve::{Learner, MIN_ANSWERS};
use crate::gate::limit::probes::{self, Probe, Prospects};
use crate::gate::limit::{Demand, LATE};
use crate::gate::{Nanos, seconds};

/// A round of the search ends after this many latencies, even if the service has slowed too much to turn it over.
const LONGEST_SEARCH_ROUND: f64 = 3.0;
const SHORTEST_SEARCH_ROUND: Nanos = 2_000_000;
/// Requests that all wait for a timeout begin together and end together. So in a slowdown, a round goes on until requests
/// have been in flight in it for this share of the time that its answers took. One that ended inside a wave would show nothing.
const WHOLE_WAVE: f64 = 0.75;
/// A limit this many times the curve's choice is still falling.
const FALLING: f64 = 1.2;
/// It falls a step further after this many latencies.
const EFFECT_LATENCIES: f64 = 1.5;

impl Automatic {
    /// Call it after each answer. Returns whether the limit may have moved.
    #[inline]
    pub(super) fn end_round_if_over(
        &mut self,
        now: Nanos,
        demand: Demand,
        learner: &mut Learner,
    ) -> bool {
        let round_is_over = if !learner.round.limited {
            learner.is_calm_round_over(now)
        } else if learner.has_sped_up() {
            self.recovered = true;
            true
        } else if demand.reason.follows_demand() {
            self.is_search_round_over(now, learner)
        } else if self.is_falling() && self.probe.is_none() && self.has_taken_effect(now, learner) {
            true
        } else if now >= self.schedule.window_end {
            self.end_window(now, demand, learner);
            return true;
        } else {
            false
        };
        let round_is_over = round_is_over && !learner.awaits_costly_answers(now);
        if round_is_over {
            self.end_round(now, demand, learner);
        }
        round_is_over
    }

    /// Whether the limit is on its way down, and still well above what the curve would have and what light traffic keeps.
    fn is_falling(&self) -> bool {
        self.choice
            .is_some_and(|choice| self.base > FALLING * choice.best.max(self.kept) + 1.0)
    }

    /// Whether the round has seen enough of the requests that began under its limit. Until then,
    /// answers keep coming at the old rate, as if a lower limit cost nothing.
    fn has_taken_effect(&self, now: Nanos, learner: &Learner) -> bool {
        seconds(now - learner.round.began) > EFFECT_LATENCIES * self.duration
            && self.is_search_round_over(now, learner)
    }

    /// Whether the search for the knee raises the limit round by round.
    fn is_rising(&self) -> bool {
        self.reach.is_searching()
            && self
                .choice
                .is_some_and(|choice| choice.best > self.reach.get())
    }

    /// While the limit holds back a demand that the service may well take, each round is as short as can show harm.
    fn is_search_round_over(&self, now: Nanos, learner: &Learner) -> bool {
        let lasted = now - learner.round.began;
        let longest =
            LONGEST_SEARCH_ROUND * self.duration * ((1.0 + learner.variability()) / 2.0).max(1.0);
        let overdue = !learner.curve.is_empty()
            && seconds(lasted) > longest
            && learner.round.answers() >= MIN_ANSWERS;
        let is_in_wave =
            self.slowdown.is_under_way() && !learner.round.may_have_piled_up(WHOLE_WAVE);
        lasted >= SHORTEST_SEARCH_ROUND && !is_in_wave && (overdue || learner.has_turned_over(now))
    }

    #[inline(never)]
    pub(super) fn end_window(&mut self, now: Nanos, demand: Demand, learner: &mut Learner) {
        // A probe has a round to itself, even a small one.
        let borders_probe = self.probe.is_some() || self.next_probe(now, demand).is_some();
        let enough = MIN_ANSWERS * if borders_probe { 0.5 } else { 2.0 };
        let is_whole = self.probe.is_some()
            || (now - learner.round.began >= self.schedule.window / 2
                && !learner.awaits_costly_answers(now));
        if learner.round.answers() >= enough && is_whole {
            self.end_round(now, demand, learner);
        }
        self.probe = self.next_probe(now, demand);
        self.schedule.begin_window(now);
        if self.probe.is_some_and(|probe| !probe.is_higher()) {
            self.inflation.begin_probe(now, self.schedule.window_end);
        }
    }

    /// A probe costs throughput or latency, so one is made only where the limit is what holds requests back.
    fn next_probe(&self, now: Nanos, demand: Demand) -> Option<Probe> {
        let queue_stands = demand.overloaded || demand.queued_for >= self.schedule.window / 2;
        let has_drained = f64::from(demand.in_flight) <= probes::HIGHEST * self.base + 1.0;
        let held_by_latency =
            self.inflation.ceiling() < self.choice.map_or(0.0, |choice| choice.best);
        // Short of the knee, answers are late from waiting here, and a higher limit may be the cure.
        let is_past_knee = self.choice.is_some_and(|choice| self.base > choice.knee);
        // A service that grows shows it by its queue going.
        let is_too_high = is_past_knee && (self.late.get() >= LATE || self.spread.is_queue_plain());
        let has_room = self.inflation.ceiling() > self.base + 1.0 && !is_too_high;
        let prospects = Prospects {
            choice: self
                .choice
                .as_ref()
                .filter(|_| queue_stands && has_drained && !self.is_stepping())?,
            base: self.base,
            settled: !self.reach.is_searching(),
            inflated: self.inflation.is_doubted(),
            held_by_latency,
            far_inflated: self.inflation.is_far_inflated(),
            may_rise: (has_room || self.slowed.may_probe)
                && !self.is_falling()
                && !self.is_rising(),
        };
        self.schedule.probe(now, &prospects)
    }
}
