//! Tells requests that only wait, such as long polls and quiet event streams, from those that load the service.
//!
//! Under an automatic limit an idle request gives its slot back and teaches the capacity curve nothing. A request is
//! taken to be idle when it has lasted far longer than is `usual` and later ones have overtaken it (`overdue`). An `endpoint` is
//! *long* if its requests last that long as a rule (`length`) or come as a `wave`, and they are then idle from their start.
//! Endpoints that differ by a name are judged as `groups`. Quick static files and health checks are `minor`, and no measure of
//! what is usual. `streams` that prove to be subscriptions, and `polls` with a long timeout, are idle with nothing to
//! compare them with.
//!
//! A long endpoint is *heavy* if its requests (`durations`) or the others (`burden`) slow down as more of them are
//! open, though a mild slowing with no rise in their `inflow` is only a lag. If the others are too few to show that, it is
//! heavy if its first `endings` are those of work, or are awaited in a `trial`. If they have been crowded from the start, it
//! is heavy if its clients leave as a rule (`desertion`). Its requests then keep their slots, and the limit is for them,
//! unless an `appeal` succeeds.
//!
//! The other endpoints' requests are *brief* beside heavy ones, and go without slots in their turn (`passing`). They also
//! pass any far slower endpoint that has a `monopoly` of the slots. So polls do not shut the others out, even when they are
//! misjudged.
//!
//! An ordinary endpoint needs no slots either while it is `unaffected` by an overload. Its `reaction` to the `crowd` tells.
//! One whose requests `pile` up beside those is heavy for as long as that `saturation` lasts. The `calls` that a service
//! sends to itself need no slots, since those that hold them wait for these. In a surge, brief and unaffected requests pass
//! only as far as their answers have earned `trust`.
//!
//! An endpoint has *hung* if its requests last longer than load can have made them, as when a dependency does not answer.

mod appeal;
mod burden;
mod calls;
mod crowd;
mod debut;
mod desertion;
mod durations;
mod endings;
mod endpoint;
mod groups;
mod holders;
mod inflow;
mod length;
mod minor;
mod monopoly;
mod overdue;
mod passing;
mod pile;
mod places;
mod polls;
mod reaction;
mod saturation;
mod strain;
mod streams;
#[cfg(test)]
mod tests;
mod timeout;
mod trial;
mod trust;
mod unaffected;
mod usual;
mod wave;
mod work;

use std::collections::HashSet;

use super::limit::Strained;
use super::{Ending, Nanos, Request, Slot};
use appeal::Appeal;
use calls::Calls;
use desertion::Suffering;
use endpoint::Endpoint;
use groups::Group;
use holders::{Holder, Holders};
use inflow::Inflow;
use minor::Minor;
use places::ENDPOINTS;
use polls::Polls;
use saturation::Saturation;
use strain::Strain;
use trial::Trial;
use trust::Trust;
use unaffected::Unaffected;
use usual::Usual;
pub(super) use work::Recall;

/// Why a request needs no slot.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Slotless {
    Idle,
    /// It is nothing beside the slow requests that hold the slots, or they are waiting for it.
    Brief,
    /// The overload does not reach its endpoint.
    Unaffected,
}

/// Why the limit is to be learnt afresh.
#[derive(Clone, Copy)]
pub(super) enum FreshStart {
    /// The requests that hold slots are not those that it was learnt from, and may be slow.
    Cold,
    /// It has so far been for a wave of polls.
    Wave,
}

/// How a request that has ended was being counted.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Counted {
    /// It held a slot from its start.
    Throughout,
    /// It was idle, and was then given a slot again.
    Recalled,
    Slotless,
}

/// A request's place in the [`IdleDetector`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Tracked {
    serial: u64,
    pub endpoint: Option<u8>,
    /// Requests open at its endpoint as it began, itself included.
    open_at_start: u32,
    is_brief: bool,
    /// It is [`Slotless::Unaffected`].
    pub has_passed: bool,
    /// [`Minor`] follows it, as one of the main requests.
    is_followed: bool,
}

pub(super) struct IdleDetector {
    began: Nanos,
    holders: Holders,
    endpoints: Box<[Endpoint; ENDPOINTS]>,
    /// Whose they are. Apart from them, a search reads one cache line.
    keys: Box<[Option<u32>; ENDPOINTS]>,
    /// The indices of those that have a key.
    used: Vec<u8>,
    groups: Vec<Group>,
    polls: Polls,
    /// The index of the one whose request was last let off for its age, since groups were last reviewed.
    last_let_off: Option<u8>,
    /// The indices of the heavy ones.
    heavy: Vec<u8>,
    /// That of a slow one which is not heavy, while it holds most of the slots and requests wait.
    monopolist: Option<u8>,
    usual: Usual,
    suffering: Suffering,
    saturation: Saturation,
    pub calls: Calls,
    /// Of all requests.
    inflow: Inflow,
    pub minor: Minor,
    pub unaffected: Unaffected,
    /// The limit has found that the service itself has slowed.
    pub is_in_slowdown: bool,
    /// Until a request has been let off there is no burden to measure, which spares each answer some work.
    has_let_off: bool,
    /// The serial numbers of the requests in flight that wait for their clients.
    slow_readers: HashSet<u64>,
    /// When the latest request began that was answered in good time.
    overtaken_until: Nanos,
    /// An endpoint whose idle requests are to be recalled, and how many of them the service bears.
    to_recall: Option<(u8, u32)>,
    /// In flight.
    recalled: u32,
    brief: u32,
    /// Since the last recall.
    strain: Option<Strain>,
    appeal: Option<Appeal>,
    trial: Trial,
    trust: Trust,
    have_slots_filled: bool,
    /// Requests that are idle again, of which the gate has yet to hear.
    acquitted: u32,
    /// Likewise.
    fresh_start: Option<FreshStart>,
}

