//! Takes the slots from requests that have lasted far longer than is usual, while later ones were answered.

use super::IdleDetector;
use super::holders::Holder;
use crate::gate::Nanos;

/// Among this many idle requests to its endpoint, an overdue one need only have been overtaken by the next.
const KNOWN_TO_IDLE: u32 = 2;

impl IdleDetector {
    /// Takes the slot from the oldest request, if it has proved to be idle, and returns how long it had held it.
    #[inline]
    pub(in crate::gate) fn next_idle(&mut self, now: Nanos) -> Option<Nanos> {
        loop {
            let oldest = self.holders.oldest()?;
            if let Some(index) = oldest.endpoint {
                let judged = usize::from(self.stand_in(index));
                self.endpoints[judged].length.pass_time(now);
            }
            if !self.seems_idle(now, oldest) && !self.holders.is_full() {
                return None;
            }
            if (oldest.endpoint).is_some_and(|index| self.open_trial(now, index)) {
                return None;
            }
            let endpoint = self.endpoint_of(&oldest);
            let does_work = endpoint.is_some_and(|endpoint| endpoint.does_work(now, &self.usual));
            self.holders.pass_over_oldest(does_work);
            if let Some(index) = oldest.endpoint {
                self.endpoints[usize::from(index)].count_overdue();
                if !does_work {
                    self.last_let_off = Some(index);
                    self.release_hung(now);
                    self.let_off(now, index);
                }
            }
            if !does_work {
                return Some(now - oldest.started);
            }
        }
    }

    /// Whether a request is overdue, and that is not just because the whole service has slowed.
    fn seems_idle(&self, now: Nanos, holder: Holder) -> bool {
        let mut overdue_after = self.overdue_after();
        let endpoint = self.endpoint_of(&holder);
        if let Some(endpoint) = endpoint.filter(|it| it.may_be_polls(&self.usual)) {
            if endpoint.is_wave() {
                return true;
            }
            overdue_after = overdue_after.min(self.usual.long_from() as Nanos);
        }
        let lead = match endpoint {
            Some(endpoint) if endpoint.idle >= KNOWN_TO_IDLE => 0,
            _ => overdue_after / 2,
        };
        let is_overtaken = self.overtaken_until > holder.started + lead;
        let is_unlike_the_rest =
            self.has_answers() && endpoint.is_some_and(|it| it.is_unlike_the_rest(&self.usual));
        now - holder.started >= overdue_after && (is_overtaken || is_unlike_the_rest)
    }
}
