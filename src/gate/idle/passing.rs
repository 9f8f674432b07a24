//! Which requests need no slot from their start: those of an idle endpoint, an unaffected one or a called one, and
//! ordinary ones beside slow requests that hold the slots.

use super::endpoint::{Endpoint, MOST_LAG};
use super::strain::STRAINED;
use super::{IdleDetector, Slotless};
use crate::gate::{Nanos, Request};

/// The most that are in flight without slots for being quick. Any more wait for one.
const MAX_BRIEF: u32 = 256;
/// While there are fewer than this, an endpoint whose length is unknown may send one, to show whether it is quick.
const MAX_SCOUTS: u32 = 4;
/// Ones that have slowed share the service with the heavy requests. One of those may pass for this many slots.
const SLOTS_FOR_A_STRAINED: u32 = 8;
/// Traffic that has not surged may have as many in flight as it needs in a lag, and this many more.
const SPARE: f64 = 2.0;

impl IdleDetector {
    /// Whether any request may be brief or unaffected.
    #[inline]
    pub(in crate::gate) fn may_any_pass(&self) -> bool {
        !self.heavy.is_empty()
            || self.monopolist.is_some()
            || self.unaffected.endpoints() > 0
            || self.calls.may_any_pass()
    }

    /// How many such requests are in flight.
    pub(in crate::gate) fn passing(&self) -> u32 {
        self.brief + self.unaffected.open()
    }

    /// Of a `request`, while `in_flight` hold slots.
    #[inline(always)]
    pub(in crate::gate) fn slotless(
        &self,
        now: Nanos,
        request: &Request,
        in_flight: u32,
    ) -> Option<Slotless> {
        let endpoint = self.remembered(self.key_of(request));
        let is_trusted = || request.kin.is_minor || self.trusts_another(endpoint, in_flight);
        if self.unaffected.lets_pass(request, endpoint) && is_trusted() {
            return Some(Slotless::Unaffected);
        }
        if self.calls.may_any_pass() && self.may_call(request, endpoint, in_flight) {
            return Some(Slotless::Brief);
        }
        let may_be_idle = endpoint.is_some_and(Endpoint::is_mostly_let_off);
        if !may_be_idle && self.heavy.is_empty() && self.monopolist.is_none() {
            return None;
        }
        (self.judge(now, endpoint, in_flight)).filter(|&it| it == Slotless::Idle || is_trusted())
    }

    #[inline(never)]
    fn judge(&self, now: Nanos, endpoint: Option<&Endpoint>, in_flight: u32) -> Option<Slotless> {
        if endpoint.is_some_and(|it| it.is_idle(&self.usual)) {
            return Some(Slotless::Idle);
        }
        let monopolist = (self.monopolist).map(|index| &self.endpoints[usize::from(index)]);
        let is_brief = if monopolist.is_none() && 2 * self.heavy_open() <= in_flight {
            false
        } else if let Some(endpoint) = endpoint.filter(|it| it.length.is_sampled()) {
            let may_be_brief = || self.may_be_brief(now, endpoint, in_flight);
            match monopolist {
                Some(monopolist) => monopolist.dwarfs(now, endpoint) && may_be_brief(),
                None => may_be_brief() || self.is_usual_traffic(endpoint),
            }
        } else {
            endpoint.is_none_or(|it| it.open() == 0) && self.brief < MAX_SCOUTS
        };
        is_brief.then_some(Slotless::Brief)
    }

    /// Whether the endpoint's requests are quick, and there is room for one more beside `in_flight` slow ones.
    fn may_be_brief(&self, now: Nanos, endpoint: &Endpoint, in_flight: u32) -> bool {
        let most = if endpoint.length.slowing() > STRAINED {
            MAX_BRIEF.min(in_flight / SLOTS_FOR_A_STRAINED + 1)
        } else {
            MAX_BRIEF
        };
        self.brief < most && endpoint.has_room_for_brief() && endpoint.is_brief(now, &self.usual)
    }

    /// Whether the endpoint is an ordinary one, in traffic that the service bore before the heavy requests filled the
    /// slots. The limit is for those, and may be far too low for the rest as well.
    fn is_usual_traffic(&self, endpoint: &Endpoint) -> bool {
        let length = |&index: &u8| self.endpoints[usize::from(index)].length.unloaded();
        f64::from(self.brief) < MOST_LAG * self.inflow.usual_open() + SPARE
            && (self.heavy.iter().map(length)).all(|length| self.inflow.is_borne(length))
            && !endpoint.is_heavy()
            && !endpoint.is_long(&self.usual)
    }

    #[inline]
    pub(super) fn heavy_open(&self) -> u32 {
        let open = |&index: &u8| self.endpoints[usize::from(index)].open();
        self.heavy.iter().map(open).sum()
    }
}
