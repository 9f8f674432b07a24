//! A world with the requests in it that count, to be scored beside no proxy.

use spillway::gate::Settings;

use super::traffic::Job;
use super::world::World;

pub struct Trial {
    pub world: World,
    pub counts: fn(&Job) -> bool,
    pub description: String,
}

impl Trial {
    /// The latencies of those that are answered in time, in order.
    pub fn answers(&self, settings: &Settings) -> Vec<f64> {
        self.world.run(settings).among(&self.world, self.counts).1
    }

    /// Answers in time with the default settings, over those with these `others`.
    pub fn score_beside(&self, others: &Settings) -> f64 {
        let count = |settings| self.answers(settings).len().max(1) as f64;
        count(&Settings::automatic()) / count(others)
    }

    pub fn score(&self) -> f64 {
        self.score_beside(&Settings::open()).min(1.0)
    }
}
