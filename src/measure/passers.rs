//! The requests that an automatic limit lets pass an overload. They need no slot and are not throttled, so the models
//! are given the rest, and their figures are then made to cover all.

use serde::{Deserialize, Serialize};

use super::Figures;
use crate::gate::Nanos;

/// Under this share, the traffic is much the same with them and without.
const FEW: f64 = 0.05;

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Passers {
    /// Of all that were offered.
    pub share: f64,
    /// The same in the latest stretch of the window.
    #[serde(skip)]
    pub latest_share: f64,
    /// Of the rest, the share that took slots only because none was being held back.
    pub possible: f64,
    /// The service sends requests to itself, so their number follows what is admitted. They may not be passing yet.
    #[serde(default)]
    pub has_calls: bool,
    /// By this time they had begun to pass.
    #[serde(skip)]
    pub since: Nanos,
}

impl Passers {
    pub fn is_sound(&self) -> bool {
        (0.0..1.0).contains(&self.share) && (0.0..=1.0).contains(&self.possible)
    }

    pub fn are_many(&self) -> bool {
        self.share > FEW
    }

    /// Whether a request that `began` then was of today's mix, and not one from before many began to pass.
    pub fn is_comparable(&self, began: Nanos) -> bool {
        !self.are_many() || began >= self.since
    }

    /// The figures of all requests, from those of the `rest`, if this `share` passes.
    pub fn join(share: f64, rest: Figures) -> Figures {
        let others = 1.0 - share;
        let admitted = others * (1.0 - rest.blocking_ratio.unwrap_or(0.0));
        let share_that_waits = admitted / (admitted + share).max(f64::MIN_POSITIVE);
        Figures {
            blocking_ratio: rest.blocking_ratio.map(|it| it * others),
            goodput_ratio: rest.goodput_ratio.map(|it| it * others + share),
            wait_seconds: rest.wait_seconds.map(|it| it * share_that_waits),
            ..rest
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn those_that_pass_are_never_refused_and_never_wait() {
        let rest = Figures {
            blocking_ratio: Some(0.5),
            goodput_ratio: Some(0.5),
            wait_seconds: Some(3.0),
            cycle_seconds: Some(2.0),
            ..Figures::default()
        };
        assert_eq!(Passers::join(0.0, rest), rest);
        let all = Figures {
            blocking_ratio: Some(0.25),
            goodput_ratio: Some(0.75),
            wait_seconds: Some(1.0),
            ..rest
        };
        assert_eq!(Passers::join(0.5, rest), all);
    }
}
