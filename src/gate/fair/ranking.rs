//! Histograms of the latest requests' positions. They give each new request its place in the order
//! of refusal, and the level of a fair share.

use super::decay::faded;
use crate::gate::{Class, Nanos, SECOND, seconds};

/// Bins are a quarter of a doubling wide, from the position two to the power `LOWEST`.
const BIN_BITS: u32 = 2;
const BINS: usize = 128;
const LOWEST: i32 = -14;
/// The histograms remember at least this long, and at least this many requests.
const MEMORY_SECONDS: f32 = 0.7;
const MEMORY_REQUESTS: f32 = 150.0;
/// They are summed up afresh when both this long has passed and this many requests have come.
const REFRESH_AFTER: Nanos = SECOND / 50;
const REFRESH_REQUESTS: f32 = 8.0;
/// A longer silence counts as this long, so that it does not hide the surge which follows it.
const MAX_GAP_SECONDS: f32 = 5.0;
/// Keys that are seen for the first time are owed, all together, at most this share of capacity.
const NEWCOMERS_SHARE: f32 = 0.25;
/// However many of them come, the other keys keep this share.
const ASSURED_SHARE: f32 = 0.5;

/// Within a priority, each is refused before the next.
#[derive(Clone, Copy, PartialEq)]
pub enum Tier {
    Retry,
    Open,
    /// Within the share of a key that has been seen before.
    Steady,
}

const TIERS: usize = 3;
const GROUPS: usize = Class::ALL.len() * TIERS;

/// An amount of traffic, by number and by slot time.
#[derive(Clone, Copy, Default)]
pub struct Mass {
    pub requests: f32,
    pub work: f32,
}

