//! A service of identical workers, with an unbounded first-come queue of its own.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::Service;
use crate::gate::Nanos;

/// No job ends later than this, which leaves room to add to any time without overflow.
const LATEST_FINISH: Nanos = Nanos::MAX / 2;

pub struct Pool {
    pub workers: usize,
    /// Each running job's end and id, the earliest first.
    working: BinaryHeap<Reverse<(Nanos, usize)>>,
    /// No longer than the gate's concurrency limit.
    queue: VecDeque<(usize, Nanos)>,
}

impl Pool {
    /// With no count, every job starts at once.
    pub fn new(workers: Option<u32>) -> Self {
        Self {
            workers: workers.map_or(usize::MAX, |workers| workers as usize),
            working: BinaryHeap::new(),
            queue: VecDeque::new(),
        }
    }

    /// Gives queued jobs to free workers.
    fn fill(&mut self, now: Nanos) {
        while let Some((id, work)) = self
            .queue
            .pop_front_if(|_| self.working.len() < self.workers)
        {
            self.working
                .push(Reverse((now.saturating_add(work).min(LATEST_FINISH), id)));
        }
    }
}

impl Service for Pool {
    fn start(&mut self, now: Nanos, id: usize, work: Nanos) {
        self.queue.push_back((id, work));
        self.fill(now);
    }

    fn next_finish(&self) -> Option<Nanos> {
        self.working.peek().map(|&Reverse((at, _))| at)
    }

    fn finish(&mut self) -> (usize, bool) {
        let Reverse((now, id)) = self.working.pop().expect("a finish is due");
        self.fill(now);
        (id, true)
    }
}
