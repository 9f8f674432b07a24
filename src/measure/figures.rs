//! The six figures that are both observed and predicted.

use serde::Serialize;

use crate::gate::{Nanos, Totals, seconds};

/// A figure that cannot be given is `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Figures {
    pub blocking_ratio: Option<f64>,
    pub cycle_seconds: Option<f64>,
    pub congested_ratio: Option<f64>,
    pub utilization_ratio: Option<f64>,
    pub wait_seconds: Option<f64>,
    pub goodput_ratio: Option<f64>,
}

impl Figures {
    /// Each figure's name and meaning, in the order of [`Figures::values`].
    pub const NAMES: [(&str, &str); 6] = [
        ("blocking_ratio", "requests refused over requests offered"),
        ("cycle_seconds", "mean time from one onset to the next"),
        ("congested_ratio", "share of time spent congested"),
        ("utilization_ratio", "share of slot time in use"),
        (
            "wait_seconds",
            "mean wait of admitted requests for a token and a slot",
        ),
        (
            "goodput_ratio",
            "requests answered soundly within patience over requests offered",
        ),
    ];

    pub fn values(&self) -> [Option<f64>; 6] {
        [
            self.blocking_ratio,
            self.cycle_seconds,
            self.congested_ratio,
            self.utilization_ratio,
            self.wait_seconds,
            self.goodput_ratio,
        ]
    }

    /// What happened from `old` to `new`. `first_onset` is the count and the time of an early onset
    /// between them.
    pub fn between(old: &Totals, new: &Totals, first_onset: Option<(u64, Nanos)>) -> Self {
        let ratio = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
        let share = |part: f64, whole: f64| ratio(part, whole).map(|share| share.clamp(0.0, 1.0));
        let offered = (new.offered - old.offered) as f64;
        Self {
            blocking_ratio: share((new.refused - old.refused) as f64, offered),
            cycle_seconds: first_onset.and_then(|(count, at)| {
                ratio(seconds(new.last_onset - at), (new.onsets - count) as f64)
            }),
            congested_ratio: share(
                new.congested_time - old.congested_time,
                (new.at - old.at) as f64,
            ),
            utilization_ratio: share(new.busy_time - old.busy_time, new.slot_time - old.slot_time),
            wait_seconds: ratio(
                (new.waited - old.waited) / 1e9,
                (new.admitted - old.admitted) as f64,
            ),
            goodput_ratio: share((new.good - old.good) as f64, offered),
        }
    }
}
