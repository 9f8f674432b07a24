//! The recent past, as copies of the running sums and a tape of the latest arrivals and service times.

use std::collections::VecDeque;
use std::sync::Arc;

use super::recorder::Reel;
use super::{Figures, Histogram, Recorder, Stretch, Traffic, Uploads, stretches};
use crate::gate::{Gate, Nanos, Totals, seconds};

/// How many copies span the window.
const STEPS: u64 = 120;
/// The most arrivals on the tape. At a high rate it covers only the end of the window.
const TAPE_LENGTH: usize = 60_000;
/// A stretch with fewer service times than this borrows the whole window's.
const FEWEST_SERVICES: u64 = 200;

struct Snapshot {
    totals: Totals,
    service: Histogram<3>,
    uploads: Uploads,
}

/// Cheap to clone, so that the clone can be analysed away from any lock.
#[derive(Clone, Default)]
pub struct Window {
    snapshots: VecDeque<Arc<Snapshot>>,
    /// Each with the time it covers, which ends early if it filled up.
    reels: VecDeque<(Nanos, Nanos, Arc<Reel>)>,
    taped: usize,
}

impl Window {
    /// Takes in what has been recorded since the last tick, and forgets what is older than `length`.
    pub fn tick<T>(&mut self, length: Nanos, gate: &Gate<T>, recorder: &mut Recorder) {
        let totals = *gate.totals();
        let from = self
            .snapshots
            .back()
            .map_or(totals.at, |last| last.totals.at);
        recorder.uploads.pass_time(totals.at, gate.buffered_bytes());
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

        let reel = std::mem::take(&mut recorder.reel);
        let to = reel
            .arrivals
            .last()
            .filter(|_| reel.is_full())
            .map_or(totals.at, |last| last.at);
        // Where arrivals are too fast to record them all, a sample half as long does, and saves time where it is scarcest.
        let weight = |reel: &Reel| {
            reel.arrivals.len().max(reel.services.len()) * if reel.is_full() { 2 } else { 1 }
        };
        match self.reels.back_mut() {
            Some((_, end, last)) if weight(&reel) == 0 && !last.is_full() => *end = to,
            _ => {
                self.taped += weight(&reel);
                self.reels.push_back((from, to, Arc::new(reel)));
            }
        }
        let start = self.snapshots[0].totals.at;
        while let Some((_, _, old)) = self
            .reels
            .pop_front_if(|(_, to, _)| *to <= start || self.taped > TAPE_LENGTH)
        {
            self.taped -= weight(&old);
        }
    }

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
            let (old, new) = (&self.snapshots[first], &self.snapshots[last]);
            let own = new.service.since(&old.service);
            let span = new.totals.at - old.totals.at;
            let mut stretch = Stretch {
                seconds: seconds(span),
                offered: new.totals.offered - old.totals.offered,
                limit: (new.totals.slot_time - old.totals.slot_time) / span.max(1) as f64,
                service: if own.count() >= FEWEST_SERVICES {
                    own.shape()
                } else {
                    service.shape()
                },
                ..Stretch::default()
            };
            self.splice(old.totals.at, new.totals.at, &mut stretch);
            stretch
        };
        let active = |snapshot: &&Arc<Snapshot>| snapshot.uploads.offered > oldest.uploads.offered;
        let before_uploads = self
            .snapshots
            .iter()
            .take_while(|snapshot| !active(snapshot))
            .last()
            .unwrap_or(oldest);
        let after_uploads = self
            .snapshots
            .iter()
            .find(|s| s.uploads.offered == newest.uploads.offered)
            .unwrap_or(newest);
        Traffic {
            stretches: stretches::split(&points).into_iter().map(stretch).collect(),
            answers: service.count(),
            faults: newest.totals.faulty - oldest.totals.faulty,
            uploads: after_uploads.uploads.since(&before_uploads.uploads),
            ..Traffic::default()
        }
    }

    /// Joins the part of the tape that lies between `start` and `end`, leaving out the time that a full reel missed.
    fn splice(&self, start: Nanos, end: Nanos, stretch: &mut Stretch) {
        for (from, to, reel) in self
            .reels
            .iter()
            .filter(|(from, to, _)| *to > start && *from < end)
        {
            let (from, to) = (start.max(*from), end.min(*to));
            let shift = |at: Nanos| stretch.taped + at.clamp(from, to) - from;
            let arrivals = reel
                .arrivals
                .iter()
                .filter(|arrival| (from..=to).contains(&arrival.at));
            stretch
                .arrivals
                .extend(arrivals.map(|arrival| super::Arrival {
                    at: shift(arrival.at),
                    ..*arrival
                }));
            stretch.services.extend(
                reel.services
                    .iter()
                    .map(|&(at, service)| (shift(at), service)),
            );
            stretch.taped += to - from;
        }
    }
}
