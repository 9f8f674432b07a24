//! Finds the number in flight above which the service refuses requests itself, with a 503 or a 429.
//!
//! Such answers count as saturation only if their share is plainly higher above some number in
//! flight than below it. A broken endpoint, or a rate limit of the service's own, refuses the same
//! share at any number and changes nothing.
//!
//! The shares are of the requests that began. Refusals come sooner than answers, so while the number in
//! flight rises, nearly all that have ended at the higher numbers are refusals.
//!
//! Requests from before the first refusal are left out. A dependency that begins to fail often slows too, so the
//! refusals come just as the number in flight rises, though that did not cause them.
//!
//! A client that is over a rate limit of the service's own is refused in bursts, and those fill the slots. So the share
//! is highest at the ceiling, wherever that is put, and the ceiling would fall without end. But other clients are still
//! served there, and a full service serves none.

use crate::gate::{Nanos, SECOND};

/// How many of the latest requests are compared.
const MEMORY: usize = 256;
/// The log-likelihood by which two shares must explain those better than one.
const EVIDENCE: f64 = 11.0;
/// And how much higher the share above must be.
const MIN_RISE: f64 = 0.3;
/// A ceiling is lowered only if this share was refused above the new one.
const SHARE_TO_LOWER: f64 = 0.97;
/// One more request than the ceiling is tried after this many answers, or after `PROBE_AFTER`. Each
/// try that fails costs one request.
const PROBE_EVERY: u32 = 300;
const PROBE_AFTER: Nanos = 2 * SECOND;
/// A higher ceiling is adopted after this many answers from above the present one. The try fails first
/// if its refusals are this many standard errors more than the share below the ceiling explains.
const PROBE_ANSWERS: u32 = 3;
const PROBE_DEVIATIONS: f64 = 2.0;
/// A try by time still waits for this many answers, which bounds the share that tries cost.
const MIN_ANSWERS_BETWEEN_PROBES: u32 = PROBE_EVERY / 4;
/// The first try goes one higher, and one more for every this many in flight.
const IN_FLIGHT_PER_STEP: u32 = 32;
/// A search that finds nothing is repeated once the refusals have grown by one in this many.
const SKIP_DIVISOR: u32 = 4;

/// One request.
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
    samples: Vec<Sample>,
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
    probe: Option<Probe>,
    /// Answers since the last try ended, and when that was.
    answers: u32,
    since: Nanos,
}

/// The requests that began above the ceiling during a try.
#[derive(Default)]
struct Probe {
    began: u32,
    refused: u32,
    answered: u32,
}

impl Ceiling {
    fn at(now: Nanos, in_flight: u32) -> Self {
        Self {
            in_flight,
            step: 1 + in_flight / IN_FLIGHT_PER_STEP,
            probe: None,
            answers: 0,
            since: now,
        }
    }
}

impl Probe {
    /// Counts a refusal. Returns whether they are now too many for a service that refuses `share` in any case.
    fn fails(&mut self, share: f64) -> bool {
        self.refused += 1;
        let expected = share * f64::from(self.began);
        f64::from(self.refused) > expected + PROBE_DEVIATIONS * (expected * (1.0 - share)).sqrt()
    }
}

impl Shedding {
    /// The most requests to send at once.
    pub fn ceiling(&self) -> Option<u32> {
        self.ceiling
            .as_ref()
            .map(|ceiling| ceiling.in_flight + ceiling.probe.as_ref().map_or(0, |_| ceiling.step))
    }

    /// Forgets a ceiling that lies above any limit in use.
    pub fn forget_above(&mut self, in_flight: u32) {
        self.ceiling
            .take_if(|ceiling| ceiling.in_flight > in_flight);
    }

    /// `in_flight` includes this request.
    #[inline]
    pub fn started(&mut self, in_flight: u32) {
        self.push(Sample {
            in_flight,
            shed: false,
        });
        if let Some(ceiling) = &mut self.ceiling
            && let Some(probe) = &mut ceiling.probe
        {
            probe.began += u32::from(in_flight > ceiling.in_flight);
        }
    }

    #[inline]
    fn push(&mut self, sample: Sample) {
        match self.samples.get_mut(self.next) {
            Some(oldest) => *oldest = sample,
            None => self.samples.push(sample),
        }
        self.next = (self.next + 1) % MEMORY;
    }

