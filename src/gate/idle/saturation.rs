//! Finds the ordinary endpoints that have filled one part of the service, while the others' quick answers hide that.
//!
//! Beside those answers the limit goes on rising, and the requests that `pile` up pass for polls. So nothing would ever
//! hold them back. They are made heavy, and the limit is learnt afresh for them.

use super::IdleDetector;
use super::pile::Signs;
use super::work::{LEAST_BORNE, Recall};
use crate::gate::{Nanos, float};

/// Piles are looked at no more often than this, in nanoseconds.
const STEP: f64 = 1e8;
/// A part is full once they give this much evidence, from the second number of slow endings.
const PROOF: (f64, f64) = (3.0, 8.0);
/// The limit finds that by itself, unless quick answers outnumber the slow ones by this factor. Their pace is the mean
/// of about the second number of nanoseconds.
const HIDDEN: (f64, f64) = (2.0, 2e9);
/// The limit starts at this many times what the requests would need at light traffic's latency.
const ROOM: f64 = 1.3;

#[derive(Default)]
pub struct Saturation {
    last_step: Nanos,
    /// Decaying sums while there have been piles: of the other endpoints' quick answers, and of nanoseconds.
    quick: f64,
    time: f64,
}

impl Saturation {
    /// Returns the quick answers in a nanosecond. Those from before there `are_piles` may be the same endpoints' own.
    fn follow(&mut self, quick: u32, step: f64, are_piles: bool) -> f64 {
        let kept = f64::from(are_piles) * (1.0 - step / HIDDEN.1).max(0.0);
        self.quick = kept * self.quick + f64::from(quick);
        self.time = kept * self.time + step;
        self.quick / self.time
    }
}

impl IdleDetector {
    /// Call it every so often.
    pub(in crate::gate) fn look_for_saturation(&mut self, now: Nanos) -> Option<Recall> {
        let step = float(now - self.saturation.last_step);
        if step < STEP {
            return None;
        }
        self.saturation.last_step = now;
        let (mut signs, mut quick) = (Signs::default(), 0);
        for &index in &self.used {
            let endpoint = &mut self.endpoints[usize::from(index)];
            if endpoint.has_left_saturation(now) {
                self.heavy.retain(|&heavy| heavy != index);
            }
            let answers = endpoint.pile.quick_answers();
            match endpoint.reaction.calm().filter(|_| !endpoint.is_heavy()) {
                Some(calm) => signs.add(endpoint.pile.end_step(now, step, &endpoint.length, calm)),
                None => endpoint.pile.forget(),
            }
            quick += answers * u32::from(!endpoint.pile.has_begun());
        }
        let quick_pace = self
            .saturation
            .follow(quick, step, signs.slow_endings > 0.0);
        let is_full = signs.evidence > PROOF.0 && signs.slow_endings >= PROOF.1 && signs.is_fresh;
        (is_full && quick_pace >= HIDDEN.0 * signs.pace).then(|| Recall {
            requests: self.recall_piles(now),
            borne: LEAST_BORNE.max((ROOM * signs.need) as u32),
        })
    }

    /// Returns how many of their requests were idle. Those with slots count as recalled too, since their latency says
    /// nothing of the service under the new limit.
    fn recall_piles(&mut self, now: Nanos) -> u32 {
        self.unaffected.press(now);
        self.recalled += self.holders.release(|index| {
            let endpoint = &mut self.endpoints[usize::from(index)];
            endpoint.recalled += u32::from(endpoint.pile.has_begun());
            endpoint.pile.has_begun()
        });
        let mut were_idle = 0;
        for &index in &self.used {
            let endpoint = &mut self.endpoints[usize::from(index)];
            if endpoint.pile.has_begun() {
                endpoint.is_saturated = true;
                were_idle += endpoint.recall();
                self.heavy.push(index);
            }
        }
        self.recalled += were_idle;
        were_idle
    }
}
