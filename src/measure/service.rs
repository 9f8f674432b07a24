//! The service as a prediction imagines it: a capacity curve, and what becomes of requests past its
//! knee.

use serde::{Deserialize, Serialize};

use crate::gate::Shape;

/// Where an automatic limit settles, as a multiple of the knee, if more in flight does no harm.
const LIMIT_OVER_KNEE: f64 = 1.25;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct ServiceModel {
    /// How many requests it works on at full speed. `None` if it has never been seen to slow down.
    pub knee: Option<u32>,
    /// These two are as in [`Shape`].
    pub batching: f64,
    pub thrashing: f64,
    /// Requests past the knee wait their turn, as for a worker. Otherwise all share it, as cores.
    pub queues: bool,
    /// Its speed, as a multiple of the one at which amounts of work were measured.
    pub speed: f64,
}

impl Default for ServiceModel {
    /// One that takes whatever it is sent.
    fn default() -> Self {
        Self {
            knee: None,
            batching: 0.0,
            thrashing: 0.0,
            queues: true,
            speed: 1.0,
        }
    }
}

impl ServiceModel {
    /// Identical workers with a first-come queue.
    pub fn pool(workers: u32) -> Self {
        Self {
            knee: Some(workers),
            ..Self::default()
        }
    }

    /// Seconds of work done in a second, with this many requests in flight.
    pub fn throughput(&self, in_flight: f64) -> f64 {
        let shape = Shape {
            batching: self.batching,
            thrashing: self.thrashing,
        };
        let bent = |knee| shape.throughput(f64::from(knee), in_flight);
        self.speed * self.knee.map_or(in_flight, bent)
    }

    /// The most that [`ServiceModel::throughput`] can be.
    pub fn peak(&self) -> f64 {
        self.knee
            .map_or(f64::INFINITY, |knee| self.throughput(knee.into()))
    }

    /// A batch slows in the same way until it is full, whatever its size. This is the smallest that
    /// behaves as this one does with up to `in_flight` requests.
    pub fn bent_by(self, in_flight: u32) -> Self {
        match self.knee {
            Some(knee) if knee > in_flight && self.batching > 0.0 => Self {
                knee: Some(in_flight),
                batching: self.batching * f64::from(in_flight) / f64::from(knee),
                ..self
            },
            _ => self,
        }
    }

    /// How many requests it works on at once.
    pub fn workers(&self) -> usize {
        let knee = self.knee.filter(|_| self.queues);
        knee.map_or(usize::MAX, |knee| knee as usize)
    }

    /// How fast each request that is being worked on advances. 1 is as fast as it would alone.
    pub fn pace(&self, in_flight: usize) -> f64 {
        let in_flight = in_flight.max(1);
        self.throughput(in_flight as f64) / in_flight.min(self.workers()) as f64
    }

    /// The smallest concurrency limit that keeps it busy.
    pub fn best_limit(&self) -> Option<f64> {
        let knee = f64::from(self.knee?);
        Some(if self.thrashing > 0.0 {
            knee
        } else {
            (knee * LIMIT_OVER_KNEE).ceil()
        })
    }

    /// How many times as long a request stays as it would alone, when `demand` seconds of work
    /// come in each second and `slots` may be in flight.
    pub fn slowdown(&self, demand: f64, slots: u32) -> f64 {
        // The number in flight is a birth-death chain, whose weights are kept in range by scaling.
        let (mut weight, mut staying, mut leaving) = (1.0, 0.0, 0.0);
        if self.knee.is_none() || demand <= 0.0 {
            return 1.0 / self.speed;
        }
        if demand >= self.throughput(slots.into()) {
            return f64::from(slots) / self.throughput(slots.into());
        }
        for in_flight in (1..=slots).map(f64::from) {
            let throughput = self.throughput(in_flight);
            weight *= demand / throughput;
            staying += weight * in_flight;
            leaving += weight * throughput;
            (weight, staying, leaving) = (weight / leaving, staying / leaving, 1.0);
            if weight < 1e-15 {
                break;
            }
        }
        staying
    }

    /// For one that came from outside.
    pub fn is_sound(&self) -> bool {
        let factors = [self.batching, self.thrashing];
        self.knee != Some(0)
            && (0.01..=100.0).contains(&self.speed)
            && factors.iter().all(|factor| (0.0..=100.0).contains(factor))
    }
}
