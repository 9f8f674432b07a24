//! How clients react: whether they try again, how soon, and when they give up.
//!
//! A retry is a request that says so in an attempt header, or one that repeats a failed request from
//! the same client. Requests also repeat by chance, so repeats count only where they follow failures
//! much more often than they follow answers.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Arrival;
use crate::gate::{Nanos, SECOND, seconds};

/// The most tries of one request that are followed or simulated.
pub const MAX_TRIES: usize = 10;
/// The first backoff where none was measured or given. It is Envoy's, and doubles as Envoy's does.
const DEFAULT_BACKOFF: Nanos = 25_000_000;
/// Fewer failures than this say nothing about what clients do after one.
const MIN_FAILURES: usize = 20;
/// A client that was answered this often for one target is polling it, and its repeats say nothing.
const POLLING_ANSWERS: usize = 3;
/// The times within which a repeat may be a retry. The one that sets failures apart best is used.
const HORIZONS: [Nanos; 5] = [SECOND / 4, SECOND, 3 * SECOND, 10 * SECOND, 30 * SECOND];
/// Repeats must follow this much larger a share of failures than of answers.
const MIN_EXCESS: f64 = 0.05;
/// A few retries always go unrecognised, so this share stands for all.
const NEARLY_ALL: f64 = 0.93;

/// A try that was refused, failed or given up.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub at: Nanos,
    /// When the gate first saw it.
    pub arrived: Nanos,
    pub identity: u32,
    pub abandoned: bool,
}

/// The default is clients that wait for ever, and never try again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Clients {
    /// For the first try, the second and so on: the share of its failures that are tried again.
    pub persistence: [f64; MAX_TRIES - 1],
    /// The mean pause after each.
    pub backoff: [Nanos; MAX_TRIES - 1],
    pub leave_after: Option<Nanos>,
}

/// What an operator says of the clients. Each replaces what was measured.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClientOverrides {
    /// In all, from 1 to [`MAX_TRIES`].
    pub tries: Option<u32>,
    /// Before the second try. It doubles for each further one.
    pub backoff: Option<Nanos>,
    pub leave_after: Option<Nanos>,
}

impl Clients {
    pub fn retry(&self) -> bool {
        self.persistence[0] > 0.0
    }

    /// The mean number of tries of a request that always fails.
    pub fn tries(&self) -> f64 {
        let later = self.persistence.iter().rev();
        later.fold(1.0, |tries, share| 1.0 + share * tries)
    }

    pub fn with(mut self, given: ClientOverrides) -> Self {
        for failed in 0..MAX_TRIES - 1 {
            if let Some(tries) = given.tries {
                self.persistence[failed] = f64::from(failed + 1 < tries as usize);
            }
            let unmeasured = (self.backoff[failed] == 0).then_some(DEFAULT_BACKOFF);
            if let Some(first) = given.backoff.or(unmeasured) {
                self.backoff[failed] = first.saturating_mul(1 << failed);
            }
        }
        self.leave_after = given.leave_after.or(self.leave_after);
        self
    }

    /// For ones that came from outside.
    pub fn is_sound(&self) -> bool {
        let times = self.backoff.iter().chain(&self.leave_after);
        self.persistence
            .iter()
            .all(|share| (0.0..=1.0).contains(share))
            && times.max().is_none_or(|&time| time < 1 << 60)
    }
}

/// What became of one recorded try.
#[derive(Clone, Copy, Default)]
struct Try {
    failed_at: Option<Nanos>,
    /// The next arrival with the same identity.
    next: Option<usize>,
    is_polled: bool,
}

/// Matches each failure to its arrival, and each arrival to the next like it.
fn link(arrivals: &[Arrival], failures: &[Failure]) -> Vec<Try> {
    let mut tries = vec![Try::default(); arrivals.len()];
    let mut by_identity: HashMap<u32, Vec<usize>> = HashMap::new();
    for (index, arrival) in arrivals.iter().enumerate() {
        let alike = by_identity.entry(arrival.identity).or_default();
        if let Some(&before) = alike.last() {
            tries[before].next = Some(index);
        }
        alike.push(index);
    }
    for failure in failures {
        let alike = by_identity
            .get(&failure.identity)
            .map_or(&[][..], Vec::as_slice);
        let earlier = alike.partition_point(|&index| arrivals[index].at <= failure.arrived);
        if let Some(&index) = alike[..earlier].last() {
            tries[index].failed_at = Some(failure.at);
        }
    }
    for alike in by_identity
        .values()
        .filter(|alike| alike.len() >= POLLING_ANSWERS)
    {
        let answered = alike
            .iter()
            .filter(|&&index| tries[index].failed_at.is_none());
        if answered.count() >= POLLING_ANSWERS {
            alike
                .iter()
                .for_each(|&index| tries[index].is_polled = true);
        }
    }
    tries
}

/// The pause from the end of a try to its repeat, if there was one.
fn pause(arrivals: &[Arrival], tries: &[Try], index: usize) -> Option<Nanos> {
    let one = tries[index];
    let ended = one.failed_at.unwrap_or(arrivals[index].at);
    Some(
        arrivals[one.next.filter(|_| !one.is_polled)?]
            .at
            .saturating_sub(ended),
    )
}

