//! One routed request's hold on its gate. However the request ends, dropping this gives back whatever it held and counts
//! exactly one outcome.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;

use super::access_log::{Arrived, Line};
use super::plan::{Route, Upstream};
use super::station::Core;
use super::worker::View;
use super::{Station, clock};
use crate::gate::{
    Ending, Entry, Nanos, Outcome, Refusal, Request, Slot, Ticket, Verdict, seconds,
};
use crate::sim::Shadowed;

pub struct Visit {
    pub view: Rc<View>,
    route: usize,
    pub request: Request,
    pub arrived: Nanos,
    hold: Hold,
    shadowed: Option<Shadowed>,
    /// What the request comes to if it ends now.
    outcome: Outcome,
    ending: Ending,
    trickling: bool,
    log: Option<Box<Logged>>,
}

enum Hold {
    Nothing,
    Place(Ticket, oneshot::Receiver<Verdict>),
    Slot(Slot),
}

struct Logged {
    arrived: Arrived,
    status: Option<u16>,
    wait: Option<Nanos>,
    service: Option<Nanos>,
}

impl Visit {
    pub fn new(
        view: Rc<View>,
        route: usize,
        arrived: Nanos,
        request: Request,
        log: Option<Arrived>,
    ) -> Self {
        let log = log.map(|arrived| {
            Box::new(Logged {
                arrived,
                status: None,
                wait: None,
                service: None,
            })
        });
        let (outcome, ending) = (Outcome::Abandoned, Ending::Unused);
        Self {
            view,
            route,
            request,
            arrived,
            hold: Hold::Nothing,
            shadowed: None,
            outcome,
            ending,
            trickling: false,
            log,
        }
    }

    pub fn route(&self) -> &Route {
        &self.view.plan.routes[self.route]
    }

    pub fn upstream(&self) -> &Upstream {
        &self.view.plan.upstreams[self.route().upstream]
    }

    pub fn is_exempt(&self) -> bool {
        self.route().class.is_none()
    }

