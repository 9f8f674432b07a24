//! When requests were with the upstream, and how much work each was if a given model is true.

use super::ServiceModel;
use crate::gate::{Curve, Kind, Learner, Nanos};

/// When a request began, and how long it took.
pub type Span = (Nanos, Nanos);

/// Spans as a run of starts and ends. Requests are numbered in the order in which they began.
pub struct Overlaps {
    /// Each start and end in order of time, with the number in flight after it.
    events: Vec<(Nanos, u32)>,
    /// For each request: its start and its end among `events`.
    bounds: Vec<(u32, u32)>,
    /// Each end among `events` in order, with its request.
    ends: Vec<(u32, u32)>,
}

impl Overlaps {
    /// `spans` must be in order of their starts, and fewer than 2^31.
    pub fn new(spans: &[Span]) -> Self {
        let end = |request: u32| {
            let (began, took) = spans[request as usize];
            began.saturating_add(took.max(1))
        };
        let mut by_end: Vec<u32> = (0..spans.len() as u32).collect();
        by_end.sort_by_key(|&request| end(request));
        let mut overlaps = Self {
            events: Vec::with_capacity(2 * spans.len()),
            bounds: Vec::with_capacity(spans.len()),
            ends: Vec::with_capacity(spans.len()),
        };
        let mut in_flight = 0;
        for request in by_end {
            while let Some(&(began, _)) = spans.get(overlaps.bounds.len())
                && began < end(request)
            {
                in_flight += 1;
                overlaps.bounds.push((overlaps.events.len() as u32, 0));
                overlaps.events.push((began, in_flight));
            }
            in_flight -= 1;
            let event = overlaps.events.len() as u32;
            overlaps.bounds[request as usize].1 = event;
            overlaps.ends.push((event, request));
            overlaps.events.push((end(request), in_flight));
        }
        overlaps
    }

    /// The number in flight as `request` began, itself included.
    pub fn found_by(&self, request: usize) -> u32 {
        self.events[self.bounds[request].0 as usize].1
    }

    /// The same as it ended.
    pub fn left_by(&self, request: usize) -> u32 {
        self.events[self.bounds[request].1 as usize].1 + 1
    }

    pub fn most_in_flight(&self) -> u32 {
        self.events.iter().map(|event| event.1).max().unwrap_or(0)
    }

    /// For each number in flight: the time spent there, and the answers that came then.
    pub fn visits(&self) -> Vec<(Nanos, u32)> {
        let mut visits = vec![(0, 0); self.most_in_flight() as usize + 1];
        for pair in self.events.windows(2) {
            let (time, answers) = &mut visits[pair[0].1 as usize];
            *time += pair[1].0 - pair[0].0;
            *answers += u32::from(pair[1].1 < pair[0].1);
        }
        visits
    }

    /// Each request's work in nanoseconds: how long it would have taken alone. It is 0 or less for
    /// one that ended before the model would have had a worker for it.
    pub fn works(&self, model: &ServiceModel) -> Vec<f64> {
        let paces: Vec<f64> = (0..=self.most_in_flight() as usize)
            .map(|in_flight| model.pace(in_flight))
            .collect();
        let mut progress = Vec::with_capacity(self.events.len());
        let mut done = 0.0;
        progress.push(done);
        for pair in self.events.windows(2) {
            done += (pair[1].0 - pair[0].0) as f64 * paces[pair[0].1 as usize];
            progress.push(done);
        }
        let work = |(request, &(start, end)): (usize, &(u32, u32))| {
            // With k workers, the nth request gets one when the (n - k)th answer leaves.
            let freed = request.checked_sub(model.workers());
            let begun = freed.map_or(start, |freed| start.max(self.ends[freed].0));
            progress[end as usize] - progress[begun as usize]
        };
        self.bounds.iter().enumerate().map(work).collect()
    }

    /// The curve that a gate would have learnt from these requests.
    pub fn curve(&self) -> Curve {
        let Some(&(mut before, _)) = self.events.first() else {
            return Curve::default();
        };
        let mut learner = Learner::new(before);
        let mut ends = self.ends.iter().peekable();
        let mut in_flight = 0;
        for (event, &(now, after)) in self.events.iter().enumerate() {
            learner.round.pass_time(now - before, in_flight);
            if let Some(&(_, request)) = ends.next_if(|end| end.0 as usize == event) {
                let (began, found) = self.events[self.bounds[request as usize].0 as usize];
                learner.answered(now, Kind::default(), now - began, found, in_flight);
                if learner.is_calm_round_over(now) {
                    learner.end_round(now, after);
                }
            } else {
                learner.round.started(now);
            }
            (before, in_flight) = (now, after);
        }
        learner.curve
    }
}

/// The requests, among `spans` in order of their starts, whose neighbours are all on record. A
/// record lacks those that ended before it began and those that were still under way as it ended.
pub fn interior(spans: &[Span]) -> std::ops::Range<usize> {
    let mut durations: Vec<Nanos> = spans.iter().map(|span| span.1).collect();
    if durations.is_empty() {
        return 0..0;
    }
    let long = *durations.select_nth_unstable(spans.len() * 99 / 100).1;
    let ends = || spans.iter().map(|span| span.0.saturating_add(span.1));
    let (first_end, last_end) = (ends().min().unwrap_or(0), ends().max().unwrap_or(0));
    let from = spans.partition_point(|span| span.0 < first_end);
    let to = spans.partition_point(|span| span.0.saturating_add(long) < last_end);
    if to >= from + spans.len().div_ceil(2) {
        from..to
    } else {
        0..spans.len()
    }
}
