//! One request's hold on its gate. However the request ends, dropping this gives back what it held.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;

use super::counts::OutcomeCounts;
use super::shared_gate::{SharedGate, State};
use crate::clock;
use crate::gate::{
    Ending, Entry, Nanos, Outcome, Progress, Refusal, Request, Slot, Ticket, Verdict,
};
use crate::sim::Shadowed;

/// A request that has passed the controls which judge it on arrival, and has no slot yet.
pub struct Reservation(Option<Hold>);

/// A slot.
pub struct Permit(Hold);

struct Hold {
    gate: Arc<SharedGate>,
    request: Request,
    /// When the gate first saw it.
    arrived: Nanos,
    /// Its failure is on record.
    has_failed: Cell<bool>,
    stage: Stage,
    /// The same request in the shadow gate.
    shadowed: Option<Shadowed>,
    /// It is counted in [`SharedGate::partial_requests`].
    is_partial: bool,
    /// What to tell the gates on drop.
    outcome: Outcome,
    ending: Ending,
}

enum Stage {
    /// Its body is still being read.
    Outside,
    Queued(Ticket, oneshot::Receiver<Verdict>),
    Running(Slot),
}

impl SharedGate {
    /// Meets the controls that judge a request on arrival. One with no body joins the queue under
    /// the same lock, and one with a body waits for [`Reservation::join`].
    ///
    /// In shadow mode, what would have become of it is added to `counts`.
    pub fn reserve(
        self: &Arc<Self>,
        arrived: Nanos,
        request: Request,
        counts: &Arc<OutcomeCounts>,
    ) -> Result<Reservation, Refusal> {
        let mut hold = Hold {
            gate: self.clone(),
            request,
            arrived,
            has_failed: Cell::new(false),
            stage: Stage::Outside,
            shadowed: None,
            is_partial: false,
            outcome: Outcome::Abandoned,
            ending: Ending::Unused,
        };
        self.with(|state| {
            // Another thread may have read the clock later and taken the lock first, and arrivals
            // are recorded in order.
            let now = state.gate.advance(arrived);
            state.recorder.arrived(now, &request, &state.gate);
            state.recorder.found(state.gate.present());
            if let Some(shadow) = state.shadow.as_mut().filter(|_| state.shadowing) {
                hold.shadowed = shadow.offer(now, &request, counts.clone());
                hold.request.deadline = None;
            }
            hold.arrived = now;
            let screened = state.gate.screen(now, &mut hold.request);
            screened.inspect_err(|_| hold.record_failure(now, state, false))?;
            if request.has_body {
                Ok(())
            } else {
                hold.join(now, state)
            }
        })?;
        Ok(Reservation(Some(hold)))
    }
}

impl Reservation {
    fn hold(&mut self) -> &mut Hold {
        self.0.as_mut().expect("it has become a permit")
    }

    /// Takes a slot, or a place in the queue, unless it has one already.
    pub fn join(&mut self) -> Result<(), Refusal> {
        let hold = self.hold();
        if !matches!(hold.stage, Stage::Outside) {
            return Ok(());
        }
        let now = clock::now();
        hold.gate.clone().with(|state| hold.join(now, state))
    }

    pub fn is_queued(&self) -> bool {
        matches!(
            self.0,
            Some(Hold {
                stage: Stage::Queued(..),
                ..
            })
        )
    }

    /// Whether it may go ahead although its body is still coming. Such requests never hold more
    /// than half of the slots.
    pub fn may_start_partial(&mut self) -> bool {
        let hold = self.hold();
        let max = hold.gate.with(|state| state.gate.gauges().limit) / 2;
        let claim = |count| (count < max).then_some(count + 1);
        hold.is_partial = hold
            .gate
            .partial_requests
            .fetch_update(Relaxed, Relaxed, claim)
            .is_ok();
        hold.is_partial
    }

    /// Waits for the slot. Call [`Reservation::join`] first.
    pub fn poll_permit(&mut self, cx: &mut Context<'_>) -> Poll<Result<Permit, Refusal>> {
        let hold = self.hold();
        if let Stage::Queued(_, verdict) = &mut hold.stage {
            let verdict =
                ready!(Pin::new(verdict).poll(cx)).expect("the gate outlives its waiters");
            hold.stage = Stage::Outside;
            let record = |state: &mut State| hold.record_failure(clock::now(), state, false);
            hold.stage = Stage::Running(verdict.inspect_err(|_| hold.gate.with(record))?);
        }
        Poll::Ready(Ok(Permit(self.0.take().expect("it has become a permit"))))
    }
}

