//! Drives the daemon's own gate in virtual time.

mod modelled;
mod report;
mod shadow;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use slab::Slab;

use crate::gate::{Ending, Entry, Gate, Nanos, Outcome, Request, Settings, Slot, Ticket, Verdict};
use crate::measure::Clients;
pub use modelled::Modelled;
pub use report::{Report, Tally};
pub use shadow::{Shadow, Shadowed};

/// The gate's seed in `replay` and in predictions alike, so that what `tune` says of a log is what
/// its replay shows.
pub const SEED: u64 = 1;

/// One simulated request, which arrives at `at`.
#[derive(Clone, Copy, Debug)]
pub struct Job {
    pub at: Nanos,
    /// How long one worker takes over it.
    pub work: Nanos,
    pub request: Request,
}

/// The upstream behind a simulated gate.
pub trait Service {
    /// Begins the job `id`, which takes one worker `work` to do.
    fn start(&mut self, now: Nanos, id: usize, work: Nanos);
    /// When the next job ends, if no other starts first.
    fn next_finish(&self) -> Option<Nanos>;
    /// Ends the job that is due at [`Service::next_finish`]: its id, and whether it was answered
    /// soundly.
    fn finish(&mut self) -> (usize, bool);
}

/// Hears of every request once, when it ends. One that was admitted comes with its slot.
pub trait Observer {
    fn ended(&mut self, now: Nanos, job: &Job, outcome: Outcome, slot: Option<&Slot>);
}

struct Running {
    job: Job,
    slot: Slot,
    client_left: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Reaction {
    /// The client of the running job with this id leaves, if the id still stands for that job.
    Leave(usize),
    /// The job with this index in `backing_off` is sent again.
    Retry(usize),
}

/// A gate, the service behind it and its clients. Offer it jobs, then drain it.
pub struct Simulation<S, O> {
    pub service: S,
    pub observer: O,
    /// Clients leave after this long. The upstream still finishes what it has begun for them.
    pub leave_after: Option<Nanos>,
    /// Only their retries are taken from here.
    clients: Clients,
    random: fastrand::Rng,
    gate: Gate<Job>,
    running: Slab<Running>,
    /// What clients will do, and when. Each is the work of a try that is under way or has just failed.
    reactions: BinaryHeap<Reverse<(Nanos, Reaction)>>,
    backing_off: Slab<Job>,
    /// When each waiter's client leaves, in order of time.
    leaving: VecDeque<(Nanos, Ticket)>,
    first_onset: Option<Nanos>,
}

impl<S: Service, O: Observer> Simulation<S, O> {
    /// The token grid starts at `start`.
    pub fn new(start: Nanos, settings: Settings, service: S, observer: O, seed: u64) -> Self {
        let gate = Gate::new(start, settings, fastrand::Rng::with_seed(seed));
        Self {
            service,
            observer,
            leave_after: None,
            clients: Clients::default(),
            random: fastrand::Rng::with_seed(!seed),
            gate,
            running: Slab::new(),
            reactions: BinaryHeap::new(),
            backing_off: Slab::new(),
            leaving: VecDeque::new(),
            first_onset: None,
        }
    }

    pub fn set_clients(&mut self, clients: Clients) {
        self.leave_after = clients.leave_after;
        self.clients = clients;
    }

    pub fn gate(&self) -> &Gate<Job> {
        &self.gate
    }

    pub fn gate_mut(&mut self) -> &mut Gate<Job> {
        &mut self.gate
    }

    pub fn reconfigure(&mut self, now: Nanos, settings: Settings) {
        self.run_until(now);
        self.gate.reconfigure(now, settings);
        self.take_verdicts(now);
    }

    /// For traffic that was recorded in the middle of an overload.
    pub fn assume_overload(&mut self, now: Nanos) {
        self.gate.assume_overload(now);
    }

    /// Jobs must come in order of time. What is due at the same instant happens first.
    pub fn offer(&mut self, job: Job) {
        self.run_until(job.at);
        self.arrive(job);
    }

    fn arrive(&mut self, job: Job) {
        let entry = self.gate.arrive(job.at, &job.request, || job);
        self.take_verdicts(job.at);
        match entry {
            Entry::Decided(verdict) => self.apply(job.at, job, verdict),
            Entry::Waiting(ticket) => self
                .leaving
                .extend(self.leave_after.map(|after| (job.at + after, ticket))),
        }
    }

