//! Settings that meet an operator's goals: searched for with the formulas, and confirmed and
//! refined by simulation.

mod goals;
mod search;

use serde::Serialize;

use super::recovery::{self, Recovery, Trouble};
use super::simulated;
use crate::config::{Concurrency, Upstream};
use crate::gate::Settings;
use crate::measure::{Stretch, Traffic};
use crate::sim::Report;
pub use goals::{Goal, Goals, Kind};
use search::Search;

/// The concurrency that is advised lies this many standard deviations above the busiest stretch's
/// work.
const SPARE_DEVIATIONS: f64 = 2.0;
/// A search with one goal left out starts from what has been tried, so it gets only part of the
/// effort.
const CONFLICT_EFFORT: u64 = search::EFFORT / 4;
/// Multiples of a log's rate that another day might bring.
const NEARBY_RATES: [f64; 2] = [0.9, 1.1];
/// The most arrivals simulated for each candidate's recovery.
const RECOVERY_BUDGET: f64 = 400_000.0;

/// What some settings do to the traffic as it is, and to the surge if one is planned for.
#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    #[serde(flatten)]
    pub usual: Report,
    pub surge: Option<Report>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recovery: Option<Recovery>,
}

/// A goal whose removal lets all the others be met.
#[derive(Debug, Serialize)]
pub struct Conflict {
    pub without: Kind,
    /// The best that it then comes to.
    pub reaches: Option<f64>,
}

/// The recommended settings, and what they and the present ones do.
pub struct Advice {
    pub settings: Upstream,
    pub present: Trial,
    /// The present settings meet every goal.
    pub present_suffices: bool,
    pub recommended: Trial,
    pub goals: Vec<Goal>,
    pub conflicts: Vec<Conflict>,
    /// The least blocking that any setting allows in steady traffic, and the concurrency that would
    /// bring that to 0.
    pub blocking_floor: f64,
    pub concurrency_needed: u32,
}

/// The traffic at each load that matters.
struct Loads {
    usual: Traffic,
    surge: Option<Traffic>,
    trouble: Option<Trouble>,
}

impl Loads {
    fn each(&self) -> impl Iterator<Item = &Traffic> {
        std::iter::once(&self.usual).chain(&self.surge)
    }

    /// What the search goes by.
    fn simulate(&self, settings: &Upstream) -> Option<Trial> {
        self.trial(settings, simulate)
    }

    /// What is printed. For a log it is exactly what `replay` gives.
    fn confirm(&self, settings: &Upstream) -> Option<Trial> {
        if self.usual.is_log {
            self.trial(settings, |settings, traffic| {
                simulated::run(settings, traffic, 1)
            })
        } else {
            self.simulate(settings)
        }
    }

    fn recovery(&self, settings: &Settings) -> Result<Option<Recovery>, &'static str> {
        let after = |trouble| recovery::after(trouble, settings, &self.usual, RECOVERY_BUDGET);
        self.trouble.map(after).transpose()
    }

    fn trial(
        &self,
        settings: &Upstream,
        simulate: fn(&Settings, &Traffic) -> Option<Report>,
    ) -> Option<Trial> {
        let settings = settings.gate();
        let run = |traffic| simulate(&settings, traffic);
        Some(Trial {
            recovery: self.recovery(&settings).ok()?,
            usual: run(&self.usual)?,
            surge: self.surge.as_ref().and_then(run),
        })
    }
}

/// A short record is played several times over, with other draws. Its goals must hold for it just
/// as it is, too, and its cycle at a slightly lower and higher rate. The worst of them counts.
fn simulate(settings: &Settings, traffic: &Traffic) -> Option<Report> {
    let mut report = simulated::run(settings, traffic, simulated::LIVE_ARRIVALS)?;
    if 2 * traffic.offered() > simulated::LIVE_ARRIVALS as u64 {
        return Some(report);
    }
    let once = simulated::run(settings, traffic, 1)?;
    let figures = &mut report.figures;
    keep_worse(
        &mut figures.cycle_seconds,
        once.figures.cycle_seconds,
        f64::min,
    );
    keep_worse(
        &mut figures.blocking_ratio,
        once.figures.blocking_ratio,
        f64::max,
    );
    keep_worse(
        &mut report.wait_p99_seconds,
        once.wait_p99_seconds,
        f64::max,
    );
    for factor in NEARBY_RATES.into_iter().filter(|_| traffic.is_log) {
        let nearby = simulated::run(settings, &traffic.scaled(factor), 1)?;
        keep_worse(
            &mut figures.cycle_seconds,
            nearby.figures.cycle_seconds,
            f64::min,
        );
    }
    Some(report)
}

fn keep_worse(figure: &mut Option<f64>, other: Option<f64>, worse: fn(f64, f64) -> f64) {
    *figure = (*figure).into_iter().chain(other).reduce(worse);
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
    if traffic.offered() < super::MIN_ARRIVALS {
        return Err(too_little());
    }
    if traffic.service_seconds() <= 0.0 {
        return Err(
            "no request took any time, so there is no capacity to tune for; give --service-time"
                .into(),
        );
    }

    let served = traffic.service.throughput(concurrency.into());
    let blocking_floor =
        traffic.by_arrivals(|stretch| (1.0 - served / stretch.offered_work()).max(0.0));
    let busiest = search::busiest(&traffic, Stretch::offered_work);
    let loads = Loads {
        surge: (goals.surge != 1.0).then(|| traffic.scaled(goals.surge)),
        usual: traffic,
        trouble: goals.max_recovery.map(|(_, trouble)| trouble),
    };
    loads
        .recovery(&present.gate())
        .map_err(|why| format!("--max-recovery: {why}"))?;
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

    let (settings, _) = search.best(goals, search::EFFORT).ok_or_else(too_little)?;
    let recommended = loads.confirm(&settings).ok_or_else(too_little)?;
    let verdicts = goals.judge(&recommended);
    let conflict = |goal: &Goal| {
        let others = goals.without(goal.kind);
        let (_, trial) = search
            .best(&others, CONFLICT_EFFORT)
            .filter(|(_, trial)| others.judge(trial).iter().all(|goal| goal.met))?;
        Some(Conflict {
            without: goal.kind,
            reaches: goal.kind.reached(&trial),
        })
    };
    let conflicting = verdicts.len() > 1 && verdicts.iter().any(|goal| !goal.met);
    let present = loads.confirm(present).ok_or_else(too_little)?;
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
        concurrency_needed: (busiest + SPARE_DEVIATIONS * busiest.sqrt()).ceil() as u32,
    })
}