impl Permit {
    pub fn slot(&self) -> &Slot {
        match &self.0.stage {
            Stage::Running(slot) => slot,
            Stage::Outside | Stage::Queued(..) => unreachable!("a permit has a slot"),
        }
    }

    /// What the gate is to learn from the request when this is dropped. Until it is called, the
    /// upstream is taken never to have seen the request.
    pub fn set_ending(&mut self, outcome: Outcome, ending: Ending) {
        self.0.outcome = outcome;
        self.0.ending = ending;
    }

    /// The upstream still works on the request, but nobody waits for its answer.
    pub fn client_left(&self) {
        let now = clock::now();
        self.0.gate.with(|state| {
            state.gate.client_left(now);
            self.0.record_failure(now, state, true);
        });
    }

    /// The request now waits only for its client, and need not count against an automatic limit.
    pub fn mark_idle(&self) {
        self.note_progress(Progress::WaitsForClient);
    }

    /// Tells the gates how the response is going.
    pub fn note_progress(&self, progress: Progress) {
        let now = clock::now();
        self.0.gate.with(|state| {
            state.gate.note_progress(now, self.slot(), progress);
            if let (Some(shadow), Some(shadowed)) = (&mut state.shadow, &self.0.shadowed) {
                shadow.note_progress(now, shadowed, progress);
            }
        });
    }

    /// See [`Gate::note_flow`](crate::gate::Gate::note_flow).
    pub(crate) fn note_flow(&self) {
        let now = clock::now();
        self.0.gate.with(|state| {
            state.gate.note_flow(now, self.slot());
            if let (Some(shadow), Some(shadowed)) = (&mut state.shadow, &self.0.shadowed) {
                shadow.note_flow(now, shadowed);
            }
        });
    }
}

impl Hold {
    fn record_failure(&self, now: Nanos, state: &mut State, abandoned: bool) {
        if !self.has_failed.replace(true) {
            state
                .recorder
                .failed(now, self.arrived, &self.request, abandoned);
        }
    }

    fn join(&mut self, now: Nanos, state: &mut State) -> Result<(), Refusal> {
        let mut verdict = None;
        let entry = state.gate.enter(now, &self.request, || {
            let (sender, receiver) = oneshot::channel();
            verdict = Some(receiver);
            sender
        });
        match entry {
            Entry::Decided(verdict) => {
                let slot = verdict.inspect_err(|_| self.record_failure(now, state, false))?;
                self.stage = Stage::Running(slot);
            }
            Entry::Waiting(ticket) => {
                self.stage = Stage::Queued(ticket, verdict.expect("a waiter has an owner"));
                self.gate.start_timer(state);
            }
        }
        Ok(())
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.is_partial {
            self.gate.partial_requests.fetch_sub(1, Relaxed);
        }
        let stage = std::mem::replace(&mut self.stage, Stage::Outside);
        let shadowed = self.shadowed.take();
        if matches!(stage, Stage::Outside) && shadowed.is_none() {
            return;
        }
        let now = clock::now();
        self.gate.with(|state| {
            let slot = leave(stage, now, state);
            if self.ending != Ending::Answered {
                self.record_failure(now, state, self.outcome == Outcome::Abandoned);
            }
            if let (Some(shadow), Some(shadowed)) = (&mut state.shadow, shadowed) {
                let took = slot
                    .as_ref()
                    .map_or(0, |slot| now.saturating_sub(slot.started));
                shadow.really_ended(now, shadowed, took, self.outcome, self.ending);
            }
            if let Some(slot) = slot {
                finish(slot, self.ending, now, state);
            }
        });
    }
}

/// Leaves the queue, and returns the slot that the request has or was just given.
fn leave(stage: Stage, now: Nanos, state: &mut State) -> Option<Slot> {
    match stage {
        Stage::Outside => None,
        Stage::Running(slot) => Some(slot),
        Stage::Queued(ticket, _) if state.gate.leave(now, ticket).is_some() => None,
        // The verdict came first. Bringing the gate up to date may have been what decided it.
        Stage::Queued(_, mut verdict) => {
            state.deliver_verdicts();
            verdict.try_recv().ok().and_then(Result::ok)
        }
    }
}

fn finish(slot: Slot, ending: Ending, now: Nanos, state: &mut State) {
    let Slot {
        entered,
        started,
        streaming,
        key,
        ..
    } = slot;
    let loaded_the_upstream = state.gate.finish(now, slot, ending);
    if streaming {
        return;
    }
    state.recorder.waited(started - entered);
    if ending.is_sound() {
        state
            .recorder
            .latency_buckets
            .add(now.saturating_sub(entered));
        state.recorder.answered(
            started,
            now.saturating_sub(started),
            key,
            loaded_the_upstream,
        );
    }
}
