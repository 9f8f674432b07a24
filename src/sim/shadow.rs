//! A second gate that sees every real request and acts on none.
//!
//! A request that it admits holds one of its slots for as long as the real one took. The real one started no later, so
//! that time is always known by when the slot is due back.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use slab::Slab;

use crate::gate::{Ending, Entry, Gate, Nanos, Outcome, Request, Settings, Slot, Ticket, Verdict};

/// A real request that the shadow gate has not refused at once. Hand it back with [`Shadow::really_ended`].
#[derive(Debug)]
pub struct Shadowed(usize);

enum State {
    Waiting(Ticket),
    Running(Slot),
    /// Refused after a wait, while the real request goes on.
    Refused,
}

#[derive(Clone, Copy)]
struct RealEnd {
    took: Nanos,
    outcome: Outcome,
    ending: Ending,
}

struct Ghost<R> {
    route: R,
    state: State,
    real: Option<RealEnd>,
}

/// `R` says whose count a request's outcome goes to.
pub struct Shadow<R> {
    gate: Gate<usize>,
    /// No more than the real requests in flight, with the gate's own slots, queue and buffer.
    ghosts: Slab<Ghost<R>>,
    due: BinaryHeap<Reverse<(Nanos, usize)>>,
    count: fn(&R, Outcome),
}

impl<R> Shadow<R> {
    pub fn new(
        now: Nanos,
        settings: Settings,
        random: fastrand::Rng,
        count: fn(&R, Outcome),
    ) -> Self {
        Self {
            gate: Gate::new(now, settings, random),
            ghosts: Slab::new(),
            due: BinaryHeap::new(),
            count,
        }
    }

    pub fn gate(&self) -> &Gate<usize> {
        &self.gate
    }

    pub fn reconfigure(&mut self, now: Nanos, settings: Settings) {
        self.advance(now);
        self.gate.reconfigure(now, settings);
        self.take_verdicts();
    }

    /// Plays out everything that was due by `now`, each at its own time.
    pub fn advance(&mut self, now: Nanos) {
        loop {
            let finish = self.due.peek().map_or(Nanos::MAX, |&Reverse((at, _))| at);
            let next = finish.min(self.gate.next_deadline().unwrap_or(Nanos::MAX));
            if next > now {
                self.gate.advance(now);
                return self.take_verdicts();
            }
            if next < finish {
                self.gate.advance(next);
            } else if let Some(Reverse((_, id))) = self.due.pop()
                && let Ghost {
                    route,
                    state: State::Running(slot),
                    real: Some(real),
                } = self.ghosts.remove(id)
            {
                self.gate.finish(next, slot, real.ending);
                (self.count)(&route, real.outcome);
            }
            self.take_verdicts();
        }
    }

    pub fn offer(&mut self, now: Nanos, request: &Request, route: R) -> Option<Shadowed> {
        self.advance(now);
        let id = self.ghosts.vacant_key();
        let state = match self.gate.arrive(now, request, || id) {
            Entry::Decided(Ok(slot)) => Ok(State::Running(slot)),
            Entry::Decided(Err(refusal)) => Err(refusal.outcome),
            Entry::Waiting(ticket) => Ok(State::Waiting(ticket)),
        };
        let state = state
            .inspect_err(|&outcome| (self.count)(&route, outcome))
            .ok();
        let shadowed = state.map(|state| {
            Shadowed(self.ghosts.insert(Ghost {
                route,
                state,
                real: None,
            }))
        });
        self.take_verdicts();
        shadowed
    }

    /// The real request held its slot for `took`.
    pub fn really_ended(
        &mut self,
        now: Nanos,
        Shadowed(id): Shadowed,
        took: Nanos,
        outcome: Outcome,
        ending: Ending,
    ) {
        self.advance(now);
        let ghost = &mut self.ghosts[id];
        ghost.real = Some(RealEnd {
            took,
            outcome,
            ending,
        });
        match ghost.state {
            State::Refused => drop(self.ghosts.remove(id)),
            State::Running(ref slot) => self.due.push(Reverse((now.max(slot.started + took), id))),
            State::Waiting(ticket) if outcome == Outcome::Abandoned => {
                self.gate.leave(now, ticket);
                (self.count)(&self.ghosts.remove(id).route, outcome);
            }
            State::Waiting(_) => {}
        }
        self.advance(now);
    }

    fn take_verdicts(&mut self) {
        while let Some((id, verdict)) = self.gate.next_verdict() {
            self.apply(id, verdict);
        }
    }

    fn apply(&mut self, id: usize, verdict: Verdict) {
        let ghost = &mut self.ghosts[id];
        match verdict {
            Ok(slot) => {
                self.due.extend(
                    ghost
                        .real
                        .map(|real| Reverse((slot.started + real.took, id))),
                );
                ghost.state = State::Running(slot);
            }
            Err(refusal) => {
                (self.count)(&ghost.route, refusal.outcome);
                ghost.state = State::Refused;
                if ghost.real.is_some() {
                    self.ghosts.remove(id);
                }
            }
        }
    }
}
