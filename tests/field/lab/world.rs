//! Clients, one gate or several, and a service, in virtual time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;
use spillway::gate::{
    Ending, Entry, Gate, Kin, Nanos, Progress, Request, Settings, Slot, Ticket, Verdict,
    endpoint_hash, key_hash, nanos, seconds,
};

use spillway::measure::{Recorder, Window};

use super::log_uniform;
use super::service::{Kind, Service};
use super::traffic::{Job, ON_CALL, Target};

/// A request's way to the service and back.
const NETWORK: f64 = 0.0001;
/// When the proxy tells the gate whether a stream is quiet, and when that it lasts.
const STREAM_CHECKS: [f64; 2] = [3.0, 15.0];
/// A generation's first few tokens have come after this share of its work, or the second if it thinks first.
const FIRST_TOKENS: (f64, f64) = (0.05, 0.4);
/// How often the daemon moves its window on.
const TICK: f64 = 0.25;

#[derive(Clone, Debug)]
pub struct World {
    pub kind: Kind,
    pub size: u32,
    /// When the service takes on a new size and speed.
    pub changes: Vec<(f64, u32, f64)>,
    pub jobs: Vec<Job>,
    /// Clients leave after this many seconds.
    pub patience: f64,
    /// How often a client tries in all, 50 ms apart and then twice that.
    pub tries: u32,
    pub instances: usize,
    pub paths: Paths,
    /// Changes what the gate is told of each job.
    pub describe: fn(&Job, &mut Request),
    /// The length in seconds of a window to keep beside the first gate, as the daemon does.
    pub window: Option<f64>,
    pub seed: u64,
}

/// The gate is told of these endpoints by the names that most sites have: 200 scripts, and `/healthz`.
pub const SCRIPTS: u32 = 50;
pub const HEALTHZ: u32 = 51;
/// The endpoint of static files and health checks whose path does not say what they are.
pub const UNNAMED: u32 = 9;

/// How many paths each endpoint stands for, as `/articles/NAME` does. Their popularity follows Zipf's law.
#[derive(Clone, Copy, Debug)]
pub struct Paths {
    pub of_work: u32,
    /// Of the requests that need no worker.
    pub of_polls: u32,
}

impl Paths {
    /// Gives the request for the job at this `index` a path of its own.
    fn name(self, job: &Job, index: usize, request: &mut Request) {
        let paths = match job.target {
            Target::Workers | Target::Generation { .. } | Target::Caller { .. } => self.of_work,
            Target::Timer | Target::Subscription { .. } => self.of_polls,
            Target::Broken => 1,
        };
        let one_of = |paths| log_uniform(1.0, paths, &mut Rng::with_seed(index as u64)) as u32;
        let path = match job.endpoint {
            SCRIPTS => format!("/static/n{}.js", one_of(200.0)),
            HEALTHZ => "/healthz".into(),
            endpoint if paths > 1 => format!("/r{endpoint}/n{}", one_of(paths.into())),
            _ => return,
        };
        (request.endpoint, request.kin) = (endpoint_hash("GET", &path), Kin::of("GET", &path));
    }
}

/// What became of each job, in the order of [`World::jobs`].
pub struct Outcome {
    /// From its first try, if it was answered in time.
    pub latencies: Vec<Option<f64>>,
    /// Each try that a gate refused, by its time.
    pub refusals: Vec<f64>,
    pub gates: Vec<Gate<usize>>,
    /// If [`World::window`] asks for one. It ends with the last first try.
    pub window: Window,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Change(usize),
    Try {
        job: usize,
        number: u32,
    },
    Leave(usize),
    CallFailed(usize),
    /// The caller of this attempt makes its call of this number, or answers if it has no more.
    Call {
        attempt: usize,
        number: usize,
    },
    Check {
        attempt: usize,
        is_last: bool,
    },
    Answer {
        attempt: usize,
        shed: bool,
    },
    Flow(usize),
}

struct Attempt {
    job: usize,
    number: u32,
    /// The attempt that waits for this one.
    caller: Option<usize>,
    arrived: Nanos,
    gate: usize,
    ticket: Option<Ticket>,
    slot: Option<Slot>,
    /// Its client has had an answer or has left.
    over: bool,
    was_quiet: bool,
}

struct Run<'a> {
    world: &'a World,
    /// The gates' clocks start anywhere, as the daemon's does.
    origin: Nanos,
    service: Service,
    events: BinaryHeap<Reverse<(Nanos, Event)>>,
    attempts: Vec<Attempt>,
    random: Rng,
    recorder: Recorder,
    outcome: Outcome,
}

