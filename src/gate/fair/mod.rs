//! Decides which requests are refused, and which wait longest. How many is for the other controls.
//!
//! Each request is given a *position*: its key's recent demand for slot time, times a number from 0
//! to 1. Refusing every position above some level leaves each key the lesser of its demand and that
//! level, which is max-min fairness. For a large key the number is drawn for each request, so the key
//! loses a share of its requests. For a small one it comes from the key and the clock, so the key is
//! served in full or not at all, and a visit is not broken by one lost request.
//!
//! A histogram of the latest positions turns each into a place in the order of refusal, from 0 to 1.
//! A control that is to refuse a share of requests refuses the places under that share.

mod costly;
mod decay;
mod drift;
mod keys;
mod ranking;
mod retries;
mod slots;

use std::hint::select_unpredictable;

use super::ewma::Ewma;
use super::{Fair, Nanos, Request, SECOND, Slot, float};
use costly::OrdinaryCosts;
use keys::{Demand, Keys};
pub use keys::{Index as KeyIndex, KeyUse};
use ranking::{Ranking, Tier};
use retries::Retries;
pub(super) use slots::Slots;

/// Demand is summed over about this many slot times, and no less than the bound.
const HORIZON_SLOT_TIMES: f64 = 32.0;
const MIN_HORIZON_SECONDS: f64 = 5.0;
/// Keys that have asked for less than this many average requests in that time have equal claims.
const VISIT_REQUESTS: f32 = 64.0;
/// A key is large if it asks for more than this share of capacity.
const LARGE_SHARE: f32 = 0.125;
/// A key is in a burst when this share of its recent requests are waiting, and they would fill the slots.
/// Both have bounds: its waiters are counted only up to 255, and a limit that has met no knee is far too high.
const BURST_SHARE: f32 = 0.07;
const MAX_BURST_WAITERS: f32 = 200.0;
const MAX_BURST_SLOTS: f32 = 32.0;
/// Up to this many waiters it is taken for a browser's page, which waits behind light keys but is still to be served.
const PAGE_REQUESTS: f32 = 64.0;
/// Stands in for the mean slot time, in seconds, before any request has ended.
const FIRST_COST: f64 = 0.001;
/// How many requests the mean slot time remembers, and the commonest key's share of them.
const COST_MEMORY: u32 = 256;
const LEADER_MEMORY: f32 = 128.0;
/// A key that sends over this share of the requests is as good as alone.
const ALONE: f32 = 0.97;
/// Its share is not followed above this, which spares its requests some work.
const WHOLE_SHARE: f32 = 0.9999;
/// A request counts as more or less than one only if its cost is off the mean by this factor.
const NOTABLE_COST: f32 = 2.0;
/// A key that has been seen in a calm costs at most this many times what it did then, unless it is
/// costlier than the rest.
const CALM_COST_MARGIN: f32 = 1.5;
/// Each refusal too many or too few moves the share by this much, up to the bound.
const CORRECTION_GAIN: f64 = 0.002;
const MAX_CORRECTION: f64 = 0.3;

/// Within a priority, who leaves the queue first. A full queue gives up the lowest lane first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    /// Beyond its key's share. With one key, or with no fairness, all are here.
    #[default]
    Surplus,
    Favoured,
    /// Of a key that asks for less than its share.
    Light,
}

impl Lane {
    pub const COUNT: usize = 3;
}

/// What the gate made of a request on its arrival.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub(super) lane: Lane,
    /// How many average requests it counts for.
    pub(super) size: f32,
    pub(super) key_index: KeyIndex,
}

impl Default for Standing {
    fn default() -> Self {
        Self {
            lane: Lane::default(),
            size: 1.0,
            key_index: KeyIndex::default(),
        }
    }
}

/// A request's place in the order of refusal.
#[derive(Clone, Copy)]
pub(super) struct Rank {
    /// The share of requests that are refused before it.
    pub place: f64,
    pub standing: Standing,
    /// Whether the automatic throttle refuses it. `None` if its key is alone, when `place` decides.
    pub is_surplus: Option<bool>,
}

pub(super) struct Fairness {
    keys: Keys,
    ranking: Ranking,
    retries: Retries,
    /// The rotation lasts for two to this power nanoseconds.
    rotation_bits: u32,
    /// In seconds, with the number of requests that it is the mean of.
    cost: Ewma,
    ordinary_costs: OrdinaryCosts,
    /// The key that sends most of the requests, if any does, and its share of them.
    leader: Option<u32>,
    leaders_share: f32,
    /// Where its entry was when it was last alone.
    leaders_index: KeyIndex,
    /// Refusals that the throttle is short of its share, or over it if negative.
    owed: f64,
}

