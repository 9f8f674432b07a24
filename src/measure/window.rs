//! The recent past, as copies of the running sums and samples of the latest arrivals and service
//! times.

use std::collections::VecDeque;
use std::sync::Arc;

use super::calm::Calm;
use super::recorder::SampleBuffer;
use super::traffic::MIN_SERVICES;
use super::{Arrival, Figures, Histogram, Passers, Recorder, Span, Stretch, Traffic, Uploads};
use super::{clients, closed_loop, nesting, stretches};
use crate::gate::{Gate, LimitReason, Nanos, Totals, seconds};

/// How many copies span the window.
const STEPS: u64 = 120;
/// The most arrivals kept. At a high rate they cover only the end of the window.
const MAX_WINDOW_SAMPLES: usize = 60_000;

/// The running sums at one moment.
struct Snapshot {
    totals: Totals,
    /// The count and the time of the earliest onset that a tick saw since the copy before.
    first_onset: Option<(u64, Nanos)>,
    /// Requests waiting or in flight, and the most that an arrival found since the tick before.
    present: u32,
    peak: u32,
    service: Histogram<3>,
    uploads: Uploads,
    /// Requests that passed, and answers from endpoints whose requests would have.
    passed: u64,
    could_have_passed: u64,
    has_calls: bool,
}

impl Snapshot {
    /// The requests that the models are given.
    fn offered(&self) -> u64 {
        self.totals.offered.saturating_sub(self.passed)
    }

    fn offered_since(&self, old: &Self) -> u64 {
        self.offered().saturating_sub(old.offered())
    }
}

/// The samples of one tick, with the time that they cover. That ends early if the buffer filled up.
#[derive(Clone)]
struct Segment {
    from: Nanos,
    to: Nanos,
    samples: Arc<SampleBuffer>,
    any_refused: bool,
}

/// What `samples` count for against [`MAX_WINDOW_SAMPLES`]. Where arrivals are too fast to record
/// them all, a record half as long does, and saves time where it is scarcest.
fn weight(samples: &SampleBuffer) -> usize {
    let length = samples
        .arrivals
        .len()
        .max(samples.services.len())
        .max(samples.failures.len());
    if samples.is_full() {
        2 * length
    } else {
        length
    }
}

/// Those of `arrivals`, which are in order, that came from `start` to `end`.
fn between(arrivals: &[Arrival], start: Nanos, end: Nanos) -> &[Arrival] {
    let before = |time| arrivals.partition_point(|arrival| arrival.at < time);
    &arrivals[before(start)..before(end)]
}

/// Cheap to clone, so that the clone can be analysed away from any lock.
#[derive(Clone, Default)]
pub struct Window {
    snapshots: VecDeque<Arc<Snapshot>>,
    segments: VecDeque<Segment>,
    /// The sum of the segments' weights.
    weight: usize,
    calm: Calm,
    limit_is_fixed: bool,
}

impl Window {
    /// Takes in what has been recorded since the last tick, and forgets what is older than
    /// `length`.
    pub fn tick<T>(&mut self, length: Nanos, gate: &Gate<T>, recorder: &mut Recorder) {
        let totals = *gate.totals();
        self.limit_is_fixed = gate.gauges().limit_reason == LimitReason::Configured;
        let before = self.snapshots.back().map_or(totals, |last| last.totals);
        recorder.uploads.pass_time(totals.at, gate.buffered_bytes());
        self.add_snapshot(length, gate, recorder);
        self.add_segment(&before, &totals, std::mem::take(&mut recorder.samples));
    }

    fn add_snapshot<T>(&mut self, length: Nanos, gate: &Gate<T>, recorder: &Recorder) {
        let totals = *gate.totals();
        let mut first_onset = self
            .snapshots
            .back()
            .filter(|last| totals.onsets > last.totals.onsets)
            .map(|_| (totals.onsets, totals.last_onset));
        // The newest copy is provisional until it is a whole step after the one before.
        if let [.., before, last] = &self.snapshots.make_contiguous()[..]
            && last.totals.at - before.totals.at < length / STEPS * 9 / 10
        {
            first_onset = last.first_onset.or(first_onset);
            self.snapshots.pop_back();
        }
        self.snapshots.push_back(Arc::new(Snapshot {
            totals,
            first_onset,
            present: gate.present(),
            peak: recorder.samples.peak,
            service: recorder.service.clone(),
            uploads: recorder.uploads,
            passed: recorder.passed,
            could_have_passed: gate.could_have_passed(),
            has_calls: gate.called_endpoints() > 0,
        }));
        while self
            .snapshots
            .get(1)
            .is_some_and(|second| totals.at - second.totals.at >= length)
        {
            self.snapshots.pop_front();
        }
    }

