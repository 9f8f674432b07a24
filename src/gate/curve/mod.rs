//! The capacity curve: answers a second, by the number of requests in flight.
//!
//! A curve is a knee, a shape and a service time. Every knee and shape on a grid is kept as a candidate, with its own
//! estimate of the service time (a Kalman filter on the logarithm) and the probability that it is the true one. Each
//! [`Round`] of traffic updates them all by Bayes' rule. So the estimate knows how far its evidence reaches: at light
//! load every knee above the traffic stays equally likely.
//!
//! It forgets by allowing, in each round, a small chance that the service has changed its speed, its size or both.

mod belief;
mod costs;
mod grid;
mod learner;
mod likelihood;
mod logs;
mod quickest;
mod round;
mod variability;

pub use costs::Kind;
pub use grid::Shape;
pub(super) use grid::{Candidate, NODES, in_flight_at, locate};
pub use learner::{Learner, MIN_ANSWERS};
pub use logs::{Logs, rough_log};
pub use round::{Evidence, Round};

use belief::Belief;
use costs::Costs;
use grid::{CANDIDATES, ForEach};
use likelihood::{implied_log_services, slope_likelihoods};

/// The chance in one round that the service's speed jumps, that its size does, and that both do.
const SPEED_CHANGES: f64 = 0.004;
const SIZE_CHANGES: f64 = 0.003;
const BOTH_CHANGE: f64 = 0.0015;
/// A change of size by a factor is less likely than a slight one by this power of the factor.
const SIZE_STEEPNESS: f64 = 1.8;
/// The chance that a service which changes its size keeps its shape.
const SHAPE_STAYS: f64 = 0.6;
/// The density, in the logarithm, of a speed after a jump: any within a factor of about five is as likely as another.
const JUMP_DENSITY: f64 = 0.3;
/// The variance that the logarithm of the service time gains in each round, as its mix of requests drifts.
const DRIFT: f64 = 0.008 * 0.008;
/// A new endpoint's cost comes from one answer, and has this standard error as a logarithm. It tells most where that
/// endpoint took nearly all of a round.
const NEW_ENDPOINT_ERROR: f64 = 2.0;
/// A round this many standard deviations from every likely curve is held back until the next one bears it out.
const SURPRISE: f64 = 3.0;
/// How many rounds the estimate of their scatter remembers.
const SCATTER_MEMORY: f64 = 16.0;
/// A candidate less likely than this is left out of decisions.
const NEGLIGIBLE: f64 = 2e-5;
/// A smaller doubt than this is dropped.
const LEAST_DOUBT: f64 = 1e-4;

/// One curve that the evidence allows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fit {
    pub knee: f64,
    pub shape: Shape,
    /// How long a request takes alone, in seconds.
    pub service_time: f64,
}

impl Fit {
    /// Answers a second.
    #[inline]
    pub fn throughput(&self, in_flight: f64) -> f64 {
        self.shape.throughput(self.knee, in_flight) / self.service_time
    }

    /// The most answers a second.
    #[inline]
    pub fn capacity(&self) -> f64 {
        self.throughput(self.knee)
    }
}

