//! Early discard, with bodies that arrive and drain in small steps of time.

use std::collections::VecDeque;

use spillway::forecast::{Forecast, Prediction};
use spillway::gate::{Ending, Entry, Gate, Nanos, Request, SECOND, Slot, nanos};
use spillway::measure::{Recorder, Window};
use spillway::model::Shape;

use super::rig::{SEEDS, TICK, assert_near, upstream};

const KEYS: &str = "concurrency = 1\nearly_discard = { threshold = '2MB', buffer = '6MB' }";
const OVERLAP: &str = "uploads overlap, and the model has one on/off source";
/// A hundredth of the time that the mean body takes to arrive.
const STEP: Nanos = SECOND / 10_000;
/// The upstream reads 12 MB a second.
const DRAINED_PER_STEP: u64 = 1200;
/// Pauses, in seconds, and sizes, in bytes, are exponential with these means.
const MEAN_PAUSE: f64 = 0.008;
const MEAN_SIZE: f64 = 400e3;

/// A client that pauses, uploads, and pauses again. A refusal starts its next pause at once.
#[derive(Clone, Copy)]
enum Source {
    PausedUntil(Nanos),
    /// The index of its upload.
    Sending(usize),
}

#[derive(Default)]
struct Upload {
    size: u64,
    received: u64,
    drained: u64,
    /// Spent receiving it, without the time for which a full buffer held it back.
    reading: Nanos,
}

struct Uploading {
    gate: Gate<usize>,
    recorder: Recorder,
    random: fastrand::Rng,
    /// Those that were not refused.
    uploads: Vec<Upload>,
    /// With one slot, there is at most one.
    running: VecDeque<(usize, Slot)>,
    refused: usize,
}

impl Uploading {
    fn pause(&mut self, now: Nanos) -> Source {
        Source::PausedUntil(now + nanos(MEAN_PAUSE * Shape::EXPONENTIAL.sample(&mut self.random)))
    }

    fn begin(&mut self, now: Nanos) -> Source {
        let request = Request {
            has_body: true,
            ..Request::default()
        };
        let index = self.uploads.len();
        self.recorder.offered(now, &request);
        match self.gate.arrive(now, &request, || index) {
            Entry::Decided(Err(_)) => {
                self.refused += 1;
                return self.pause(now);
            }
            Entry::Decided(Ok(slot)) => self.running.push_back((index, slot)),
            Entry::Waiting(_) => {}
        }
        let size = (MEAN_SIZE * Shape::EXPONENTIAL.sample(&mut self.random)) as u64 + 1;
        self.uploads.push(Upload {
            size,
            ..Upload::default()
        });
        self.recorder.uploads.began();
        Source::Sending(index)
    }

    fn receive(&mut self, now: Nanos, index: usize, bytes_per_step: u64) -> Source {
        let upload = &mut self.uploads[index];
        let granted = self
            .gate
            .reserve_bytes(bytes_per_step.min(upload.size - upload.received));
        upload.received += granted;
        upload.reading += STEP * granted / bytes_per_step;
        if upload.received < upload.size {
            return Source::Sending(index);
        }
        self.recorder.uploads.ended(upload.size, upload.reading);
        self.pause(now)
    }

    fn drain(&mut self, now: Nanos) {
        let mut allowance = DRAINED_PER_STEP;
        while let Some((index, slot)) = self.running.pop_front() {
            let upload = &mut self.uploads[index];
            let bytes = allowance.min(upload.received - upload.drained);
            allowance -= bytes;
            upload.drained += bytes;
            self.recorder.uploads.drained += bytes as f64;
            self.gate.release_bytes(bytes);
            if upload.drained < upload.size {
                self.running.push_front((index, slot));
                return;
            }
            let started = slot.started;
            let loaded_the_upstream = self.gate.finish(now, slot, Ending::Answered);
            self.recorder
                .answered(started, now - started, 0, loaded_the_upstream);
            while let Some((index, verdict)) = self.gate.next_verdict() {
                self.running.push_back((index, verdict.unwrap()));
            }
        }
    }
}

/// Returns the share refused, and the formulas' prediction. Each source sends `rate` bytes a
/// second.
fn upload(sources: usize, rate: u64, seconds: u64, seed: u64) -> (f64, Prediction) {
    println!("seed {seed}");
    let config = upstream(KEYS);
    let mut run = Uploading {
        gate: Gate::new(0, config.gate(), fastrand::Rng::with_seed(0)),
        recorder: Recorder::default(),
        random: fastrand::Rng::with_seed(seed),
        uploads: Vec::new(),
        running: VecDeque::new(),
        refused: 0,
    };
    let mut window = Window::default();
    let mut sources = vec![Source::PausedUntil(STEP); sources];
    for now in (0..=seconds * SECOND).step_by(STEP as usize) {
        run.gate.advance(now);
        run.recorder
            .uploads
            .pass_time(now, run.gate.buffered_bytes());
        run.drain(now);
        for source in &mut sources {
            *source = match *source {
                Source::PausedUntil(end) if end <= now => run.begin(now),
                Source::Sending(index) => run.receive(now, index, rate * STEP / SECOND),
                paused => paused,
            };
        }
        if now.is_multiple_of(TICK) {
            window.tick(config.window.0, &run.gate, &mut run.recorder);
        }
    }
    let refused = run.refused as f64 / (run.refused + run.uploads.len()) as f64;
    (
        refused,
        Forecast::new(&config.gate(), &window.traffic()).analytic,
    )
}

#[test]
fn early_discard_blocks_one_source_as_predicted() {
    for seed in SEEDS {
        let (counted, prediction) = upload(1, 40_000_000, 50, seed);
        assert!(counted > 0.2, "only {counted} was refused");
        assert_near("blocking", prediction.figures.blocking_ratio, counted, 0.03);
        assert_eq!(prediction.doubt, None);
    }
}

/// Two sources overlap for about a tenth of the time, which is just where the doubt begins.
#[test]
fn the_early_discard_prediction_for_two_sources_comes_true_unless_it_is_doubted() {
    for seed in SEEDS {
        let (counted, prediction) = upload(2, 30_000_000, 6, seed);
        match prediction.doubt {
            Some(doubt) => assert_eq!(doubt, OVERLAP),
            None => assert_near("blocking", prediction.figures.blocking_ratio, counted, 0.03),
        }
    }
}

#[test]
fn the_early_discard_prediction_is_not_valid_for_four_sources() {
    for seed in SEEDS {
        let (_, prediction) = upload(4, 30_000_000, 6, seed);
        assert!(!prediction.valid, "{prediction:?}");
        assert_eq!(prediction.doubt.unwrap(), OVERLAP);
    }
}
