//! Watches a response whose headers have come and whose body goes on, so that the gate can tell a subscription from work.

use crate::gate::{Nanos, Progress, SECOND};

/// The frames of a stream of events are counted between these times after its headers. A greeting or a snapshot comes before.
const COUNTED_FROM: Nanos = SECOND;
const COUNTED_UNTIL: Nanos = 3 * SECOND;
/// It is quiet with no more than this many. A dashboard gets one a second, and generated text several.
const MAX_QUIET_FRAMES: u32 = 3;
/// Any response is lasting after this long. That is just past a cold start, so that few requests wait in between.
const LASTING: Nanos = 15 * SECOND;

#[derive(Clone, Copy)]
enum Stage {
    Counting { frames: u32 },
    Waiting,
    Done,
}

pub struct StreamWatch {
    began: Nanos,
    stage: Stage,
}

impl StreamWatch {
    /// Silence says something only of a stream that `has_events`. A page may send its head early, and then be slow.
    pub fn new(now: Nanos, has_events: bool) -> Self {
        Self {
            began: now,
            stage: if has_events {
                Stage::Counting { frames: 0 }
            } else {
                Stage::Waiting
            },
        }
    }

    pub fn count_frame(&mut self, now: Nanos) {
        if let Stage::Counting { frames } = &mut self.stage
            && now >= self.began + COUNTED_FROM
        {
            *frames = frames.saturating_add(1);
        }
    }

    /// When there is next something to report.
    pub fn due(&self) -> Nanos {
        match self.stage {
            Stage::Counting { .. } => self.began + COUNTED_UNTIL,
            Stage::Waiting => self.began + LASTING,
            Stage::Done => Nanos::MAX,
        }
    }

    /// Call it once that time has come.
    pub fn report(&mut self) -> Progress {
        let (progress, next) = match self.stage {
            Stage::Counting {
                frames: ..=MAX_QUIET_FRAMES,
            } => (Progress::Quiet, Stage::Waiting),
            Stage::Counting { .. } => (Progress::Busy, Stage::Waiting),
            Stage::Waiting | Stage::Done => (Progress::Lasting, Stage::Done),
        };
        self.stage = next;
        progress
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is reported of a stream whose frames come at these tenths of a second, and at which second.
    fn reports(
        has_events: bool,
        tenths: impl IntoIterator<Item = Nanos>,
    ) -> Vec<(Nanos, Progress)> {
        let mut watch = StreamWatch::new(0, has_events);
        (tenths.into_iter()).for_each(|tenth| watch.count_frame(tenth * SECOND / 10));
        let next = || (watch.due() < Nanos::MAX).then(|| (watch.due() / SECOND, watch.report()));
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_stream_of_events_is_quiet_whatever_it_sent_at_first() {
        let lasting = (15, Progress::Lasting);
        assert_eq!(
            reports(true, (0..9).chain([10, 20])),
            [(3, Progress::Quiet), lasting]
        );
        assert_eq!(reports(true, 10..30), [(3, Progress::Busy), lasting]);
        assert_eq!(reports(false, []), [lasting]);
    }
}
