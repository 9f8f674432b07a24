//! The chain of (level, backlog left behind) at departures.
//!
//! The backlog falls by at most one at a step, which is the Hessenberg shape of the paper's matrix.
//! So the states can be eliminated in order of backlog, one level after another, in time
//! proportional to the states times the longest jump, and with no subtraction. Counts are kept as
//! logarithms, because they grow or shrink geometrically.

use crate::model::counts::Counts;
use crate::model::log_sum;

/// Outside this range, visits are moved to a new unit before they can overflow or underflow.
const UNSCALED_VISITS: std::ops::Range<f64> = 1e-30..1e30;
/// A smaller chance is taken as 0, which keeps clear of slow subnormal floats.
const NEGLIGIBLE: f64 = 1e-150;

/// One congestion level.
pub(super) struct Regime {
    /// Admitted arrivals during one service.
    pub arrivals: Counts,
    pub rate: f64,
    pub throttle: f64,
    pub service_time: f64,
    pub scv: f64,
    /// The least backlog at which the chain stays in this level.
    pub lowest: usize,
    /// The onset and the abatement of the level above.
    pub exit: Option<(usize, usize)>,
}

pub(super) struct Chain {
    /// For each level, from its `lowest` up: ln of the departures that leave that backlog, for each
    /// that leaves none. The highest level is missing when the queue is unbounded.
    pub log_visits: Vec<Vec<f64>>,
    /// ln of the onsets, on the same scale.
    pub log_onsets: f64,
}

/// Where the jumps from the states eliminated so far have landed, in units of `exp(log_unit)`.
struct Landings {
    at: Vec<f64>,
    /// One past the highest backlog in `at` that has been landed on.
    end: usize,
    beyond: f64,
    log_unit: f64,
}

impl Landings {
    /// All that has landed at `backlog` or above. It is summed in eight lanes, which the compiler
    /// can vectorise.
    fn from(&self, backlog: usize) -> f64 {
        let (chunks, rest) = self.at[backlog.min(self.end)..self.end].as_chunks::<8>();
        let lanes = chunks.iter().fold([0.0; 8], |lanes, chunk| {
            std::array::from_fn(|i| lanes[i] + chunk[i])
        });
        lanes.iter().chain(rest).sum::<f64>() + self.beyond
    }

    /// Spreads the upward jumps of `visits` departures that leave `backlog`, and returns their
    /// logarithm.
    fn jump(&mut self, backlog: usize, mut visits: f64, arrivals: &Counts) -> f64 {
        let log_visits = visits.ln() + self.log_unit;
        if !UNSCALED_VISITS.contains(&visits) {
            let unit = visits.max(self.from(backlog + 1)).max(1e-300);
            self.at[backlog.min(self.end)..self.end]
                .iter_mut()
                .for_each(|landed| *landed /= unit);
            self.beyond /= unit;
            visits /= unit;
            self.log_unit += unit.ln();
        }
        // An empty system waits for an arrival, and then behaves as a backlog of one.
        let first = backlog + 1 - (backlog.max(1) - 1);
        let jumps = arrivals.probabilities.get(first..).unwrap_or_default();
        let above = &mut self.at[backlog + 1..];
        above
            .iter_mut()
            .zip(jumps)
            .for_each(|(landed, probability)| *landed += visits * probability);
        self.beyond += visits * arrivals.above(first + above.len() - 1);
        self.end = self.end.max(backlog + 1 + jumps.len().min(above.len()));
        log_visits
    }
}

impl Regime {
    /// For each backlog from `from` to `onset`: the chance that a departure leads above `onset`
    /// before the backlog is that low again.
    fn escapes(&self, from: usize, onset: usize) -> Vec<f64> {
        let jumps = self.arrivals.probabilities.get(2..).unwrap_or_default();
        let down = self.arrivals.exactly(0);
        // From each higher backlog: the chance of coming back down to the present one, and of
        // escaping first.
        let mut back = vec![1.0; onset + 1];
        let mut gone = vec![0.0; onset + 1];
        let mut escapes = vec![0.0; onset + 1];
        for backlog in (from..=onset).rev() {
            let by_way_of: f64 = jumps
                .iter()
                .zip(&gone[backlog + 1..])
                .map(|(jump, gone)| jump * gone)
                .sum();
            let escape = by_way_of + self.arrivals.above(onset + 1 - backlog);
            let falls = down / (down + escape);
            let leaves = escape / (down + escape);
            for (back, gone) in back[backlog..]
                .iter_mut()
                .zip(&mut gone[backlog..])
                .take(jumps.len() + 1)
            {
                *gone += *back * leaves;
                *back = if *back > NEGLIGIBLE {
                    *back * falls
                } else {
                    0.0
                };
            }
            escapes[backlog] = escape;
        }
        escapes
    }
}

