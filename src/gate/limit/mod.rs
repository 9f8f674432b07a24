//! The algorithm that picks the concurrency limit, apart from the gate that enforces it.
//!
//! An automatic limit is the best one by the upstream's capacity curve (`choice`), with these
//! amendments:
//!
//! - before there is a curve, it follows demand (`cold`);
//! - after a cold start, the first requests show how long the service takes at most (`first`);
//! - it rises only so far past what has been tried (`reach`);
//! - it rises sooner while streams get going promptly (`flow`);
//! - it tries long steps while a large burst waits (`burst`);
//! - it takes a knee as real only once latency has risen past it (`proof`);
//! - it keeps latency within a few times that of light traffic (`inflation`);
//! - it falls when more answers come too late than in light traffic (`lateness`);
//! - it looks for the knee afresh when the service itself has slowed (`slowdown`);
//! - it stays under the number at which the service refuses requests itself (`shedding`);
//! - it is moved up and down for a moment now and then (`probes`);
//! - it learns nothing from a moment in which the whole service stood still (`stalls`).

mod automatic;
mod baseline;
mod challenge;
mod choice;
mod cold;
mod fall;
mod first;
mod flow;
mod inflation;
mod lateness;
mod probes;
mod proof;
mod quick;
mod reach;
mod response;
mod share;
mod shedding;
mod slowdown;
mod spread;
mod stalls;
mod step;

use super::curve::{Curve, Kind, Learner};
use super::{Concurrency, Ending, Nanos, Settings, Slot};
use automatic::Automatic;
pub(super) use cold::FIRST_LIMIT;
use flow::Flow;

/// After a restart, the share of the slots that earlier requests may still hold while the service is measured.
const FEW_RECALLED: f64 = 0.25;
/// Up to this share of answers may come too late by chance. More say that the limit is too high.
const LATE: f64 = 0.04;

/// Why the limit is what it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LimitReason {
    #[default]
    Configured,
    Starting,
    NoKneeSeen,
    Knee,
    Latency,
    ProbingLower,
    ProbingHigher,
    Shedding,
    Bound,
}

impl LimitReason {
    /// Whether the service may well take more than the limit now lets it.
    pub fn follows_demand(self) -> bool {
        matches!(self, Self::Starting | Self::NoKneeSeen)
    }

    pub fn is_probe(self) -> bool {
        matches!(self, Self::ProbingLower | Self::ProbingHigher)
    }

    /// A name for programs, and a sentence for people.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Configured => ("configured", "concurrency is set to this number"),
            Self::Starting => (
                "starting",
                "too few requests have been answered to measure the service",
            ),
            Self::NoKneeSeen => (
                "no_knee_seen",
                "the service has kept up so far, so the limit stays ahead of the traffic",
            ),
            Self::Knee => (
                "knee",
                "more requests in flight would add latency and no throughput",
            ),
            Self::Latency => (
                "latency",
                "latency is well above that of light traffic, so the limit is held down",
            ),
            Self::ProbingLower => ("probing_lower", "a lower limit is being tried for a moment"),
            Self::ProbingHigher => (
                "probing_higher",
                "a higher limit is being tried for a moment",
            ),
            Self::Shedding => (
                "shedding",
                "the service answers 503 or 429 when more than this are in flight",
            ),
            Self::Bound => ("bound", "min_concurrency or max_concurrency holds it here"),
        }
    }
}

/// The gate's load at one moment.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    pub in_flight: u32,
    /// The sum of their ages.
    pub total_age: Nanos,
    pub waiting: u32,
    /// For how long there have been waiters without a break.
    pub queued_for: Nanos,
    pub overloaded: bool,
    /// The waiters came together, and have not grown in number since.
    pub is_burst: bool,
    /// The mean time between arrivals, in nanoseconds.
    pub arrival_gap: f64,
    /// For each of those, how many more need no slot because the overload does not reach them.
    pub passers: f64,
    /// The limit but for probes, and why.
    pub limit: u32,
    pub reason: LimitReason,
    pub strained: Option<Strained>,
}

