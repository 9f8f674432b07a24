//! The recent past, as copies of the running sums and samples of the latest arrivals and service
//! times.

use std::collections::VecDeque;
use std::sync::Arc;

use super::recorder::SampleBuffer;
use super::{Arrival, Figures, Histogram, Recorder, Stretch, Traffic, Uploads, stretches};
use crate::gate::{Gate, Nanos, Totals, seconds};

/// How many copies span the window.
const STEPS: u64 = 120;
/// The most arrivals kept. At a high rate they cover only the end of the window.
const MAX_WINDOW_SAMPLES: usize = 60_000;
/// A stretch with fewer service times than this borrows the whole window's.
const MIN_SERVICES: u64 = 200;

/// The running sums at one moment.
struct Snapshot {
    totals: Totals,
    service: Histogram<3>,
    uploads: Uploads,
}

/// The samples of one tick, with the time that they cover. That ends early if the buffer filled up.
#[derive(Clone)]
struct Segment {
    from: Nanos,
    to: Nanos,
    samples: Arc<SampleBuffer>,
}

/// What `samples` count for against [`MAX_WINDOW_SAMPLES`]. Where arrivals are too fast to record
/// them all, a record half as long does, and saves time where it is scarcest.
fn weight(samples: &SampleBuffer) -> usize {
    let length = samples.arrivals.len().max(samples.services.len());
    if samples.is_full() {
        2 * length
    } else {
        length
    }
}

/// Cheap to clone, so that the clone can be analysed away from any lock.
#[derive(Clone, Default)]
pub struct Window {
    snapshots: VecDeque<Arc<Snapshot>>,
    segments: VecDeque<Segment>,
    /// The sum of the segments' weights.
    weight: usize,
}

impl Window {
    /// Takes in what has been recorded since the last tick, and forgets what is older than
    /// `length`.
    pub fn tick<T>(&mut self, length: Nanos, gate: &Gate<T>, recorder: &mut Recorder) {
        let totals = *gate.totals();
        let from = self
            .snapshots
            .back()
            .map_or(totals.at, |last| last.totals.at);
        recorder.uploads.pass_time(totals.at, gate.buffered_bytes());
        self.add_snapshot(length, totals, recorder);
        self.add_segment(from, totals.at, std::mem::take(&mut recorder.samples));
    }

    fn add_snapshot(&mut self, length: Nanos, totals: Totals, recorder: &Recorder) {
        // The newest copy is provisional until it is a whole step after the one before.
        if let [.., before, last] = &self.snapshots.make_contiguous()[..]
            && last.totals.at - before.totals.at < length / STEPS * 9 / 10
        {
            self.snapshots.pop_back();
        }
        self.snapshots.push_back(Arc::new(Snapshot {
            totals,
            service: recorder.service.clone(),
            uploads: recorder.uploads,
        }));
        while self
            .snapshots
            .get(1)
            .is_some_and(|second| totals.at - second.totals.at >= length)
        {
            self.snapshots.pop_front();
        }
    }

    fn add_segment(&mut self, from: Nanos, now: Nanos, samples: SampleBuffer) {
        let to = match samples.arrivals.last() {
            Some(last) if samples.is_full() => last.at,
            _ => now,
        };
        match self.segments.back_mut() {
            Some(last) if weight(&samples) == 0 && !last.samples.is_full() => last.to = to,
            _ => {
                self.weight += weight(&samples);
                self.segments.push_back(Segment {
                    from,
                    to,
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
        let first = self
            .snapshots
            .iter()
            .map(|snapshot| &snapshot.totals)
            .find(|later| later.onsets > oldest.totals.onsets);
        Figures::between(
            &oldest.totals,
            now,
            first.map(|totals| (totals.onsets, totals.last_onset)),
        )
    }

    /// The offered traffic and the service times. It says nothing of what was refused.
    pub fn traffic(&self) -> Traffic {
        let (Some(oldest), Some(newest)) = (self.snapshots.front(), self.snapshots.back()) else {
            return Traffic::default();
        };
        let service = newest.service.since(&oldest.service);
        let points: Vec<_> = self
            .snapshots
            .iter()
            .map(|snapshot| (snapshot.totals.at, snapshot.totals.offered))
            .collect();
        let stretch = |(first, last): (usize, usize)| {
            self.stretch(&self.snapshots[first], &self.snapshots[last], &service)
        };
        Traffic {
            stretches: stretches::split(&points).into_iter().map(stretch).collect(),
            answers: service.count(),
            faults: newest.totals.faulty - oldest.totals.faulty,
            uploads: self.uploads(oldest, newest),
            ..Traffic::default()
        }
    }

    /// The traffic between two snapshots. `all_services` is the whole window's.
    fn stretch(&self, old: &Snapshot, new: &Snapshot, all_services: &Histogram<3>) -> Stretch {
        let own = new.service.since(&old.service);
        let services = if own.count() >= MIN_SERVICES {
            &own
        } else {
            all_services
        };
        let span = new.totals.at - old.totals.at;
        let mut stretch = Stretch {
            seconds: seconds(span),
            offered: new.totals.offered - old.totals.offered,
            limit: (new.totals.slot_time - old.totals.slot_time) / span.max(1) as f64,
            service: services.shape(),
            ..Stretch::default()
        };
        self.copy_samples(old.totals.at, new.totals.at, &mut stretch);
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
    fn copy_samples(&self, start: Nanos, end: Nanos, stretch: &mut Stretch) {
        for segment in &self.segments {
            if segment.to <= start || segment.from >= end {
                continue;
            }
            let from = start.max(segment.from);
            let to = end.min(segment.to);
            let shift = |at: Nanos| stretch.taped + at.clamp(from, to) - from;
            for arrival in &segment.samples.arrivals {
                if (from..=to).contains(&arrival.at) {
                    stretch.arrivals.push(Arrival {
                        at: shift(arrival.at),
                        ..*arrival
                    });
                }
            }
            for &(at, service) in &segment.samples.services {
                stretch.services.push((shift(at), service));
            }
            stretch.taped += to - from;
        }
    }
}