impl Mass {
    #[inline]
    fn plus(self, other: Self, factor: f32) -> Self {
        Self {
            requests: self.requests + factor * other.requests,
            work: self.work + factor * other.work,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Bin {
    /// With what has come since the last refresh.
    recent: Mass,
    /// As of the last refresh, and as shares of all: what is refused before it, and its own.
    before: Mass,
    own: Mass,
}

/// The places that a request's bin covers.
pub struct Places {
    before: Mass,
    own: Mass,
    /// How far through the bin its position lies.
    pub within: f32,
}

impl Places {
    pub fn at(&self, within: f32) -> Mass {
        self.before.plus(self.own, within)
    }
}

pub struct Ranking {
    /// In the order of refusal: by priority, by tier, and from the highest position down.
    bins: Box<[[Bin; BINS]; GROUPS]>,
    /// A group that has never been used is passed over, and has only its start.
    is_used: [bool; GROUPS],
    starts: [Mass; GROUPS],
    /// Work by the position that it would have at its key's steady rate, and that of new keys.
    steady: [f32; BINS],
    newcomers: f32,
    /// All of `bins` as of the last refresh, and the seconds over which it came.
    total: Mass,
    span: f32,
    /// Quotients of those, which would otherwise be worked out for each request.
    mean_cost: f32,
    per_mean_cost: f32,
    share_of_a_slot: f32,
    refreshed_at: Nanos,
    added: f32,
    fair_share: f32,
    assured_share: f32,
}

/// A position's bin, and how far through that it is. A float's bits rise as its logarithm does.
#[inline]
fn locate(position: f32) -> (usize, f32) {
    const SHIFT: u32 = f32::MANTISSA_DIGITS - 1 - BIN_BITS;
    let above = position.to_bits().saturating_sub(lowest().to_bits());
    let above = above.min(((BINS as u32) << SHIFT) - 1);
    let within = (above % (1 << SHIFT)) as f32 / (1 << SHIFT) as f32;
    ((above >> SHIFT) as usize, within)
}

fn position_at(bin: usize, within: f32) -> f32 {
    let steps = (bin as f32 + within) * (1 << (f32::MANTISSA_DIGITS - 1 - BIN_BITS)) as f32;
    f32::from_bits(lowest().to_bits() + steps as u32)
}

const fn lowest() -> f32 {
    1.0 / (1 << -LOWEST) as f32
}

impl Ranking {
    pub fn new(now: Nanos) -> Self {
        Self {
            bins: Box::new([[Bin::default(); BINS]; GROUPS]),
            is_used: [false; GROUPS],
            starts: [Mass::default(); GROUPS],
            steady: [0.0; BINS],
            newcomers: 0.0,
            total: Mass::default(),
            span: 0.0,
            mean_cost: 0.0,
            per_mean_cost: f32::INFINITY,
            share_of_a_slot: 0.0,
            refreshed_at: now,
            added: 0.0,
            fair_share: f32::MAX,
            assured_share: f32::MAX,
        }
    }

    #[inline]
    pub fn add(&mut self, class: Class, tier: Tier, position: f32, work: f32) -> Places {
        let group = class as usize * TIERS + tier as usize;
        if !std::mem::replace(&mut self.is_used[group], true) {
            let start = self.starts[group];
            self.bins[group]
                .iter_mut()
                .for_each(|bin| bin.before = start);
        }
        let (bin, within) = locate(position);
        let bin = &mut self.bins[group][BINS - 1 - bin];
        bin.recent.requests += 1.0;
        bin.recent.work += work;
        self.added += 1.0;
        // With nothing on record yet, the bin stands for all the traffic.
        let all = Mass {
            requests: 1.0,
            work: 1.0,
        };
        Places {
            before: bin.before,
            own: if self.span > 0.0 { bin.own } else { all },
            within: 1.0 - within,
        }
    }

    /// `position` is `None` for a key that is new.
    #[inline]
    pub fn add_steady(&mut self, position: Option<f32>, work: f32) {
        match position {
            Some(position) => self.steady[locate(position).0] += work,
            None => self.newcomers += work,
        }
    }

    /// In slots: a key that asks for no more can have it all.
    pub fn fair_share(&self) -> f32 {
        self.fair_share
    }

    /// In slots: what a key can have however many new keys come.
    pub fn assured_share(&self) -> f32 {
        self.assured_share
    }

    /// The share of the offered work that is beyond this many slots.
    #[inline]
    pub fn surplus(&self, slots: f32) -> f32 {
        1.0 - slots * self.share_of_a_slot
    }

    /// The part of a `surplus` that small keys in the open tier may be refused within. The last of that tier is the
    /// newcomers' share of `slots`, which they keep unless higher priorities leave their `class` nothing.
    #[inline]
    pub fn sparing_newcomers(&self, surplus: f32, class: Class, slots: f32) -> f32 {
        let first = class as usize * TIERS;
        let next_class = self.starts.get(first + TIERS);
        if next_class.is_some_and(|start| start.work <= surplus) {
            return surplus;
        }
        let end_of_open = self.starts[first + Tier::Steady as usize].work;
        surplus.min(end_of_open - NEWCOMERS_SHARE * slots * self.share_of_a_slot)
    }

    /// Of the requests offered, in seconds; 0 before the first refresh.
    pub fn mean_cost(&self) -> f32 {
        self.mean_cost
    }

    /// `cost` over the mean cost.
    pub fn relative(&self, cost: f32) -> f32 {
        cost * self.per_mean_cost
    }

    #[inline]
    pub fn is_due(&self, now: Nanos) -> bool {
        self.added >= REFRESH_REQUESTS && now - self.refreshed_at >= REFRESH_AFTER
    }

    /// Sums the histograms up for the requests to come, and then lets them decay.
    pub fn refresh(&mut self, now: Nanos, slots: f32) {
        let passed = seconds(now - std::mem::replace(&mut self.refreshed_at, now)) as f32;
        let passed = passed.min(MAX_GAP_SECONDS);
        let age = (passed / MEMORY_SECONDS).min(std::mem::take(&mut self.added) / MEMORY_REQUESTS);
        let kept = (-age).exp();
        self.span += passed;
        let capacity = slots * self.span;
        let newcomers = self.newcomers.min(NEWCOMERS_SHARE * capacity);
        self.fair_share = self.level(capacity - newcomers);
        self.assured_share = self.level(ASSURED_SHARE * capacity);
        self.sum_up(kept);
        self.steady
            .iter_mut()
            .for_each(|work| *work = faded(*work, kept));
        self.newcomers = faded(self.newcomers, kept);
        self.span *= kept;
        self.total = Mass::default().plus(self.total, kept);
        self.mean_cost = self.total.work / self.total.requests.max(1.0);
        self.per_mean_cost = self.mean_cost.recip();
        self.share_of_a_slot = self.span / self.total.work.max(f32::MIN_POSITIVE);
    }

    /// The position under which the keys that have been seen before ask for this much work.
    fn level(&self, mut work: f32) -> f32 {
        for (bin, &own) in self.steady.iter().enumerate() {
            if own > work {
                return position_at(bin, work / own);
            }
            work -= own;
        }
        f32::MAX
    }

    fn sum_up(&mut self, kept: f32) {
        let used = self.bins.iter().zip(self.is_used).filter(|(_, used)| *used);
        let bins = used.flat_map(|(bins, _)| bins);
        self.total = bins.fold(Mass::default(), |sum, bin| sum.plus(bin.recent, 1.0));
        let per_request = self.total.requests.recip();
        let per_work = self.total.work.max(f32::MIN_POSITIVE).recip();
        let mut before = Mass::default();
        for group in 0..GROUPS {
            self.starts[group] = before;
            if !self.is_used[group] {
                continue;
            }
            for bin in &mut self.bins[group] {
                bin.before = before;
                bin.own = Mass {
                    requests: bin.recent.requests * per_request,
                    work: bin.recent.work * per_work,
                };
                before = before.plus(bin.own, 1.0);
                bin.recent = Mass {
                    requests: faded(bin.recent.requests, kept),
                    work: faded(bin.recent.work, kept),
                };
            }
        }
    }
}