/// Requests are slowed beside a crowd that the curve has not seen.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Strained {
    /// The service may only lag.
    InUsualTraffic,
    InASurge,
}

impl Demand {
    /// In a second.
    fn arrival_rate(&self) -> f64 {
        1e9 / self.arrival_gap
    }

    /// The same with those that pass. They count in light traffic, so a surge shows only in this.
    fn traffic_rate(&self) -> f64 {
        self.arrival_rate() * (1.0 + self.passers)
    }
}

/// The number of slots: the configured one, or the automatic one within its bounds.
pub(super) struct ConcurrencyLimit {
    concurrency: Concurrency,
    learner: Learner,
    /// The curve is learnt even under a fixed limit.
    pub always_learns: bool,
    automatic: Option<Automatic>,
    /// It outlasts a restart, after which no stream may find the queue empty for a long time.
    flow: Flow,
    current: u32,
    /// `current`, but for probes.
    base: u32,
    reason: LimitReason,
    /// Nanoseconds between answers by the curve, or 0.
    answer_gap: f64,
    /// The limit for which `answer_gap` was worked out, or 0, and when the round then under way
    /// began.
    gap_limit: u32,
    gap_round: Nanos,
}

impl ConcurrencyLimit {
    pub fn new(now: Nanos, concurrency: Concurrency) -> Self {
        let mut limit = Self {
            concurrency: Concurrency::Fixed(Settings::UNLIMITED),
            learner: Learner::new(now),
            always_learns: false,
            automatic: None,
            flow: Flow::default(),
            current: Settings::UNLIMITED,
            base: Settings::UNLIMITED,
            reason: LimitReason::Configured,
            answer_gap: 0.0,
            gap_limit: 0,
            gap_round: now,
        };
        limit.reconfigure(now, concurrency, 0);
        limit
    }

    /// Keeps what has been learnt. An automatic limit starts from no higher than a fixed one that
    /// it replaces, or from what is `in_flight` where there was none.
    pub fn reconfigure(&mut self, now: Nanos, concurrency: Concurrency, in_flight: u32) {
        self.concurrency = concurrency;
        if matches!(concurrency, Concurrency::Fixed(_)) {
            self.automatic = None;
        } else if self.automatic.is_none() {
            if !self.always_learns {
                self.learner = Learner::new(now);
            }
            let start = match self.current {
                Settings::UNLIMITED if self.learner.curve.is_empty() => None,
                Settings::UNLIMITED => Some((2 * in_flight).max(FIRST_LIMIT as u32)),
                fixed => Some(fixed),
            };
            self.automatic = Some(Automatic::new(now, start, &self.learner));
        }
        self.apply();
    }

    /// Starts afresh from `limit`, because requests that the curve has never seen now count.
    pub fn restart(&mut self, now: Nanos, limit: u32) {
        self.learner = Learner::new(now);
        if let Some(automatic) = &mut self.automatic {
            *automatic = Automatic::after_crowd(now, limit, &self.learner);
        }
        self.apply();
    }

    /// Forgets all that it has learnt, while requests that began at these `starts` hold slots.
    pub fn start_cold(&mut self, now: Nanos, starts: &[Nanos]) {
        self.learner = Learner::new(now);
        if let Some(automatic) = &mut self.automatic {
            *automatic = Automatic::cold_among(now, starts, &self.learner);
        }
        self.apply();
    }

    /// Forgets all that it has learnt, since that was of polls.
    pub fn start_after_polls(&mut self, now: Nanos) {
        self.learner = Learner::new(now);
        if let Some(automatic) = &mut self.automatic {
            *automatic = Automatic::after_polls(now, &self.learner);
        }
        self.apply();
    }

    /// A request that was in flight at the last restart has ended, and left `others` like it. Their
    /// answers teach nothing, so measuring begins once they hold few of the slots.
    pub fn recalled_ended(&mut self, now: Nanos, others: u32) {
        if f64::from(others) >= FEW_RECALLED * f64::from(self.base) {
            self.restart(now, self.base);
        } else {
            self.discount(now - self.learner.round.began);
        }
    }