impl World {
    pub fn new(kind: Kind, size: u32, jobs: Vec<Job>, patience: f64) -> Self {
        Self {
            kind,
            size,
            changes: Vec::new(),
            jobs,
            patience,
            tries: 1,
            instances: 1,
            paths: Paths {
                of_work: 1,
                of_polls: 1,
            },
            describe: |_, _| {},
            window: None,
            seed: 1,
        }
    }

    /// When the last job is first sent.
    pub fn last_arrival(&self) -> f64 {
        let times = self.jobs.iter().map(|job| job.at);
        times.filter(|&at| at != ON_CALL).fold(0.0, f64::max)
    }

    pub fn run(&self, settings: &Settings) -> Outcome {
        self.watch(settings, |_, _| {})
    }

    /// `watcher` sees the time and the gates before each new job.
    pub fn watch(
        &self,
        settings: &Settings,
        mut watcher: impl FnMut(f64, &mut [Gate<usize>]),
    ) -> Outcome {
        let mut random = Rng::with_seed(self.seed);
        let origin = random.u64(..1 << 44);
        let mut gates: Vec<_> = (0..self.instances)
            .map(|_| Gate::new(origin, settings.clone(), random.fork()))
            .collect();
        if self.window.is_some() {
            gates[0].always_learn();
        }
        let changes = self
            .changes
            .iter()
            .enumerate()
            .map(|(index, change)| (nanos(change.0), Event::Change(index)));
        let mut run = Run {
            world: self,
            origin,
            service: Service::new(self.kind, self.size),
            events: changes.map(Reverse).collect(),
            attempts: Vec::new(),
            random,
            recorder: Recorder::default(),
            outcome: Outcome {
                latencies: vec![None; self.jobs.len()],
                refusals: Vec::new(),
                gates,
                window: Window::default(),
            },
        };
        let mut order: Vec<usize> = (0..self.jobs.len()).collect();
        order.retain(|&job| self.jobs[job].at != ON_CALL);
        order.sort_by(|&a, &b| self.jobs[a].at.total_cmp(&self.jobs[b].at));
        let mut next_tick = 0;
        for job in order {
            let at = nanos(self.jobs[job].at);
            while let Some(length) = self.window.filter(|_| next_tick <= at) {
                run.tick(next_tick, nanos(length));
                next_tick += nanos(TICK);
            }
            run.until(at);
            watcher(self.jobs[job].at, &mut run.outcome.gates);
            run.attempt(at, job, 1, None);
        }
        let last = self.last_arrival();
        run.until(nanos(last + f64::from(self.tries) * (self.patience + 1.0)));
        run.outcome
    }
}