impl Fairness {
    /// `salt` keeps clients from choosing keys that fall in one part of the tables.
    pub fn new(now: Nanos, settings: Fair, salt: u32) -> Self {
        let mut fairness = Self {
            keys: Keys::new(now, MIN_HORIZON_SECONDS, salt),
            ranking: Ranking::new(now),
            retries: Retries::default(),
            rotation_bits: 0,
            cost: Ewma {
                mean: FIRST_COST,
                samples: 0,
            },
            ordinary_costs: OrdinaryCosts::new(),
            leader: None,
            leaders_share: 1.0,
            leaders_index: KeyIndex::default(),
            owed: 0.0,
        };
        fairness.reconfigure(settings);
        fairness
    }

    /// A power of two divides the period of the daemon's clock, so that instances rotate in step.
    pub fn reconfigure(&mut self, settings: Fair) {
        self.rotation_bits = settings.rotation.max(SECOND).ilog2();
    }

    fn is_alone(&self) -> bool {
        self.leaders_share > ALONE
    }

    /// Returns whether `key` is the leader's.
    #[inline]
    fn follow_leader(&mut self, key: u32) -> bool {
        let leads = *self.leader.get_or_insert(key) == key;
        if leads && self.leaders_share > WHOLE_SHARE {
            return true;
        }
        self.leaders_share += (f32::from(leads) - self.leaders_share) * (1.0 / LEADER_MEMORY);
        if self.leaders_share < 0.5 {
            self.leader = Some(key);
            self.leaders_share = 0.5;
        }
        leads
    }

    /// Rises from 0 to 1 in each rotation, and starts again at a moment that the key sets.
    fn turn(&self, now: Nanos, key: u32) -> f32 {
        let clock = (now << (64 - self.rotation_bits) >> 32) as u32;
        (clock.wrapping_add(key) >> 8) as f32 / (1 << 24) as f32
    }

    /// Counts a request towards its key's demand, and finds its place.
    #[inline]
    pub fn rank(
        &mut self,
        now: Nanos,
        request: &Request,
        slot_count: u32,
        slots: impl FnOnce() -> Slots,
        random: &mut fastrand::Rng,
    ) -> Rank {
        if self.ranking.is_due(now) {
            self.refresh(now, slot_count);
        }
        let is_retry = request.retries > 0 || self.retries.is_repeat(now, request.identity);
        let leads = self.follow_leader(request.key);
        if leads && self.is_alone() {
            return self.rank_alone(now, request, is_retry, random);
        }
        let demand = self.keys.offer(now, request.key, self.mean_cost());

        // Positions are in slots: slot time asked for in a second.
        let (capacity, slots) = (slot_count as f32, slots());
        let per_request = demand.cost * (self.keys.per_horizon() / request.weight);
        let recent = demand.recent * per_request;
        let large = LARGE_SHARE * capacity;
        let is_large = recent * request.weight > large;
        let chance = random.f32();
        let draw = if is_large {
            chance
        } else {
            self.turn(now, request.key)
        };
        let visit = (VISIT_REQUESTS * self.mean_cost() * self.keys.per_horizon()).min(large);
        let discount = self.discount(&demand);
        let steady = demand
            .steady()
            .map(|steady| steady * per_request * discount);
        self.ranking
            .add_steady(steady.map(|steady| chance * steady), demand.cost * discount);
        let is_light = steady.is_some_and(|steady| steady <= self.ranking.fair_share());
        let is_assured = steady.is_some_and(|steady| draw * steady <= self.ranking.assured_share());
        let tier = match (is_light, is_retry) {
            (true, _) => Tier::Steady,
            (_, true) => Tier::Retry,
            _ => select_unpredictable(is_assured, Tier::Steady, Tier::Open),
        };
        let position = draw * recent.max(visit);
        let places = self.ranking.add(request.class, tier, position, demand.cost);
        let place = places.at(places.within);
        let load = slots.load_to_admit(is_large.then_some(request.weight));
        let mut surplus = self.ranking.surplus(load * capacity);
        if !is_large && tier == Tier::Open {
            surplus = (self.ranking).sparing_newcomers(surplus, request.class, capacity);
        }
        let is_surplus = !is_light && place.work < surplus;
        let filling = capacity.min(MAX_BURST_SLOTS) * self.mean_cost();
        let is_burst = slots.are_full
            && demand.waiting * demand.cost * discount >= filling
            && demand.waiting > (BURST_SHARE * demand.recent).min(MAX_BURST_WAITERS);
        // One key's burst must not fill the lanes that others rely on.
        let lane = if is_surplus || (is_burst && demand.waiting >= PAGE_REQUESTS) {
            Lane::Surplus
        } else if is_light && !is_burst {
            Lane::Light
        } else {
            Lane::Favoured
        };
        let size = demand.cost / self.mean_cost();
        Rank {
            place: place.requests.into(),
            standing: Standing {
                lane,
                size: if is_notable(size) { size } else { 1.0 },
                key_index: demand.index,
            },
            is_surplus: Some(is_surplus),
        }
    }