    pub fn slot(&self) -> Option<&Slot> {
        if let Hold::Slot(slot) = &self.hold {
            Some(slot)
        } else {
            None
        }
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.hold, Hold::Place(..))
    }

    /// Meets the controls that judge by the head, and with `enter` the rest as well, under one lock.
    pub fn screen(&mut self, enter: bool) -> Result<(), Refusal> {
        self.at_gate(|visit, core| {
            // Another thread may have read the clock later and taken the lock first, and arrivals are recorded in order.
            let now = core.gate.advance(visit.arrived);
            core.recorder.offered(now, &visit.request);
            if let Some(shadow) = core.shadow.as_mut().filter(|_| core.shadowing) {
                visit.shadowed = shadow.offer(now, &visit.request, visit.route().counts.clone());
                visit.request.deadline = None;
            }
            core.gate.screen(now, &visit.request)?;
            if enter { visit.join(now, core) } else { Ok(()) }
        })
    }

    /// Takes a slot, or a place to wait for one.
    pub fn enter(&mut self) -> Result<(), Refusal> {
        let now = clock::now();
        self.at_gate(|visit, core| visit.join(now, core))
    }

    fn at_gate(
        &mut self,
        act: impl FnOnce(&mut Self, &mut Core) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        if self.is_exempt() {
            return Ok(());
        }
        let view = self.view.clone();
        view.plan.upstreams[self.route().upstream]
            .station
            .with(|core| act(self, core))
    }

    fn join(&mut self, now: Nanos, core: &mut Core) -> Result<(), Refusal> {
        let mut verdict = None;
        let entry = core.gate.enter(now, &self.request, || {
            let (sender, receiver) = oneshot::channel();
            verdict = Some(receiver);
            sender
        });
        match entry {
            Entry::Decided(verdict) => self.hold = Hold::Slot(verdict?),
            Entry::Waiting(ticket) => {
                self.hold = Hold::Place(ticket, verdict.expect("a waiter has an owner"));
                self.upstream().station.keep_time(core);
            }
        }
        Ok(())
    }

    pub fn poll_admitted(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        if let Hold::Place(_, verdict) = &mut self.hold {
            let verdict = ready!(std::pin::Pin::new(verdict).poll(cx))
                .expect("the station outlives its waiters");
            self.hold = Hold::Nothing;
            self.hold = Hold::Slot(verdict?);
        }
        Poll::Ready(Ok(()))
    }

    /// Whether a body that is still coming may go ahead. Such bodies never hold more than half of the slots.
    pub fn may_trickle(&mut self) -> bool {
        let station = &self.upstream().station;
        let most = station.with(|core| core.gate.gauges().limit) / 2;
        self.trickling = station
            .trickling
            .fetch_update(Relaxed, Relaxed, |count| {
                (count < most).then_some(count + 1)
            })
            .is_ok();
        self.trickling
    }

    /// The request now waits only for its client, and need not count against an automatic limit.
    pub fn mark_idle(&self) {
        if let Some(slot) = self.slot() {
            self.upstream()
                .station
                .with(|core| core.gate.mark_idle(clock::now(), slot));
        }
    }

    pub fn abort_upload(&mut self) -> Refusal {
        self.upstream()
            .station
            .with(|core| core.gate.abort_upload(&self.request))
    }

    /// From here on the upstream may have seen the request, and its token is spent.
    pub fn sent(&mut self) {
        self.ending = Ending::Cancelled;
    }

    pub fn set_status(&mut self, status: http::StatusCode) {
        if let Some(log) = &mut self.log {
            log.status = Some(status.as_u16());
        }
    }

    pub fn set_outcome(&mut self, outcome: Outcome) {
        self.outcome = outcome;
    }

    pub fn conclude(&mut self, outcome: Outcome, ending: Ending) {
        (self.outcome, self.ending) = (outcome, ending);
    }

    /// Gives back the place or the slot. The outcome is counted later, on drop.
    pub fn release(&mut self) {
        let (hold, shadowed) = (
            std::mem::replace(&mut self.hold, Hold::Nothing),
            self.shadowed.take(),
        );
        let station: &Station =
            &self.view.plan.upstreams[self.view.plan.routes[self.route].upstream].station;
        if std::mem::take(&mut self.trickling) {
            station.trickling.fetch_sub(1, Relaxed);
        }
        if matches!((&hold, &shadowed), (Hold::Nothing, None)) {
            return;
        }
        let (now, outcome, ending) = (clock::now(), self.outcome, self.ending);
        let took = |slot: &Slot| now.saturating_sub(slot.started);
        if let (Some(log), Hold::Slot(slot)) = (&mut self.log, &hold) {
            (log.wait, log.service) = (
                Some(slot.started - slot.entered),
                ending.is_sound().then(|| took(slot)),
            );
        }
        station.with(|core| {
            let slot = match hold {
                Hold::Nothing => None,
                Hold::Slot(slot) => Some(slot),
                Hold::Place(ticket, mut verdict) => match core.gate.leave(now, ticket) {
                    Some(_) => None,
                    // The verdict came first. Bringing the gate up to date may have been what decided it.
                    None => {
                        core.deliver();
                        verdict.try_recv().ok().and_then(Result::ok)
                    }
                },
            };
            if let (Some(shadow), Some(shadowed)) = (&mut core.shadow, shadowed) {
                shadow.really_ended(
                    now,
                    shadowed,
                    slot.as_ref().map_or(0, took),
                    outcome,
                    ending,
                );
            }
            if let Some(slot) = slot {
                let (entered, started) = (slot.entered, slot.started);
                let streaming = slot.streaming;
                let loaded_the_upstream = core.gate.finish(now, slot, ending);
                if !streaming {
                    core.recorder.waited(started - entered);
                }
                if !streaming && ending.is_sound() {
                    core.recorder.answered(
                        started,
                        now.saturating_sub(started),
                        loaded_the_upstream,
                    );
                }
            }
        });
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.release();
        self.route().counts.real.add(self.outcome);
        if let (Some(log), Some(sink)) = (&self.log, &self.view.plan.access_log) {
            let line = Line {
                arrived: &log.arrived,
                route: &self.route().name,
                upstream: &self.upstream().name,
                outcome: self.outcome.name(),
                status: log.status,
                wait_seconds: log.wait.map(seconds),
                service_seconds: log.service.map(seconds),
                total_seconds: seconds(clock::now() - self.arrived),
            };
            line.write(sink);
        }
    }
}
