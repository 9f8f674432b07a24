//! The service's latency in light traffic, beside its latency now.

use crate::gate::curve::Evidence;
use crate::gate::ewma::Ewma;

/// Nothing quicker than this many seconds counts as slow. Such a time is mostly the network's and
/// the scheduler's, and varies several times over with no load at all.
pub const INSTANT: f64 = 0.001;
/// A calm round that is this many times as slow as the baseline does not move it.
const MAX_CALM_INFLATION: f64 = 2.0;
/// Above this novelty a round is mostly of unfamiliar work, whose latency cannot be compared with
/// the past.
const NOVEL: f64 = 0.5;
/// A round that is more unsteady than this ended among far more requests than it began with, so its
/// latency belongs to neither number.
const TRANSIENT: f64 = 1.0;
/// The variance of the usual latency's drift in a round, as a logarithm. A round's weight is this
/// over its own variance, within the bounds.
const DRIFT_VARIANCE: f64 = 0.028;
const MIN_WEIGHT: f64 = 0.15;
const MAX_WEIGHT: f64 = 0.7;
/// One round lowers the baseline to no less than this share of the last one's latency. A cheap request that passes for
/// a costly one can make a small round look many times quicker than the service ever is.
const LUCKIEST: f64 = 0.5;
/// A baseline taken while a queue stood is raised by this factor: too low a one would cost
/// throughput.
const BUSY_MARGIN: f64 = 1.3;
/// The baseline is never trusted to better than 5%, so that it can follow a drift.
const MAX_PRECISION: f64 = 400.0;
/// A latency that jumps by this factor with no more traffic is a changed service.
const SUDDEN: f64 = 3.0;
/// Arrivals this many times those of the calm are a surge. It reaches the other instances too, so
/// it may explain a latency that this one's own requests do not.
pub const SURGE: f64 = 1.4;
const CALM_RATE_GAIN: f64 = 0.3;
/// The mean latency is never taken to have risen by more than this many times what the quick
/// answers' has.
const QUICK_MARGIN: f64 = 1.5;
/// The lowest latency of the quick answers is kept for good, so a few that were quick by luck must not set it.
/// Its error is at least this many times the variance of the latencies' logarithms, over the root of their number.
const QUICK_LUCK: f64 = 1.5;
/// Before any calm, the baseline falls with this gain towards what the quick answers imply. They are
/// the more a matter of chance the wider latencies spread, so it stays this many deviations above that.
const GUESS_GAIN: f64 = 0.3;
const GUESS_DEVIATIONS: f64 = 0.7;
/// A start was in an overload if a queue stood for this many rounds. That overload is not over while arrivals keep
/// the second share of their rate, and the quick answers are slowed by the third factor.
const BUSY_ROUNDS: u32 = 6;
const STILL_ARRIVING: f64 = 0.7;
const STILL_SLOWED: f64 = 1.3;
/// If no overload was declared, the queue was only the limit's own search, once this many rounds in a row have had none.
const CLEARING_ROUNDS: u32 = 3;

/// [`INSTANT`] for each unit of cost, as a round's latency is. The unit is set by the first answer, which may be a
/// health check's.
pub fn instant_in(evidence: &Evidence) -> f64 {
    INSTANT / evidence.holder_cost()
}

/// Latencies are in seconds.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub in_flight: f64,
    pub latency: f64,
}

#[derive(Default)]
pub struct Baseline {
    /// The latency of light traffic, or an upper bound on it; 0 before the first round.
    unloaded: f64,
    /// The upper bound that the last round gave.
    last_bound: f64,
    /// [`instant_in`] the last round.
    instant: f64,
    /// The recent rounds that were no probes.
    pub usual: Point,
    pub usual_log_latency: f64,
    /// The same two latencies for the quick answers alone.
    quick: Option<(f64, f64)>,
    /// The latest calm round that the baseline was taken from.
    calm: Option<Point>,
    /// The mean of the logarithm of calm rounds' latencies, and the inverse of its variance.
    calm_log_latency: f64,
    calm_precision: f64,
    /// Arrivals in a second, now and in those rounds.
    rate: f64,
    calm_rate: Option<f64>,
    /// The same in the latest rounds in which a queue stood.
    busy_rate: Ewma,
    /// Calm rounds in a row.
    calm_rounds: u32,
    /// An overload has been declared since it was taken.
    pub has_seen_overload: bool,
}