/// The time within which repeats are retries, if they are.
fn horizon(arrivals: &[Arrival], tries: &[Try]) -> Option<Nanos> {
    let repeated = |failed: bool, horizon: Nanos| {
        let of_kind =
            || (0..tries.len()).filter(|&index| tries[index].failed_at.is_some() == failed);
        let is_soon =
            |&index: &usize| pause(arrivals, tries, index).is_some_and(|at| at <= horizon);
        of_kind().filter(is_soon).count() as f64 / of_kind().count().max(1) as f64
    };
    // A chance repeat is counted twice against a horizon, so that the shortest good one wins.
    let excess = |horizon| {
        (
            repeated(true, horizon) - 2.0 * repeated(false, horizon),
            horizon,
        )
    };
    let scored = HORIZONS.into_iter().rev().map(excess);
    let (excess, horizon) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (excess >= MIN_EXCESS).then_some(horizon)
}

/// When clients give up, if most of those that were kept waiting so long did.
fn leave_after(failures: &[Failure]) -> Option<Nanos> {
    let left = failures.iter().filter(|failure| failure.abandoned);
    let mut waits: Vec<Nanos> = left.map(|one| one.at.saturating_sub(one.arrived)).collect();
    waits.sort_unstable();
    let quartile = |quarters: usize| waits.get(waits.len() * quarters / 4).copied();
    // A timeout ends every wait at about the same age. People who click away do not.
    let is_timeout =
        waits.len() >= MIN_FAILURES && seconds(quartile(1)?) > 0.8 * seconds(quartile(3)?);
    quartile(2).filter(|_| is_timeout)
}

/// Numbers the retries among `arrivals`, which are in order of time, and says how the clients
/// behave. `None` if too few have failed to tell.
pub fn recognise(arrivals: &mut [Arrival], failures: &[Failure]) -> Option<Clients> {
    if failures.len() < MIN_FAILURES {
        return None;
    }
    let tries = link(arrivals, failures);
    let horizon = horizon(arrivals, &tries);
    let mut pauses = [(0, 0); MAX_TRIES];
    let retries = |arrival: &Arrival| usize::from(arrival.retries).min(MAX_TRIES - 1);
    for (index, one) in tries.iter().enumerate() {
        if let (Some(_), Some(next)) = (one.failed_at, one.next)
            && let Some(pause) = pause(arrivals, &tries, index).filter(|&at| Some(at) <= horizon)
        {
            let (sum, count) = &mut pauses[retries(&arrivals[index])];
            (*sum, *count) = (*sum + pause, *count + 1);
            if arrivals[next].retries == 0 {
                arrivals[next].retries = arrivals[index].retries.saturating_add(1);
            }
        }
    }
    let mut clients = Clients {
        leave_after: leave_after(failures),
        ..Clients::default()
    };
    let end = arrivals.last()?.at;
    for (number, &(sum, count)) in pauses[..MAX_TRIES - 1].iter().enumerate() {
        clients.backoff[number] = sum / count.max(1);
        // The last failures have not had the time to come back.
        let had_time = |at: Nanos| at.saturating_add(clients.backoff[number]) <= end;
        let failed = arrivals.iter().zip(&tries).filter(|(arrival, one)| {
            retries(arrival) == number && one.failed_at.is_some_and(had_time)
        });
        let again = arrivals.iter().filter(|one| retries(one) == number + 1);
        let share = again.count() as f64 / failed.count().max(1) as f64;
        clients.persistence[number] = match share {
            ..MIN_EXCESS => 0.0,
            NEARLY_ALL.. => 1.0,
            _ => share,
        };
    }
    Some(clients.with(ClientOverrides::default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 1,000 arrivals 5 ms apart, of which every fourth fails at once. `identity` and `retries` are by index.
    fn recognised(identity: fn(u32) -> u32, retries: fn(u32) -> u8) -> Clients {
        let arrival = |index: u32| Arrival {
            at: u64::from(index) * 5_000_000,
            identity: identity(index),
            retries: retries(index),
            ..Arrival::default()
        };
        let mut arrivals: Vec<Arrival> = (0..1000).map(arrival).collect();
        let failure = |one: &Arrival| Failure {
            at: one.at,
            arrived: one.at,
            identity: one.identity,
            abandoned: false,
        };
        let failures: Vec<_> = arrivals.iter().step_by(4).map(failure).collect();
        recognise(&mut arrivals, &failures).unwrap()
    }

    #[test]
    fn a_retry_is_a_repeat_after_a_failure_or_says_that_it_is_one() {
        let repeating = recognised(|index| index - u32::from(index % 4 == 2) * 2, |_| 0);
        assert_eq!((repeating.tries(), repeating.backoff[0]), (2.0, 10_000_000));
        assert_eq!(
            recognised(|_| 7, |index| u8::from(index % 4 == 2)).tries(),
            2.0
        );
        assert!(
            !recognised(|_| 7, |_| 0).retry(),
            "one URL, asked for all the time"
        );
        assert!(
            !recognised(|index| index % 500, |_| 0).retry(),
            "every request comes twice"
        );
    }
}
