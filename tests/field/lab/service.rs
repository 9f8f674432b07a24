//! Services as they are met in the field. None of this is shared with the product's own model of a service.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

/// How fast each request progresses with others beside it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Workers with a first-come queue.
    Pool,
    /// Workers with no queue: a request that finds none free gets a 503 at once.
    Shedding,
    /// Cores shared by all. Each further multiple of them in requests costs `thrash` of the speed.
    Cores { thrash: f64 },
    /// Workers that step together, so that a full batch takes `1 + slowdown` times as long as one request alone.
    Batch { slowdown: f64 },
    /// It takes as many as are waiting, up to its size, and answers them together before it takes more. A batch lasts as long
    /// as its first request would alone.
    Steps,
}

/// Always finishes what it has begun, even for a client that has left. Times are in seconds.
pub struct Service {
    kind: Kind,
    size: u32,
    speed: f64,
    pub now: f64,
    /// The work that any one running request has been given since the start.
    progress: f64,
    /// By the bits of the progress at which each is done, which sort as the numbers do.
    running: BinaryHeap<Reverse<(u64, usize)>>,
    waiting: VecDeque<(f64, usize)>,
    /// Those that it has begun to work on, and that its caller has yet to take.
    pub begun: Vec<usize>,
}

impl Service {
    pub fn new(kind: Kind, size: u32) -> Self {
        Self {
            kind,
            size,
            speed: 1.0,
            now: 0.0,
            progress: 0.0,
            running: BinaryHeap::new(),
            waiting: VecDeque::new(),
            begun: Vec::new(),
        }
    }

    pub fn rate(&self) -> f64 {
        let fullness = self.running.len() as f64 / f64::from(self.size);
        self.speed
            / match self.kind {
                Kind::Pool | Kind::Shedding | Kind::Steps => 1.0,
                Kind::Cores { thrash } => {
                    fullness.max(1.0) * (1.0 + thrash * (fullness - 1.0).max(0.0))
                }
                Kind::Batch { slowdown } => 1.0 + slowdown * fullness,
            }
    }

    fn advance(&mut self, now: f64) {
        self.progress += (now - self.now).max(0.0) * self.rate();
        self.now = now;
    }

    fn has_room(&self) -> bool {
        matches!(self.kind, Kind::Cores { .. }) || self.running.len() < self.size as usize
    }

    fn fill(&mut self) {
        if self.kind == Kind::Steps {
            let Some(&(work, _)) = self.waiting.front().filter(|_| self.running.is_empty()) else {
                return;
            };
            let batch = self.waiting.iter_mut().take(self.size as usize);
            batch.for_each(|job| job.0 = work);
        }
        while self.has_room()
            && let Some((work, id)) = self.waiting.pop_front()
        {
            self.running
                .push(Reverse(((self.progress + work).to_bits(), id)));
            self.begun.push(id);
        }
    }

    pub fn change(&mut self, now: f64, size: u32, speed: f64) {
        self.advance(now);
        self.size = size;
        self.speed = speed;
        self.fill();
    }

    pub fn is_waiting(&self, id: usize) -> bool {
        self.waiting.iter().any(|&(_, waiting)| waiting == id)
    }

    /// Returns false if the service refuses it.
    pub fn start(&mut self, now: f64, id: usize, work: f64) -> bool {
        if self.kind == Kind::Shedding && !self.has_room() {
            return false;
        }
        self.advance(now);
        self.waiting.push_back((work, id));
        self.fill();
        true
    }

    pub fn next_finish(&self) -> f64 {
        let left = self
            .running
            .peek()
            .map(|Reverse((done, _))| (f64::from_bits(*done) - self.progress).max(1e-12));
        left.map_or(f64::INFINITY, |left| self.now + left / self.rate())
    }

    pub fn finish(&mut self, now: f64) -> usize {
        self.advance(now);
        let Reverse((_, id)) = self.running.pop().expect("a finish is due");
        self.fill();
        id
    }
}
