//! Measurements in, predictions and recommendations out. What became of requests may decide
//! whether a prediction is valid, and never its figures.

mod analytic;
mod assumptions;
mod draws;
mod formulas;
pub mod recovery;
mod simulated;
mod track_record;
pub mod tune;
mod what_if;

use serde::Serialize;

use crate::gate::{Concurrency, Settings};
use crate::measure::{Figures, Passers, Stretch, Traffic};
pub use track_record::TrackRecord;
pub use what_if::WhatIf;

/// With fewer arrivals or answers than these, chance decides too much for a prediction to be valid.
const MIN_ARRIVALS: u64 = 100;
const MIN_ANSWERS: u64 = 30;
/// The models know no failures, so they need at least this many answers for each one.
const MIN_ANSWERS_PER_FAULT: u64 = 9;
/// A limit that still follows demand is taken to stay this many standard deviations above it.
const DEMAND_DEVIATIONS: f64 = 5.0;
/// An automatic limit that has settled lies within this factor of the best one.
const SETTLED_WITHIN: f64 = 1.5;

/// What one model expects.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Prediction {
    #[serde(flatten)]
    pub figures: Figures,
    pub wait_p99_seconds: Option<f64>,
    pub valid: bool,
    /// Why it is not valid.
    pub doubt: Option<String>,
}

impl Prediction {
    fn new(figures: Figures, wait_p99_seconds: Option<f64>, doubt: Option<&str>) -> Self {
        Self {
            figures,
            wait_p99_seconds,
            valid: doubt.is_none(),
            doubt: doubt.map(str::to_owned),
        }
    }

    fn impossible(why: &str) -> Self {
        Self::new(Figures::default(), None, Some(why))
    }

    /// Marks it as not valid. The first reason given is the one that is kept.
    pub fn distrust(&mut self, why: &str) {
        self.valid = false;
        self.doubt.get_or_insert_with(|| why.to_owned());
    }
}

/// Two predictions of the same thing: by the formulas, and by simulation.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Forecast {
    pub analytic: Prediction,
    pub simulation: Prediction,
}

impl Forecast {
    /// What `settings` would do to `traffic`. Its cost has a bound that no rate or setting moves.
    pub fn new(settings: &Settings, traffic: &Traffic) -> Self {
        let service = traffic.fit.likeliest(settings.concurrency.fixed());
        Self::of_unloaded(
            settings,
            &traffic.unloaded(service),
            simulated::LIVE_ARRIVALS,
        )
    }

    /// For traffic whose service has been chosen. About so many `arrivals` are simulated.
    fn of_unloaded(settings: &Settings, traffic: &Traffic, arrivals: usize) -> Self {
        if traffic.offered() == 0 || traffic.answers == 0 {
            let none = Prediction::impossible("no request has been answered in the window");
            return Self {
                analytic: none.clone(),
                simulation: none,
            };
        }
        let settings = own_share(settings, traffic);
        let report = simulated::run(&settings, traffic, arrivals);
        let unseen = settings.early_discard.is_some() && traffic.uploads.offered > 0;
        let simulation = match &report {
            Some(report) => Prediction::new(
                report.figures,
                report.wait_p99_seconds,
                unseen.then_some("request bodies are not simulated"),
            ),
            None => Prediction::impossible("no arrival is on record"),
        };
        let mut forecast = Self {
            analytic: analytic::predict(&settings, traffic, report.as_ref()),
            simulation,
        };
        forecast.join_passers(&settings, traffic);
        if let Some(why) = shared_doubt(traffic) {
            (forecast.analytic.doubt, forecast.simulation.doubt) = (None, None);
            forecast.distrust(why);
        }
        if settings.quota.is_some_and(|quota| quota.is_shared) {
            forecast.distrust("the quota is shared with instances whose traffic is not known here");
        }
        if traffic.closed_loop {
            forecast.distrust(
                "the clients are a closed loop: each waits for its answer before it sends again",
            );
        }
        forecast
    }

    fn join_passers(&mut self, settings: &Settings, traffic: &Traffic) {
        for prediction in [&mut self.analytic, &mut self.simulation] {
            prediction.figures = with_passers(prediction.figures, settings, traffic.passers.share);
        }
        let are_free = settings.spares_the_unaffected()
            && settings.token_bank.is_none()
            && settings.quota.is_none();
        if !are_free && traffic.passers.are_many() {
            self.distrust("many requests passed the overload unmeasured, and these settings could refuse them");
        }
    }

    pub fn distrust(&mut self, why: &str) {
        self.analytic.distrust(why);
        self.simulation.distrust(why);
    }

    /// Each with its `model` label.
    pub fn models(&self) -> [(&'static str, &Prediction); 2] {
        [
            ("analytic", &self.analytic),
            ("simulation", &self.simulation),
        ]
    }

    /// The simulation, unless only the formulas can be trusted.
    pub fn best(&self) -> (&'static str, &Prediction) {
        let [analytic, simulation] = self.models();
        if self.analytic.valid && !self.simulation.valid {
            analytic
        } else {
            simulation
        }
    }
}

/// The `figures` of the requests that were modelled, made to cover a `share` that passes an overload if the settings let it.
fn with_passers(figures: Figures, settings: &Settings, share: f64) -> Figures {
    if settings.spares_the_unaffected() {
        Passers::join(share, figures)
    } else {
        figures
    }
}

/// With this instance's share of a token rate that a fleet shares.
fn own_share(settings: &Settings, traffic: &Traffic) -> Settings {
    let mut settings = settings.clone();
    if let (Some(bank), Some(fleet)) = (&mut settings.token_bank, traffic.fleet) {
        bank.rate /= f64::from(fleet.max(1));
    }
    settings
}

/// A reason to trust neither model. It comes before any of their own.
fn shared_doubt(traffic: &Traffic) -> Option<&'static str> {
    if traffic.offered() < MIN_ARRIVALS || traffic.answers < MIN_ANSWERS {
        Some("too few requests in the window")
    } else if traffic.faults * MIN_ANSWERS_PER_FAULT > traffic.answers {
        Some("the upstream fails more than a tenth of its requests")
    } else if traffic.fleet.is_some_and(|instances| instances > 1) {
        Some("the token rate is shared with instances whose traffic is not known here")
    } else {
        None
    }
}

/// The slots to predict with, and the factor by which to scale service times so that their capacity
/// is the limit's.
///
/// An automatic limit is taken as the setting that it was, on average, over the stretch, unless the
/// service's knee would move it.
fn slots(settings: &Settings, traffic: &Traffic, stretch: &Stretch) -> (u32, f64) {
    match settings.concurrency {
        Concurrency::Fixed(limit) => (limit, 1.0),
        Concurrency::Auto { min, max } => {
            let demand = stretch.offered_work();
            let limit = if traffic.capacity_unknown {
                stretch
                    .limit
                    .max(demand + DEMAND_DEVIATIONS * demand.sqrt())
            } else {
                stretch.limit
            };
            let Some(best) = traffic.service.best_limit() else {
                let limit = limit.clamp(min.into(), max.into());
                return (limit.round() as u32, limit.round() / limit);
            };
            let has_settled = (limit / best).max(best / limit) < SETTLED_WITHIN;
            let limit = if has_settled && !traffic.capacity_unknown && !traffic.limit_is_fixed {
                limit
            } else {
                best
            };
            ((limit.round() as u32).clamp(min, max), 1.0)
        }
    }
}
