//! Finds the number in flight above which the service refuses requests itself, with a 503 or a 429.
//!
//! Such answers count as saturation only if their share is plainly higher above some number in flight than below it. A
//! broken endpoint, or a rate limit of the service's own, refuses the same share at any number and changes nothing.

use crate::gate::{Nanos, SECOND};

/// How many of the latest endings are compared.
const MEMORY: usize = 256;
/// The log-likelihood by which two shares must explain those endings better than one.
const EVIDENCE: f64 = 11.0;
/// And how much higher the share above must be.
const LEAST_RISE: f64 = 0.3;
/// One more request than the ceiling is tried after this many endings, or after `PROBE_AFTER`. Each try that fails
/// costs one request.
const PROBE_EVERY: u32 = 300;
const PROBE_AFTER: Nanos = 2 * SECOND;
/// A higher ceiling is adopted after this many answers in a row from above the present one.
const PROBE_ANSWERS: u32 = 3;

#[derive(Default)]
pub struct Shedding {
    /// The number in flight as each request began, and whether the service refused it. A ring of `MEMORY`.
    endings: Vec<(u32, bool)>,
    next: usize,
    /// Refusals to let pass before the next search, which keeps the cost of searching low while it finds nothing.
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
            step: 1 + in_flight / 32,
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

    /// Learns from a request that began with `in_flight`, itself included. Returns whether the ceiling may have moved.
    #[inline]
    pub fn observe(&mut self, now: Nanos, in_flight: u32, shed: bool) -> bool {
        match self.endings.get_mut(self.next) {
            Some(oldest) => *oldest = (in_flight, shed),
            None => self.endings.push((in_flight, shed)),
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
                .filter(|ending| ending.0 <= highest)
                .collect();
            match threshold(&mut endings) {
                Some(in_flight) => self.ceiling = Some(Ceiling::at(now, in_flight)),
                None => self.skip = endings.iter().filter(|ending| ending.1).count() as u32 / 4,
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
                || (ceiling.count >= PROBE_EVERY / 4 && now - ceiling.since > PROBE_AFTER)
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

/// The number in flight that best parts the endings into a lower share of refusals and a higher one, if any does.
fn threshold(endings: &mut [(u32, bool)]) -> Option<u32> {
    let likelihood = |refused: f64, all: f64| {
        let term = |count: f64| {
            if count > 0.0 {
                count * (count / all).ln()
            } else {
                0.0
            }
        };
        term(refused) + term(all - refused)
    };
    endings.sort_unstable();
    let all = endings.len() as f64;
    let refused = endings.iter().filter(|ending| ending.1).count() as f64;
    let mut best = (likelihood(refused, all) + EVIDENCE, None);
    let mut refused_below = 0.0;
    for (index, pair) in endings.windows(2).enumerate() {
        let below = (index + 1) as f64;
        refused_below += f64::from(u8::from(pair[0].1));
        let rise = (refused - refused_below) / (all - below) - refused_below / below;
        if pair[0].0 < pair[1].0 && rise >= LEAST_RISE {
            let parted =
                likelihood(refused_below, below) + likelihood(refused - refused_below, all - below);
            if parted > best.0 {
                best = (parted, Some(pair[1].0 - 1));
            }
        }
    }
    best.1
}
