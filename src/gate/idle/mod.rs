//! Tells requests that only wait, such as long polls and quiet event streams, from those that load the service.
//!
//! Under an automatic limit an idle request gives its slot back and teaches the capacity curve nothing. A request is
//! taken to be idle when it has lasted far longer than is usual and later ones have overtaken it. An endpoint whose
//! requests keep doing so is idle from their start, unless they or the others slow down as more of them are open:
//! those do work.

mod burden;
mod endpoint;

use std::collections::VecDeque;

use super::{Nanos, Request, SECOND, Slot};
use burden::Others;
use endpoint::Endpoint;

/// A request is overdue after this many usual latencies, and no sooner than `MIN_OVERDUE`.
const OVERDUE_LATENCIES: f64 = 25.0;
const MIN_OVERDUE: Nanos = SECOND / 2;
/// The usual latency is the mean of about this many answers.
const USUAL_MEMORY: f64 = 64.0;
/// The most requests whose ages are followed. Past it, the oldest is taken to be idle.
const MAX_FOLLOWED: usize = 1 << 16;
/// The most endpoints remembered. One that finds no place is judged request by request.
const ENDPOINTS: usize = 128;

/// How a request that has ended was being counted.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Counted {
    /// It held a slot from its start.
    Throughout,
    /// It was idle, and was then given a slot again.
    Recalled,
    Idle,
}

/// Idle requests that must hold slots after all, because their endpoint has proved to do work.
pub(super) struct Recall {
    pub requests: u32,
    /// How many can be open before they slow down.
    pub slows_above: u32,
}

/// A request's place in the [`IdleDetector`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Tracked {
    serial: u64,
    endpoint: Option<u8>,
    /// Requests open at its endpoint as it began, itself included.
    open_at_start: u32,
}

struct Followed {
    started: Nanos,
    endpoint: Option<u8>,
    holds_slot: bool,
}

pub(super) struct IdleDetector {
    /// From the oldest request that may hold a slot, in order of start.
    followed: VecDeque<Followed>,
    first_serial: u64,
    /// Those that have left `followed` as overdue but keep their slots, because their endpoints do work.
    working: std::collections::HashSet<u64>,
    endpoints: Vec<Endpoint>,
    /// Of the requests that held their slots to the end, and how many that is of.
    usual: Others,
    answers: f64,
    /// When the latest request began that was answered in good time.
    overtaken_until: Nanos,
}

impl IdleDetector {
    pub fn new() -> Self {
        Self {
            followed: VecDeque::new(),
            first_serial: 1,
            working: Default::default(),
            endpoints: vec![Endpoint::default(); ENDPOINTS],
            usual: Others::default(),
            answers: 0.0,
            overtaken_until: 0,
        }
    }

    pub fn overdue_after(&self) -> Nanos {
        ((OVERDUE_LATENCIES * self.usual.latency) as Nanos).max(MIN_OVERDUE)
    }

    pub fn has_answers(&self) -> bool {
        self.answers > 0.0
    }

    #[inline]
    pub fn is_idle_endpoint(&self, key: u32) -> bool {
        let endpoint = &self.endpoints[key as usize % ENDPOINTS];
        endpoint.key == key && endpoint.is_idle(self.overdue_after())
    }

    /// Follows a request, which takes a slot unless it is `idle` from the start.
    #[inline]
    pub fn start(&mut self, now: Nanos, request: &Request, idle: bool) -> Tracked {
        if request.streaming {
            return Tracked::default();
        }
        let key = request.endpoint;
        let index = key as usize % ENDPOINTS;
        let endpoint = &mut self.endpoints[index];
        if endpoint.key != key && endpoint.open == 0 {
            if endpoint.watched == 0 {
                *endpoint = Endpoint::new(key);
            }
            endpoint.watched = endpoint.watched.saturating_sub(1);
        }
        let place = (endpoint.key == key).then_some(index as u8);
        endpoint.open += u32::from(place.is_some());
        if place.is_some() && idle {
            endpoint.let_off(self.usual);
        }
        let mut tracked = Tracked {
            serial: 0,
            endpoint: place,
            open_at_start: endpoint.open,
        };
        if !idle {
            tracked.serial = self.first_serial + self.followed.len() as u64;
            self.followed.push_back(Followed {
                started: now,
                endpoint: place,
                holds_slot: true,
            });
        }
        tracked
    }

