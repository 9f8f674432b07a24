//! Finds the endpoints whose idle requests do work after all, and recalls those to their slots.

use super::IdleDetector;
use super::appeal::Appeal;
use super::endpoint::Endpoint;
use super::holders::Holder;
use super::strain::Strain;
use crate::gate::Nanos;

/// The service is taken to bear this share of the idle requests that burden it, and no fewer than the second number.
const BORNE_SHARE: f64 = 0.25;
pub const LEAST_BORNE: u32 = 2;
/// When an idle endpoint proves merely costly, its requests are recalled if there are this many.
const WORTH_RECALLING: u32 = 8;
/// Fewer idle requests than this are no crowd, though their clients leave.
const LEAST_DESERTED: u32 = 4;
/// The other endpoints' slots are kept for them, if they need this share of what the recalled requests hold.
const NOTABLE_NEED: f64 = 0.5;

/// Idle requests that must hold slots after all, because their endpoint has proved to do work.
pub struct Recall {
    pub requests: u32,
    /// About how many the service bears.
    pub borne: u32,
}

impl IdleDetector {
    /// Counts a request as idle on the strength of its age, or of its endpoint's past.
    pub(super) fn let_off(&mut self, now: Nanos, index: u8) {
        self.has_let_off = true;
        self.endpoints[usize::from(index)].let_off(&self.usual);
        self.look_for_slowing(now, index);
        self.look_for_burden(now, index);
    }

    /// Reconsiders an endpoint after one of its durations has been recorded.
    pub(super) fn review(&mut self, now: Nanos, index: u8) {
        self.look_for_slowing(now, index);
        self.look_at_endings(now, index);
        self.look_for_desertion(now, index);
        let endpoint = &mut self.endpoints[usize::from(index)];
        endpoint.review_heaviness(&self.usual);
        if endpoint.is_heavy() {
            return;
        }
        self.heavy.retain(|&heavy| heavy != index);
        // It may have been found heavy and cleared in this one review.
        self.to_recall.take_if(|(found, _)| *found == index);
        if endpoint.idle >= WORTH_RECALLING
            && endpoint.is_mostly_let_off()
            && endpoint.does_work(now, &self.usual)
        {
            let open = endpoint.open();
            let borne = self.with_others(index, open);
            self.to_recall.get_or_insert((index, borne));
        }
    }

    /// In a slowdown or a hang, an endpoint with fewer requests open than the ordinary ones has slowed with those, and
    /// not by its own crowd.
    fn has_slowed_with_the_rest(&self, now: Nanos, endpoint: &Endpoint) -> bool {
        let is_ordinary = |it: &&Endpoint| it.is_established() && !it.is_long(&self.usual);
        let ordinary = self.endpoints.iter().filter(is_ordinary);
        (self.is_in_slowdown || endpoint.has_hung(now))
            && endpoint.open() < ordinary.map(Endpoint::open).sum()
    }

    /// A surge of all traffic shows sooner than one of a slow endpoint's few requests.
    fn may_only_lag(&self, index: u8) -> bool {
        self.endpoints[usize::from(index)].may_only_lag() && self.inflow.is_usual()
    }

    fn look_for_slowing(&mut self, now: Nanos, index: u8) {
        let endpoint = &self.endpoints[usize::from(index)];
        if endpoint.may_be_polls(&self.usual)
            && !endpoint.endings.timeout.is_likely()
            && !endpoint.only_waits()
            && !endpoint.has_hung_alone(now, &self.usual)
            && let Some(borne) = endpoint.slows_above(now)
            && endpoint.idle > borne / 2
            && !self.may_only_lag(index)
            && !self.has_slowed_with_the_rest(now, endpoint)
        {
            self.found_heavy(index, self.with_others(index, borne), false);
        }
    }

    /// Health checks are quick however crowded the service is, so beside those alone no burden can show.
    fn look_at_endings(&mut self, now: Nanos, index: u8) {
        let endpoint = &self.endpoints[usize::from(index)];
        if endpoint.is_heavy() {
            let endings = &endpoint.endings;
            if endings.timeout.is_plain() || (endpoint.is_presumed_heavy && endings.are_of_polls())
            {
                self.acquit(index);
            }
        } else if endpoint.endings.are_of_work()
            && !endpoint.only_waits()
            && endpoint.is_long(&self.usual)
            && endpoint.is_nearly_alone(now, &self.usual)
        {
            self.found_heavy(index, endpoint.presumed_room(), true);
        }
    }

    /// Some clients give up on each poll and send another, so the other requests must suffer too. If those have ever
    /// been at ease, their burden tells more.
    fn look_for_desertion(&mut self, now: Nanos, index: u8) {
        let endpoint = &self.endpoints[usize::from(index)];
        if endpoint.desertion.is_the_rule()
            && endpoint.idle >= LEAST_DESERTED
            && endpoint.may_be_polls(&self.usual)
            && !endpoint.endings.timeout.is_possible()
            && !endpoint.has_hung_alone(now, &self.usual)
            && !self.is_in_slowdown
            && self.suffering.is_plain()
            && !self.inflow.is_known()
        {
            self.found_burdensome(index);
        }
    }