    /// With nobody to share with, a key's requests are refused at random, and retries first.
    #[inline(always)]
    fn rank_alone(
        &mut self,
        now: Nanos,
        request: &Request,
        is_retry: bool,
        random: &mut fastrand::Rng,
    ) -> Rank {
        let (key, mean_cost) = (request.key, self.mean_cost());
        let cost = (self.keys.offer_at(now, self.leaders_index, key, mean_cost))
            .unwrap_or_else(|| self.find_leader(now, key));
        let tier = if is_retry { Tier::Retry } else { Tier::Open };
        let places = self.ranking.add(request.class, tier, f32::MAX, cost);
        Rank {
            place: places.at(random.f32()).requests.into(),
            standing: Standing {
                key_index: self.leaders_index,
                ..Standing::default()
            },
            is_surplus: None,
        }
    }

    /// Counts a request of a leader whose entry is not where it was, and returns its cost.
    #[cold]
    fn find_leader(&mut self, now: Nanos, key: u32) -> f32 {
        let demand = self.keys.offer(now, key, self.mean_cost());
        self.leaders_index = demand.index;
        demand.cost
    }

    /// The share of a key's slot time that is its own work. A cheap request spends much of its time
    /// behind costly ones inside the service, and that must not make a hog of its key.
    #[inline]
    fn discount(&self, demand: &Demand) -> f32 {
        let cheapness = self.ranking.relative(demand.cost).min(1.0);
        if demand.calm_cost > 0.0 && cheapness < 1.0 {
            // One that is hardly cheaper than the rest has only slowed with the service.
            (CALM_COST_MARGIN * demand.calm_cost / demand.cost)
                .min(1.0)
                .max(cheapness * cheapness)
        } else {
            cheapness.sqrt()
        }
    }

    #[inline(never)]
    fn refresh(&mut self, now: Nanos, slots: u32) {
        let horizon = (HORIZON_SLOT_TIMES * self.cost.mean).max(MIN_HORIZON_SECONDS);
        self.keys.set_horizon(horizon);
        self.keys.drift.review();
        self.ranking.refresh(now, slots as f32);
    }

    /// Whether a throttle of `share` refuses the request at `place`. The histogram lags behind the
    /// traffic, so what that costs in one direction is made up in the other.
    #[inline]
    pub fn is_within(&mut self, place: f64, share: f64) -> bool {
        if share <= 0.0 || share >= 1.0 {
            return share > 0.0;
        }
        let refused = place < share + CORRECTION_GAIN * self.owed;
        let bound = MAX_CORRECTION / CORRECTION_GAIN;
        self.owed = (self.owed + share - f64::from(refused)).clamp(-bound, bound);
        refused
    }

    /// How much costlier the requests that are offered are than those that are served.
    pub fn cost_of_offered(&self) -> f64 {
        let ratio = self.ranking.mean_cost() / self.mean_cost();
        if is_notable(ratio) && !self.is_alone() {
            ratio.into()
        } else {
            1.0
        }
    }

    /// A request has joined the queue, or with a `change` of -1 has left it.
    #[inline]
    pub fn count_waiter(&mut self, request: &Request, change: i8) {
        if request.standing.lane > Lane::Surplus {
            self.keys
                .count_waiter(request.standing.key_index, request.key, change);
        }
    }

    #[inline]
    pub fn admitted(&mut self, now: Nanos, request: &Request) {
        self.retries.served(now, request.identity);
    }

    #[inline]
    pub fn refused(&mut self, now: Nanos, request: &Request) {
        self.keys
            .count_refusal(request.standing.key_index, request.key);
        self.retries.failed(now, request.identity);
    }

    #[inline]
    fn mean_cost(&self) -> f32 {
        self.cost.mean as f32
    }

    /// A request has given its slot back. In a calm, none is waiting for one. Returns whether its key's requests
    /// cost far more than the others'.
    #[inline]
    pub fn finished(&mut self, now: Nanos, slot: &Slot, is_calm: bool) -> bool {
        let cost = float((now - slot.started).max(1)) * 1e-9;
        self.cost.add(cost, COST_MEMORY);
        let keys_cost = self
            .keys
            .count_use(now, slot, cost as f32, self.mean_cost(), is_calm);
        // With nobody to compare it with, a key that has grown costly is a service that has slowed.
        let keys_cost = if self.is_alone() { 0.0 } else { keys_cost };
        self.ordinary_costs
            .stands_out(slot.endpoint, cost, keys_cost.into())
    }

    /// The keys that have lately held slots for longest, the heaviest first.
    pub fn heaviest(&self, now: Nanos, count: usize) -> Vec<KeyUse> {
        self.keys.heaviest(now, count)
    }
}

fn is_notable(ratio: f32) -> bool {
    ratio > NOTABLE_COST || (ratio > 0.0 && ratio < 1.0 / NOTABLE_COST)
}
