//! A world with the requests in it that count, to be scored beside the settings that suit it.

use spillway::gate::{Concurrency, Settings};

use super::Scores;
use super::traffic::Job;
use super::world::World;

pub struct Trial {
    pub world: World,
    pub counts: fn(&Job) -> bool,
    /// No proxy where the service has room, and else what an operator would set who knew it.
    pub ideal: Settings,
    pub description: String,
}

/// The defaults, with a fixed limit.
pub fn told(limit: u32) -> Settings {
    Settings {
        concurrency: Concurrency::Fixed(limit),
        ..Settings::automatic()
    }
}

/// Of the first `count` seeds. It prints those that score under 90%.
pub fn scores(count: u64, draw: impl Fn(u64) -> Trial) -> Scores {
    let score = |trial: Trial| {
        let score = trial.score();
        if score < 0.9 {
            println!("{score:.3}: {}", trial.description);
        }
        score
    };
    Scores((0..count).map(draw).map(score).collect())
}

impl Trial {
    /// The latencies of those that are answered in time, in order.
    pub fn answers(&self, settings: &Settings) -> Vec<f64> {
        self.world.run(settings).among(&self.world, self.counts).1
    }

    /// Answers in time with the default settings, as a share of those with the `ideal` ones.
    pub fn score(&self) -> f64 {
        let count = |settings| self.answers(settings).len().max(1) as f64;
        (count(&Settings::automatic()) / count(&self.ideal)).min(1.0)
    }
}