    fn look_for_burden(&mut self, now: Nanos, index: u8) {
        let endpoint = &mut self.endpoints[usize::from(index)];
        let idle = endpoint.idle;
        if !endpoint.may_be_polls(&self.usual) || !endpoint.burden.is_step_due(now, idle) {
            return;
        }
        let is_other = |holder: &&Holder| {
            self.endpoint_of(holder).is_some_and(|endpoint| {
                endpoint.length.is_sampled() && !endpoint.is_long(&self.usual)
            })
        };
        let others = self.holders.iter().filter(is_other);
        let ages = others.map(|other| now - other.started).sum();
        let burden = &mut self.endpoints[usize::from(index)].burden;
        if let Some(latency) = burden.end_step(now, idle, &self.usual, ages)
            && !self.may_only_lag(index)
        {
            self.found_burdensome(index);
            self.appeal = Some(Appeal::new(now, index, idle, latency));
        }
    }

    /// Weighs a usual answer from the endpoint at `index` against the last finding of a burden.
    #[inline(never)]
    pub(super) fn hear_appeal(&mut self, index: Option<u8>, started: Nanos, duration: Nanos) {
        let Some(mut appeal) = self.appeal.take() else {
            return;
        };
        let endpoint = &self.endpoints[usize::from(appeal.endpoint)];
        if !endpoint.is_heavy() || appeal.has_lapsed(endpoint.open()) {
            return;
        }
        let mean = index.map(|it| self.endpoints[usize::from(it)].length.mean());
        if !appeal.succeeds_with(started, duration, mean) {
            self.appeal = Some(appeal);
            return;
        }
        self.acquit(appeal.endpoint);
    }

    /// Undoes the finding that an endpoint is heavy.
    pub(super) fn acquit(&mut self, index: u8) {
        let overdue = self.holders.release_overdue(|it| it == index);
        let recalled = self.endpoints[usize::from(index)].acquit(overdue);
        self.recalled -= recalled;
        self.acquitted += overdue + recalled;
        self.has_let_off = true;
        self.end_trial_of(index);
        self.heavy.retain(|&heavy| heavy != index);
        self.strain = None;
    }

    /// Takes the slots from overdue requests that kept them as merely costly, if their endpoint has hung since.
    pub(super) fn release_hung(&mut self, now: Nanos) {
        self.acquitted += self.holders.release_overdue(|index| {
            let endpoint = &mut self.endpoints[usize::from(index)];
            let is_idle = endpoint.has_hung(now) && !endpoint.is_heavy();
            endpoint.idle += u32::from(is_idle);
            is_idle
        });
    }

    /// How many requests with slots have proved to be idle after all, since this was last asked.
    #[inline]
    pub fn take_acquitted(&mut self) -> u32 {
        std::mem::take(&mut self.acquitted)
    }

    fn found_burdensome(&mut self, index: u8) {
        let idle = self.endpoints[usize::from(index)].idle;
        self.found_heavy(index, (BORNE_SHARE * f64::from(idle)) as u32, false);
    }

    fn found_heavy(&mut self, index: u8, borne: u32, is_presumed: bool) {
        // One is recalled at a time, and any other is found again later.
        if self.to_recall.is_none() {
            self.endpoints[usize::from(index)].set_heavy(is_presumed);
            self.heavy.push(index);
            self.to_recall = Some((index, borne.max(LEAST_BORNE)));
        }
    }

    /// The idle requests of an endpoint that has proved to do work. They hold slots from now on.
    #[inline]
    pub fn take_recall(&mut self, now: Nanos) -> Option<Recall> {
        let (index, borne) = self.to_recall.take()?;
        Some(self.recall(now, index, borne))
    }

    #[inline(never)]
    fn recall(&mut self, now: Nanos, index: u8, borne: u32) -> Recall {
        let endpoint = &mut self.endpoints[usize::from(index)];
        let requests = endpoint.recall();
        self.recalled += requests;
        self.strain = Some(Strain::new(now, index, endpoint.length.unloaded()));
        Recall { requests, borne }
    }

    /// Adds to what is `borne` of an endpoint the slots that the others would hold if they had not slowed.
    fn with_others(&self, index: u8, borne: u32) -> u32 {
        let others = (0..=u8::MAX).zip(self.endpoints.iter());
        let others = others.filter(|(other, it)| *other != index && it.length.is_sampled());
        let need = |(_, it): (u8, &Endpoint)| f64::from(it.held()) / it.length.slowing().max(1.0);
        let need: f64 = others.map(need).sum();
        let own = self.endpoints[usize::from(index)].open();
        let is_notable = self.inflow.is_usual() && need > NOTABLE_NEED * f64::from(own);
        borne + u32::from(is_notable) * need as u32
    }
}
