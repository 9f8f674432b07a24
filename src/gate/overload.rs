//! Tells a lasting overload from a burst, by whether the queue stands and is not draining.
//!
//! The automatic hysteresis acts only in an overload. Until one is declared, everything is queued:
//! oldest first while the queue drains, and newest first while it grows, so that the service does
//! no work for clients that have given up.

use super::patience::ObservedPatience;
use super::{Nanos, SECOND};

/// A queue that the service would clear within this long is a burst. It is two seconds, and a
/// margin for the error in the estimate of capacity.
pub const BURST_SECONDS: f64 = 2.5;
/// A queue shorter than this may be chance at any load, however slow the service.
const CHANCE_QUEUE: f64 = 24.0;
/// A smaller queue than a burst's is an overload once it has kept growing through this long.
const SLOW_GROWTH: Nanos = 8 * SECOND;
/// The queue's trend is judged over one latency, and no less than this.
const MIN_INTERVAL: Nanos = SECOND / 10;
/// After clients have given up, the newest go first for this many intervals.
const IMPATIENT_INTERVALS: u32 = 4;
/// Below this share of capacity there is no overload, whatever the queue.
const MIN_OVERLOAD_LOAD: f64 = 0.9;
/// The measured load is noisy, so an overload ends only when it has stayed under that for this many
/// intervals, or has fallen under `CALM_LOAD`.
const DOUBT_INTERVALS: Nanos = 4;
const CALM_LOAD: f64 = 0.7;
/// A service that has answered nothing for this long, and for this many answers' time, has stopped.
const STOPPED_AFTER: Nanos = 3 * SECOND;
const STOPPED_ANSWERS: f64 = 500.0;
/// A service still counts as answering until it has been silent for a latency and this many
/// answers' time.
const SILENT_ANSWERS: f64 = 8.0;
/// An overload ends once the queue has stayed empty for this many intervals, and this many answers'
/// time.
const EMPTY_INTERVALS: u64 = 4;
const EMPTY_ANSWERS: f64 = 16.0;
/// The queue has grown if it gained this share of what was admitted: in an interval, and in a span
/// of `SLOW_GROWTH`. Less may be chance.
const GROWTH_SHARE: f64 = 0.1;
const SLOW_GROWTH_SHARE: f64 = 0.03;
/// A burst makes the queue grow in one interval. An overload does so in this many in a row.
const GROWING_INTERVALS: u32 = 2;
/// A queue is that of one burst if it grew only within this many seconds of its start, or as many latencies if that is longer.
const BURST_ARRIVAL: f64 = 1.5;
/// Clients are impatient when those who give up exceed this share of those admitted.
const IMPATIENT_SHARE: f64 = 0.02;

/// What the gate believes of the service. Times are in nanoseconds.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    pub latency: f64,
    /// Between answers, with every slot in use.
    pub answer_gap: f64,
    /// Offered work over capacity.
    pub load: f64,
    /// How much longer a queue chance makes than it would of Poisson arrivals and exponential
    /// service times.
    pub unevenness: f64,
    /// The limit is still rising, so the service may well take the whole queue.
    pub limit_rising: bool,
    /// Chance among few answers, or polls that are not yet recognised, may have made the service look too small.
    pub capacity_in_doubt: bool,
    /// Since a request last ended, while some are in flight.
    pub silent_for: Nanos,
}

/// Why an overload was declared.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Overload {
    pub since: Nanos,
    /// For how long the queue had stood by then.
    pub queued_for: Nanos,
    /// Requests that had joined it and got no slot.
    pub excess: u64,
}

/// In average requests: one that costs ten times the mean counts as ten.
#[derive(Clone, Copy, Default)]
struct Counts {
    joined: f64,
    admitted: f64,
    /// Clients that left the queue, and answers that came too late.
    gave_up: f64,
}

impl Counts {
    fn excess(&self) -> f64 {
        self.joined - self.admitted
    }

