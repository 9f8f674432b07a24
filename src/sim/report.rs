//! What a simulation came to.

use serde::Serialize;
use serde::ser::SerializeMap;

use super::{Job, Observer, Service, Simulation};
use crate::gate::{Nanos, Outcome, Slot, Totals};
use crate::measure::{Figures, Histogram};

/// How many requests ended in each way, in the order of [`Outcome::ALL`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcomes(pub [u64; Outcome::COUNT]);

impl Outcomes {
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The share of all requests that ended in one of `outcomes`.
    pub fn share(&self, outcomes: &[Outcome]) -> f64 {
        outcomes
            .iter()
            .map(|&outcome| self.0[outcome as usize])
            .sum::<u64>() as f64
            / self.total().max(1) as f64
    }
}

impl Serialize for Outcomes {
    fn serialize<S: serde::Serializer>(&self, target: S) -> Result<S::Ok, S::Error> {
        let mut map = target.serialize_map(None)?;
        Outcome::ALL
            .iter()
            .zip(self.0)
            .try_for_each(|(outcome, count)| map.serialize_entry(outcome.name(), &count))?;
        map.end()
    }
}

/// The observer that a [`Report`] is made from.
#[derive(Default)]
pub struct Tally {
    pub outcomes: Outcomes,
    /// Its bins are under 1% wide.
    waits: Histogram<7>,
}

impl Observer for Tally {
    fn ended(&mut self, _: Nanos, _: &Job, outcome: Outcome, slot: Option<&Slot>) {
        self.outcomes.0[outcome as usize] += 1;
        if let Some(slot) = slot {
            self.waits.add(slot.started - slot.entered);
        }
    }
}

/// The figures of a finished simulation.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    pub outcomes: Outcomes,
    #[serde(flatten)]
    pub figures: Figures,
    pub wait_p50_seconds: Option<f64>,
    pub wait_p99_seconds: Option<f64>,
    pub onsets: u64,
}

impl Report {
    /// Of several gates, only the counts and the blocking add up to anything.
    pub fn of_all<'a>(reports: impl IntoIterator<Item = &'a Report>) -> Self {
        reports
            .into_iter()
            .cloned()
            .reduce(Self::merge)
            .unwrap_or_default()
    }

    fn merge(self, other: Self) -> Self {
        let mut outcomes = self.outcomes;
        for (sum, count) in outcomes.0.iter_mut().zip(other.outcomes.0) {
            *sum += count;
        }
        let unrefused = outcomes.share(&[Outcome::Served, Outcome::Failed, Outcome::Abandoned]);
        Self {
            outcomes,
            onsets: self.onsets + other.onsets,
            figures: Figures {
                blocking_ratio: Some(1.0 - unrefused),
                ..Figures::default()
            },
            ..Self::default()
        }
    }
}

impl AsRef<Tally> for Tally {
    fn as_ref(&self) -> &Tally {
        self
    }
}

impl<S: Service, O: Observer + AsRef<Tally>> Simulation<S, O> {
    /// For a simulation that began at `start` and has been drained.
    pub fn report(&self, start: Nanos) -> Report {
        let tally = self.observer.as_ref();
        let totals = self.gate.totals();
        Report {
            outcomes: tally.outcomes,
            figures: Figures::between(
                &Totals {
                    at: start,
                    ..Totals::default()
                },
                totals,
                self.first_onset.map(|at| (1, at)),
            ),
            wait_p50_seconds: tally.waits.quantile(0.5),
            wait_p99_seconds: tally.waits.quantile(0.99),
            onsets: totals.onsets,
        }
    }
}