    /// The service has refused a request that began with `in_flight`.
    pub fn refused(&mut self, now: Nanos, in_flight: u32) {
        // The latest like it stands for it. After a slow refusal none may be left.
        let (newer, older) = self.samples.split_at_mut(self.next);
        let mut latest_first = newer.iter_mut().rev().chain(older.iter_mut().rev());
        match latest_first.find(|sample| sample.in_flight == in_flight && !sample.shed) {
            Some(sample) => sample.shed = true,
            None => self.push(Sample {
                in_flight,
                shed: true,
            }),
        }
        let highest = self.ceiling.as_ref().map_or(u32::MAX, |it| it.in_flight);
        let is_below = |sample: &&Sample| sample.in_flight <= highest;
        if let Some(ceiling) = self.ceiling.as_mut().filter(|_| in_flight > highest) {
            let below = self.samples.iter().filter(is_below);
            let share = f64::from(count_shed(below.clone())) / below.count().max(1) as f64;
            if ceiling
                .probe
                .as_mut()
                .is_none_or(|probe| probe.fails(share))
            {
                *ceiling = Ceiling::at(now, highest);
            }
        } else if self.skip > 0 {
            self.skip -= 1;
        } else {
            let (newer, older) = self.samples.split_at(self.next);
            let since_first = older.iter().chain(newer).skip_while(|it| !it.shed);
            let mut samples: Vec<_> = since_first.filter(is_below).copied().collect();
            let least_share = self.ceiling.as_ref().map_or(0.0, |_| SHARE_TO_LOWER);
            match threshold(&mut samples, least_share) {
                Some(in_flight) => self.ceiling = Some(Ceiling::at(now, in_flight)),
                None => self.skip = count_shed(&samples) / SKIP_DIVISOR,
            }
        }
    }

    /// It has answered one. Returns whether the ceiling may have moved.
    #[inline]
    pub fn answered(&mut self, now: Nanos, in_flight: u32) -> bool {
        let Some(ceiling) = &mut self.ceiling else {
            return false;
        };
        match &mut ceiling.probe {
            None => {
                ceiling.answers += 1;
                let is_overdue = ceiling.answers >= MIN_ANSWERS_BETWEEN_PROBES
                    && now - ceiling.since > PROBE_AFTER;
                ceiling.probe = (is_overdue || ceiling.answers >= PROBE_EVERY).then(Probe::default);
            }
            Some(probe) => {
                probe.answered += u32::from(in_flight > ceiling.in_flight);
                if probe.answered >= PROBE_ANSWERS {
                    *probe = Probe::default();
                    ceiling.in_flight = in_flight;
                    ceiling.step = (2 * ceiling.step).min(in_flight);
                }
            }
        }
        true
    }
}

fn count_shed<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> u32 {
    samples.into_iter().filter(|sample| sample.shed).count() as u32
}

/// Of `refused` refusals among `all` samples, if each had the same chance.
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

/// The number in flight that best parts the samples into a lower share of refusals and a higher
/// one, if any does. The higher must be `least_share` or more.
fn threshold(samples: &mut [Sample], least_share: f64) -> Option<u32> {
    samples.sort_unstable();
    let all = samples.len() as f64;
    let refused = f64::from(count_shed(&*samples));
    let mut best = None;
    let mut score_to_beat = log_likelihood(refused, all) + EVIDENCE;
    let mut refused_below = 0.0;
    for (index, pair) in samples.windows(2).enumerate() {
        let below = (index + 1) as f64;
        let above = all - below;
        refused_below += f64::from(pair[0].shed);
        let refused_above = refused - refused_below;
        let rise = refused_above / above - refused_below / below;
        let is_plain = rise >= MIN_RISE && refused_above >= least_share * above;
        if pair[0].in_flight < pair[1].in_flight && is_plain {
            let score = log_likelihood(refused_below, below) + log_likelihood(refused_above, above);
            if score > score_to_beat {
                score_to_beat = score;
                best = Some(pair[1].in_flight - 1);
            }
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After light traffic with no refusals, and then a crowd whose request of each number `is_refused`.
    fn ceiling_after(is_refused: impl Fn(u32, u32) -> bool) -> Option<u32> {
        let mut shedding = Shedding::default();
        (0..200).for_each(|number| shedding.started(1 + number % 4));
        for number in 0..200 {
            let in_flight = 5 + number % 15;
            shedding.started(in_flight);
            if is_refused(number, in_flight) {
                shedding.refused(0, in_flight);
            }
        }
        shedding.ceiling()
    }

    #[test]
    fn refusals_that_only_begin_with_a_crowd_set_no_ceiling() {
        assert_eq!(ceiling_after(|_, in_flight| in_flight > 12), Some(12));
        assert_eq!(ceiling_after(|number, _| number % 2 == 0), None);
    }

    #[test]
    fn a_ceiling_falls_only_where_nearly_all_are_refused() {
        let lowered_to = |served_in_four: u32| {
            let ceiling = Some(Ceiling::at(0, 16));
            let mut shedding = Shedding {
                ceiling,
                ..Shedding::default()
            };
            for number in 0..200 {
                let in_flight = 2 + number % 15;
                shedding.started(in_flight);
                if in_flight > 8 && number % 4 >= served_in_four {
                    shedding.refused(0, in_flight);
                }
            }
            shedding.ceiling()
        };
        assert_eq!(lowered_to(0), Some(8));
        assert_eq!(lowered_to(1), Some(16));
    }
}