    /// How many more have given up since `before` than patient clients would.
    fn impatient_since(&self, before: Self) -> f64 {
        self.gave_up - before.gave_up - IMPATIENT_SHARE * (self.admitted - before.admitted)
    }
}

/// The counts as they stood at one moment.
#[derive(Clone, Copy, Default)]
struct Checkpoint {
    at: Nanos,
    counts: Counts,
}

/// A time during which the queue has not been empty.
#[derive(Default)]
struct StandingQueue {
    since: Nanos,
    counts: Counts,
    /// The counts at the start of the present interval, and of the present span of `SLOW_GROWTH`.
    interval: Checkpoint,
    span: Checkpoint,
    /// Intervals in a row in which it grew, and further ones for which the newest go first.
    growing: u32,
    impatient: u32,
    /// It has grown when a burst would have stopped.
    has_grown_late: bool,
    /// See [`OverloadDetector::is_burst`].
    is_burst: bool,
    /// The highest [`Conditions::unevenness`] while it has stood.
    unevenness: f64,
}

#[derive(Default)]
pub(super) struct OverloadDetector {
    standing: Option<StandingQueue>,
    emptied_at: Nanos,
    /// When the load last looked like an overload.
    plausible_at: Nanos,
    overload: Option<Overload>,
    patience: ObservedPatience,
}

impl OverloadDetector {
    pub fn overload(&self) -> Option<Overload> {
        self.overload
    }

    /// For a simulation that starts in the middle of an overload.
    pub fn assume(&mut self, now: Nanos) {
        self.overload.get_or_insert(Overload {
            since: now,
            ..Overload::default()
        });
        self.emptied_at = now;
    }

    pub fn end(&mut self) {
        self.overload = None;
    }

    /// Whether the queue has been empty for a while.
    #[inline]
    pub fn is_calm(&self, now: Nanos) -> bool {
        self.standing.is_none() && self.overload.is_none() && now - self.emptied_at > MIN_INTERVAL
    }

    /// For how long there have been waiters without a break.
    #[inline]
    pub fn queued_for(&self, now: Nanos) -> Nanos {
        self.standing
            .as_ref()
            .map_or(0, |standing| now - standing.since)
    }

    #[inline]
    pub fn joined(&mut self, now: Nanos, size: f32) {
        let start = Checkpoint {
            at: now,
            counts: Counts::default(),
        };
        let fresh = || StandingQueue {
            since: now,
            interval: start,
            span: start,
            ..StandingQueue::default()
        };
        self.standing.get_or_insert_with(fresh).counts.joined += f64::from(size);
    }

    #[inline]
    pub fn admitted(&mut self, size: f32) {
        if let Some(standing) = &mut self.standing {
            standing.counts.admitted += f64::from(size);
        }
    }

    /// A client left the queue, or its answer came too late, when its request had this `age`.
    pub fn gave_up(&mut self, now: Nanos, age: Nanos, size: f32) {
        let Some(standing) = &mut self.standing else {
            return;
        };
        standing.counts.gave_up += f64::from(size);
        // One alone may have left for reasons of its own.
        if standing.counts.impatient_since(standing.interval.counts) > 1.0 {
            self.patience.gave_up(now, age);
        }
    }

    /// How long clients wait, if a queue has lately made them give up.
    #[inline]
    pub fn patience(&self, now: Nanos) -> Option<Nanos> {
        self.patience.get(now)
    }

    #[inline]
    pub fn emptied(&mut self, now: Nanos) {
        if self.standing.take().is_some() {
            self.emptied_at = now;
        }
    }

    /// Whether the waiters came together, and have not grown in number since.
    #[inline]
    pub fn is_burst(&self) -> bool {
        self.overload.is_none() && self.standing.as_ref().is_some_and(|it| it.is_burst)
    }

    /// Whether the oldest waiters are likely to wait for longer than their clients will.
    pub fn is_backing_up(&self) -> bool {
        self.standing
            .as_ref()
            .is_some_and(|standing| standing.growing > 0 || standing.impatient > 0)
    }

