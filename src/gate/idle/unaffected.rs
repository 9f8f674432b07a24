//! Finds the endpoints that an overload does not reach, so that their requests can pass.
//!
//! Often only a part of a service is full, such as its pool of database connections, and cached pages are as quick as
//! ever. With no proxy those would all be answered, and to refuse them relieves nothing.

use super::crowd::Crowd;
use super::endpoint::Endpoint;
use super::reaction::{Reaction, Span};
use super::{IdleDetector, Tracked};
use crate::gate::limit::Demand;
use crate::gate::{Ending, LimitReason, Nanos, Request, float};

/// A span lasts for this many times the mean age of the requests that hold slots, within the bounds in nanoseconds.
const SPAN_AGES: f64 = 2.0;
const SPAN: (f64, f64) = (1e8, 1e10);
/// A queue stands after a span, or the first number of nanoseconds if that is less. A limit that is still rising needs
/// every answer to rise by, and is given the second number.
const STANDING: (f64, f64) = (5e8, 2e9);
/// Passing goes on for this many nanoseconds or spans, whichever is longer, after the last overload or standing queue.
const HOLD: (f64, f64) = (10e9, 4.0);
/// A span with no queue, whose answers have slowed by the first number as a logarithm, counts for the second as light traffic.
const SLOWED: (f64, f64) = (0.3, 0.1);
/// Each endpoint has some room to spare, and a site has many. Together they have this much, and as much as the limit.
const SPARE: u32 = 16;
/// The most requests that pass at once. Any more take slots.
const MAX_PASSING: u32 = 4096;

#[derive(Default)]
pub struct Unaffected {
    span_began: Nanos,
    has_queued: bool,
    pressed_at: Option<Nanos>,
    /// As of the last span.
    was_pressed: bool,
    /// A site has too many files to judge one by one, so they are judged together with its health checks.
    of_minor: Reaction,
    /// How many endpoints pass. Of their requests: how many are in flight, how many may be, and how many have passed.
    endpoints: usize,
    open: u32,
    room: u32,
    passed: u64,
    /// Answers from endpoints that were unaffected, while those did not pass.
    pub could_have_passed: u64,
}

impl Unaffected {
    pub fn endpoints(&self) -> usize {
        self.endpoints
    }

    pub fn open(&self) -> u32 {
        self.open
    }

    pub fn do_minor_pass(&self) -> bool {
        self.of_minor.passes()
    }

    /// Whether a `request` to this `endpoint` passes.
    #[inline]
    pub(super) fn lets_pass(&self, request: &Request, endpoint: Option<&Endpoint>) -> bool {
        self.endpoints > 0
            && self.open < self.room
            && if request.kin.is_minor {
                self.of_minor.has_room()
            } else {
                endpoint.is_some_and(|it| it.reaction.has_room())
            }
    }

    /// Requests are being held back, or are about to be.
    pub fn press(&mut self, now: Nanos) {
        self.pressed_at = Some(now);
    }

    /// The span that ends `now`, if one does. The first sign of pressure ends one, so that passing begins at once.
    fn end_span(&mut self, now: Nanos, demand: &Demand) -> Option<Span> {
        let age = float(demand.total_age) / f64::from(demand.in_flight.max(1));
        let due = (SPAN_AGES * age).clamp(SPAN.0, SPAN.1);
        self.has_queued |= demand.overloaded || demand.waiting > 0;
        let stands_from = match demand.reason {
            LimitReason::Starting => f64::INFINITY,
            LimitReason::NoKneeSeen => STANDING.1,
            _ => due.min(STANDING.0),
        };
        if demand.overloaded || float(demand.queued_for) > stands_from {
            self.press(now);
        }
        let length = float(now - self.span_began);
        let hold = HOLD.0.max(HOLD.1 * due);
        let is_pressed = self.pressed_at.is_some_and(|at| float(now - at) < hold);
        let is_new = self.pressed_at > Some(self.span_began) && !self.was_pressed;
        (length >= if is_new { SPAN.0 } else { due }).then(|| {
            (self.span_began, self.was_pressed) = (now, is_pressed);
            Span {
                length,
                calm: f64::from(!std::mem::take(&mut self.has_queued)),
                is_pressed,
            }
        })
    }
}

impl IdleDetector {
    #[inline]
    fn reaction_of(&mut self, endpoint: Option<u8>, is_minor: bool) -> Option<&mut Reaction> {
        if is_minor {
            return Some(&mut self.unaffected.of_minor);
        }
        Some(&mut self.endpoints[usize::from(endpoint?)].reaction)
    }

    /// Returns a serial number that no holder of a slot has.
    pub(super) fn began_to_pass(&mut self, endpoint: Option<u8>, is_minor: bool) -> u64 {
        self.unaffected.open += 1;
        if let Some(reaction) = self.reaction_of(endpoint, is_minor) {
            reaction.open += 1;
        }
        self.unaffected.passed += 1;
        u64::MAX - self.unaffected.passed
    }

    /// `latency` is given for an answer that was not idle.
    #[inline]
    pub(super) fn follow_reaction(
        &mut self,
        tracked: Tracked,
        is_minor: bool,
        ending: Ending,
        latency: Option<Nanos>,
    ) {
        self.unaffected.open -= u32::from(tracked.has_passed);
        if let Some(reaction) = self.reaction_of(tracked.endpoint, is_minor) {
            reaction.open -= u32::from(tracked.has_passed);
            match latency {
                Some(latency) => reaction.answered(latency),
                None if ending == Ending::Shed => reaction.count_shed(),
                None => {}
            }
        }
    }

    /// Call it every so often. No request passes unless that `is_allowed`.
    pub(in crate::gate) fn review_reactions(
        &mut self,
        now: Nanos,
        demand: &Demand,
        is_allowed: bool,
    ) {
        let Some(mut span) = self.unaffected.end_span(now, demand) else {
            return;
        };
        let reactions = (self.used.iter()).map(|&it| &self.endpoints[usize::from(it)].reaction);
        let reactions = reactions.chain([&self.unaffected.of_minor]);
        let crowd = (reactions.filter(|it| !it.passes()))
            .fold(Crowd::default(), |all, it| all.with(it.times()));
        if crowd.crowding().is_some_and(|it| it.slowing > SLOWED.0) {
            span.calm *= SLOWED.1;
        }
        let (mut could_have_passed, mut room) = (0, SPARE + demand.limit);
        let mut review = |reaction: &mut Reaction, may_pass: bool| {
            if may_pass && reaction.is_unaffected() && !reaction.passes() {
                could_have_passed += reaction.times().0.count as u64;
            }
            let others = if reaction.passes() {
                crowd
            } else {
                crowd.without(reaction.times())
            };
            reaction.weigh(span, others.crowding());
            reaction.end_span(Span {
                is_pressed: span.is_pressed && is_allowed && may_pass,
                ..span
            });
            room = room.saturating_add(reaction.room_in_use());
            usize::from(reaction.passes())
        };
        let mut passing = review(&mut self.unaffected.of_minor, true);
        for &index in &self.used {
            let endpoint = &mut self.endpoints[usize::from(index)];
            let is_ordinary = !endpoint.is_heavy() && !endpoint.is_long(&self.usual);
            passing += review(&mut endpoint.reaction, is_ordinary);
        }
        self.unaffected.endpoints = passing;
        self.unaffected.room = room.min(MAX_PASSING);
        self.unaffected.could_have_passed += could_have_passed;
    }
}