    /// Runs until every request has ended.
    pub fn drain(&mut self) {
        self.run_until(Nanos::MAX - 1);
    }

    /// Plays out everything that is due by `end`, each at its own time.
    pub fn run_until(&mut self, end: Nanos) {
        loop {
            let finish = self.service.next_finish().unwrap_or(Nanos::MAX);
            let leave = self.leaving.front().map_or(Nanos::MAX, |&(at, _)| at);
            let reaction = self
                .reactions
                .peek()
                .map_or(Nanos::MAX, |Reverse((at, _))| *at);
            let now = finish
                .min(reaction)
                .min(leave)
                .min(self.gate.next_deadline().unwrap_or(Nanos::MAX));
            if now > end {
                return;
            }
            if now == finish {
                self.finish(now);
            } else if let Some((_, ticket)) = self.leaving.pop_front_if(|_| now == leave) {
                if let Some(job) = self.gate.leave(now, ticket) {
                    self.observer.ended(now, &job, Outcome::Abandoned, None);
                    self.try_again(now, job);
                }
            } else if now == reaction {
                self.react(now);
            } else {
                self.gate.advance(now);
            }
            self.take_verdicts(now);
        }
    }

    fn finish(&mut self, now: Nanos) {
        let (id, succeeded) = self.service.finish();
        let Running {
            job,
            slot,
            client_left,
        } = self.running.remove(id);
        if !succeeded && !client_left {
            self.try_again(now, job);
        }
        let (outcome, ending) = match self.leave_after {
            _ if !succeeded => (Outcome::Failed, Ending::Faulty),
            Some(after) if now - job.at > after => (Outcome::Abandoned, Ending::Unwanted),
            _ => (Outcome::Served, Ending::Answered),
        };
        self.observer.ended(now, &job, outcome, Some(&slot));
        self.gate.finish(now, slot, ending);
        if self.first_onset.is_none() && self.gate.totals().onsets > 0 {
            self.first_onset = Some(now);
        }
    }

    fn react(&mut self, now: Nanos) {
        let Some(Reverse((_, reaction))) = self.reactions.pop() else {
            return;
        };
        match reaction {
            Reaction::Retry(index) => {
                let job = self.backing_off.remove(index);
                self.arrive(job);
            }
            Reaction::Leave(id) => {
                let is_due = |running: &&mut Running| {
                    !running.client_left
                        && self
                            .leave_after
                            .is_some_and(|after| now - running.job.at >= after)
                };
                if let Some(running) = self.running.get_mut(id).filter(is_due) {
                    running.client_left = true;
                    let job = running.job;
                    self.gate.client_left(now);
                    self.try_again(now, job);
                }
            }
        }
    }

    /// After a try that failed at `now`, its client may send it again, after half to one and a half
    /// times its backoff.
    fn try_again(&mut self, now: Nanos, mut job: Job) {
        let failed = usize::from(job.request.retries);
        let persistence = self.clients.persistence.get(failed);
        if persistence.is_none_or(|&share| share == 0.0 || self.random.f64() >= share) {
            return;
        }
        let pause = (self.clients.backoff[failed] as f64 * (0.5 + self.random.f64())) as Nanos;
        let at = now.saturating_add(pause).min(Nanos::MAX / 2).max(now);
        job.request.deadline = job
            .request
            .deadline
            .map(|end| end.saturating_add(at - job.at));
        job.request.retries += 1;
        job.at = at;
        let retry = Reaction::Retry(self.backing_off.insert(job));
        self.reactions.push(Reverse((at, retry)));
    }

    fn take_verdicts(&mut self, now: Nanos) {
        while let Some((job, verdict)) = self.gate.next_verdict() {
            self.apply(now, job, verdict);
        }
    }

    fn apply(&mut self, now: Nanos, job: Job, verdict: Verdict) {
        match verdict {
            Ok(slot) => {
                let id = self.running.insert(Running {
                    job,
                    slot,
                    client_left: false,
                });
                self.service.start(now, id, job.work);
                if let Some(after) = self.leave_after {
                    let leaves = job.at.saturating_add(after).max(now);
                    self.reactions.push(Reverse((leaves, Reaction::Leave(id))));
                }
            }
            Err(refusal) => {
                self.observer.ended(now, &job, refusal.outcome, None);
                self.try_again(now, job);
            }
        }
    }
}