impl Baseline {
    /// `latency` in multiples of the unloaded one.
    pub fn inflation(&self, latency: f64) -> f64 {
        if self.unloaded > 0.0 {
            latency / self.unloaded.max(self.instant)
        } else {
            1.0
        }
    }

    /// The same for a round's quick answers.
    pub fn quick_inflation(&self, evidence: &Evidence) -> Option<f64> {
        Some(evidence.quick?.latency / self.quick?.0)
    }

    /// Lowers it to no more than `latency`, unless it comes from a calm.
    pub fn bound_guess(&mut self, latency: f64) {
        if self.is_guess() {
            self.unloaded = self.unloaded.min(latency);
        }
    }

    /// Whether it comes from no calm, as after a start in an overload. Each instance then has its own.
    pub fn is_guess(&self) -> bool {
        self.calm.is_none()
    }

    /// The number in flight in the calm that it comes from, or 0.
    pub fn calm_in_flight(&self) -> f64 {
        self.calm.map_or(0.0, |calm| calm.in_flight)
    }

    /// Whether an instance that started in an overload may have lost its queue only by taking the others' share. Were
    /// it to take that latency for light traffic's, it would take more, and so on.
    pub fn may_have_outbid(&self, evidence: &Evidence, rate: f64) -> bool {
        self.is_guess()
            && self.busy_rate.samples >= BUSY_ROUNDS
            && (self.has_seen_overload || self.calm_rounds < CLEARING_ROUNDS)
            && rate > STILL_ARRIVING * self.busy_rate.mean
            && (self.quick_inflation(evidence)).is_some_and(|it| it > STILL_SLOWED)
    }

    /// Raises the baseline until the usual latency is no more than `inflation` times it.
    pub fn raise_until(&mut self, inflation: f64) {
        self.raise_by((self.usual.latency / inflation / self.unloaded).max(1.0));
    }

    /// Light traffic now counts as `drift` times as many units of cost as it did, and takes as long as before.
    pub fn follow_costs(&mut self, drift: f64) {
        let Some(calm) = &mut self.calm else { return };
        calm.latency /= drift;
        self.unloaded /= drift;
        self.calm_log_latency -= drift.ln();
        if let Some((unloaded, _)) = &mut self.quick {
            *unloaded /= drift;
        }
    }

    pub fn raise_by(&mut self, factor: f64) {
        self.unloaded *= factor;
        if let Some((unloaded, _)) = self.quick.as_mut().filter(|_| self.calm.is_none()) {
            *unloaded *= factor;
        }
    }

    /// It goes no lower than lighter traffic has shown it to be. All instances agree on that, which keeps their shares even.
    pub fn lower_by(&mut self, factor: f64) {
        let least = if self.is_of_lighter_traffic() {
            self.of_calm()
        } else {
            0.0
        };
        if self.unloaded > least {
            self.unloaded = least.max(factor * self.unloaded);
            // Or the quick answers would raise it again.
            let inflation = self.inflation(self.usual.latency);
            if let Some((unloaded, usual)) = &mut self.quick {
                *unloaded = unloaded.min(*usual * QUICK_MARGIN / inflation);
            }
        }
    }

    /// The calm rounds' latency, with a standard error added.
    pub fn of_calm(&self) -> f64 {
        (self.calm_log_latency + self.calm_precision.sqrt().recip()).exp()
    }

    /// Whether traffic is known to be no heavier than it was when the baseline was taken.
    pub fn has_calm_traffic(&self) -> bool {
        self.calm_rate.is_some() && self.surge() < SURGE
    }