    /// Stops following a request. Returns whether it held a slot until now.
    #[inline]
    fn release(&mut self, tracked: Tracked) -> bool {
        let Some(index) = tracked.serial.checked_sub(self.first_serial) else {
            return !self.working.is_empty() && self.working.remove(&tracked.serial);
        };
        let held = self
            .followed
            .get_mut(index as usize)
            .is_some_and(|request| std::mem::take(&mut request.holds_slot));
        while self
            .followed
            .pop_front_if(|request| !request.holds_slot)
            .is_some()
        {
            self.first_serial += 1;
        }
        held
    }

    /// Marks a request that holds a slot as idle. Returns false if it was already.
    pub fn mark_idle(&mut self, tracked: Tracked) -> bool {
        let held = self.release(tracked);
        if let Some(index) = tracked.endpoint.filter(|_| held) {
            self.endpoints[usize::from(index)].idle += 1;
        }
        held
    }

    #[inline]
    pub fn finish(
        &mut self,
        now: Nanos,
        slot: &Slot,
        tracked: Tracked,
        answered: bool,
    ) -> (Counted, Option<Recall>) {
        let held = self.release(tracked);
        let mut counted = if held {
            Counted::Throughout
        } else {
            Counted::Idle
        };
        let mut recall = None;
        let duration = now - slot.started;
        let overdue_after = self.overdue_after();
        let quick = answered && duration < overdue_after / 2;
        if held && answered {
            self.answers = (self.answers + 1.0).min(USUAL_MEMORY);
            let (usual, weight) = (&mut self.usual, self.answers.recip());
            usual.latency += weight * (duration as f64 - usual.latency);
            usual.in_flight += weight * (f64::from(slot.in_flight) - usual.in_flight);
        }
        if quick {
            self.overtaken_until = self.overtaken_until.max(slot.started);
        }
        if let Some(endpoint) = tracked
            .endpoint
            .map(|index| &mut self.endpoints[usize::from(index)])
        {
            endpoint.request_ended();
            if !held && endpoint.recalled > 0 {
                endpoint.recalled -= 1;
                counted = Counted::Recalled;
            } else if !held {
                endpoint.idle -= 1;
            }
            if quick {
                endpoint.count_quick();
            } else if !held && duration >= overdue_after {
                endpoint.count_overdue();
            }
            if endpoint.watched > 0 && (answered || duration >= overdue_after) {
                endpoint.watched -= 1;
                endpoint.record(tracked.open_at_start.max(1), duration);
                if let Some(slows_above) = endpoint
                    .slows_above
                    .filter(|&open| endpoint.idle > open / 2 && endpoint.does_work(overdue_after))
                {
                    let requests = std::mem::take(&mut endpoint.idle);
                    endpoint.recalled += requests;
                    recall = Some(Recall {
                        requests,
                        slows_above,
                    });
                }
            }
        }
        (counted, recall)
    }

    /// Takes the slot from the oldest request, if it has proved to be idle, and returns how long it had held it.
    #[inline]
    pub fn next_idle(&mut self, now: Nanos) -> Option<Nanos> {
        loop {
            let oldest = self.followed.front()?;
            let age = now - oldest.started;
            if age < MIN_OVERDUE && self.followed.len() < MAX_FOLLOWED {
                return None;
            }
            let overdue_after = self.overdue_after();
            let endpoint = oldest
                .endpoint
                .map(|index| &self.endpoints[usize::from(index)]);
            let overtaken = self.overtaken_until > oldest.started + overdue_after / 2;
            // With every slot taken nothing can overtake, but an endpoint that has never been quick needs no such proof.
            let unlike_the_rest =
                self.has_answers() && endpoint.is_some_and(|it| it.quick == 0 && it.open > 1);
            if !(age >= overdue_after && (overtaken || unlike_the_rest))
                && self.followed.len() < MAX_FOLLOWED
            {
                return None;
            }
            let does_work = endpoint.is_some_and(|endpoint| endpoint.does_work(overdue_after));
            if let Some(index) = oldest.endpoint {
                let endpoint = &mut self.endpoints[usize::from(index)];
                endpoint.count_overdue();
                if !does_work {
                    endpoint.let_off(self.usual);
                }
            }
            let serial = self.first_serial;
            self.release(Tracked {
                serial,
                ..Tracked::default()
            });
            if !does_work {
                return Some(age);
            }
            self.working.insert(serial);
        }
    }
}
