//! Draws simulated traffic from that on record. A pattern in the record is kept. What is mere chance
//! is drawn afresh, or every pass would repeat its accidents.

use std::collections::HashMap;

use crate::gate::Nanos;
use crate::measure::{Burstiness, Stretch};

/// A service time is drawn from this many recorded on either side, so that a slowdown stays where
/// it happened.
const NEIGHBOURS: usize = 500;
/// There was none if the means of runs of that length differ by less than this many standard
/// deviations more than chance makes them.
const STEADY_DEVIATIONS: f64 = 3.0;
/// A key draws from its own times if it has this many, and their mean is off the mean of all by this
/// factor. Fairness serves cheap keys before costly ones, so what was served is not like what came.
const MIN_OWN: usize = 20;
const DISTINCT: f64 = 2.0;

/// Gives indices into one stretch's service times.
pub struct Draws {
    count: usize,
    by_key: HashMap<u32, Vec<usize>>,
    /// Those of all other keys, if any key has its own.
    rest: Vec<usize>,
    is_steady: bool,
}

impl Draws {
    pub fn new(stretch: &Stretch) -> Self {
        let count = stretch.services.len();
        let keys = || stretch.service_keys.iter().take(count).enumerate();
        let mut by_key: HashMap<u32, Vec<usize>> = HashMap::new();
        keys().for_each(|(index, &key)| by_key.entry(key).or_default().push(index));
        let took = |index: usize| stretch.services[index].1 as f64;
        let mean = (0..count).map(took).sum::<f64>() / count as f64;
        by_key.retain(|_, own| {
            let ratio = own.iter().copied().map(took).sum::<f64>() / own.len() as f64 / mean;
            own.len() >= MIN_OWN && !(1.0 / DISTINCT..DISTINCT).contains(&ratio)
        });
        let rest = keys().filter(|(_, key)| !by_key.is_empty() && !by_key.contains_key(key));
        Self {
            count,
            rest: rest.map(|(index, _)| index).collect(),
            by_key,
            is_steady: is_steady(&stretch.services, mean),
        }
    }

    /// For an arrival of `key`: one near the index `near`. With none, or at a steady speed, any.
    pub fn draw(&self, random: &mut fastrand::Rng, key: u32, near: Option<usize>) -> usize {
        let own = self.by_key.get(&key).unwrap_or(&self.rest);
        match (random.choice(own), near.filter(|_| !self.is_steady)) {
            (Some(&index), _) => index,
            (None, Some(centre)) => draw_near(random, centre, self.count),
            (None, None) => random.usize(..self.count),
        }
    }
}

/// Whether the service times, of this `mean`, are alike from the first to the last.
fn is_steady(services: &[(Nanos, Nanos)], mean: f64) -> bool {
    let deviation = |&(_, took): &(Nanos, Nanos)| took as f64 - mean;
    let squares: f64 = services.iter().map(|one| deviation(one).powi(2)).sum();
    let runs = services.chunks(NEIGHBOURS);
    let freedom = runs.len() as f64 - 1.0;
    let of_run = |run: &[_]| run.iter().map(deviation).sum::<f64>().powi(2) / run.len() as f64;
    let chi_squared = runs.map(of_run).sum::<f64>() * services.len() as f64 / squares;
    chi_squared < freedom + STEADY_DEVIATIONS * (2.0 * freedom).sqrt()
}

/// The gaps before each of a stretch's arrivals, for one pass after another.
pub struct Gaps {
    gaps: Vec<Nanos>,
    /// Their order is mere chance. Worked out when it is first needed.
    is_poisson: Option<bool>,
}

impl Gaps {
    pub fn new(stretch: &Stretch) -> Self {
        let mut before = 0;
        let gap = |at: Nanos| at.saturating_sub(std::mem::replace(&mut before, at));
        Self {
            gaps: stretch.arrivals.iter().map(|one| one.at).map(gap).collect(),
            is_poisson: None,
        }
    }

    /// Puts them in a new order, if the arrivals are Poisson.
    pub fn redraw(&mut self, stretch: &Stretch, random: &mut fastrand::Rng) {
        if *self
            .is_poisson
            .get_or_insert_with(|| Burstiness::is_absent(stretch))
        {
            random.shuffle(&mut self.gaps);
        }
    }

    pub fn are_redrawn(&self) -> bool {
        self.is_poisson == Some(true)
    }

    pub fn before(&self, arrival: usize) -> Nanos {
        self.gaps[arrival]
    }
}

/// An index under `length` within [`NEIGHBOURS`] of `centre`. Reflecting at the ends keeps every
/// index equally likely.
fn draw_near(random: &mut fastrand::Rng, centre: usize, length: usize) -> usize {
    let period = 2 * length;
    let drawn =
        (centre + period * NEIGHBOURS + random.usize(..=2 * NEIGHBOURS) - NEIGHBOURS) % period;
    drawn.min(period - 1 - drawn)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::Arrival;

    /// Of 6,000 requests, with exponential gaps and service times whose means go by the request's number.
    fn stretch(gap: fn(usize) -> f64, service: fn(usize) -> f64) -> Stretch {
        let random = &mut fastrand::Rng::with_seed(1);
        let mut exponential = |mean: f64| (-1e6 * mean * (1.0 - random.f64()).ln()) as Nanos;
        let mut stretch = Stretch::default();
        for number in 0..6000 {
            stretch.taped += exponential(gap(number));
            let at = stretch.taped;
            stretch.arrivals.push(Arrival {
                at,
                ..Arrival::default()
            });
            stretch.services.push((at, exponential(service(number))));
        }
        stretch
    }

    #[test]
    fn only_poisson_arrivals_are_put_in_a_new_order() {
        let is_reordered = |gap| {
            let stretch = stretch(gap, |_| 1.0);
            let mut gaps = Gaps::new(&stretch);
            gaps.redraw(&stretch, &mut fastrand::Rng::with_seed(2));
            assert_eq!(gaps.gaps.iter().sum::<Nanos>(), stretch.taped);
            gaps.gaps != Gaps::new(&stretch).gaps
        };
        assert!(is_reordered(|_| 1.0));
        assert!(!is_reordered(|number| [0.8, 1.2][number / 300 % 2]));
    }

    #[test]
    fn a_slowdown_stays_where_it_happened() {
        let reaches_the_end = |service| {
            let draws = Draws::new(&stretch(|_| 1.0, service));
            let random = &mut fastrand::Rng::with_seed(2);
            (0..100).any(|_| draws.draw(random, 0, Some(0)) > 5000)
        };
        assert!(reaches_the_end(|_| 1.0));
        assert!(!reaches_the_end(|number| [1.0, 1.3][number / 5000]));
    }
}
