//! The limit before the service has answered enough to be measured.
//!
//! Silence may mean that the service is large and slow, so the limit keeps doubling while requests
//! wait. The slower they arrive, the smaller a service they could need, and the slower it doubles. Some polls end
//! early by chance, so long requests that end at any age count as silence too.

use crate::gate::ages::Ages;
use crate::gate::{Ending, Nanos, SECOND, Slot};

/// Small enough for nearly any service to bear.
pub const FIRST_LIMIT: f64 = 4.0;
/// Each doubling takes this many times as long as the first slots took to fill, within the two
/// bounds.
const FILLINGS: f64 = 2.0;
const MIN_DOUBLING_TIME: Nanos = SECOND / 20;
const MAX_DOUBLING_TIME: Nanos = 4 * SECOND;
/// It lets in no more than the first of these as a share of what has come, less the second: a handful is nothing to a
/// large service, and a crowd to a few cores. In an overload the first requests then end before those behind them
/// can slow them. None is held back for more than about the third.
const SILENT_SHARE: f64 = 0.45;
const HANDFUL: f64 = 8.0;
const LONGEST_HOLD: Nanos = 2 * SECOND;
/// For that, demand is noted this far apart.
const NOTED_EVERY: Nanos = SECOND / 10;
/// The doubling stops once this share of the requests in flight has ended.
const ENDED_SHARE: f64 = 0.03;
/// But it goes on while they give no more than this evidence of being work: see [`Ages`].
const NO_SIGN_OF_WORK: f64 = 0.3;
/// It stops after this long too. Few services are slower, and one that thrashes would otherwise be
/// sent more and more, and never answer.
const MAX_SILENCE: Nanos = 12 * SECOND;
/// Until a request has ended, it begins again whenever no slot has been held for this long.
const AFRESH_AFTER: Nanos = SECOND / 10;
/// The first answers of a slow service are its quickest, and the rest need this many times the slots.
/// So from `MANY` in flight the limit goes on to that, as long as it stays within the same multiple of
/// what an answered request has found in flight.
const LATER_NEED: f64 = 2.5;
const MANY: u32 = 48;
/// Enough to pass any real limit, and few enough not to overflow.
const MAX_DOUBLINGS: u64 = 20;

/// It stops too when this many more clients have given up than requests have ended.
const GIVEN_UP: u32 = 3;

/// It stops as well when this many of the first slots' requests have been answered. Their latency
/// then shows whether the later ones, which met a crowd, are overdue.
const FIRST_ANSWERS: u32 = 3;
/// Those are due after this many times as long. The service has been sent too much if this many are
/// due, and under this share of them has ended.
const DUE_AFTER: Nanos = 2;
const MIN_DUE: usize = 12;
const TOO_FEW_ENDED: f64 = 0.3;
/// The most starts that are remembered for that.
const MAX_STARTS: usize = 4096;

#[derive(Default)]
pub struct ColdStart {
    starts: Vec<Nanos>,
    ages: Ages,
    /// The slots that were wanted, and when. `MAX_SILENCE` bounds it.
    demands: Vec<(Nanos, f64)>,
    /// Answers to the first slots' requests, and the longest that one of `FIRST_ANSWERS` took.
    first_answers: u32,
    first_latency: Nanos,
    first_full: Option<Nanos>,
    /// Requests that the service has answered or failed.
    ended: u32,
    given_up: u32,
    /// The most in flight that a request found, and was still answered.
    answered_among: u32,
    /// The number in flight when the doubling stopped.
    stopped_at: Option<u32>,
}

impl ColdStart {
    /// One that takes over from another limit, and so may have been full before it is asked for more.
    pub fn assume_full(&mut self) {
        self.first_full = self.starts.get(FIRST_LIMIT as usize).copied();
    }

    pub fn started(&mut self, now: Nanos) {
        // Requests that proved idle, as downloads to slow clients do, have taught nothing and must not use it up.
        if self.ended == 0 && self.ages.empty_for(now) > AFRESH_AFTER {
            *self = Self::default();
        }
        self.ages.began(now);
        if self.starts.len() < MAX_STARTS {
            self.starts.push(now);
        }
    }

    pub fn ended(&mut self, now: Nanos, slot: &Slot, ending: Ending) {
        self.ages.ended(now, now - slot.started);
        if !matches!(ending, Ending::Cancelled | Ending::Unused) {
            self.ended = self.ended.saturating_add(1);
        }
    }