    /// The limit in force, which during a probe is the probe's.
    pub fn get(&self) -> u32 {
        self.current
    }

    /// The limit that probes start from and return to.
    pub fn base(&self) -> u32 {
        self.base
    }

    pub fn reason(&self) -> LimitReason {
        self.reason
    }

    /// The same for an operator, to whom a long step is a probe.
    pub fn shown_reason(&self) -> LimitReason {
        let is_step = self.automatic.as_ref().is_some_and(Automatic::is_stepping);
        if is_step && self.reason.follows_demand() {
            LimitReason::ProbingHigher
        } else {
            self.reason
        }
    }

    pub fn curve(&self) -> &Curve {
        &self.learner.curve
    }

    /// The squared coefficient of variation of latencies.
    pub fn variability(&self) -> f64 {
        self.learner.variability()
    }

    /// Whether the service may well take more than the limit now lets it, and has not slowed.
    pub fn is_rising(&self) -> bool {
        self.reason.follows_demand() && !self.automatic.as_ref().is_some_and(Automatic::has_slowed)
    }

    /// Whether an automatic limit rests on so few answers, in all or since a slowdown, that the service may yet take
    /// `rate` requests a second.
    pub fn may_be_too_low(&self, rate: f64) -> bool {
        (self.automatic.as_ref()).is_some_and(|automatic| {
            automatic.slowdown.is_unsettled() || self.learner.may_be_underrated(rate)
        })
    }

    pub fn is_in_slowdown(&self) -> bool {
        (self.automatic.as_ref()).is_some_and(|it| it.slowdown.is_under_way())
    }

    pub fn is_automatic(&self) -> bool {
        self.automatic.is_some()
    }

    #[inline]
    fn learns(&self) -> bool {
        self.always_learns || self.is_automatic()
    }

    /// The mean time between answers in nanoseconds with every slot of an automatic limit in use, once
    /// there is a curve.
    pub fn answer_gap(&self) -> Option<f64> {
        (self.answer_gap > 0.0).then_some(self.answer_gap)
    }

    #[inline]
    pub fn pass_time(&mut self, span: Nanos, in_flight: u32) {
        if self.learns() {
            self.learner.round.pass_time(span, in_flight);
        }
    }

    /// `in_flight` includes this request.
    #[inline]
    pub fn started(&mut self, now: Nanos, in_flight: u32) {
        self.learner.round.started(now);
        if let Some(automatic) = &mut self.automatic {
            automatic.started(now, in_flight);
        }
    }

    /// A request that held a slot for `held` no longer counts, and gave no answer to learn from.
    pub fn discount(&mut self, held: Nanos) {
        self.learner.round.discount(held);
    }

    /// A request that held a slot for `held` has turned out to be idle.
    pub fn let_off(&mut self, now: Nanos, held: Nanos) {
        self.discount(held);
        if let Some(automatic) = &mut self.automatic {
            automatic.let_off(now, held);
        }
    }

    /// A request has been answered, and is to count as if it had never begun.
    pub fn set_aside(&mut self, now: Nanos, slot: &Slot) {
        self.learner.round.set_aside(now - slot.started);
        if let Some(automatic) = &mut self.automatic {
            automatic.set_aside(now, slot);
        }
    }

    /// Whether it stays as it is however many wait, so that [`Self::holds_back`] is all that a waiter need call.
    #[inline]
    pub fn is_settled(&self) -> bool {
        !self.reason.follows_demand() && self.automatic.as_ref().is_none_or(Automatic::is_settled)
    }

    /// Notes that the limit has held a request back in this round.
    #[inline]
    pub fn holds_back(&mut self) {
        self.learner.round.limited = true;
    }

    /// A request has found every slot taken, or is still waiting for one.
    #[inline(always)]
    pub fn demand_exceeds(&mut self, now: Nanos, demand: Demand) {
        let Some(automatic) = &mut self.automatic else {
            return self.holds_back();
        };
        if automatic.demand_exceeds(now, demand, &mut self.learner) {
            self.apply();
        }
    }