    fn add_segment(&mut self, before: &Totals, now: &Totals, samples: SampleBuffer) {
        let to = match samples.arrivals.last() {
            Some(last) if samples.is_full() => last.at,
            _ => now.at,
        };
        match self.segments.back_mut() {
            Some(last) if weight(&samples) == 0 && !last.samples.is_full() => last.to = to,
            _ => {
                self.weight += weight(&samples);
                self.segments.push_back(Segment {
                    from: before.at,
                    to,
                    any_refused: now.refused > before.refused,
                    samples: Arc::new(samples),
                });
            }
        }
        let start = self.snapshots[0].totals.at;
        while let Some(old) = self
            .segments
            .pop_front_if(|oldest| oldest.to <= start || self.weight > MAX_WINDOW_SAMPLES)
        {
            self.weight -= weight(&old.samples);
            self.calm.add(old.samples, old.any_refused);
        }
    }

    /// The requests offered from the start of the window to `now`.
    pub fn offered(&self, now: &Totals) -> u64 {
        self.snapshots
            .front()
            .map_or(0, |oldest| now.offered - oldest.totals.offered)
    }

    /// What happened from the start of the window to `now`.
    pub fn observed(&self, now: &Totals) -> Figures {
        let Some(oldest) = self.snapshots.front() else {
            return Figures::default();
        };
        let mut later = self.snapshots.iter().skip(1);
        let first_onset = later.find_map(|snapshot| snapshot.first_onset);
        Figures::between(&oldest.totals, now, first_onset)
    }

    /// The offered traffic, the service times and the clients' habits.
    pub fn traffic(&self) -> Traffic {
        let (Some(oldest), Some(newest)) = (self.snapshots.front(), self.snapshots.back()) else {
            return Traffic::default();
        };
        let service = newest.service.since(&oldest.service);
        let points: Vec<_> = self
            .snapshots
            .iter()
            .map(|snapshot| (snapshot.totals.at, snapshot.offered()))
            .collect();
        let samples = || self.segments.iter().map(|segment| &segment.samples);
        let mut arrivals: Vec<Arrival> = samples().flat_map(|one| &one.arrivals).copied().collect();
        let failures: Vec<_> = samples().flat_map(|one| &one.failures).copied().collect();
        let clients = clients::recognise(&mut arrivals, &failures);
        let retries = arrivals.iter().filter(|one| one.retries > 0).count();
        let bounds = stretches::split(&points);
        let stretch = |&(first, last): &(usize, usize)| {
            self.stretch(
                &self.snapshots[first],
                &self.snapshots[last],
                &service,
                &arrivals,
            )
        };
        let busiest = bounds
            .iter()
            .max_by_key(|&&(first, last)| points[last].1 - points[first].1);
        let latest = bounds.last().map_or(oldest, |it| &self.snapshots[it.0]);
        Traffic {
            stretches: bounds.iter().map(stretch).collect(),
            clients: clients.unwrap_or_default(),
            clients_seen: clients.is_some(),
            retry_share: retries as f64 / arrivals.len().max(1) as f64,
            passers: self.passers(oldest, latest, newest),
            closed_loop: busiest
                .is_some_and(|&(first, last)| self.is_closed_loop(first, last, &arrivals)),
            spans: self.spans(),
            calm_spans: self.calm.spans(),
            limit_is_fixed: self.limit_is_fixed,
            answers: service.count(),
            faults: newest.totals.faulty - oldest.totals.faulty,
            uploads: self.uploads(oldest, newest),
            ..Traffic::default()
        }
    }

    /// The `latest` stretch begins with that snapshot.
    fn passers(&self, oldest: &Snapshot, latest: &Snapshot, newest: &Snapshot) -> Passers {
        let share_since = |old: &Snapshot| {
            let passed = newest.passed - old.passed;
            passed as f64 / (passed + newest.offered_since(old).max(1)) as f64
        };
        let rest = newest.offered_since(oldest).max(1);
        let possible = newest.could_have_passed - oldest.could_have_passed;
        let first = (self.snapshots.iter()).find(|it| it.passed > oldest.passed);
        // A stretch goes on when passing begins, if the rest come as fast as all did before.
        let later = first.filter(|it| it.totals.at > latest.totals.at);
        Passers {
            share: share_since(oldest),
            latest_share: share_since(later.map_or(latest, |it| it)),
            possible: (possible as f64 / rest as f64).min(1.0),
            has_calls: newest.has_calls || self.shows_calls(),
            since: first.map_or(0, |it| it.totals.at),
        }
    }

