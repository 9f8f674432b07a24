//! Upstreams that are not a plain pool of workers.

use super::*;

/// `cores` shared equally by all requests. Past `cores`, each further multiple of them also wastes
/// `thrash` of the whole.
pub struct SharedCpu {
    cores: f64,
    thrash: f64,
    now: Nanos,
    /// The work that any one request has been given since the start.
    progress: f64,
    /// Each request by the progress at which it is done.
    due: std::collections::BTreeSet<(u64, usize)>,
}

impl SharedCpu {
    pub fn new(cores: u32, thrash: f64) -> Self {
        Self {
            cores: cores.into(),
            thrash,
            now: 0,
            progress: 0.0,
            due: Default::default(),
        }
    }

    fn speed(&self) -> f64 {
        let crowding = (self.due.len() as f64 / self.cores).max(1.0);
        1.0 / crowding / (1.0 + self.thrash * (crowding - 1.0))
    }

    fn pass_time(&mut self, now: Nanos) {
        self.progress += (now - self.now) as f64 * self.speed();
        self.now = now;
    }
}

impl Service for SharedCpu {
    fn start(&mut self, now: Nanos, id: usize, work: Nanos) {
        self.pass_time(now);
        self.due.insert((self.progress as u64 + work, id));
    }

    fn next_finish(&self) -> Option<Nanos> {
        self.due.first().map(|&(done, _)| {
            self.now + ((done as f64 - self.progress) / self.speed()).ceil() as Nanos
        })
    }

    fn finish(&mut self) -> (usize, bool) {
        self.pass_time(self.next_finish().unwrap());
        (self.due.pop_first().unwrap().1, true)
    }
}

/// A pool until `breaks_at`. From then on, every request fails after `takes`.
pub struct Breaking {
    pub pool: Modelled,
    pub failing: Modelled,
    pub breaks_at: Nanos,
    pub takes: Nanos,
}

impl Service for Breaking {
    fn start(&mut self, now: Nanos, id: usize, work: Nanos) {
        if now < self.breaks_at {
            self.pool.start(now, id, work)
        } else {
            self.failing.start(now, id, self.takes)
        }
    }

    fn next_finish(&self) -> Option<Nanos> {
        self.pool
            .next_finish()
            .into_iter()
            .chain(self.failing.next_finish())
            .min()
    }

    fn finish(&mut self) -> (usize, bool) {
        if self.next_finish() == self.pool.next_finish() {
            self.pool.finish()
        } else {
            (self.failing.finish().0, false)
        }
    }
}
