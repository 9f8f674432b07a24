//! The gate's count of the requests that hold no slot under an automatic limit, as the idle detector's findings move it.

use super::idle::{Counted, Recall, Slotless};
use super::queues::Place;
use super::{Ending, Gate, Hysteresis, Nanos, Progress, Request, Slot};

/// When idle requests prove to do work, the limit is learnt afresh, unless more than this many slots are held for
/// each of them. So few have hardly changed what the service showed.
const HOLDERS_FOR_EACH_RECALLED: u32 = 4;

impl<T> Gate<T> {
    /// Takes the slot from a request that now waits only for its client, if the limit is automatic.
    pub fn mark_idle(&mut self, now: Nanos, slot: &Slot) {
        let now = self.advance(now);
        if slot
            .tracked
            .is_some_and(|tracked| self.idle_detector.mark_idle(now, slot, tracked))
        {
            self.count_as_idle(now, now - slot.started);
            self.settle(now);
        }
    }

    /// Tells an automatic limit how the response to a request is going.
    pub fn note_progress(&mut self, now: Nanos, slot: &Slot, progress: Progress) {
        if progress == Progress::WaitsForClient {
            return self.mark_idle(now, slot);
        }
        let now = self.advance(now);
        if let Some(index) = slot.tracked.and_then(|it| it.endpoint) {
            self.idle_detector.follow_stream(index, progress);
            self.follow_findings(now);
            self.settle(now);
        } else if progress != Progress::Busy {
            // Its endpoint has no place, so it is judged alone.
            self.mark_idle(now, slot);
        }
    }

    /// Whether a request would need no slot from its start.
    #[inline]
    pub fn is_idle(&self, request: &Request) -> bool {
        self.slotless(request).is_some()
    }

    #[inline]
    pub(super) fn slotless(&self, request: &Request) -> Option<Slotless> {
        if !self.limit.is_automatic() {
            None
        } else if request.streaming {
            Some(Slotless::Idle)
        } else {
            self.idle_detector
                .slotless(self.totals.at, request, self.in_flight)
        }
    }

    /// The automatic throttle refuses to relieve the slots, so it has nothing to gain from a request that is known to need none.
    pub(super) fn is_spared(&self, slotless: Option<Slotless>) -> bool {
        matches!(slotless, Some(Slotless::Brief | Slotless::Unaffected))
            && self.settings.hysteresis == Hysteresis::FollowLimit
    }

    /// Whether that goes for this request.
    #[inline]
    pub(crate) fn spares(&self, request: &Request) -> bool {
        self.idle_detector.may_any_pass() && self.is_spared(self.slotless(request))
    }

    /// How many answers have come from endpoints whose requests would have passed an overload, had there been one.
    pub(crate) fn could_have_passed(&self) -> u64 {
        self.idle_detector.unaffected.could_have_passed
    }

    /// Whether a request can be admitted at once, with no slot.
    ///
    /// One that is only thought to be idle takes its turn behind any that wait. If such requests do work after all,
    /// they then come no faster than the others are served, and cannot pile up in the service. But it must not
    /// add to a backlog that the operator's own thresholds judge.
    #[inline(always)]
    pub(super) fn may_start_idle(&self, request: &Request) -> bool {
        self.slotless(request).is_some_and(|slotless| {
            let is_guess = slotless == Slotless::Idle && !request.streaming;
            let must_wait = is_guess
                && self.queues.count(Place::Room) > 0
                && self.settings.spares_the_unaffected();
            !must_wait && self.in_flight + self.idle < self.settings.max_in_flight
        })
    }

    /// Stops counting a request that has ended. Returns whether it held a slot throughout.
    #[inline]
    pub(super) fn release(&mut self, now: Nanos, slot: &Slot, ending: Ending) -> bool {
        let Some(tracked) = slot.tracked else {
            self.in_flight -= 1;
            return true;
        };
        let counted = self.idle_detector.finish(now, slot, tracked, ending);
        match counted {
            Counted::Slotless => self.idle -= 1,
            Counted::Throughout => self.in_flight -= 1,
            Counted::Recalled => {
                self.in_flight -= 1;
                self.last_ending = now;
                self.limit
                    .recalled_ended(now, self.idle_detector.recalled());
                if slot.is_answered_by(ending) {
                    self.estimates.answered(now - slot.started);
                }
            }
        }
        self.follow_findings(now);
        counted == Counted::Throughout
    }

    /// Frees the slots of requests that have been acquitted, and gives them back to those that have proved to do work.
    #[inline]
    fn follow_findings(&mut self, now: Nanos) {
        let acquitted = self.idle_detector.take_acquitted();
        self.in_flight -= acquitted;
        self.idle += acquitted;
        if let Some(recall) = self.idle_detector.take_recall(now) {
            self.count_as_working(recall.requests);
            if HOLDERS_FOR_EACH_RECALLED * recall.requests >= self.in_flight {
                self.restart(now, &recall);
            }
        }
    }

    pub(super) fn count_as_working(&mut self, requests: u32) {
        self.idle -= requests;
        self.in_flight += requests;
    }

    pub(super) fn restart(&mut self, now: Nanos, recall: &Recall) {
        self.limit.restart(now, recall.borne);
        self.estimates.forget_service();
    }

    /// Frees the slots of requests that have turned out only to wait.
    pub(super) fn release_idle(&mut self, now: Nanos) {
        while let Some(held) = self.idle_detector.next_idle(now) {
            self.count_as_idle(now, held);
        }
        self.follow_findings(now);
    }

    fn count_as_idle(&mut self, now: Nanos, held: Nanos) {
        self.in_flight -= 1;
        self.idle += 1;
        self.limit.let_off(now, held);
    }
}
