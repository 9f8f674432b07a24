//! Requests that the service sends to itself through the proxy, as when a page is rendered from the site's own API.
//!
//! The page holds a slot while its call waits for one, so once pages hold every slot, nothing ends. When all the requests
//! with slots are stuck, one to another endpoint is therefore let past, as a test. If such requests are answered as usual
//! and the stuck ones then end, their endpoints are *called*, and need no slots. The limit is for the callers alone.

use super::IdleDetector;
use super::endpoint::Endpoint;
use crate::gate::limit::Demand;
use crate::gate::{LimitReason, Nanos, Request, SECOND, float, whole};

/// Requests are stuck once each has lasted this many times its usual length, and none has ended for one such length. One
/// or two often last that long by chance, so the second number is shared among them and added.
const STUCK_LENGTHS: f64 = 1.5;
const CHANCE_LENGTHS: f64 = 3.0;
/// Neither that silence nor a test is shorter than this many nanoseconds.
const MIN_TIME: f64 = 5e7;
/// A test lasts for this many of those lengths.
const TEST_LENGTHS: f64 = 2.5;
/// A call is shorter than its caller. This allows for chance in the two estimates.
const MAX_CALL_LENGTHS: f64 = 1.2;
/// An answer is as usual within this many times its endpoint's usual length. Each such lets the second number more past.
const AS_USUAL: f64 = 2.0;
const ROOM_FOR_EACH_ANSWER: u32 = 2;
/// A test succeeds when this share of the stuck requests has ended, after at least half as many answers.
const FREED_SHARE: f64 = 0.3;
/// Chance can do that once. But a deadlock soon forms again, so the next test must succeed too, and begin within this many
/// answers for each request that was stuck. Together they must have freed the second number.
const ANSWERS_TO_CONFIRM: f64 = 6.0;
const FREED_TO_CONFIRM: f64 = 4.0;
/// A test adds to the load of a service that is only full. So each failure makes requests last this many times as long
/// before the next, up to the second factor. That lapses after the third number of usual lengths.
const CAUTION_FOR_A_FAILURE: f64 = 1.25;
const MAX_CAUTION: f64 = 16.0;
const CAUTIOUS_LENGTHS: f64 = 300.0;
/// And while the requests of earlier tests are still open, there must be this many stuck for each.
const STUCK_FOR_EACH_OPEN: usize = 3;
/// This many calls may be open for each slot that is held, and the second number more. The rest take slots.
const CALLS_FOR_EACH_SLOT: u32 = 3;
const SPARE_CALLS: u32 = 2;
/// Endpoints are called for this long after a test. If they still are, the next deadlock shows that.
const REMEMBERED: Nanos = 600 * SECOND;

/// Of one endpoint.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Role {
    #[default]
    Unknown,
    /// It had requests open as the present test began.
    Stuck,
    /// A test has let a request past, and that was answered as usual.
    Answered,
    Called,
}

struct Test {
    began: Nanos,
    /// The longest usual length of the stuck requests, in nanoseconds, and their number.
    length: f64,
    stuck: usize,
    /// How many were open with no slot as it began, and how many have been answered as usual since.
    open_before: u32,
    answered: u32,
}

/// Tests that have succeeded in a row.
struct Streak {
    freed: usize,
    /// The count of usual answers by which the next must begin.
    ends_at: f64,
}

#[derive(Default)]
pub struct Calls {
    test: Option<Test>,
    /// The factor by which failures have lengthened the wait for a test, and until when.
    caution: Option<(f64, Nanos)>,
    streak: Option<Streak>,
    /// When endpoints were last found to be called, while they still are.
    found_at: Option<Nanos>,
}

impl Calls {
    #[inline]
    pub fn may_any_pass(&self) -> bool {
        self.test.is_some() || self.found_at.is_some()
    }

    fn caution(&self, now: Nanos) -> f64 {
        (self.caution.filter(|&(_, until)| now < until)).map_or(1.0, |(factor, _)| factor)
    }

    /// A request to the `endpoint` has been answered with no slot.
    pub fn answered(&mut self, endpoint: &mut Endpoint, duration: Nanos) {
        if let Some(test) = &mut self.test
            && float(duration) < AS_USUAL * endpoint.usual_length().unwrap_or(test.length)
        {
            test.answered += 1;
            if endpoint.role == Role::Unknown {
                endpoint.role = Role::Answered;
            }
        }
    }
}

impl IdleDetector {
    /// Whether a `request` to this `endpoint` may be a call, and there is room for it while `in_flight` hold slots.
    #[inline(never)]
    pub(super) fn may_call(
        &self,
        request: &Request,
        endpoint: Option<&Endpoint>,
        in_flight: u32,
    ) -> bool {
        let role = endpoint.map_or(Role::Unknown, |it| it.role);
        if role == Role::Called && self.brief < CALLS_FOR_EACH_SLOT * in_flight + SPARE_CALLS {
            return true;
        }
        let Some(test) = &self.calls.test else {
            return false;
        };
        match role {
            Role::Stuck => false,
            Role::Answered | Role::Called => {
                self.brief <= test.open_before + ROOM_FOR_EACH_ANSWER * test.answered
            }
            Role::Unknown => {
                let length = endpoint.and_then(Endpoint::usual_length);
                self.brief <= test.open_before
                    && !request.kin.is_minor
                    && !endpoint.is_some_and(Endpoint::is_mostly_let_off)
                    && length.is_none_or(|it| it < MAX_CALL_LENGTHS * test.length)
            }
        }
    }

