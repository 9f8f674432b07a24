//! The service times of the latest calm, kept for as long as the overload after it lasts. A service
//! that is held at one limit shows little of its curve, and one that runs free shows much.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Span;
use super::recorder::SampleBuffer;

/// A calm is kept if it has at least the first number of answers, and only its last so many.
const MIN_ANSWERS: usize = 1000;
const MAX_ANSWERS: usize = 4000;

/// Consecutive ticks in which nothing was refused.
#[derive(Clone, Default)]
struct Run {
    samples: VecDeque<Arc<SampleBuffer>>,
    answers: usize,
}

#[derive(Clone, Default)]
pub struct Calm {
    growing: Run,
    last: Run,
}

impl Calm {
    /// Takes the samples of each tick in turn, as they leave the window.
    pub fn add(&mut self, samples: Arc<SampleBuffer>, any_refused: bool) {
        let run = &mut self.growing;
        if any_refused || samples.lacks_services() {
            let ended = std::mem::take(run);
            if ended.answers >= MIN_ANSWERS.min(self.last.answers) {
                self.last = ended;
            }
        } else if !samples.services.is_empty() {
            run.answers += samples.services.len();
            run.samples.push_back(samples);
            while let Some(old) = run
                .samples
                .pop_front_if(|old| run.answers - old.services.len() >= MAX_ANSWERS)
            {
                run.answers -= old.services.len();
            }
        }
    }

    /// In order of their starts.
    pub fn spans(&self) -> Vec<Span> {
        let is_enough = self.growing.answers >= MIN_ANSWERS.min(self.last.answers);
        let run = if is_enough { &self.growing } else { &self.last };
        let mut spans: Vec<Span> = run
            .samples
            .iter()
            .flat_map(|one| &one.services)
            .copied()
            .collect();
        spans.sort_unstable();
        spans
    }
}