    fn shows_calls(&self) -> bool {
        let samples = self.segments.iter().map(|segment| &segment.samples);
        let answered = samples.flat_map(|one| one.services.iter().zip(&one.service_keys));
        nesting::shows_calls(answered.rev().map(|(&span, &key)| (span, key)))
    }

    /// Judged on the time between two snapshots, by their indices.
    fn is_closed_loop(&self, first: usize, last: usize, arrivals: &[Arrival]) -> bool {
        let offered = self.snapshots[last].offered_since(&self.snapshots[first]);
        let (old, new) = (&self.snapshots[first].totals, &self.snapshots[last].totals);
        let inner = self.snapshots.iter().take(last).skip(first + 1);
        let (present, peaks): (Vec<u32>, Vec<u32>) =
            inner.map(|one| (one.present, one.peak)).unzip();
        let refused = (new.refused - old.refused) as f64 / offered.max(1) as f64;
        let arrivals = between(arrivals, old.at, new.at);
        let span = (new.at - old.at).max(1);
        let rate = offered as f64 / seconds(span);
        closed_loop::is_closed(&present, arrivals, refused)
            || closed_loop::meets_a_ceiling(&peaks, arrivals, rate, refused)
    }

    fn spans(&self) -> Vec<Span> {
        let samples = || self.segments.iter().map(|segment| &segment.samples);
        match samples().rfind(|samples| samples.lacks_services()) {
            Some(last_run) => last_run.services.clone(),
            None => samples().flat_map(|one| &one.services).copied().collect(),
        }
    }

    /// The traffic between two snapshots. `all_services` and `arrivals` are the whole window's.
    fn stretch(
        &self,
        old: &Snapshot,
        new: &Snapshot,
        all_services: &Histogram<3>,
        arrivals: &[Arrival],
    ) -> Stretch {
        let own = new.service.since(&old.service);
        let services = if own.count() >= MIN_SERVICES {
            &own
        } else {
            all_services
        };
        let span = new.totals.at - old.totals.at;
        let mut stretch = Stretch {
            seconds: seconds(span),
            offered: new.offered_since(old),
            limit: (new.totals.slot_time - old.totals.slot_time) / span.max(1) as f64,
            service: services.shape(),
            ..Stretch::default()
        };
        self.copy_samples(old.totals.at, new.totals.at, arrivals, &mut stretch);
        let all = stretch.arrivals.len();
        stretch.arrivals.retain(|arrival| arrival.retries == 0);
        if stretch.arrivals.len() < all {
            stretch.offered = stretch.offered * stretch.arrivals.len() as u64 / all as u64;
        }
        stretch
    }

    /// The sums from the window's first upload to its last, without the quiet before and after.
    fn uploads(&self, oldest: &Snapshot, newest: &Snapshot) -> Uploads {
        let sums = || self.snapshots.iter().map(|snapshot| &snapshot.uploads);
        let before = sums()
            .take_while(|sums| sums.offered <= oldest.uploads.offered)
            .last()
            .unwrap_or(&oldest.uploads);
        let after = sums()
            .find(|sums| sums.offered == newest.uploads.offered)
            .unwrap_or(&newest.uploads);
        after.since(before)
    }

    /// Joins the samples between `start` and `end`, leaving out the time that a full buffer missed.
    fn copy_samples(
        &self,
        start: Nanos,
        end: Nanos,
        mut arrivals: &[Arrival],
        stretch: &mut Stretch,
    ) {
        for (index, segment) in self.segments.iter().enumerate() {
            let own;
            (own, arrivals) = arrivals.split_at(segment.samples.arrivals.len());
            if segment.to <= start || segment.from >= end {
                continue;
            }
            let from = start.max(segment.from);
            let to = end.min(segment.to);
            let shift = |at: Nanos| stretch.taped + at.clamp(from, to) - from;
            for arrival in own {
                if (from..=to).contains(&arrival.at) {
                    stretch.arrivals.push(Arrival {
                        at: shift(arrival.at),
                        ..*arrival
                    });
                }
            }
            // A segment that reaches into two stretches gives its service times to the first.
            if segment.from >= start || (index == 0 && start == self.snapshots[0].totals.at) {
                let services = segment.samples.services.iter();
                stretch
                    .services
                    .extend(services.map(|&(at, service)| (shift(at), service)));
                stretch.service_keys.extend(&segment.samples.service_keys);
            }
            stretch.taped += to - from;
        }
    }
}