    /// If a `request` may be a call, its usual length. The shortest is the likeliest, and one of unknown length comes last.
    pub(in crate::gate) fn rank_as_call(&self, request: &Request, in_flight: u32) -> Option<Nanos> {
        let endpoint = self.remembered(self.key_of(request));
        let length = || endpoint.and_then(Endpoint::usual_length);
        (self.may_call(request, endpoint, in_flight)).then(|| length().map_or(Nanos::MAX, whole))
    }

    pub(in crate::gate) fn called_endpoints(&self) -> usize {
        if self.calls.found_at.is_none() {
            return 0;
        }
        let is_called = |&&index: &&u8| self.endpoints[usize::from(index)].role == Role::Called;
        self.used.iter().filter(is_called).count()
    }

    /// Call it every so often. No request with a slot has ended for the time `silent_for`.
    pub(in crate::gate) fn review_calls(&mut self, now: Nanos, demand: &Demand, silent_for: Nanos) {
        // Before the first round of answers, too few lengths are known.
        let may_test = demand.waiting > 0 && demand.reason != LimitReason::Starting;
        if self.calls.test.is_some() {
            self.review_test(now);
        } else if (self.calls.found_at.take_if(|at| now - *at > REMEMBERED)).is_some() {
            self.change_roles(|_| Role::Unknown);
        } else if may_test && float(silent_for) > MIN_TIME {
            self.look_for_deadlock(now, silent_for);
        }
    }

    fn look_for_deadlock(&mut self, now: Nanos, silent_for: Nanos) {
        let (stuck, mut length) = (self.holders.iter().count(), 0.0);
        let caution = self.calls.caution(now);
        let lengths = caution * (STUCK_LENGTHS + CHANCE_LENGTHS / stuck as f64);
        for holder in self.holders.iter() {
            let Some(usual) = self.endpoint_of(holder).and_then(Endpoint::usual_length) else {
                continue;
            };
            if float(now - holder.started) < lengths * usual || float(silent_for) < usual {
                return;
            }
            length = usual.max(length);
        }
        let is_crowded = STUCK_FOR_EACH_OPEN * self.brief as usize > stuck;
        if length == 0.0 || (is_crowded && self.calls.found_at.is_none()) {
            return;
        }
        let is_over = |streak: &mut Streak| self.usual.sums.answers > streak.ends_at;
        if self.calls.streak.take_if(is_over).is_some() {
            self.forget_test();
        }
        let is_open = |it: &&mut Endpoint| it.held() > 0 && it.role != Role::Called;
        (self.endpoints.iter_mut().filter(is_open)).for_each(|it| it.role = Role::Stuck);
        // A called endpoint may only be slow. But if it is stuck with slots, it is a caller that a test mistook.
        for index in self.holders.iter().filter_map(|it| it.endpoint) {
            self.endpoints[usize::from(index)].role = Role::Stuck;
        }
        self.calls.test = Some(Test {
            began: now,
            length,
            stuck,
            open_before: self.brief,
            answered: 0,
        });
    }

    fn review_test(&mut self, now: Nanos) {
        let Some(test) = self.calls.test.take() else {
            return;
        };
        let still_stuck = self.holders.iter().filter(|it| it.started <= test.began);
        let freed = test.stuck.saturating_sub(still_stuck.count());
        let is_over = float(now - test.began) > (TEST_LENGTHS * test.length).max(MIN_TIME);
        let are_freed = freed as f64 >= FREED_SHARE * test.stuck as f64;
        if are_freed && 2 * test.answered as usize >= freed {
            self.test_succeeded(now, &test, freed);
        } else if are_freed || is_over {
            let caution = (CAUTION_FOR_A_FAILURE * self.calls.caution(now)).min(MAX_CAUTION);
            let until = now + whole(CAUTIOUS_LENGTHS * test.length.max(MIN_TIME));
            self.calls.caution = Some((caution, until));
            self.calls.streak = None;
            self.forget_test();
        } else {
            self.calls.test = Some(test);
        }
    }

    fn test_succeeded(&mut self, now: Nanos, test: &Test, freed: usize) {
        let calls = &mut self.calls;
        let before = calls.streak.as_ref().map_or(0, |it| it.freed);
        let is_confirmed =
            (before > 0 && (before + freed) as f64 >= FREED_TO_CONFIRM) || calls.found_at.is_some();
        calls.caution = None;
        calls.found_at = is_confirmed.then_some(now);
        calls.streak = Some(Streak {
            freed: before + freed,
            ends_at: self.usual.sums.answers + ANSWERS_TO_CONFIRM * (test.stuck + 1) as f64,
        });
        self.change_roles(|role| match role {
            Role::Answered if is_confirmed => Role::Called,
            Role::Stuck => Role::Unknown,
            other => other,
        });
    }

    fn forget_test(&mut self) {
        self.change_roles(|role| match role {
            Role::Called => Role::Called,
            _ => Role::Unknown,
        });
    }

    fn change_roles(&mut self, change: impl Fn(Role) -> Role) {
        for &index in &self.used {
            let role = &mut self.endpoints[usize::from(index)].role;
            *role = change(*role);
        }
    }
}