    /// Whether it comes from a calm with far less traffic than there is now.
    pub fn is_of_lighter_traffic(&self) -> bool {
        !self.is_guess() && !self.has_calm_traffic()
    }

    /// Whether `rate` arrivals in a second are known to be far more than that.
    pub fn is_surge(&self, rate: f64) -> bool {
        self.calm_rate.is_some_and(|calm| rate >= SURGE * calm)
    }

    fn surge(&self) -> f64 {
        (self.rate / self.calm_rate.unwrap_or(self.rate)).max(1.0)
    }

    /// Learns from a round with `rate` arrivals in a second. Returns whether it has started afresh.
    pub fn end_round(&mut self, evidence: &Evidence, rate: f64, calm: bool) -> bool {
        (self.rate, self.instant) = (rate, instant_in(evidence));
        if self.calm.is_some()
            && evidence.unsteadiness > TRANSIENT
            && evidence.novelty.of_endpoints <= NOVEL
        {
            return false;
        }
        let upper_bound = evidence.latency * (evidence.unsteadiness + 2.0 * evidence.error()).exp();
        let last_bound = std::mem::replace(&mut self.last_bound, upper_bound);
        let is_first = self.unloaded == 0.0;
        let has_jumped = !is_first && self.has_jumped(evidence);
        let afresh = is_first || has_jumped || evidence.novelty.of_endpoints > NOVEL;
        let weight = if afresh {
            1.0
        } else {
            (DRIFT_VARIANCE / evidence.error().powi(2)).clamp(MIN_WEIGHT, MAX_WEIGHT)
        };
        self.usual.in_flight += weight * (evidence.in_flight - self.usual.in_flight);
        self.usual.latency += weight * (evidence.latency - self.usual.latency);
        self.usual_log_latency += weight * (evidence.log_latency - self.usual_log_latency);
        if afresh {
            self.start_afresh(upper_bound * if calm { 1.0 } else { BUSY_MARGIN });
            self.calm_rate = calm.then_some(rate);
        } else if calm && self.is_light(evidence) {
            self.follow_calm(evidence);
        } else {
            self.unloaded = self.unloaded.min(upper_bound.max(LUCKIEST * last_bound));
            self.follow_slowing(evidence);
        }
        if calm {
            self.calm_rounds = self.calm_rounds.saturating_add(1);
        } else {
            self.calm_rounds = 0;
            self.busy_rate.add(rate, BUSY_ROUNDS);
        }
        // The quick answers of the round in which a service slowed may be from before it did.
        if !has_jumped {
            self.follow_quick_answers(evidence, weight);
        }
        afresh
    }

    fn start_afresh(&mut self, unloaded: f64) {
        *self = Self {
            unloaded,
            last_bound: unloaded,
            usual: self.usual,
            usual_log_latency: self.usual_log_latency,
            rate: self.rate,
            instant: self.instant,
            ..Self::default()
        };
    }

    /// Whether the round is so much slower than those before it that the service must have changed.
    fn has_jumped(&self, evidence: &Evidence) -> bool {
        let has_jumped_from = |before: Point| {
            let more = (evidence.in_flight / before.in_flight).max(1.0) * self.surge();
            evidence.latency > SUDDEN * before.latency * more
        };
        // The rounds of a rise show its harm late, so they alone cannot clear the rise of blame.
        has_jumped_from(self.usual) && self.calm.is_none_or(has_jumped_from)
    }

    /// Whether a round in which no queue stood shows the unloaded latency. An instance that has
    /// crowded the others out has no queue either.
    fn is_light(&self, evidence: &Evidence) -> bool {
        (self.inflation(self.usual.latency) < MAX_CALM_INFLATION || self.is_guess())
            && (self.surge() < SURGE || evidence.latency < self.unloaded * evidence.error().exp())
            && !self.may_have_outbid(evidence, self.rate)
    }