impl Chain {
    pub fn solve(regimes: &[Regime], queue: Option<usize>) -> Self {
        let top = queue
            .or(regimes
                .iter()
                .rev()
                .find_map(|regime| regime.exit)
                .map(|(onset, _)| onset))
            .unwrap_or(0);
        let mut landings = Landings {
            at: vec![0.0; top + 1],
            end: 0,
            beyond: 0.0,
            log_unit: 0.0,
        };
        let mut chain = Chain {
            log_visits: Vec::new(),
            log_onsets: f64::NEG_INFINITY,
        };
        let mut entered_above = 0;
        for regime in regimes
            .iter()
            .filter(|regime| regime.exit.is_some() || queue.is_some())
        {
            let (highest, resume) = regime.exit.unwrap_or((top, top));
            let down = regime.arrivals.exactly(0);
            let escapes = regime.escapes(resume + 1, highest);
            let falls: Vec<f64> = escapes
                .iter()
                .map(|escape| down / (down + escape))
                .collect();
            let mut log_visits = Vec::with_capacity(highest + 1 - regime.lowest);
            for (backlog, escape) in escapes.iter().enumerate().skip(regime.lowest) {
                let visits = if backlog == 0 {
                    1.0
                } else if backlog <= resume {
                    // Whatever went up must come down through here, even by way of the levels
                    // above.
                    landings.from(backlog) / down
                } else {
                    let higher = (backlog + 1..landings.end.min(highest + 1)).rev();
                    let returning = higher.fold(0.0, |sum, m| (sum + landings.at[m]) * falls[m]);
                    (landings.at[backlog] + returning) / (down + escape)
                };
                log_visits.push(landings.jump(backlog, visits, &regime.arrivals));
            }
            if regime.exit.is_some() && entered_above == 0 {
                chain.log_onsets = landings.from(highest + 1).ln() + landings.log_unit;
            }
            entered_above = highest + 1;
            landings.at[..entered_above].fill(0.0);
            chain.log_visits.push(log_visits);
        }
        chain
    }

    /// Each state of the bounded levels: its regime, ln of its visits, and the backlog that its
    /// next departure leaves if nobody arrives.
    pub fn states<'a>(
        &'a self,
        regimes: &'a [Regime],
    ) -> impl Iterator<Item = (&'a Regime, f64, usize)> + Clone {
        regimes
            .iter()
            .zip(&self.log_visits)
            .flat_map(|(regime, visits)| {
                (regime.lowest..)
                    .zip(visits)
                    .map(move |(backlog, &log)| (regime, log, backlog.max(1) - 1))
            })
    }

    /// For an unbounded highest level: ln of a unit, and in that unit its departures and the sum of
    /// their backlogs.
    ///
    /// There the backlog is a plain M/G/1 walk that stops at the abatement. Wald's identities for
    /// its height Y above the abatement, and for Y², give both sums from the first two moments of
    /// the height at which it starts.
    pub fn unbounded_level(&self, regimes: &[Regime]) -> (f64, f64, f64) {
        let walk = &regimes[regimes.len() - 1];
        let lower = &regimes[..regimes.len() - 1];
        let load = walk.rate * walk.service_time;
        let pairs = if load > 0.0 {
            load * load * (1.0 + walk.scv)
        } else {
            0.0
        };
        let Some((onset, abatement)) = lower.last().and_then(|regime| regime.exit) else {
            // No control at all: Pollaczek and Khinchine.
            return (
                0.0,
                1.0 / (1.0 - load),
                (load + pairs / (2.0 * (1.0 - load))) / (1.0 - load),
            );
        };
        let log_moment = |n: usize| {
            let states = self.states(regimes);
            log_sum(states.map(move |(regime, log, base)| {
                log + regime.arrivals.overshoot(onset - base)[n].ln()
            }))
        };
        let log_unit = log_moment(0);
        let [excess, squared] = [1, 2].map(|n| (log_moment(n) - log_unit).exp());
        let gap = (onset - abatement) as f64;
        let height = gap + excess;
        let height_squared = gap * gap + 2.0 * gap * excess + squared;
        let departures = height / (1.0 - load);
        let heights = (height_squared + departures * (pairs + 1.0 - load)) / (2.0 * (1.0 - load));
        (
            log_unit,
            departures,
            heights + departures * abatement as f64,
        )
    }
}
