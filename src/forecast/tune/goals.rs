//! Goals in an operator's terms, and how far a result is from them.

use serde::Serialize;

use super::Trial;
use crate::forecast::recovery::Trouble;
use crate::sim::Report;

/// The search aims this much inside the limits on time, so that other traffic of the same kind
/// meets them too.
const MARGIN: f64 = 0.07;
/// Missing the goal for the wait costs this many times as much as missing another.
const WAIT_MISS_WEIGHT: f64 = 100.0;
/// The cost of waiting within the goal: small beside any blocking, so that it only breaks ties.
const WAIT_TIE_BREAK: f64 = 0.002;
/// Goodput that never returns counts as a miss by this much, which is more than any real one.
const NO_RECOVERY_MISS: f64 = 30.0;
/// Keeps the ratio of two figures finite when either is 0.
const EPSILON: f64 = 1e-9;

/// What the operator asks of `tune`. Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Goals {
    /// These two hold for the traffic as it is, and in the surge.
    pub max_wait_p99: Option<f64>,
    pub min_cycle: Option<f64>,
    /// This holds for the traffic as it is. In a surge, capacity decides the blocking.
    pub max_blocking: Option<f64>,
    /// Goodput is back within this long of the end of this trouble.
    pub max_recovery: Option<(f64, Trouble)>,
    /// The multiple of the traffic to plan for. 1 is no surge.
    pub surge: f64,
}

/// Which goal, by the name of its flag.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    MaxWaitP99,
    MinCycle,
    MaxBlocking,
    MaxRecovery,
}

/// One goal, and how the recommended settings do by it.
#[derive(Debug, Serialize)]
pub struct Goal {
    #[serde(rename = "goal")]
    pub kind: Kind,
    pub target: f64,
    /// `None` for a cycle when there were not two onsets, and for a recovery that does not come.
    pub reached: Option<f64>,
    pub met: bool,
}

/// The figures that goals are judged by, from a formula or a simulation.
#[derive(Clone, Copy, Default)]
pub(super) struct Performance {
    pub wait_p99: f64,
    pub cycle: Option<f64>,
    pub blocking: f64,
    pub surge_blocking: f64,
    /// Infinite if goodput does not return.
    pub recovery: f64,
}

impl Performance {
    pub fn of_one(wait_p99: f64, figures: &crate::measure::Figures) -> Self {
        Self {
            wait_p99,
            cycle: figures.cycle_seconds,
            blocking: figures.blocking_ratio.unwrap_or(0.0),
            ..Self::default()
        }
    }

    /// The worse wait and cycle of the two, and the blocking of each.
    pub fn with_surge(self, surge: Self) -> Self {
        let cycle = self.cycle.into_iter().chain(surge.cycle).reduce(f64::min);
        Self {
            wait_p99: self.wait_p99.max(surge.wait_p99),
            cycle,
            surge_blocking: surge.blocking,
            ..self
        }
    }

    pub fn of(trial: &Trial) -> Self {
        let one =
            |report: &Report| Self::of_one(report.wait_p99_seconds.unwrap_or(0.0), &report.figures);
        let recovery = trial.recovery.as_ref();
        let usual = Self {
            recovery: recovery.map_or(0.0, |one| one.recovery_seconds.unwrap_or(f64::INFINITY)),
            ..one(&trial.usual)
        };
        trial.surge.iter().map(one).fold(usual, Self::with_surge)
    }
}

impl Kind {
    fn in_performance(self, performance: &Performance) -> Option<f64> {
        match self {
            Kind::MaxWaitP99 => Some(performance.wait_p99),
            Kind::MinCycle => performance.cycle,
            Kind::MaxBlocking => Some(performance.blocking),
            Kind::MaxRecovery => Some(performance.recovery).filter(|time| time.is_finite()),
        }
    }

    pub(super) fn reached(self, trial: &Trial) -> Option<f64> {
        self.in_performance(&Performance::of(trial))
    }

    /// The cost of missing the goal, or of coming within [`MARGIN`] of a limit on time.
    fn penalty(self, target: f64, performance: &Performance) -> f64 {
        let miss = self.miss(target, performance);
        let weight = if self == Kind::MaxWaitP99 {
            WAIT_MISS_WEIGHT
        } else {
            1.0
        };
        let near = if self == Kind::MaxBlocking {
            0.0
        } else {
            (miss + MARGIN).clamp(0.0, MARGIN)
        };
        let missed = if miss > 0.0 {
            weight * (1.0 + miss)
        } else {
            0.0
        };
        near + missed
    }

    /// The logarithm of the factor by which the goal is missed; negative if it is met.
    fn miss(self, target: f64, performance: &Performance) -> f64 {
        let Some(reached) = self.in_performance(performance) else {
            return if self == Kind::MaxRecovery {
                NO_RECOVERY_MISS
            } else {
                f64::MIN
            };
        };
        let over = ((reached + EPSILON) / (target + EPSILON)).ln();
        if self == Kind::MinCycle { -over } else { over }
    }
}

impl Goals {
    fn given(&self) -> impl Iterator<Item = (Kind, f64)> {
        let all = [
            (Kind::MaxWaitP99, self.max_wait_p99),
            (Kind::MinCycle, self.min_cycle),
            (Kind::MaxBlocking, self.max_blocking),
            (Kind::MaxRecovery, self.max_recovery.map(|(limit, _)| limit)),
        ];
        all.into_iter()
            .filter_map(|(kind, target)| Some((kind, target?)))
    }

    pub(super) fn without(&self, kind: Kind) -> Self {
        let keep = |goal: Option<f64>, own| goal.filter(|_| own != kind);
        Self {
            max_wait_p99: keep(self.max_wait_p99, Kind::MaxWaitP99),
            min_cycle: keep(self.min_cycle, Kind::MinCycle),
            max_blocking: keep(self.max_blocking, Kind::MaxBlocking),
            max_recovery: self.max_recovery.filter(|_| kind != Kind::MaxRecovery),
            surge: self.surge,
        }
    }

    pub(super) fn judge(&self, trial: &Trial) -> Vec<Goal> {
        let performance = Performance::of(trial);
        self.given()
            .map(|(kind, target)| Goal {
                kind,
                target,
                reached: kind.in_performance(&performance),
                met: kind.miss(target, &performance) <= 0.0,
            })
            .collect()
    }

    /// Lower is better. The wait comes first, since a late answer is as bad as none. Among settings
    /// that meet every goal, the one that refuses least wins, and then the one that waits least.
    pub(super) fn cost(&self, performance: &Performance, service_time: f64) -> f64 {
        let penalty = |(kind, target): (Kind, f64)| kind.penalty(target, performance);
        self.given().map(penalty).sum::<f64>()
            + performance.blocking
            + performance.surge_blocking
            + WAIT_TIE_BREAK * (performance.wait_p99 / service_time).ln_1p()
    }
}
