//! What the spread of latencies says about the shape of a service.
//!
//! A queue inside the service adds about the same wait to every request, so their latencies draw
//! together. A service that slows in any other way stretches them all alike. So this shows a queue at
//! once, where throughput alone would take several probes.
//!
//! Under load the spread is measured between neighbouring answers. They have had the same wait, even while the limit
//! moves and the wait with it. In a calm it is not: the answers to a burst come in order of their latencies.

use crate::gate::curve::{Candidate, Evidence};

/// How many answers each of the two spreads remembers.
const CALM_MEMORY: f64 = 200.0;
const BUSY_MEMORY: f64 = 60.0;
/// Latencies that vary by less than this, as the variance of their logarithm, can hardly draw together.
const MIN_VARIANCE: f64 = 0.06;
/// A round that is more unsteady than this has latencies from several loads.
const UNSTEADY: f64 = 0.45;
/// The variance of the comparison that no number of answers removes.
const MODEL_VARIANCE: f64 = 0.015;
/// A narrowing of this many standard errors shows a queue.
const DEVIATIONS: f64 = 0.8;
/// With this many more, the queue is plain.
const PLAIN: f64 = 0.7;
/// A start in an overload has no calm. Its first answers stand in for one, up to this many. They are
/// few, so the narrowing must be of more standard errors.
const FIRST_ANSWERS: f64 = 9.0;
const DEVIATIONS_FROM_FIRST: f64 = 2.0;
/// A wait that multiplies latencies narrows their spread by about as much. It may be this many times that.
const WAIT_MARGIN: f64 = 1.5;
/// Of the services that neither batch nor thrash, this share has a queue. The rest share their cores.
const POOLS: f64 = 0.6;
/// No curve is made less likely than by this factor, so that throughput has the last word.
const LEAST_WEIGHT: f64 = 0.04;

/// The variance of the logarithm of latency, the number in flight that it is for, and how many answers it is of.
#[derive(Clone, Copy, Default)]
struct Pooled {
    variance: f64,
    in_flight: f64,
    answers: f64,
}

impl Pooled {
    fn add(&mut self, evidence: &Evidence, variance: f64, memory: f64) {
        let added = (evidence.answers - 1.0).max(1.0);
        self.answers = (self.answers + added).min(memory.max(added));
        let weight = added / self.answers;
        self.variance += weight * (variance - self.variance);
        self.in_flight += weight * (evidence.in_flight - self.in_flight);
    }

    /// By how much the standard deviation has fallen, as a logarithm, and the variance of that figure.
    fn narrowing_from(self, before: Self) -> Option<(f64, f64)> {
        (before.variance > MIN_VARIANCE && self.variance > 0.0).then(|| {
            let noise = 1.0 / before.answers + 1.0 / self.answers + MODEL_VARIANCE;
            ((before.variance / self.variance).ln().max(0.0) / 2.0, noise)
        })
    }
}

#[derive(Default)]
pub struct Spread {
    calm: Pooled,
    busy: Pooled,
    first: Pooled,
}

impl Spread {
    /// Learns from a round that was no probe. In a `calm` one no queue stood.
    pub fn end_round(&mut self, evidence: &Evidence, calm: bool) {
        if calm {
            self.busy = Pooled::default();
        } else if self.calm.answers == 0.0 && self.first.answers < FIRST_ANSWERS {
            return self.first.add(evidence, evidence.log_variance, CALM_MEMORY);
        }
        if evidence.unsteadiness > UNSTEADY {
            return;
        }
        if calm {
            self.calm.add(evidence, evidence.log_variance, CALM_MEMORY);
        } else {
            self.busy
                .add(evidence, evidence.local_variance, BUSY_MEMORY);
        }
    }

    /// If latencies have drawn together by more than chance explains: the most times that such a queue
    /// could have multiplied them.
    pub fn queue(&self) -> Option<f64> {
        self.queue_beyond(0.0)
    }