impl Run<'_> {
    fn tick(&mut self, now: Nanos, length: Nanos) {
        self.until(now);
        self.outcome.gates[0].advance(self.origin + now);
        self.take_verdicts(now, 0);
        self.outcome
            .window
            .tick(length, &self.outcome.gates[0], &mut self.recorder);
    }

    fn request(&self, job: usize) -> Request {
        let Job {
            endpoint, client, ..
        } = self.world.jobs[job];
        let mut request = Request {
            endpoint,
            client,
            key: key_hash(&client.to_le_bytes()),
            identity: job as u32,
            ..Request::default()
        };
        self.world
            .paths
            .name(&self.world.jobs[job], job, &mut request);
        (self.world.describe)(&self.world.jobs[job], &mut request);
        request
    }

    fn until(&mut self, end: Nanos) {
        loop {
            self.schedule_flows();
            let finish = nanos(self.service.next_finish());
            let event = self
                .events
                .peek()
                .map_or(Nanos::MAX, |Reverse((at, _))| *at);
            let deadlines = self.outcome.gates.iter().enumerate();
            let deadline = deadlines
                .filter_map(|(index, gate)| Some((gate.next_deadline()? - self.origin, index)))
                .min();
            let now = finish
                .min(event)
                .min(deadline.map_or(Nanos::MAX, |(at, _)| at));
            if now > end {
                return;
            }
            if now == finish {
                let attempt = self.service.finish(seconds(now));
                self.schedule(
                    now,
                    NETWORK,
                    Event::Answer {
                        attempt,
                        shed: false,
                    },
                );
            } else if let Some((_, gate)) = deadline.filter(|(at, _)| *at == now) {
                self.outcome.gates[gate].advance(self.origin + now);
                self.take_verdicts(now, gate);
            } else if let Some(Reverse((_, event))) = self.events.pop() {
                self.happen(now, event);
            }
        }
    }

    fn schedule(&mut self, now: Nanos, after: f64, event: Event) {
        self.events.push(Reverse((now + nanos(after), event)));
    }

    /// For the generations that the service has just begun.
    fn schedule_flows(&mut self) {
        while let Some(id) = self.service.begun.pop() {
            let job = self.world.jobs[self.attempts[id].job];
            if let Target::Generation { thinks } = job.target {
                let share = if thinks {
                    FIRST_TOKENS.1
                } else {
                    FIRST_TOKENS.0
                };
                let after = share * job.work / self.service.rate();
                self.schedule(nanos(self.service.now) + 1, after, Event::Flow(id));
            }
        }
    }

    fn happen(&mut self, now: Nanos, event: Event) {
        match event {
            Event::Change(index) => {
                let (_, size, speed) = self.world.changes[index];
                self.service.change(seconds(now), size, speed);
            }
            Event::Try { job, number } => self.attempt(now, job, number, None),
            Event::Call { attempt, number } => self.call(now, attempt, number),
            Event::Check { attempt, is_last } => self.check_stream(now, attempt, is_last),
            Event::Flow(id) => {
                if let Attempt {
                    gate,
                    slot: Some(ref slot),
                    ..
                } = self.attempts[id]
                {
                    self.outcome.gates[gate].note_flow(self.origin + now, slot);
                    self.take_verdicts(now, gate);
                }
            }
            Event::CallFailed(id) => {
                let (gate, slot) = (self.attempts[id].gate, self.attempts[id].slot.take());
                let slot = slot.expect("it was admitted");
                self.outcome.gates[gate].finish(self.origin + now, slot, Ending::Faulty);
                self.fail(now, id);
                self.take_verdicts(now, gate);
            }
            Event::Leave(id) => {
                let gate = self.attempts[id].gate;
                if let Some(ticket) = self.attempts[id].ticket.take() {
                    self.outcome.gates[gate].leave(self.origin + now, ticket);
                    self.take_verdicts(now, gate);
                } else if self.attempts[id].slot.is_some() && !self.attempts[id].over {
                    self.outcome.gates[gate].client_left(self.origin + now);
                }
                self.fail(now, id);
            }
            Event::Answer { attempt: id, shed } => {
                let attempt = &mut self.attempts[id];
                let gate = attempt.gate;
                let slot = attempt.slot.take().expect("it was admitted");
                let target = self.world.jobs[attempt.job].target;
                if attempt.was_quiet && matches!(target, Target::Generation { .. }) {
                    self.outcome.gates[gate].note_progress(
                        self.origin + now,
                        &slot,
                        Progress::Busy,
                    );
                }
                let ending = match (shed, attempt.over) {
                    _ if matches!(target, Target::Subscription { .. }) => Ending::Cancelled,
                    (true, _) => Ending::Shed,
                    (false, true) => Ending::Unwanted,
                    (false, false) => Ending::Answered,
                };
                if ending == Ending::Answered {
                    attempt.over = true;
                    self.outcome.latencies[attempt.job] =
                        Some(seconds(now) - self.world.jobs[attempt.job].at);
                    self.go_on_calling(now, id);
                }
                self.fail(now, id);
                let (started, key) = (slot.started, slot.key);
                let loaded = self.outcome.gates[gate].finish(self.origin + now, slot, ending);
                if ending.is_sound() {
                    self.recorder
                        .answered(started, self.origin + now - started, key, loaded);
                }
                self.take_verdicts(now, gate);
            }
        }
    }

    fn attempt(&mut self, now: Nanos, job: usize, number: u32, caller: Option<usize>) {
        let id = self.attempts.len();
        let gate = self.random.usize(..self.world.instances);
        self.attempts.push(Attempt {
            job,
            number,
            caller,
            arrived: now,
            gate,
            ticket: None,
            slot: None,
            over: false,
            was_quiet: false,
        });
        let request = self.request(job);
        (self.recorder).arrived(self.origin + now, &request, &self.outcome.gates[gate]);
        match self.outcome.gates[gate].arrive(self.origin + now, &request, || id) {
            Entry::Decided(verdict) => self.apply(now, id, verdict),
            Entry::Waiting(ticket) => self.attempts[id].ticket = Some(ticket),
        }
        if !self.attempts[id].over {
            self.schedule(now, self.world.patience, Event::Leave(id));
        }
        self.take_verdicts(now, gate);
    }

    fn take_verdicts(&mut self, now: Nanos, gate: usize) {
        while let Some((id, verdict)) = self.outcome.gates[gate].next_verdict() {
            self.apply(now, id, verdict);
        }
    }

    fn apply(&mut self, now: Nanos, id: usize, verdict: Verdict) {
        self.attempts[id].ticket = None;
        let Ok(slot) = verdict else {
            self.outcome.refusals.push(seconds(now));
            return self.fail(now, id);
        };
        self.attempts[id].slot = Some(slot);
        let job = self.world.jobs[self.attempts[id].job];
        if let Target::Subscription { .. } | Target::Generation { .. } = job.target {
            for (after, is_last) in STREAM_CHECKS.into_iter().zip([false, true]) {
                self.schedule(
                    now,
                    after,
                    Event::Check {
                        attempt: id,
                        is_last,
                    },
                );
            }
        }
        if let Target::Subscription { .. } = job.target {
            // Its client waits only for the headers.
            self.attempts[id].over = true;
            self.outcome.latencies[self.attempts[id].job] = Some(seconds(now) - job.at);
        }
        match job.target {
            Target::Timer | Target::Subscription { .. } => self.schedule(
                now,
                job.work,
                Event::Answer {
                    attempt: id,
                    shed: false,
                },
            ),
            Target::Caller { .. } => self.schedule(
                now,
                job.work,
                Event::Call {
                    attempt: id,
                    number: 1,
                },
            ),
            Target::Workers | Target::Generation { .. }
                if self.service.start(seconds(now), id, job.work) => {}
            Target::Workers | Target::Generation { .. } | Target::Broken => self.schedule(
                now,
                NETWORK,
                Event::Answer {
                    attempt: id,
                    shed: true,
                },
            ),
        }
    }

    fn call(&mut self, now: Nanos, id: usize, number: usize) {
        let job = self.attempts[id].job;
        match self.world.jobs[job].target {
            Target::Caller { calls } if number <= calls => {
                self.attempt(now, job + number, 1, Some(id))
            }
            _ => self.schedule(
                now,
                NETWORK,
                Event::Answer {
                    attempt: id,
                    shed: false,
                },
            ),
        }
    }

    /// The attempt has been answered, and another may have been waiting for that.
    fn go_on_calling(&mut self, now: Nanos, id: usize) {
        if let Some(attempt) = self.attempts[id].caller {
            let number = self.attempts[id].job - self.attempts[attempt].job + 1;
            self.schedule(now, NETWORK, Event::Call { attempt, number });
        }
    }

    fn check_stream(&mut self, now: Nanos, id: usize, is_last: bool) {
        let Attempt {
            job, gate, slot, ..
        } = &self.attempts[id];
        let (gate, Some(slot)) = (*gate, slot) else {
            return;
        };
        let progress = match self.world.jobs[*job].target {
            _ if is_last => Progress::Lasting,
            Target::Subscription { is_busy: false } => Progress::Quiet,
            Target::Generation { thinks } if thinks || self.service.is_waiting(id) => {
                Progress::Quiet
            }
            _ => Progress::Busy,
        };
        self.outcome.gates[gate].note_progress(self.origin + now, slot, progress);
        self.attempts[id].was_quiet |= progress == Progress::Quiet;
        self.take_verdicts(now, gate);
    }

    /// The client gives this try up, unless it is over already.
    fn fail(&mut self, now: Nanos, id: usize) {
        let Attempt {
            job,
            number,
            arrived,
            ..
        } = self.attempts[id];
        if std::mem::replace(&mut self.attempts[id].over, true) {
            return;
        }
        if let Some(attempt) = self.attempts[id].caller {
            return self.schedule(now, NETWORK, Event::CallFailed(attempt));
        }
        let left = now - arrived >= nanos(self.world.patience);
        let request = self.request(job);
        self.recorder
            .failed(self.origin + now, self.origin + arrived, &request, left);
        if number < self.world.tries {
            let backoff = 0.05 * f64::from(1 << (number - 1)) * (0.5 + self.random.f64());
            self.schedule(
                now,
                backoff,
                Event::Try {
                    job,
                    number: number + 1,
                },
            );
        }
    }
}

impl Outcome {
    /// Of the jobs that `counts` picks: how many there were, and the latencies of those answered in time, in order.
    pub fn among(&self, world: &World, counts: impl Fn(&Job) -> bool) -> (usize, Vec<f64>) {
        let picked = || {
            world
                .jobs
                .iter()
                .zip(&self.latencies)
                .filter(|(job, _)| counts(job))
        };
        let mut latencies: Vec<f64> = picked().filter_map(|(_, latency)| *latency).collect();
        latencies.sort_by(f64::total_cmp);
        (picked().count(), latencies)
    }
}