    /// Call it every so often while requests wait or an overload lasts.
    pub fn review(&mut self, now: Nanos, conditions: Conditions) {
        let stopped = conditions.silent_for
            > STOPPED_AFTER.max((STOPPED_ANSWERS * conditions.answer_gap) as Nanos);
        let plausible = stopped
            || (self.overload.is_some() && conditions.latency == 0.0)
            || (conditions.load >= MIN_OVERLOAD_LOAD && !conditions.limit_rising);
        let interval = (conditions.latency as Nanos).max(MIN_INTERVAL);
        let long_enough =
            (EMPTY_INTERVALS * interval).max((EMPTY_ANSWERS * conditions.answer_gap) as Nanos);
        let stays_empty = now - self.emptied_at > long_enough;
        if plausible || self.overload.is_none() {
            self.plausible_at = now;
        }
        let has_passed = now - self.plausible_at > DOUBT_INTERVALS * interval
            || (!plausible && conditions.load < CALM_LOAD);
        if self.overload.is_some() && (has_passed || (self.standing.is_none() && stays_empty)) {
            self.overload = None;
            // What was refused meanwhile is no evidence for the next one.
            let waiting = self.standing.take().is_some();
            if waiting {
                self.joined(now, 1.0);
            }
        }
        let Some(standing) = self
            .standing
            .as_mut()
            .filter(|standing| now - standing.interval.at >= interval)
        else {
            return;
        };
        let outgrown = standing.end_interval(now, conditions);
        // While nothing is answered, the slots may be held by polls that have yet to be recognised.
        let answering = (conditions.silent_for as f64)
            < conditions.latency + SILENT_ANSWERS * conditions.answer_gap;
        // Waiting for more evidence costs nothing until clients give up.
        let is_sure = !conditions.capacity_in_doubt || standing.impatient > 0;
        if outgrown && plausible && ((answering && is_sure) || stopped) && self.overload.is_none() {
            let excess = standing.counts.excess() as u64;
            self.overload = Some(Overload {
                since: now,
                queued_for: now - standing.since,
                excess,
            });
        }
    }
}

impl StandingQueue {
    /// Returns whether the queue has outgrown a burst.
    fn end_interval(&mut self, now: Nanos, conditions: Conditions) -> bool {
        let counts = self.counts;
        let checkpoint = Checkpoint { at: now, counts };
        let before = std::mem::replace(&mut self.interval, checkpoint).counts;
        let admitted = counts.admitted - before.admitted;
        let grew = counts.excess() - before.excess() > GROWTH_SHARE * admitted;
        self.growing = if grew { self.growing + 1 } else { 0 };
        let is_late = (now - self.since) as f64 > BURST_ARRIVAL * conditions.latency.max(1e9);
        self.has_grown_late |= grew && is_late;
        self.is_burst = !grew && !self.has_grown_late;
        self.impatient = if counts.impatient_since(before) > 0.0 {
            IMPATIENT_INTERVALS
        } else {
            self.impatient.saturating_sub(1)
        };

        self.unevenness = self.unevenness.max(conditions.unevenness);
        let chance = CHANCE_QUEUE * self.unevenness.max(1.0);
        let burst = (BURST_SECONDS * 1e9 / conditions.answer_gap).max(chance);
        if self.growing >= GROWING_INTERVALS && counts.excess() > burst {
            return true;
        }
        if now - self.span.at < SLOW_GROWTH {
            return false;
        }
        let before = std::mem::replace(&mut self.span, checkpoint).counts;
        let admitted = counts.admitted - before.admitted;
        // A fixed set of clients that each wait for an answer makes a queue that stands, does not
        // grow and loses nobody.
        counts.excess() - before.excess() > (SLOW_GROWTH_SHARE * admitted).max(chance)
            && counts.gave_up > before.gave_up
    }
}
