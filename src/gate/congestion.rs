//! Hysteresis: which level the gate is at, and what share it refuses there.

use super::{Hysteresis, Level, Throttle};

/// The automatic throttle lets this load through, so that the backlog drains.
const DRAINING_LOAD: f64 = 0.5;
/// It refuses nothing up to the first of these loads, and acts in full from the second.
const HARMLESS_LOAD: f64 = 0.9;
const PLAIN_OVERLOAD: f64 = 1.05;
/// A wait, in seconds, that no client would notice.
const UNNOTICED_WAIT: f64 = 0.010;
/// The automatic onset is at least one waiter for this many slots, so that a freed slot finds work.
const SLOTS_PER_WAITER: f64 = 3.5;
/// The reserve against chance is this over the load's excess above 1, up to `MAX_RESERVE` bursts.
const RESERVE_GAIN: f64 = 2.0;
const MAX_RESERVE: f64 = 24.0;
/// Bounds on the automatic onset. The lower leaves room for an abatement beneath it.
const MIN_ONSET: f64 = 3.0;
const MAX_ONSET: f64 = 500.0;
/// Above this load, the backlog can overshoot the onset by far before a request finishes.
const STEEP_OVERLOAD: f64 = 2.0;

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

impl Hysteresis {
    /// The levels in force, of which `automatic` is the one that follows the limit.
    #[inline]
    pub(super) fn levels<'a>(&'a self, automatic: &'a Level) -> &'a [Level] {
        match self {
            Hysteresis::Levels(levels) => levels,
            Hysteresis::FollowLimit => std::slice::from_ref(automatic),
        }
    }
}

impl Throttle {
    /// The share to refuse at `load`, which is offered work over capacity.
    ///
    /// `Auto` brings an overload down to half of capacity, so that the backlog drains in about
    /// twice the time its work takes. It fades to nothing below capacity, where a backlog is chance
    /// and drains by itself.
    pub fn share(self, load: f64) -> f64 {
        match self {
            Throttle::Fixed(share) => share,
            Throttle::Auto if load <= HARMLESS_LOAD => 0.0,
            Throttle::Auto => {
                let strength =
                    ((load - HARMLESS_LOAD) * (PLAIN_OVERLOAD - HARMLESS_LOAD).recip()).min(1.0);
                (1.0 - DRAINING_LOAD / load) * strength
            }
        }
    }
}

impl Level {
    /// The level that `concurrency = "auto"` brings in an overload, for `slots` that each take
    /// `service` seconds.
    ///
    /// The onset is the shortest queue that keeps the service busy. That is a wait of two sevenths
    /// of a service time, but at least 10 ms, which no client would notice. Near capacity it is
    /// longer, since chance empties the queue more often.
    pub fn following(slots: f64, service: f64, load: f64, burst: f64) -> Level {
        let unnoticed = if service > 0.0 {
            UNNOTICED_WAIT * slots / service
        } else {
            0.0
        };
        let bursts_in_reserve = (RESERVE_GAIN / (load - 1.0).max(0.0)).min(MAX_RESERVE);
        let reserve = bursts_in_reserve * burst + 2.0 * (burst - 1.0);
        let needed = (slots / SLOTS_PER_WAITER).max(unnoticed).max(reserve);
        let onset = needed.clamp(MIN_ONSET, MAX_ONSET) as u32;
        Level {
            onset,
            abatement: onset * 2 / 3,
            throttle: Throttle::Auto,
        }
    }

    /// The longest queue that goes with [`Level::following`].
    ///
    /// Congestion begins only when a request finishes, and in a steep overload many arrive before
    /// one does. So there the queue is cut to twice the onset.
    pub fn queue_following(&self, load: f64) -> u32 {
        if load > STEEP_OVERLOAD {
            2 * self.onset
        } else {
            u32::MAX
        }
    }
}
