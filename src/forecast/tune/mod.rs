//! Settings that meet an operator's goals: searched for with the formulas, and confirmed and refined by simulation.

mod goals;
mod search;

use serde::Serialize;

use super::simulated;
use crate::config::{Concurrency, Upstream};
use crate::measure::Traffic;
use crate::sim::Report;
pub use goals::{Goal, Goals, Kind};
use search::Search;

/// What some settings do to the traffic as it is, and to the surge if one is planned for.
#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    #[serde(flatten)]
    pub usual: Report,
    pub surge: Option<Report>,
}

/// A goal whose removal lets all the others be met.
#[derive(Debug, Serialize)]
pub struct Conflict {
    pub without: Kind,
    /// The best that it then comes to.
    pub reaches: Option<f64>,
}

pub struct Advice {
    pub settings: Upstream,
    pub present: Trial,
    /// The present settings meet every goal.
    pub present_suffices: bool,
    pub recommended: Trial,
    pub goals: Vec<Goal>,
    pub conflicts: Vec<Conflict>,
    /// The least blocking that any setting allows in steady traffic, and the concurrency that would bring that to 0.
    pub blocking_floor: f64,
    pub concurrency_needed: u32,
}

/// The traffic at each load that matters.
struct Loads {
    usual: Traffic,
    surge: Option<Traffic>,
}

impl Loads {
    fn each(&self) -> impl Iterator<Item = &Traffic> {
        std::iter::once(&self.usual).chain(&self.surge)
    }

    fn simulate(&self, settings: &Upstream) -> Option<Trial> {
        let run = |traffic: &Traffic| {
            let mut report = simulated::run(&settings.gate(), traffic, simulated::LIVE_ARRIVALS)?;
            // A short record is played several times over, with other draws. Its goals must hold for it just as it is, too.
            if 2 * traffic.offered() <= simulated::LIVE_ARRIVALS as u64 {
                let (once, figures) = (
                    simulated::run(&settings.gate(), traffic, 1)?,
                    &mut report.figures,
                );
                let worse = |a: Option<f64>, b, pick: fn(f64, f64) -> f64| {
                    a.into_iter().chain(b).reduce(pick)
                };
                figures.cycle_seconds =
                    worse(figures.cycle_seconds, once.figures.cycle_seconds, f64::min);
                figures.blocking_ratio = worse(
                    figures.blocking_ratio,
                    once.figures.blocking_ratio,
                    f64::max,
                );
                report.wait_p99_seconds =
                    worse(report.wait_p99_seconds, once.wait_p99_seconds, f64::max);
            }
            Some(report)
        };
        Some(Trial {
            usual: run(&self.usual)?,
            surge: self.surge.as_ref().and_then(run),
        })
    }
}

/// The concurrency is the upstream's own, and is not searched for.
pub fn recommend(
    present: &Upstream,
    concurrency: u32,
    traffic: Traffic,
    goals: &Goals,
) -> Result<Advice, String> {
    let too_little = || {
        "there are too few requests to tune from; 100 is the least, and thousands are better"
            .to_owned()
    };
    if traffic.offered() < super::FEWEST_ARRIVALS {
        return Err(too_little());
    }
    if traffic.service_seconds() <= 0.0 {
        return Err(
            "no request took any time, so there is no capacity to tune for; give --service-time"
                .into(),
        );
    }
    let work = |stretch: &crate::measure::Stretch| {
        stretch.rate() * stretch.service.as_ref().map_or(0.0, |(_, mean)| *mean)
    };
    let blocking_floor =
        traffic.by_arrivals(|stretch| (1.0 - f64::from(concurrency) / work(stretch)).max(0.0));
    let busiest = search::busiest(&traffic, work);
    let loads = Loads {
        surge: (goals.surge != 1.0).then(|| traffic.scaled(goals.surge)),
        usual: traffic,
    };
    let base = Upstream {
        concurrency: Concurrency::Fixed(concurrency),
        ..present.clone()
    };
    let mut search = Search::new(
        &base,
        &loads,
        goals,
        concurrency,
        busiest * goals.surge.max(1.0),
    );

    let (settings, recommended) = search.best(goals, search::EFFORT).ok_or_else(too_little)?;
    let verdicts = goals.judge(&recommended);
    let conflict = |goal: &Goal| {
        let others = goals.without(goal.kind);
        let (_, trial) = search
            .best(&others, search::EFFORT / 4)
            .filter(|(_, trial)| others.judge(trial).iter().all(|goal| goal.met))?;
        Some(Conflict {
            without: goal.kind,
            reaches: goal.kind.reached(&trial),
        })
    };
    let conflicting = verdicts.len() > 1 && verdicts.iter().any(|goal| !goal.met);
    let present = loads.simulate(present).ok_or_else(too_little)?;
    Ok(Advice {
        present_suffices: goals.judge(&present).iter().all(|goal| goal.met),
        present,
        conflicts: verdicts
            .iter()
            .filter(|_| conflicting)
            .filter_map(conflict)
            .collect(),
        goals: verdicts,
        settings,
        recommended,
        blocking_floor,
        concurrency_needed: (busiest + 2.0 * busiest.sqrt()).ceil() as u32,
    })
}
