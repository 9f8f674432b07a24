//! Finds the number in flight above which the service refuses requests itself, with a 503 or a 429.
//!
//! Such answers count as saturation only if their share is plainly higher above some number in
//! flight than below it. A broken endpoint, or a rate limit of the service's own, refuses the same
//! share at any number and changes nothing.

use crate::gate::{Nanos, SECOND};

/// How many of the latest endings are compared.
const MEMORY: usize = 256;
/// The log-likelihood by which two shares must explain those endings better than one.
const EVIDENCE: f64 = 11.0;
/// And how much higher the share above must be.
const MIN_RISE: f64 = 0.3;
/// One more request than the ceiling is tried after this many endings, or after `PROBE_AFTER`. Each
/// try that fails costs one request.
const PROBE_EVERY: u32 = 300;
const PROBE_AFTER: Nanos = 2 * SECOND;
/// A higher ceiling is adopted after this many answers in a row from above the present one.
const PROBE_ANSWERS: u32 = 3;
/// A try by time still waits for this many endings, which bounds the share that tries cost.
const MIN_ENDINGS_BETWEEN_PROBES: u32 = PROBE_EVERY / 4;
/// The first try goes one higher, and one more for every this many in flight.
const IN_FLIGHT_PER_STEP: u32 = 32;
/// A search that finds nothing is repeated once the refusals have grown by one in this many.
const SKIP_DIVISOR: u32 = 4;

/// One request that has ended.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Sample {
    /// As it began, itself included.
    in_flight: u32,
    /// The service refused it.
    shed: bool,
}

#[derive(Default)]
pub struct Shedding {
    /// A ring of the latest `MEMORY`, in which `next` is overwritten next.
    endings: Vec<Sample>,
    next: usize,
    /// Refusals to let pass before the next search, which keeps the cost of searching low while it
    /// finds nothing.
    skip: u32,
    ceiling: Option<Ceiling>,
}

struct Ceiling {
    in_flight: u32,
    /// How far above `in_flight` the next try goes. It doubles with each success.
    step: u32,
    probing: bool,
    /// Since the last try began or ended: endings, or while probing the answers from above.
    count: u32,
    since: Nanos,
}

impl Ceiling {
    fn at(now: Nanos, in_flight: u32) -> Self {
        Self {
            in_flight,
            step: 1 + in_flight / IN_FLIGHT_PER_STEP,
            probing: false,
            count: 0,
            since: now,
        }
    }
}

impl Shedding {
    /// The most requests to send at once.
    pub fn ceiling(&self) -> Option<u32> {
        self.ceiling
            .as_ref()
            .map(|ceiling| ceiling.in_flight + if ceiling.probing { ceiling.step } else { 0 })
    }

    /// Forgets a ceiling that lies above any limit in use.
    pub fn forget_above(&mut self, in_flight: u32) {
        self.ceiling
            .take_if(|ceiling| ceiling.in_flight > in_flight);
    }

    /// Learns from a request that began with `in_flight`, itself included. Returns whether the
    /// ceiling may have moved.
    #[inline]
    pub fn observe(&mut self, now: Nanos, in_flight: u32, shed: bool) -> bool {
        match self.endings.get_mut(self.next) {
            Some(oldest) => *oldest = Sample { in_flight, shed },
            None => self.endings.push(Sample { in_flight, shed }),
        }
        self.next = (self.next + 1) % MEMORY;
        if shed {
            self.refused(now, in_flight);
        } else if self.ceiling.is_some() {
            self.answered(now, in_flight);
        }
        shed || self.ceiling.is_some()
    }

    fn refused(&mut self, now: Nanos, in_flight: u32) {
        if let Some(ceiling) = self
            .ceiling
            .as_mut()
            .filter(|ceiling| in_flight > ceiling.in_flight)
        {
            *ceiling = Ceiling::at(now, ceiling.in_flight);
        } else if self.skip > 0 {
            self.skip -= 1;
        } else {
            let highest = self
                .ceiling
                .as_ref()
                .map_or(u32::MAX, |ceiling| ceiling.in_flight);
            let mut endings: Vec<_> = self
                .endings
                .iter()
                .copied()
                .filter(|ending| ending.in_flight <= highest)
                .collect();
            match threshold(&mut endings) {
                Some(in_flight) => self.ceiling = Some(Ceiling::at(now, in_flight)),
                None => self.skip = count_shed(&endings) / SKIP_DIVISOR,
            }
        }
    }

    fn answered(&mut self, now: Nanos, in_flight: u32) {
        let Some(ceiling) = &mut self.ceiling else {
            return;
        };
        if !ceiling.probing {
            ceiling.count += 1;
            if ceiling.count >= PROBE_EVERY
                || (ceiling.count >= MIN_ENDINGS_BETWEEN_PROBES
                    && now - ceiling.since > PROBE_AFTER)
            {
                ceiling.probing = true;
                ceiling.count = 0;
            }
        } else if in_flight > ceiling.in_flight {
            ceiling.count += 1;
            if ceiling.count >= PROBE_ANSWERS {
                ceiling.in_flight = in_flight;
                ceiling.step = (2 * ceiling.step).min(in_flight);
                ceiling.count = 0;
            }
        }
    }
}

fn count_shed(endings: &[Sample]) -> u32 {
    endings.iter().filter(|ending| ending.shed).count() as u32
}

/// Of `refused` refusals among `all` endings, if each had the same chance.
fn log_likelihood(refused: f64, all: f64) -> f64 {
    let term = |count: f64| {
        if count > 0.0 {
            count * (count / all).ln()
        } else {
            0.0
        }
    };
    term(refused) + term(all - refused)
}

/// The number in flight that best parts the endings into a lower share of refusals and a higher
/// one, if any does.
fn threshold(endings: &mut [Sample]) -> Option<u32> {
    endings.sort_unstable();
    let all = endings.len() as f64;
    let refused = f64::from(count_shed(endings));
    let mut best = None;
    let mut score_to_beat = log_likelihood(refused, all) + EVIDENCE;
    let mut refused_below = 0.0;
    for (index, pair) in endings.windows(2).enumerate() {
        let below = (index + 1) as f64;
        let above = all - below;
        refused_below += f64::from(pair[0].shed);
        let refused_above = refused - refused_below;
        let rise = refused_above / above - refused_below / below;
        if pair[0].in_flight < pair[1].in_flight && rise >= MIN_RISE {
            let score = log_likelihood(refused_below, below) + log_likelihood(refused_above, above);
            if score > score_to_beat {
                score_to_beat = score;
                best = Some(pair[1].in_flight - 1);
            }
        }
    }
    best
}
