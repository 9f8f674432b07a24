//! Whether an endpoint's streamed responses are subscriptions, such as notifications or a ticker.
//!
//! Other idle requests are told by comparison with quick ones. A service that has nothing but subscriptions gives no
//! answer to compare with, so its streams are judged by what they do once their headers have come. Generated tokens
//! flow fast, and the service ends them. A subscription is quiet, or goes on until its client leaves.

use super::endings::LONGEST_WORK;
use super::{FreshStart, IdleDetector};
use crate::gate::{Nanos, Progress, SECOND};

/// They are subscriptions once this many are quiet or lasting for each that shows work. Streams that wait in a full
/// service for their first token are quiet too, so a few of the others must be enough.
const FOR_EACH_OF_WORK: u32 = 30;
/// They stay so until there is this many times as much against it.
const LEEWAY: u32 = 2;
/// An answer within this time is no stream, but perhaps a 401. The streams need only outnumber those.
const QUICK: Nanos = SECOND / 2;
/// Unless streams are quiet, those that the service ends within this time show work, as long generations and exports do.
const LONGEST_GENERATION: Nanos = 120 * SECOND;
/// The counts are halved when one reaches this.
const HISTORY: u32 = 1024;

#[derive(Clone, Default)]
pub struct Streams {
    quiet: u32,
    busy: u32,
    lasting: u32,
    /// The endpoint's answers, streamed or not: the quick ones, and those that ended as work does.
    quick: u32,
    ended: u32,
    are_subscriptions: bool,
}

impl Streams {
    #[inline]
    pub fn are_subscriptions(&self) -> bool {
        self.are_subscriptions
    }

    pub fn has_any_been_busy(&self) -> bool {
        self.busy > 0
    }

    /// Returns whether they have just proved to be subscriptions. The endpoint has `open` requests.
    fn count(&mut self, progress: Progress, open: u32) -> bool {
        match progress {
            Progress::Quiet => self.quiet += 1,
            Progress::Busy => self.busy += 1,
            Progress::Lasting => self.lasting += 1,
            Progress::WaitsForClient => {}
        }
        self.forget();
        let is_proved = !self.are_subscriptions
            && (self.quiet > FOR_EACH_OF_WORK * (self.busy + self.ended)
                || self.lasting > FOR_EACH_OF_WORK * self.ended)
            && self.signs().max(open) > self.quick;
        self.are_subscriptions |= is_proved;
        is_proved
    }

    /// Counts an answer that was no timeout. Returns whether they were subscriptions until now.
    #[inline]
    pub fn answered(&mut self, duration: Nanos, open: u32) -> bool {
        let may_be_work = duration <= LONGEST_WORK
            || (duration <= LONGEST_GENERATION && FOR_EACH_OF_WORK * self.busy >= self.quiet);
        self.quick += u32::from(duration < QUICK);
        self.ended += u32::from(duration >= QUICK && may_be_work);
        self.forget();
        let is_disproved = self.are_subscriptions
            && (FOR_EACH_OF_WORK * self.ended > LEEWAY * self.signs()
                || self.quick > LEEWAY * self.signs().max(open));
        self.are_subscriptions &= !is_disproved;
        is_disproved
    }

    fn signs(&self) -> u32 {
        self.quiet.max(self.lasting)
    }

    #[inline]
    fn forget(&mut self) {
        let counts = [
            &mut self.quiet,
            &mut self.busy,
            &mut self.lasting,
            &mut self.quick,
            &mut self.ended,
        ];
        if counts.iter().any(|count| **count >= HISTORY) {
            counts.into_iter().for_each(|count| *count /= 2);
        }
    }
}

impl IdleDetector {
    /// Counts the `progress` of an open stream, of the endpoint at `index`.
    pub(in crate::gate) fn follow_stream(&mut self, index: u8, progress: Progress) {
        let endpoint = &mut self.endpoints[usize::from(index)];
        if !endpoint.streams.count(progress, endpoint.open()) {
            return;
        }
        if self.usual.has_few_apart_from(endpoint.usual) {
            self.fresh_start = Some(FreshStart::Wave);
        }
        if endpoint.is_heavy() || endpoint.recalled > 0 {
            self.acquit(index);
        }
    }

    /// Streams that were taken for subscriptions hold slots from now on, unless they are idle on other evidence.
    pub(super) fn recall_streams(&mut self, index: u8) {
        let endpoint = &self.endpoints[usize::from(index)];
        if endpoint.idle > 0 && !endpoint.is_idle(&self.usual) {
            self.to_recall
                .get_or_insert((index, endpoint.presumed_room()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether 30 streams that have shown this are still subscriptions when the service has ended five, at this age.
    fn are_subscriptions(shown: &[Progress], seconds: Nanos) -> bool {
        let mut streams = Streams::default();
        (shown.repeat(30).into_iter()).for_each(|progress| _ = streams.count(progress, 30));
        assert!(streams.are_subscriptions());
        (0..5).for_each(|_| _ = streams.answered(seconds * SECOND, 30));
        streams.are_subscriptions()
    }

    #[test]
    fn only_quiet_streams_or_very_long_ones_may_be_ended_by_the_service() {
        use Progress::{Busy, Lasting, Quiet};
        assert!(are_subscriptions(&[Quiet, Lasting], 40));
        assert!(are_subscriptions(&[Busy, Lasting], 400));
        assert!(!are_subscriptions(&[Quiet], 10));
        assert!(!are_subscriptions(&[Busy, Lasting], 40));
        assert!(!are_subscriptions(&[Lasting], 40));
    }
}
