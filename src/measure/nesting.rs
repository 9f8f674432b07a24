//! Recognises a service that sends requests to itself, from when its requests begin and end.
//!
//! A call begins after its caller and ends just before it. Other requests lie inside each other too, by chance. So the
//! count of such pairs is compared with what it is once the durations have been shuffled among neighbours.

use super::Span;
use super::closed_loop::moments;
use crate::gate::{Nanos, seconds};

/// Only this many requests are looked at, and fewer than the second number show nothing.
pub const MOST_REQUESTS: usize = 6000;
const LEAST_REQUESTS: usize = 100;
/// They are cut into this many blocks, whose scatter shows what chance does, in bursts too.
const BLOCKS: usize = 24;
/// Durations are shuffled among this many requests, so that a change of speed is not undone.
const NEIGHBOURS: usize = 64;
/// How long a caller goes on after its call is not known. These are tried, in mean gaps between requests.
const LAGS: [f64; 6] = [0.016, 0.06, 0.25, 1.0, 4.0, 16.0];
/// The most endings that are looked back on from each.
const MOST_PAIRS: usize = 48;
/// The excess must be this many standard errors, and the second share of the requests.
const STANDARD_ERRORS: f64 = 5.0;
const LEAST_SHARE: f64 = 0.02;
/// The answers of one batch end together too, in either order. Pairs in the other order may rise by only this share as much.
const IN_EITHER_ORDER: f64 = 0.4;
/// A browser's own requests lie inside each other, so pairs with one key count only where this share of all have it. The
/// inner one must then begin after the second share of the outer.
const ONE_KEY: f64 = 0.9;
const HEAD_START: f64 = 0.03;

/// Of two requests that end within each of `LAGS`: how often the one that began later ends first, and how often last.
#[derive(Clone, Copy, Default)]
struct Pairs {
    nested: [f64; LAGS.len()],
    in_order: [f64; LAGS.len()],
}

/// What to tell the user of such a service.
pub const WARNING: &str = "seems to send requests to itself, which is not simulated. A fixed concurrency can deadlock \
    such a service, so make the called routes exempt";

/// Takes a run of `requests` in any order, each with a key for its client.
pub fn shows_calls(requests: impl Iterator<Item = (Span, u32)>) -> bool {
    let mut requests: Vec<_> = requests.take(MOST_REQUESTS).collect();
    if requests.len() < LEAST_REQUESTS {
        return false;
    }
    requests.sort_unstable();
    let seen = count_pairs(&requests);
    let mut random = fastrand::Rng::with_seed(requests.len() as u64);
    for neighbours in requests.chunks_mut(NEIGHBOURS) {
        let mut durations: Vec<Nanos> = neighbours.iter().map(|(span, _)| span.1).collect();
        random.shuffle(&mut durations);
        (neighbours.iter_mut().zip(durations)).for_each(|((span, _), took)| span.1 = took);
    }
    let by_chance = count_pairs(&requests);
    let excess = |lag: usize| {
        let blocks = || seen.iter().zip(&by_chance);
        let (nested, variance) = moments(blocks().map(|(a, b)| a.nested[lag] - b.nested[lag]));
        let (in_order, _) = moments(blocks().map(|(a, b)| a.in_order[lag] - b.in_order[lag]));
        let chance = STANDARD_ERRORS * (variance / (BLOCKS - 1) as f64).sqrt();
        let least = LEAST_SHARE * (requests.len() / BLOCKS) as f64;
        (nested > chance.max(least)).then_some((nested, in_order))
    };
    let soonest = (0..LAGS.len()).find_map(excess);
    soonest.is_some_and(|(nested, in_order)| in_order < IN_EITHER_ORDER * nested)
}

/// For each block of `requests`, which are in order of their starts.
fn count_pairs(requests: &[(Span, u32)]) -> [Pairs; BLOCKS] {
    let began = |index: usize| requests[index].0.0;
    let gap = seconds(began(requests.len() - 1) - began(0)) / requests.len() as f64;
    let mut keys: Vec<u32> = requests.iter().map(|&(_, key)| key).collect();
    let middle = *keys.select_nth_unstable(requests.len() / 2).1;
    let alike = keys.iter().filter(|&&key| key == middle).count();
    let has_one_key = alike as f64 > ONE_KEY * keys.len() as f64;
    let are_apart = |first: usize, second: usize| {
        let ((start, took), key) = requests[first];
        key != requests[second].1
            || (has_one_key && seconds(began(second) - start) > HEAD_START * seconds(took))
    };
    let ends = requests
        .iter()
        .map(|&((at, took), _)| at.saturating_add(took));
    let mut endings: Vec<(Nanos, usize)> = ends.zip(0..).collect();
    endings.sort_unstable();
    let mut blocks = [Pairs::default(); BLOCKS];
    for (place, &(end, request)) in endings.iter().enumerate() {
        for &(earlier, other) in endings[..place].iter().rev().take(MOST_PAIRS) {
            let (first, second) = (request.min(other), request.max(other));
            let Some(lag) = LAGS
                .iter()
                .position(|it| seconds(end - earlier) <= it * gap)
            else {
                break;
            };
            if began(second) < earlier && are_apart(first, second) {
                let block = &mut blocks[first * BLOCKS / requests.len()];
                let counts = if request == first {
                    &mut block.nested
                } else {
                    &mut block.in_order
                };
                counts[lag..].iter_mut().for_each(|count| *count += 1.0);
            }
        }
    }
    blocks
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Nanos = 1_000_000;

    /// Of 500 pages at 20 a second. Each is given its number, and makes its requests: start, duration and key.
    fn shows<const N: usize>(page: impl Fn(u32, &mut fastrand::Rng) -> [(Span, u32); N]) -> bool {
        let (mut random, mut now) = (fastrand::Rng::with_seed(1), 0);
        shows_calls((0..500).flat_map(|nth| {
            now += random.u64(..100 * MS);
            page(nth, &mut random).map(|((after, took), key)| ((now + after, took), key))
        }))
    }

    #[test]
    fn a_call_shows_though_its_page_goes_on_and_all_have_one_address() {
        let page = |key, random: &mut fastrand::Rng| {
            let (call, rendering) = (random.u64(10 * MS..90 * MS), random.u64(MS..20 * MS));
            [((0, 5 * MS + call + rendering), key), ((5 * MS, call), 0)]
        };
        assert!(shows(|nth, random| page(nth + 1, random)));
        assert!(shows(|_, random| page(0, random)));
    }

    #[test]
    fn a_browsers_own_requests_are_no_calls() {
        let page = |key, after, random: &mut fastrand::Rng| {
            let quick = random.u64(MS..30 * MS);
            [
                ((0, random.u64(50 * MS..60 * MS)), key),
                ((after, quick), key),
            ]
        };
        assert!(!shows(|nth, random| page(nth, 15 * MS, random)));
        assert!(!shows(|_, random| page(0, MS / 5, random)));
    }

    #[test]
    fn nor_are_the_answers_of_a_batch() {
        assert!(!shows(|nth, random| {
            [0, 10, 20, 30].map(|ms| {
                (
                    (ms * MS, (50 - ms) * MS + random.u64(..MS)),
                    nth + ms as u32,
                )
            })
        }));
    }
}