    fn follow_calm(&mut self, evidence: &Evidence) {
        let rate = self.calm_rate.get_or_insert(self.rate);
        *rate += CALM_RATE_GAIN * (self.rate - *rate);
        self.calm = Some(self.usual);
        let added = evidence.error().powi(-2);
        self.calm_precision = (self.calm_precision + added).min(MAX_PRECISION.max(added));
        self.calm_log_latency +=
            added / self.calm_precision * (evidence.latency.ln() - self.calm_log_latency);
        self.unloaded = self.of_calm();
    }

    /// With no more traffic than in the calm, the service itself has changed. A queue in it can explain
    /// only as much more latency as there are more requests in flight, and the rest is its new speed.
    fn follow_slowing(&mut self, evidence: &Evidence) {
        if let Some(calm) = self.calm.filter(|_| self.has_calm_traffic()) {
            let more = self.usual.in_flight.max(evidence.in_flight) / calm.in_flight;
            let latency = self.usual.latency.min(evidence.latency);
            self.unloaded = self.unloaded.max(latency / more.max(1.0));
        }
    }

    /// Whatever slows a service slows its quick answers at least as much. So where they have kept
    /// their speed, the baseline was too low: it was taken before any costly request had ended.
    fn follow_quick_answers(&mut self, evidence: &Evidence, weight: f64) {
        let Some(quick) = evidence.quick else { return };
        let luck = QUICK_LUCK * evidence.log_variance / evidence.answers.sqrt();
        let upper_bound = quick.latency * quick.error.max(luck).exp();
        let (unloaded, usual) = self.quick.get_or_insert((upper_bound, quick.latency));
        *unloaded = unloaded.min(upper_bound);
        *usual = quick
            .latency
            .max(*usual + weight * (quick.latency - *usual));
        let (slowing, usual_slowing) = (quick.latency / *unloaded, *usual / *unloaded);
        if self.is_guess() {
            self.narrow_guess(evidence, slowing.max(1.0));
        }
        let least = self.usual.latency / (QUICK_MARGIN * usual_slowing.max(1.0));
        self.unloaded = self.unloaded.max(least);
    }

    /// A guess from the first rounds is several times too high, since a crowd forms before their mean is
    /// known. The quick answers end before that, so their `slowing` since then tells more.
    fn narrow_guess(&mut self, evidence: &Evidence, slowing: f64) {
        let margin = (GUESS_DEVIATIONS * evidence.log_variance.sqrt()).exp();
        let implied = margin * evidence.latency / slowing;
        self.unloaded *= (implied / self.unloaded).min(1.0).powf(GUESS_GAIN);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::curve::Learner;

    /// After steady rounds of 10 ms with 100 arrivals a second, and then as many with `rate`.
    fn after(calm: bool, rate: f64) -> Baseline {
        let (mut learner, mut baseline) = (Learner::new(0), Baseline::default());
        for (rate, calm) in [[(100.0, calm); 5], [(rate, false); 5]].concat() {
            baseline.end_round(&learner.steady_round(4, [10_000_000; 200]), rate, calm);
        }
        baseline
    }

    #[test]
    fn a_queue_at_the_start_is_soon_forgotten_unless_it_was_an_overload() {
        for was_overload in [false, true] {
            let (mut learner, mut baseline) = (Learner::new(0), Baseline::default());
            // A batch answers more slowly once the limit has risen and the queue has gone.
            for (latency, calm) in [[(10_000_000, false); 8], [(16_000_000, true); 8]].concat() {
                baseline.end_round(&learner.steady_round(4, [latency; 200]), 100.0, calm);
                baseline.has_seen_overload = was_overload;
            }
            assert_eq!(baseline.is_guess(), was_overload);
        }
    }

    #[test]
    fn only_what_lighter_traffic_has_shown_cannot_be_lowered() {
        for (calm, rate, expected) in [(false, 300.0, 2.0), (true, 100.0, 2.0), (true, 300.0, 1.0)]
        {
            let mut baseline = after(calm, rate);
            let before = baseline.inflation(0.01);
            baseline.lower_by(0.5);
            let change = baseline.inflation(0.01) / before;
            assert!((change - expected).abs() < 0.01, "{calm}, {rate}: {change}");
        }
    }
}
