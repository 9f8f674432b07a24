//! The first long endpoint of a service that has had nothing else but health checks.
//!
//! Beside those, any request that takes a second looks like a poll, and no burden can show. If it is the service's main
//! work, and the start was in an overload, letting it off would bury the service before a single request had ended. So
//! it is presumed heavy, and the limit makes a cold start for it alone. That delays polls by about two seconds, until
//! their endings acquit them.

use super::usual::is_next_to_nothing;
use super::wave::LEAST_WAVE;
use super::{FreshStart, IdleDetector};
use crate::gate::{Nanos, Request, SECOND};

/// After this long, or once the other endpoints have work to do, it is judged on what little has been seen.
const LONGEST: Nanos = 20 * SECOND;
/// They have work to do if this many of their requests have had to wait, and the last one's endpoint proves quick.
const HELD_UP: u32 = 4;

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    /// There has been none since the gate began.
    #[default]
    Awaited,
    /// Of the endpoint at this index, since this time.
    Open(u8, Nanos),
    Over,
}

#[derive(Default)]
pub struct Trial {
    stage: Stage,
    /// How many requests to other endpoints have had to wait, and the key of the last one's.
    held_up: (u32, u32),
}

impl IdleDetector {
    /// Call it before an endpoint's requests would first be let off. Returns whether it is presumed heavy instead.
    pub(super) fn open_trial(&mut self, now: Nanos, index: u8) -> bool {
        if self.trial.stage != Stage::Awaited {
            return false;
        }
        let endpoint = &mut self.endpoints[usize::from(index)];
        let others = self.usual.apart_from(endpoint.usual);
        let is_due = !self.has_let_off
            && !endpoint.is_heavy()
            && !endpoint.only_waits()
            && endpoint.endings.is_weighing()
            && others.answers > 0.0
            && is_next_to_nothing(others.time_in_flight, now - self.began);
        if is_due {
            self.usual.start_from(others);
            endpoint.set_heavy(true);
            self.heavy.push(index);
            self.trial.stage = Stage::Open(index, now);
            self.fresh_start = Some(FreshStart::Cold);
        }
        is_due
    }

    /// Call it when the endpoint at `index` has been acquitted.
    pub(super) fn end_trial_of(&mut self, index: u8) {
        if !matches!(self.trial.stage, Stage::Open(tried, _) if tried == index) {
            return;
        }
        self.trial.stage = Stage::Over;
        // If most slots are still another's, those may be polls too, as where each room has a path.
        let polls = self.endpoints[usize::from(index)].open();
        let is_wave = polls >= LEAST_WAVE && 2 * polls as usize >= self.holders.iter().count();
        self.fresh_start = Some(if is_wave {
            FreshStart::Wave
        } else {
            FreshStart::Cold
        });
    }

    /// A `request` has to wait for a slot.
    #[inline]
    pub(in crate::gate) fn note_waiter(&mut self, request: &Request) {
        if let Stage::Open(index, _) = self.trial.stage
            && let key = self.key_of(request)
            && self.keys[usize::from(index)] != Some(key)
        {
            self.trial.held_up = (self.trial.held_up.0.saturating_add(1), key);
        }
    }

    fn holds_quick_requests_up(&self, now: Nanos) -> bool {
        let (count, key) = self.trial.held_up;
        count >= HELD_UP && (self.remembered(key)).is_some_and(|it| it.is_brief(now, &self.usual))
    }

    /// Call it every so often.
    pub(in crate::gate) fn review_trial(&mut self, now: Nanos) {
        let Stage::Open(index, since) = self.trial.stage else {
            return;
        };
        let is_in_the_way = self.holds_quick_requests_up(now);
        let endpoint = &mut self.endpoints[usize::from(index)];
        let is_overdue =
            now - since > LONGEST || is_in_the_way || !endpoint.is_nearly_alone(now, &self.usual);
        let endings = &mut endpoint.endings;
        if !endpoint.is_presumed_heavy || !endings.is_weighing() || endings.are_of_work() {
            self.trial.stage = Stage::Over;
        } else if is_overdue && endings.lean_to_polls(now) {
            self.acquit(index);
        }
    }
}