/// What is known of a round from outside it: that the service may no longer be the one that the curve has learnt.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Doubt {
    /// The chance that the round met a new speed, and a knee that may be anywhere above its number in flight.
    pub of_knee: f64,
    /// The speed changed in the middle of the round.
    pub speed_changed: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Curve {
    /// One for each of `CANDIDATES`, or none before the first round.
    beliefs: Vec<Belief>,
    /// The index of the most probable.
    likeliest: Option<usize>,
    /// Those still in the running, with their probabilities and their service times for a unit of cost.
    alive: Vec<(&'static Candidate, f64, f64)>,
    /// A round that may be a passing stall or the start of a change, and whether it was slower than expected.
    held_back: Option<(Evidence, bool)>,
    /// By how much the variance of rounds has lately exceeded what chance explains, as other instances' traffic makes it.
    scatter: f64,
    costs: Costs,
}

impl Curve {
    pub fn is_empty(&self) -> bool {
        self.beliefs.is_empty()
    }

    /// Keeps only what requests cost.
    pub(super) fn forget_shape(&mut self) {
        *self = Self {
            costs: std::mem::take(&mut self.costs),
            ..Self::default()
        };
    }

    /// Of recent answers, in the units of [`Evidence::work`].
    pub(super) fn mean_cost(&self) -> f64 {
        self.costs.mean()
    }

    /// Call it after each round, which was `calm` if it was of light traffic. Returns the factor by which the round changed
    /// what such traffic costs.
    pub(super) fn drift_of_costs(&mut self, calm: bool) -> f64 {
        if calm {
            self.costs.note_calm();
        }
        self.costs.drift()
    }

    /// Whether the last round surprised it, and is waiting to be borne out.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.held_back.is_some()
    }

    fn learn(&mut self, mut evidence: Evidence) {
        self.costs.end_round();
        // A new kind's cost is a guess, which may shift the scale of service times.
        let shift = evidence.novelty.of_kinds.powi(2)
            + (NEW_ENDPOINT_ERROR * evidence.novelty.of_endpoints.powi(2)).powi(2);
        self.beliefs
            .iter_mut()
            .for_each(|belief| belief.variance += shift);
        let observed = implied_log_services(&evidence);
        if let Some(best) = self.likeliest {
            let belief = self.beliefs[best];
            let error = observed[best] - belief.log_service;
            let scatter = (error * error / (belief.variance + evidence.variance))
                .min(4.0 * (1.0 + self.scatter));
            evidence.variance *= 1.0 + self.scatter.max(0.0);
            self.scatter += (scatter - 1.0 - self.scatter) / SCATTER_MEMORY;
        }
        let surprise = self.surprise(&observed, evidence.variance);
        match self.held_back.take() {
            Some((earlier, slower))
                if surprise.abs() > SURPRISE / 2.0 && slower == (surprise > 0.0) =>
            {
                // The change may have come in the middle of the earlier round.
                let earlier = Evidence {
                    variance: 4.0 * earlier.variance,
                    ..earlier
                };
                self.update(&earlier, &implied_log_services(&earlier));
                self.update(&evidence, &observed);
            }
            _ if surprise.abs() > SURPRISE => self.held_back = Some((evidence, surprise > 0.0)),
            _ => self.update(&evidence, &observed),
        }
    }

    /// In standard deviations, how much slower the round was than the nearest likely curve foresaw.
    fn surprise(&self, observed: &ForEach<f64>, noise: f64) -> f64 {
        let likely = observed
            .iter()
            .zip(&self.beliefs)
            .filter(|(_, belief)| belief.probability > 1e-3);
        let errors = likely.map(|(observed, belief)| {
            (observed - belief.log_service) / (belief.variance + noise).sqrt()
        });
        errors
            .min_by(|a, b| a.abs().total_cmp(&b.abs()))
            .unwrap_or(0.0)
    }

    /// `observed` is the logarithm of the service time that each candidate reads from the evidence.
    fn update(&mut self, evidence: &Evidence, observed: &ForEach<f64>) {
        let slopes = slope_likelihoods(evidence);
        let steepest = slopes.iter().copied().fold(f64::MIN, f64::max);
        let (noise, traffic_rarity) = (evidence.variance, evidence.in_flight.powf(SIZE_STEEPNESS));
        let updated = CANDIDATES.iter().enumerate().map(|(index, candidate)| {
            let mut belief = match self.likeliest {
                Some(best) => self.stepped(index, best, observed[index], noise, traffic_rarity),
                None => Belief {
                    probability: candidate.prior(),
                    log_service: observed[index],
                    variance: noise,
                },
            };
            if slopes[index] < steepest {
                belief.probability *= (slopes[index] - steepest).max(-20.0).exp();
            }
            belief
        });
        self.adopt(updated.collect());
    }

    /// Gives this `chance` to the curves that explain the round by their speed alone.
    fn doubt_knee(&mut self, evidence: &Evidence, chance: f64) {
        let prior = |it: &Candidate| f64::from(it.knee >= evidence.in_flight) * it.prior();
        if chance <= LEAST_DOUBT {
            return;
        }
        let total: f64 = CANDIDATES.iter().map(prior).sum();
        let observed = implied_log_services(evidence);
        let candidates = CANDIDATES.iter().zip(&self.beliefs).zip(observed);
        let beliefs = candidates.map(|((candidate, &before), log_service)| {
            let kept = Belief {
                probability: (1.0 - chance) * before.probability,
                ..before
            };
            let fresh = Belief {
                probability: chance * prior(candidate) / total,
                log_service,
                variance: evidence.variance,
            };
            Belief::merged([kept, fresh])
        });
        self.adopt(beliefs.collect());
    }

    /// Makes their probabilities add up to 1. If that cannot be done, as when the evidence rules out all, nothing changes.
    fn adopt(&mut self, mut beliefs: Vec<Belief>) {
        let total: f64 = beliefs.iter().map(|belief| belief.probability).sum();
        if !total.is_normal() {
            return;
        }
        self.alive.clear();
        let mut highest = 0.0;
        for (index, (candidate, belief)) in CANDIDATES.iter().zip(&mut beliefs).enumerate() {
            belief.probability /= total;
            if belief.probability > NEGLIGIBLE {
                (self.alive).push((candidate, belief.probability, belief.log_service.exp()));
            }
            if belief.probability >= highest {
                (highest, self.likeliest) = (belief.probability, Some(index));
            }
        }
        self.beliefs = beliefs;
    }

    /// The belief in candidate `index` after a round. The service may have stayed as it was, changed its speed, or
    /// come to this size from that of the `best` candidate.
    #[inline]
    fn stepped(
        &self,
        index: usize,
        best: usize,
        observed: f64,
        noise: f64,
        traffic_rarity: f64,
    ) -> Belief {
        let candidate = &CANDIDATES[index];
        let before = self.beliefs[index];
        let source = &CANDIDATES[best];
        // A knee far above the traffic is a guess, so a smaller one is measured from the traffic.
        let shrunk_from = source.rarity.min(traffic_rarity).max(candidate.rarity);
        let nearness = (candidate.rarity / shrunk_from).min(source.rarity / candidate.rarity);
        let same_shape = f64::from(u8::from(candidate.shape == source.shape));
        let shape = SHAPE_STAYS * same_shape + (1.0 - SHAPE_STAYS) * candidate.shape_prior;
        let arriving = candidate.knee_width * SIZE_STEEPNESS / 2.0 * nearness * shape;
        let unchanged = Belief {
            variance: before.variance + DRIFT,
            ..before
        };
        let resized = Belief {
            probability: SIZE_CHANGES * arriving,
            ..self.beliefs[best]
        };
        let new_speed = Belief {
            probability: (SPEED_CHANGES * before.probability + BOTH_CHANGE * arriving)
                * JUMP_DENSITY,
            log_service: observed,
            variance: noise,
        };
        Belief::merged([
            unchanged.given(observed, noise),
            resized.given(observed, noise),
            new_speed,
        ])
    }

    /// Each candidate that is still in the running, in rising order of knee: its probability and its service time.
    pub(super) fn candidates(&self) -> impl Iterator<Item = (&'static Candidate, f64, f64)> {
        let alive = self.alive.iter();
        alive.map(|&(candidate, probability, for_a_unit)| {
            (candidate, probability, for_a_unit * self.costs.mean())
        })
    }

    /// Each curve that the evidence allows, with its probability, in rising order of knee.
    pub fn fits(&self) -> impl Iterator<Item = (Fit, f64)> {
        self.candidates()
            .map(|(candidate, probability, service_time)| {
                (
                    Fit {
                        knee: candidate.knee,
                        shape: candidate.shape,
                        service_time,
                    },
                    probability,
                )
            })
    }

    /// The number in flight past which the service gains nothing, once traffic has shown it to within a factor of three.
    pub fn knee(&self) -> Option<f64> {
        let at = |probability| self.quantile(probability, |fit| fit.knee);
        at(0.5).filter(|_| {
            at(0.1)
                .zip(at(0.9))
                .is_some_and(|(low, high)| high <= 3.0 * low)
        })
    }

    /// The probability that the true curve is one of which this `holds`.
    pub fn probability(&self, holds: impl Fn(&Fit) -> bool) -> f64 {
        self.fits()
            .filter(|(fit, _)| holds(fit))
            .map(|(_, probability)| probability)
            .sum()
    }

    /// The value of `figure` that the true curve is under with this probability.
    pub fn quantile(&self, probability: f64, figure: impl Fn(&Fit) -> f64) -> Option<f64> {
        let values = self.fits().map(|(fit, weight)| (figure(&fit), weight));
        weighted_quantiles(values.collect(), [probability]).map(|[value]| value)
    }
}

/// Of values with their weights.
pub fn weighted_quantiles<const N: usize>(
    mut values: Vec<(f64, f64)>,
    shares: [f64; N],
) -> Option<[f64; N]> {
    values.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (total, last) = (
        values.iter().map(|(_, weight)| weight).sum::<f64>(),
        values.last()?,
    );
    Some(shares.map(|share| {
        let mut left = share * total;
        let reached = values.iter().find(|(_, weight)| {
            left -= weight;
            left <= 0.0
        });
        reached.unwrap_or(last).0
    }))
}
