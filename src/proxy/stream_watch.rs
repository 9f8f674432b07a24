//! Watches a response whose headers have come and whose body goes on, so that the gate can tell a subscription from work,
//! and a service with room from a full one.

use crate::gate::{Nanos, Progress, SECOND, seconds};

/// Any response flows once it has sent this many frames, after those that come within the second time of its headers.
const FLOWING_FRAMES: u32 = 3;
const GREETING: Nanos = SECOND / 10;
/// A stream of events is first judged by its frames between these times after its headers. A greeting or a snapshot comes before.
const COUNTED_FROM: Nanos = SECOND;
const JUDGED_AT: Nanos = 3 * SECOND;
/// It is busy with more frames than this in a second. A dashboard gets one, and generated text several.
const MAX_QUIET_RATE: f64 = 1.5;
/// Any response is lasting after this long. That is just past a cold start, so that few requests wait in between.
const LASTING: Nanos = 15 * SECOND;

pub struct StreamWatch {
    began: Nanos,
    /// When there is next something to report.
    due: Nanos,
    /// Since the greeting, and since `COUNTED_FROM`.
    flowed: u32,
    frames: u32,
    was_quiet: bool,
}

impl StreamWatch {
    /// Silence says something only of a stream that `has_events`. A page may send its head early, and then be slow.
    pub fn new(now: Nanos, has_events: bool) -> Self {
        Self {
            began: now,
            due: now + if has_events { JUDGED_AT } else { LASTING },
            flowed: 0,
            frames: 0,
            was_quiet: false,
        }
    }

    /// Returns whether the response has just begun to flow.
    pub fn count_frame(&mut self, now: Nanos) -> bool {
        if now < self.began + GREETING {
            return false;
        }
        self.flowed = self.flowed.saturating_add(1);
        let counts = now >= self.began + COUNTED_FROM;
        self.frames = self.frames.saturating_add(counts.into());
        self.flowed == FLOWING_FRAMES
    }

    pub fn due(&self) -> Nanos {
        self.due
    }

    /// Call it once that time has come.
    pub fn report(&mut self) -> Progress {
        if self.due >= self.began + LASTING {
            self.due = Nanos::MAX;
            return Progress::Lasting;
        }
        self.was_quiet = !self.is_busy(self.due);
        self.due = self.began + LASTING;
        if self.was_quiet {
            Progress::Quiet
        } else {
            Progress::Busy
        }
    }

    /// The stream moves at its client's pace, which says nothing of the service.
    pub fn stop(&mut self) {
        (self.due, self.was_quiet) = (Nanos::MAX, false);
    }

    /// What to report as the upstream ends the stream. A model may think for long before its first token.
    pub fn last_report(&self, now: Nanos) -> Option<Progress> {
        (self.was_quiet && self.is_busy(now)).then_some(Progress::Busy)
    }

    fn is_busy(&self, now: Nanos) -> bool {
        f64::from(self.frames)
            > MAX_QUIET_RATE * seconds(now.saturating_sub(self.began + COUNTED_FROM))
    }
}

#[cfg(test)]
mod tests {
    use super::Progress::{Busy, Lasting, Quiet};
    use super::*;

    /// What is reported of a stream of 20 s, whose frames come at the tenths of a second that `has_frame`.
    fn reports(has_events: bool, has_frame: fn(u64) -> bool) -> Vec<Progress> {
        let (mut watch, mut reports) = (StreamWatch::new(0, has_events), Vec::new());
        for tenth in 0..200 {
            let now = tenth * SECOND / 10;
            reports.extend((now >= watch.due()).then(|| watch.report()));
            if has_frame(tenth) {
                watch.count_frame(now);
            }
        }
        reports.extend(watch.last_report(20 * SECOND));
        reports
    }

    #[test]
    fn a_stream_of_events_is_judged_by_its_pace_after_the_first_second() {
        assert_eq!(reports(true, |at| at < 9 || at % 10 == 0), [Quiet, Lasting]);
        assert_eq!(reports(true, |_| true), [Busy, Lasting]);
        assert_eq!(reports(true, |at| at > 160), [Quiet, Lasting, Busy]);
    }

    #[test]
    fn a_response_flows_once_and_not_on_its_greeting() {
        let mut watch = StreamWatch::new(0, false);
        let millis = [0, 1, 2, 3, 500, 520, 540, 560];
        let flows = millis
            .into_iter()
            .filter(|at| watch.count_frame(at * SECOND / 1000));
        assert_eq!(flows.collect::<Vec<_>>(), [540]);
    }

    #[test]
    fn one_that_waits_for_its_client_has_no_more_to_report() {
        let mut watch = StreamWatch::new(0, true);
        assert_eq!(watch.report(), Quiet);
        watch.stop();
        (0..100).for_each(|_| _ = watch.count_frame(4 * SECOND));
        assert_eq!(
            (watch.due(), watch.last_report(5 * SECOND)),
            (Nanos::MAX, None)
        );
    }

    #[test]
    fn silence_says_nothing_of_another_response() {
        assert_eq!(reports(false, |_| false), [Lasting]);
    }
}
