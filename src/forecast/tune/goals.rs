//! Goals in an operator's terms, and how far a result is from them.

use serde::Serialize;

use super::Trial;
use crate::sim::Report;

/// The search aims this much inside the limits on time, so that other traffic of the same kind meets them too.
const MARGIN: f64 = 0.07;

#[derive(Clone, Copy, Debug)]
pub struct Goals {
    /// These two hold for the traffic as it is, and in the surge.
    pub max_wait_p99: Option<f64>,
    pub min_cycle: Option<f64>,
    /// This holds for the traffic as it is. In a surge, capacity decides the blocking.
    pub max_blocking: Option<f64>,
    pub surge: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    MaxWaitP99,
    MinCycle,
    MaxBlocking,
}

#[derive(Debug, Serialize)]
pub struct Goal {
    #[serde(rename = "goal")]
    pub kind: Kind,
    pub target: f64,
    /// `None` for a cycle when there were not two onsets.
    pub reached: Option<f64>,
    pub met: bool,
}

/// The figures that goals are judged by, from a formula or a simulation.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    pub wait_p99: f64,
    pub cycle: Option<f64>,
    pub blocking: f64,
    pub surge_blocking: f64,
}

impl Standing {
    pub fn of_one(wait_p99: f64, figures: &crate::measure::Figures) -> Self {
        Self {
            wait_p99,
            cycle: figures.cycle_seconds,
            blocking: figures.blocking_ratio.unwrap_or(0.0),
            surge_blocking: 0.0,
        }
    }

    pub fn with_surge(self, surge: Self) -> Self {
        let cycle = self.cycle.into_iter().chain(surge.cycle).reduce(f64::min);
        Self {
            wait_p99: self.wait_p99.max(surge.wait_p99),
            cycle,
            blocking: self.blocking,
            surge_blocking: surge.blocking,
        }
    }

    pub fn of(trial: &Trial) -> Self {
        let one =
            |report: &Report| Self::of_one(report.wait_p99_seconds.unwrap_or(0.0), &report.figures);
        trial
            .surge
            .iter()
            .map(one)
            .fold(one(&trial.usual), Self::with_surge)
    }
}

impl Kind {
    fn in_standing(self, standing: &Standing) -> Option<f64> {
        match self {
            Kind::MaxWaitP99 => Some(standing.wait_p99),
            Kind::MinCycle => standing.cycle,
            Kind::MaxBlocking => Some(standing.blocking),
        }
    }

    pub(super) fn reached(self, trial: &Trial) -> Option<f64> {
        self.in_standing(&Standing::of(trial))
    }

    /// The logarithm of the factor by which the goal is missed; negative if it is met.
    fn miss(self, target: f64, standing: &Standing) -> f64 {
        let Some(reached) = self.in_standing(standing) else {
            return f64::MIN;
        };
        let over = ((reached + 1e-9) / (target + 1e-9)).ln();
        if self == Kind::MinCycle { -over } else { over }
    }
}

impl Goals {
    fn given(&self) -> impl Iterator<Item = (Kind, f64)> {
        let all = [
            (Kind::MaxWaitP99, self.max_wait_p99),
            (Kind::MinCycle, self.min_cycle),
            (Kind::MaxBlocking, self.max_blocking),
        ];
        all.into_iter()
            .filter_map(|(kind, target)| Some((kind, target?)))
    }

    pub(super) fn without(&self, kind: Kind) -> Self {
        let keep = |goal: Option<f64>, own| goal.filter(|_| own != kind);
        let (max_wait_p99, min_cycle) = (
            keep(self.max_wait_p99, Kind::MaxWaitP99),
            keep(self.min_cycle, Kind::MinCycle),
        );
        Self {
            max_wait_p99,
            min_cycle,
            max_blocking: keep(self.max_blocking, Kind::MaxBlocking),
            surge: self.surge,
        }
    }

    pub(super) fn judge(&self, trial: &Trial) -> Vec<Goal> {
        let standing = Standing::of(trial);
        self.given()
            .map(|(kind, target)| Goal {
                kind,
                target,
                reached: kind.in_standing(&standing),
                met: kind.miss(target, &standing) <= 0.0,
            })
            .collect()
    }

    /// Lower is better. The wait comes first, since a late answer is as bad as none. Among settings that meet every goal,
    /// the one that refuses least wins, and then the one that waits least.
    pub(super) fn cost(&self, standing: &Standing, service_time: f64) -> f64 {
        let penalty = |(kind, target): (Kind, f64)| {
            let miss = kind.miss(target, standing);
            let weight = if kind == Kind::MaxWaitP99 { 100.0 } else { 1.0 };
            let near = if kind == Kind::MaxBlocking {
                0.0
            } else {
                (miss + MARGIN).clamp(0.0, MARGIN)
            };
            near + if miss > 0.0 {
                weight * (1.0 + miss)
            } else {
                0.0
            }
        };
        self.given().map(penalty).sum::<f64>()
            + standing.blocking
            + standing.surge_blocking
            + 0.002 * (standing.wait_p99 / service_time).ln_1p()
    }
}