impl IdleDetector {
    pub fn new(now: Nanos) -> Self {
        Self {
            began: now,
            holders: Holders::new(),
            endpoints: Box::new(std::array::from_fn(|_| Endpoint::default())),
            keys: Box::new([None; ENDPOINTS]),
            used: Vec::new(),
            groups: Vec::new(),
            polls: Polls::default(),
            last_let_off: None,
            heavy: Vec::new(),
            monopolist: None,
            usual: Usual::default(),
            suffering: Suffering::default(),
            saturation: Saturation::default(),
            calls: Calls::default(),
            inflow: Inflow::new(now),
            minor: Minor::default(),
            unaffected: Unaffected::default(),
            is_in_slowdown: false,
            has_let_off: false,
            slow_readers: HashSet::new(),
            overtaken_until: 0,
            to_recall: None,
            recalled: 0,
            brief: 0,
            strain: None,
            appeal: None,
            trial: Trial::default(),
            trust: Trust::default(),
            have_slots_filled: false,
            acquitted: 0,
            fresh_start: None,
        }
    }

    pub fn overdue_after(&self) -> Nanos {
        self.usual.overdue_after()
    }

    fn has_answers(&self) -> bool {
        self.usual.sums.answers > 0.0
    }

    /// Whether requests like those in flight have been answered before, so that a silence says something.
    pub fn knows_answers(&self) -> bool {
        self.has_answers() || self.minor.are_alone()
    }

    /// The sum of the ages of the requests that hold slots, but for those that were overdue and kept them.
    #[inline]
    pub fn total_age(&self, now: Nanos) -> Nanos {
        self.holders.total_age(now)
    }

    pub fn holds_slot(&self, tracked: Tracked) -> bool {
        self.holders.has(tracked.serial)
    }

    /// When each request began that holds a slot.
    pub fn starts(&self) -> Vec<Nanos> {
        self.holders.iter().map(|holder| holder.started).collect()
    }

    pub fn take_fresh_start(&mut self) -> Option<FreshStart> {
        self.fresh_start.take()
    }

    pub fn heavy_endpoints(&self) -> usize {
        self.heavy.len()
    }

    /// Recalled requests that are still in flight.
    pub fn recalled(&self) -> u32 {
        self.recalled
    }

    /// Whether requests that were recalled lately are still slowing the others.
    #[inline]
    pub fn strained(&self, now: Nanos) -> Option<Strained> {
        self.strain.as_ref().filter(|it| it.holds(now))?;
        Some(if self.inflow.is_usual() {
            Strained::InUsualTraffic
        } else {
            Strained::InASurge
        })
    }

    /// Whether most of `in_flight` slots may be held by polls that are too young to be recognised.
    pub fn suspects_polls(&self, in_flight: u32) -> bool {
        let oldest = self.holders.oldest();
        let endpoint = oldest.and_then(|oldest| self.endpoint_of(&oldest));
        self.has_answers()
            && endpoint.is_some_and(|it| 2 * it.open() > in_flight && it.may_be_polls(&self.usual))
    }

    fn endpoint_of(&self, holder: &Holder) -> Option<&Endpoint> {
        Some(&self.endpoints[usize::from(self.stand_in(holder.endpoint?))])
    }

    #[inline(always)]
    pub fn start(&mut self, now: Nanos, request: &Request, slotless: Option<Slotless>) -> Tracked {
        if request.streaming {
            return Tracked::default();
        }
        let place = self.remember(now, self.key_of(request), request.kin);
        let began = |index| self.endpoints[usize::from(index)].request_began(now);
        let mut tracked = Tracked {
            serial: 0,
            endpoint: place,
            open_at_start: place.map_or(0, began),
            is_brief: slotless == Some(Slotless::Brief),
            has_passed: slotless == Some(Slotless::Unaffected),
            is_followed: slotless != Some(Slotless::Idle)
                && self
                    .minor
                    .began(now, request.endpoint, request.kin.is_minor),
        };
        match slotless {
            Some(Slotless::Idle) => place.into_iter().for_each(|it| self.let_off(now, it)),
            Some(Slotless::Brief) => self.brief += 1,
            Some(Slotless::Unaffected) => {
                tracked.serial = self.began_to_pass(place, request.kin.is_minor);
            }
            None => {
                tracked.serial = self.holders.add(Holder {
                    started: now,
                    endpoint: place,
                });
            }
        }
        tracked
    }