    /// A request that has held a slot for this long has turned out to be idle.
    pub fn let_off(&mut self, now: Nanos, held: Nanos) {
        self.ages.forget(now, held);
    }

    /// A request is to count as if it had never begun.
    pub fn set_aside(&mut self, now: Nanos, slot: &Slot) {
        self.let_off(now, now - slot.started);
        if let Ok(index) = self.starts.binary_search(&slot.started) {
            self.starts.remove(index);
        }
    }

    pub fn answered(&mut self, now: Nanos, slot: &Slot) {
        self.answered_among = self.answered_among.max(slot.in_flight);
        let last_of_the_first = self.starts.get(FIRST_LIMIT as usize - 1);
        let is_first = f64::from(slot.in_flight) <= FIRST_LIMIT
            && last_of_the_first.is_none_or(|&last| slot.started <= last);
        if is_first && self.first_answers < FIRST_ANSWERS {
            self.first_answers += 1;
            self.first_latency = self.first_latency.max(now - slot.started);
        }
    }

    /// A client has given up on a request that is in flight or waiting.
    pub fn client_left(&mut self) {
        self.given_up = self.given_up.saturating_add(1);
    }

    /// Whether clients give up sooner than the service answers, so that more requests cannot help.
    pub fn is_hopeless(&self) -> bool {
        self.given_up >= GIVEN_UP + self.ended
    }

    /// The limit to fall back to, if the doubling has plainly gone past the service's size.
    pub fn overshoot(&self, now: Nanos) -> Option<f64> {
        if self.first_answers < FIRST_ANSWERS || self.ages.may_be_polls(NO_SIGN_OF_WORK) {
            return None;
        }
        let due = self
            .starts
            .partition_point(|start| start + DUE_AFTER * self.first_latency <= now);
        let ended = f64::from(self.ended);
        // By Little's law, it serves about this many at once.
        let size = ended * self.first_latency as f64 / (now - self.starts.first()?) as f64;
        (due >= MIN_DUE && ended < TOO_FEW_ENDED * due as f64)
            .then(|| (LATER_NEED * size).max(FIRST_LIMIT))
    }

    /// The limit to have now that every slot is taken and `wanted` are needed, or `None` if it is not
    /// to rise.
    pub fn limit(&mut self, now: Nanos, in_flight: u32, wanted: f64) -> Option<f64> {
        let first_full = *self.first_full.get_or_insert(now);
        let filling = first_full.saturating_sub(*self.starts.first().unwrap_or(&now));
        let doubling =
            ((FILLINGS * filling as f64) as Nanos).clamp(MIN_DOUBLING_TIME, MAX_DOUBLING_TIME);
        let doublings = ((now - first_full) / doubling).min(MAX_DOUBLINGS);
        if now - first_full < MAX_SILENCE && self.is_silent(now, in_flight) {
            let overdue = self.held_too_long(now, wanted).min(wanted);
            let let_in = (SILENT_SHARE * wanted - HANDFUL).max(overdue);
            return Some((FIRST_LIMIT * f64::from(1 << doublings)).min(let_in));
        }
        let stopped_at = *self.stopped_at.get_or_insert(in_flight);
        (stopped_at >= MANY && now - first_full < MAX_SILENCE)
            .then(|| LATER_NEED * f64::from(stopped_at.min(self.answered_among)))
    }

    fn is_silent(&mut self, now: Nanos, in_flight: u32) -> bool {
        self.ages.pass_time(now);
        // Requests that ended unseen, as a broken path's do, are still open there, and would make the rest look long.
        let may_be_polls = self.ages.open() == in_flight && self.ages.may_be_polls(NO_SIGN_OF_WORK);
        may_be_polls
            || (f64::from(self.ended) <= ENDED_SHARE * f64::from(in_flight)
                && self.first_answers < FIRST_ANSWERS)
    }

    /// Notes that `wanted` slots are needed now, and returns how many were `LONGEST_HOLD` ago.
    fn held_too_long(&mut self, now: Nanos, wanted: f64) -> f64 {
        if (self.demands.last()).is_none_or(|(at, _)| now - at > NOTED_EVERY) {
            self.demands.push((now, wanted));
        }
        let old = self
            .demands
            .iter()
            .rfind(|(at, _)| now - at >= LONGEST_HOLD);
        old.map_or(0.0, |&(_, wanted)| wanted)
    }
}
