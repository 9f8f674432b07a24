//! Whether each model has lately come true. Outcomes decide validity here, and never a figure.

use super::{Forecast, Prediction};
use crate::gate::{Nanos, Settings};
use crate::measure::Figures;

/// A prediction has missed if its blocking is further than this from what was observed.
const MAX_BLOCKING_MISS: f64 = 0.05;
/// Or if its cycle is off by more than this factor, in a window that holds this many cycles.
const MAX_CYCLE_MISS: f64 = 1.4;
const MIN_CYCLES: f64 = 30.0;
/// A miss by this factor needs that many of only the shorter cycle, if the second share of requests was refused.
const GROSS_CYCLE_MISS: f64 = 2.0;
const NOTABLE_BLOCKING: f64 = 0.01;

/// One upstream's.
#[derive(Default)]
pub struct TrackRecord {
    /// The settings in force, and since when. An older window mixes in the outcomes of others.
    settings: Option<(Settings, Nanos)>,
    /// For the formulas, and for the simulation.
    missed: [bool; 2],
}

impl TrackRecord {
    /// Compares a `forecast` for the present settings with what was observed over the `window`,
    /// which holds `filled` seconds of traffic.
    pub fn judge(
        &mut self,
        now: Nanos,
        settings: &Settings,
        (window, filled): (Nanos, f64),
        forecast: &Forecast,
        observed: &Figures,
    ) {
        let since = match &self.settings {
            Some((known, since)) if known == settings => *since,
            Some(_) => now,
            None => 0,
        };
        self.settings = Some((settings.clone(), since));
        let is_comparable = since == 0 || now - since >= window;
        self.missed = forecast.models().map(|(_, prediction)| {
            is_comparable && prediction.valid && misses(prediction, observed, filled)
        });
    }

    /// Marks as not valid each model that has missed.
    pub fn apply(&self, forecast: &mut Forecast) {
        let models = [&mut forecast.analytic, &mut forecast.simulation];
        for (prediction, _) in models.into_iter().zip(self.missed).filter(|pair| pair.1) {
            prediction.distrust("this model has lately missed what was observed");
        }
    }
}

fn misses(prediction: &Prediction, observed: &Figures, seconds: f64) -> bool {
    let said = &prediction.figures;
    let blocking = said.blocking_ratio.zip(observed.blocking_ratio);
    let cycle = said.cycle_seconds.zip(observed.cycle_seconds);
    let is_measured = |seen: f64| seen * MIN_CYCLES <= seconds;
    let is_refusing = observed.blocking_ratio >= Some(NOTABLE_BLOCKING);
    blocking.is_some_and(|(said, seen)| (said - seen).abs() > MAX_BLOCKING_MISS)
        || cycle.is_some_and(|(said, seen)| {
            let (short, long) = (said.min(seen), said.max(seen));
            (is_measured(long) && long > MAX_CYCLE_MISS * short)
                || (is_measured(short) && is_refusing && long > GROSS_CYCLE_MISS * short)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cycle_that_is_several_times_too_long_has_missed_before_the_window_could_hold_many_of_it() {
        let figures = |blocking, cycle| Figures {
            blocking_ratio: Some(blocking),
            cycle_seconds: Some(cycle),
            ..Figures::default()
        };
        let has_missed = |blocking, said, seconds| {
            let prediction = Prediction::new(figures(blocking, said), None, None);
            misses(&prediction, &figures(blocking, 0.16), seconds)
        };
        assert!(has_missed(0.6, 0.66, 8.0));
        assert!(!has_missed(0.6, 0.66, 4.0) && !has_missed(0.001, 0.66, 8.0));
        assert!(!has_missed(0.6, 0.3, 8.0) && has_missed(0.6, 0.3, 10.0));
    }
}
