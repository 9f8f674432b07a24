//! A second gate that sees every real request and acts on none.
//!
//! A request that it admits holds one of its slots for as long as the real one took. The real one
//! started no later, so that time is always known by when the slot is due back.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use slab::Slab;

use crate::gate::{
    Ending, Entry, Gate, Nanos, Outcome, Progress, Request, Settings, Slot, Ticket, Verdict,
};

/// A real request that the shadow gate has not refused at once. Hand it back with
/// [`Shadow::really_ended`].
#[derive(Debug)]
pub struct Shadowed(usize);

enum State {
    Waiting(Ticket),
    Running(Slot),
    /// Refused after a wait, while the real request goes on.
    Refused,
}

/// How the real request ended.
#[derive(Clone, Copy)]
struct RealEnd {
    took: Nanos,
    outcome: Outcome,
    ending: Ending,
}

/// The shadow gate's copy of a real request. It is kept until both have ended.
struct ShadowRequest<R> {
    route: R,
    state: State,
    real: Option<RealEnd>,
}

/// `R` says whose count a request's outcome goes to.
pub struct Shadow<R> {
    gate: Gate<usize>,
    /// No more than the real requests in flight, with the gate's own slots, queue and buffer.
    requests: Slab<ShadowRequest<R>>,
    /// When each running copy gives its slot back, the earliest first.
    due: BinaryHeap<Reverse<(Nanos, usize)>>,
    count: fn(&R, Outcome),
}

impl<R> Shadow<R> {
    /// `count` is told the outcome that each request would have had.
    pub fn new(
        now: Nanos,
        settings: Settings,
        random: fastrand::Rng,
        count: fn(&R, Outcome),
    ) -> Self {
        Self {
            gate: Gate::new(now, settings, random),
            requests: Slab::new(),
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

    /// Brings the gate up to `now`.
    pub fn advance(&mut self, now: Nanos) {
        self.play_out(now);
        self.gate.advance(now);
        self.take_verdicts();
    }

    /// Plays out everything that was due by `now`, each at its own time. The gate is not woken at
    /// any other, since an enforcing one would not have been.
    fn play_out(&mut self, now: Nanos) {
        loop {
            let finish = self.due.peek().map_or(Nanos::MAX, |&Reverse((at, _))| at);
            let next = finish.min(self.gate.next_deadline().unwrap_or(Nanos::MAX));
            if next > now {
                return;
            }
            if next < finish {
                self.gate.advance(next);
            } else if let Some(Reverse((_, id))) = self.due.pop()
                && let ShadowRequest {
                    route,
                    state: State::Running(slot),
                    real: Some(real),
                } = self.requests.remove(id)
            {
                self.gate.finish(next, slot, real.ending);
                (self.count)(&route, real.outcome);
            }
            self.take_verdicts();
        }
    }

    /// Shows the gate a real request. `None` if it would have been refused at once.
    pub fn offer(&mut self, now: Nanos, request: &Request, route: R) -> Option<Shadowed> {
        self.advance(now);
        let id = self.requests.vacant_key();
        let state = match self.gate.arrive(now, request, || id) {
            Entry::Decided(Ok(slot)) => State::Running(slot),
            Entry::Waiting(ticket) => State::Waiting(ticket),
            Entry::Decided(Err(refusal)) => {
                (self.count)(&route, refusal.outcome);
                self.take_verdicts();
                return None;
            }
        };
        self.requests.insert(ShadowRequest {
            route,
            state,
            real: None,
        });
        self.take_verdicts();
        Some(Shadowed(id))
    }

    /// The real request's response has shown this `progress`.
    pub fn note_progress(&mut self, now: Nanos, &Shadowed(id): &Shadowed, progress: Progress) {
        self.play_out(now);
        if let State::Running(slot) = &self.requests[id].state {
            self.gate.note_progress(now, slot, progress);
            self.take_verdicts();
        }
    }

    /// The real request's response has begun to flow.
    pub(crate) fn note_flow(&mut self, now: Nanos, &Shadowed(id): &Shadowed) {
        self.play_out(now);
        if let State::Running(slot) = &self.requests[id].state {
            self.gate.note_flow(now, slot);
            self.take_verdicts();
        }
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
        self.play_out(now);
        let request = &mut self.requests[id];
        request.real = Some(RealEnd {
            took,
            outcome,
            ending,
        });
        match request.state {
            State::Refused => drop(self.requests.remove(id)),
            State::Running(ref slot) => self.due.push(Reverse((now.max(slot.started + took), id))),
            State::Waiting(ticket) if outcome == Outcome::Abandoned => {
                self.gate.leave(now, ticket);
                (self.count)(&self.requests.remove(id).route, outcome);
            }
            State::Waiting(_) => {}
        }
        self.take_verdicts();
        self.play_out(now);
    }

    fn take_verdicts(&mut self) {
        while let Some((id, verdict)) = self.gate.next_verdict() {
            self.apply(id, verdict);
        }
    }

    fn apply(&mut self, id: usize, verdict: Verdict) {
        let request = &mut self.requests[id];
        match verdict {
            Ok(slot) => {
                if let Some(real) = request.real {
                    self.due.push(Reverse((slot.started + real.took, id)));
                }
                request.state = State::Running(slot);
            }
            Err(refusal) => {
                (self.count)(&request.route, refusal.outcome);
                request.state = State::Refused;
                if request.real.is_some() {
                    self.requests.remove(id);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::SECOND;

    #[test]
    fn it_hears_that_a_real_request_waits_only_for_its_client() {
        let random = fastrand::Rng::with_seed(1);
        let mut shadow = Shadow::new(0, Settings::automatic(), random, |(), _| {});
        let shadowed = shadow.offer(0, &Request::default(), ()).unwrap();
        assert_eq!(shadow.gate().gauges().idle, 0);
        shadow.note_progress(SECOND, &shadowed, Progress::WaitsForClient);
        assert_eq!(shadow.gate().gauges().idle, 1);
    }
}