    /// Whether they have drawn together so far that chance is all but ruled out.
    pub fn is_queue_plain(&self) -> bool {
        self.queue_beyond(PLAIN).is_some()
    }

    fn queue_beyond(&self, more_deviations: f64) -> Option<f64> {
        let (before, deviations) = if self.calm.answers > 0.0 {
            (self.calm, DEVIATIONS)
        } else {
            (self.first, DEVIATIONS_FROM_FIRST)
        };
        let (narrowing, noise) = self.busy.narrowing_from(before)?;
        (narrowing > (deviations + more_deviations) * noise.sqrt())
            .then(|| WAIT_MARGIN * narrowing.exp())
    }

    /// How well each curve explains the spread, from `LEAST_WEIGHT` to about 1.
    pub fn weights(&self) -> impl Fn(&Candidate) -> f64 {
        let (calm, busy) = (self.calm, self.busy);
        let seen = busy.narrowing_from(calm);
        let (narrowing, noise) = seen.unwrap_or((0.0, 1.0));
        let fit = move |error: f64| (-error * error / noise / 2.0).exp();
        // The geometric mean of unloaded latencies, over their mean.
        let typical = (-calm.variance / 2.0).exp();
        let unqueued = fit(narrowing);
        move |candidate| {
            if seen.is_none() {
                return 1.0;
            }
            let queueing = match candidate.shape {
                _ if candidate.knee >= busy.in_flight => 0.0,
                shape if shape.thrashing > 0.0 => 0.0,
                shape if shape.batching > 0.0 => 1.0,
                _ => POOLS,
            };
            // A wait narrows regular latencies by the first of these, and others by up to about the second.
            let wait = (busy.in_flight / candidate.knee - 1.0).max(0.0);
            let (least, most) = (wait.ln_1p(), (wait / typical).ln_1p());
            let excess = (narrowing - most) / (1.0 + calm.variance);
            let queued = fit((least - narrowing).max(excess).max(0.0));
            LEAST_WEIGHT + queueing * queued + (1.0 - queueing) * unqueued
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::curve::Learner;

    /// A steady round of 200 answers with 16 in flight, whose `latency` follows from their work and the share of
    /// the round that is left. Both times are in mean service times.
    fn round(learner: &mut Learner, latency: impl Fn(f64, f64) -> f64) -> Evidence {
        let random = &mut fastrand::Rng::with_seed(1);
        let left = (0..200).rev().map(|left| f64::from(left) / 200.0);
        let latencies = left.map(|left| (1e7 * latency(0.2 + 1.6 * random.f64(), left)) as u64);
        learner.steady_round(16, latencies)
    }

    #[test]
    fn a_queue_shows_while_it_drains_and_a_service_that_speeds_up_shows_none() {
        let queued: fn(f64, f64) -> f64 = |work, left| work + 1.0 + 4.0 * left;
        let shared: fn(f64, f64) -> f64 = |work, left| work * (2.0 + 4.0 * left);
        for (latency, is_queued) in [(queued, true), (shared, false)] {
            let (mut learner, mut spread) = (Learner::new(0), Spread::default());
            spread.end_round(&round(&mut learner, |work, _| work), true);
            spread.end_round(&round(&mut learner, latency), false);
            assert_eq!(spread.is_queue_plain(), is_queued);
        }
    }

    #[test]
    fn only_a_wait_that_all_share_counts_against_a_knee_above_the_traffic() {
        for (wait, is_queued) in [(0.0, false), (2.0, true)] {
            let (mut learner, mut spread) = (Learner::new(0), Spread::default());
            spread.end_round(&round(&mut learner, |work, _| work), true);
            spread.end_round(&round(&mut learner, |work, _| work + wait), false);
            let weights = spread.weights();
            let weight = |knee: f64| {
                let mut candidates = learner.curve.candidates().map(|(candidate, ..)| candidate);
                weights(candidates.find(|candidate| candidate.knee == knee).unwrap())
            };
            assert_eq!(weight(6.0) > 5.0 * weight(64.0), is_queued, "at {wait}");
        }
    }
}