    /// Takes the slot from a request that waits only for its client. Returns false if it held none.
    pub fn mark_idle(&mut self, now: Nanos, slot: &Slot, tracked: Tracked) -> bool {
        let held = self.holders.remove(tracked.serial);
        // How long a client takes says nothing of the endpoint, so for that the request ends here.
        let is_new = held || (tracked.has_passed && !self.slow_readers.contains(&tracked.serial));
        if let Some(index) = tracked.endpoint.filter(|_| is_new) {
            self.follow_reaction(tracked, slot.is_minor, Ending::Cancelled, None);
            let (endpoint, age) = (&mut self.endpoints[usize::from(index)], now - slot.started);
            endpoint.request_ended(now, age, tracked.open_at_start, &self.usual);
            if tracked.is_followed {
                self.minor.main_ended(now, age);
            }
            self.slow_readers.insert(tracked.serial);
        }
        held
    }

    #[inline]
    pub fn finish(&mut self, now: Nanos, slot: &Slot, tracked: Tracked, ending: Ending) -> Counted {
        let answered = slot.is_answered_by(ending);
        let was_deserted = ending == Ending::Unwanted;
        let held = self.holders.remove(tracked.serial);
        if !held && self.slow_readers.remove(&tracked.serial) {
            return Counted::Slotless;
        }
        let duration = now - slot.started;
        let was_idle = !held && !tracked.is_brief && !tracked.has_passed;
        let latency = (answered && !was_idle).then_some(duration);
        self.follow_reaction(tracked, slot.is_minor, ending, latency);
        let mut counted = if held {
            Counted::Throughout
        } else {
            Counted::Slotless
        };
        let overdue_after = self.overdue_after();
        if tracked.is_followed {
            self.minor.main_ended(now, duration);
        } else if answered && slot.is_minor {
            self.minor.answered(now, duration);
        }
        let is_telling = answered && !(slot.is_minor && self.minor.are_unusual());
        if is_telling && duration < overdue_after / 2 {
            self.overtaken_until = self.overtaken_until.max(slot.started);
        }
        self.brief -= u32::from(tracked.is_brief);
        let mut is_usual = is_telling && !was_idle;
        if let Some(index) = tracked.endpoint {
            let endpoint = &mut self.endpoints[usize::from(index)];
            if answered && (tracked.is_brief || tracked.has_passed) && !slot.is_minor {
                (self.trust).answered(endpoint, duration, self.usual.best_latency);
            }
            endpoint.request_ended(now, duration, tracked.open_at_start, &self.usual);
            if answered {
                endpoint.count_answer(now, duration);
                self.polls.answered(now, endpoint, duration, &self.usual);
            }
            if answered && tracked.is_brief {
                self.calls.answered(endpoint, duration);
            }
            let was_overdue = duration >= overdue_after;
            // One that hung may never have been let off: it was taken for brief, or nothing could overtake it.
            let hung = was_overdue && (was_deserted || (!held && endpoint.has_hung(now)));
            is_usual &= !hung && !endpoint.is_long(&self.usual);
            if is_usual {
                endpoint.usual.add(duration);
            }
            if is_usual && self.has_let_off {
                self.usual.unloaded_time += endpoint.length.unloaded();
            }
            self.strain.take_if(|strain| strain.has_lapsed(now));
            if let Some(strain) = self.strain.as_mut().filter(|_| is_usual) {
                strain.answered(now, index, endpoint.length.over_least(duration as f64));
            }
            if was_idle && answered {
                endpoint.desertion.answered(was_deserted);
            }
            if was_idle && endpoint.recalled > 0 {
                endpoint.recalled -= 1;
                self.recalled -= 1;
                counted = Counted::Recalled;
            } else if was_idle {
                endpoint.idle -= 1;
            }
            let is_work_after_all = answered && endpoint.disproves_subscriptions(duration);
            if answered && self.usual.is_quick(duration) {
                endpoint.count_quick();
            } else if !held && was_overdue {
                endpoint.count_overdue();
            }
            if (answered || was_overdue) && endpoint.record(tracked.open_at_start, duration) {
                self.review(now, index);
            }
            if is_work_after_all {
                self.recall_streams(index);
            }
        }
        if is_usual {
            self.usual.answered(now, duration);
            self.suffering.answered(was_deserted);
            if self.appeal.is_some() {
                self.hear_appeal(tracked.endpoint, slot.started, duration);
            }
        }
        counted
    }

    /// Call it every so often.
    pub fn review_minor(&mut self, now: Nanos) {
        self.minor.review(now);
        if !self.has_answers()
            && let Some(latency) = self.minor.latency_beside_polls(now)
        {
            self.usual.answered(now, latency);
        }
    }

    /// Counts a failure, while `in_flight` others hold slots. Returns whether it says nothing of the load, because
    /// its endpoint fails every request while the service works on others.
    pub fn is_own_fault(&mut self, now: Nanos, tracked: Tracked, in_flight: u32) -> bool {
        tracked.endpoint.is_some_and(|index| {
            let endpoint = &mut self.endpoints[usize::from(index)];
            endpoint.count_failure(now) && endpoint.open() < in_flight
        })
    }
}
