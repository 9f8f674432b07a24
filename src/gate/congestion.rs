//! Hysteresis: which level the gate is at, and what share it refuses there.

use super::{Level, Throttle};

/// The level after a request finishes and leaves `backlog` behind. Level 0 is uncongested.
pub(super) fn next_level(levels: &[Level], current: usize, backlog: u32) -> usize {
    let mut level = current.min(levels.len());
    while level < levels.len() && backlog > levels[level].onset {
        level += 1;
    }
    while level > 0 && backlog <= levels[level - 1].abatement {
        level -= 1;
    }
    level
}

impl Throttle {
    /// The share to refuse at `load`, which is offered work over capacity.
    ///
    /// `Auto` brings an overload down to half of capacity, so that the backlog drains in about twice the time its work
    /// takes. It fades to nothing below capacity, where a backlog is chance and drains by itself.
    pub fn share(self, load: f64) -> f64 {
        const DRAINING_LOAD: f64 = 0.5;
        const HARMLESS_LOAD: f64 = 0.9;
        const PLAIN_OVERLOAD: f64 = 1.05;
        match self {
            Throttle::Fixed(share) => share,
            Throttle::Auto if load <= HARMLESS_LOAD => 0.0,
            Throttle::Auto => {
                (1.0 - DRAINING_LOAD / load)
                    * ((load - HARMLESS_LOAD) / (PLAIN_OVERLOAD - HARMLESS_LOAD)).min(1.0)
            }
        }
    }
}

impl Level {
    /// The level that `concurrency = "auto"` brings in an overload, for `slots` that each take `service` seconds.
    ///
    /// The onset is the shortest queue that keeps the service busy. That is a wait of two sevenths of a service time, but
    /// at least 10 ms, which no client would notice. Near capacity it is longer, since chance empties the queue more often.
    pub fn following(slots: f64, service: f64, load: f64, burst: f64) -> Level {
        const UNNOTICED_WAIT: f64 = 0.010;
        const MAX_RESERVE: f64 = 24.0;
        let unnoticed = if service > 0.0 {
            UNNOTICED_WAIT * slots / service
        } else {
            0.0
        };
        let reserve = (2.0 / (load - 1.0).max(0.0)).min(MAX_RESERVE) * burst + 2.0 * (burst - 1.0);
        let onset = (slots / 3.5).max(unnoticed).max(reserve).clamp(3.0, 500.0) as u32;
        Level {
            onset,
            abatement: onset * 2 / 3,
            throttle: Throttle::Auto,
        }
    }

    /// The longest queue that goes with [`Level::following`].
    ///
    /// Congestion begins only when a request finishes, and in a steep overload many arrive before one does. So there the
    /// queue is cut to twice the onset.
    pub fn queue_following(&self, load: f64) -> u32 {
        if load > 2.0 { 2 * self.onset } else { u32::MAX }
    }
}