    /// Raises a limit that has yet to meet the knee to `limit`, where the alternative is to refuse
    /// without evidence.
    pub fn make_room(&mut self, limit: u32) {
        if let Some(automatic) = &mut self.automatic {
            automatic.make_room(limit);
            self.apply();
        }
    }

    /// Learns from a request that has ended. `demand` no longer includes it.
    #[inline(always)]
    pub fn observe(&mut self, now: Nanos, slot: &Slot, kind: Kind, ending: Ending, demand: Demand) {
        if !self.learns() {
            return;
        }
        if let Some(automatic) = &mut self.automatic
            && automatic.was_stalled(now, slot, kind, &demand, &mut self.learner)
        {
            return self.discount(now - self.learner.round.began);
        }
        let latency = now - slot.started;
        let cost = if ending.is_sound() {
            Some(
                self.learner
                    .answered(now, kind, latency, slot.in_flight, demand.in_flight + 1),
            )
        } else {
            self.discount(latency);
            None
        };
        let Some(automatic) = &mut self.automatic else {
            if self.learner.is_calm_round_over(now) {
                self.learner.end_round(now, demand.in_flight);
            }
            return;
        };
        if automatic.observe(now, slot, (ending, kind, cost), demand, &mut self.learner) {
            self.apply();
        }
    }

    /// The response to the request with this `slot` has begun to flow.
    pub fn flowed(&mut self, now: Nanos, slot: &Slot, demand: Demand) {
        let after = now - slot.started;
        if self.flow.began(after, slot.started > slot.entered)
            && let Some(automatic) = &mut self.automatic
        {
            automatic.earn(slot, after, demand, &self.learner);
            self.apply();
        }
    }

    /// A client has given up on a request that is in flight or waiting.
    pub fn client_left(&mut self) {
        if self.automatic.as_mut().is_some_and(Automatic::client_left) {
            self.apply();
        }
    }

    /// Whether the service has become much quicker since this was last asked.
    #[inline]
    pub fn take_recovery(&mut self) -> bool {
        self.automatic
            .as_mut()
            .is_some_and(|automatic| std::mem::take(&mut automatic.recovered))
    }

    /// Works out the limit in force and its reason, after anything that may have moved them.
    fn apply(&mut self) {
        let (automatic, min, max) = match (&mut self.automatic, self.concurrency) {
            (Some(automatic), Concurrency::Auto { min, max }) => (automatic, min, max),
            (_, Concurrency::Fixed(limit) | Concurrency::Auto { max: limit, .. }) => {
                self.base = limit;
                self.current = limit;
                self.reason = LimitReason::Configured;
                self.answer_gap = 0.0;
                self.gap_limit = 0;
                return;
            }
        };
        let setting = automatic.setting();
        self.base = setting.base.clamp(min, max);
        self.current = setting.current.clamp(min, max);
        let is_bound =
            setting.current >= max || (setting.current < min && !setting.reason.follows_demand());
        self.reason = if is_bound {
            LimitReason::Bound
        } else {
            setting.reason
        };
        self.update_answer_gap();
    }

    /// Reads the curve afresh once in a round, which keeps that cost off most requests.
    fn update_answer_gap(&mut self) {
        let limit = std::mem::replace(&mut self.gap_limit, self.base);
        let round = std::mem::replace(&mut self.gap_round, self.learner.round.began);
        if round != self.learner.round.began || limit == 0 {
            let in_flight = f64::from(self.base);
            let throughput: f64 = self
                .curve()
                .fits()
                .map(|(fit, weight)| weight * fit.throughput(in_flight))
                .sum();
            self.answer_gap = if throughput > 0.0 {
                1e9 / throughput
            } else {
                0.0
            };
        } else if self.reason.follows_demand() {
            // Within a round the limit only rises where the service is thought to keep up.
            self.answer_gap *= f64::from(limit) / f64::from(self.base);
        }
    }
}
