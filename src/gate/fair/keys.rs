//! What each key has lately asked for and used, in a table of bounded size.
//!
//! A key can be in one of four places. A new one takes the place of the key that has asked for least,
//! and of one that was seen only once before any other. So a flood of new keys displaces its own.

use super::decay::{Decay, faded};
use super::drift::Drift;
use crate::gate::{Nanos, Slot};

const WAYS: usize = 4;
/// The table grows by the factor whenever a key that is still in use has to give way, up to 1.1 MiB.
const FIRST_SETS: usize = 16;
const GROWTH: usize = 8;
const MAX_SETS: usize = 8192;
/// A key whose count has decayed to this is no longer in use.
const FORGOTTEN: f32 = 0.05;
/// A key is taken to have been watched for at least this share of a horizon.
const MIN_SPAN: f32 = 1.0 / 64.0;
/// A key's requests are also counted over a horizon this many times shorter, so that a surge shows at once. Chance
/// moves so small a count, so only this share of it is believed, less this many.
const SURGE_HORIZONS: f32 = 12.0;
const SURGE_SHARE: f32 = 0.75;
const SURGE_LUCK: f32 = 4.0;
/// A cost is the mean of about this many of the key's requests. At first it is the mean of all keys,
/// as if from `PRIOR_SAMPLES`.
const COST_MEMORY: u8 = 250;
const PRIOR_SAMPLES: u8 = 3;
/// It can be compared with other keys' once it is the mean of the first of these, and is kept as the cost in a calm
/// from the second.
const KNOWN_SAMPLES: u8 = 8;
const CALM_SAMPLES: u8 = 32;

/// Its sums are weighed and read by the table's [`Decay`].
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Entry {
    key: u32,
    offered: f32,
    /// The same by the quicker decay.
    just_offered: f32,
    refused: f32,
    /// Seconds of slot time.
    used: f32,
    /// Its first request alone, which tells how long it has been watched.
    first: f32,
    /// In seconds, or 0 until one of its requests has ended.
    cost: f32,
    /// The upper half of the bits of `cost`, as it last was in a calm; or 0.
    calm_cost: u16,
    waiting: u8,
    /// 0 until the key is seen again, and then how many requests `cost` is the mean of.
    samples: u8,
}

/// Where a key's entry is. The default is no entry's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Index(u16);

impl Default for Index {
    fn default() -> Self {
        Self(u16::MAX)
    }
}

/// The places that a key can have. The entries are kept apart and side by side, so that those in use fit the cache.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Set {
    tags: [u16; WAYS],
    indices: [Index; WAYS],
}

/// Tells a key from nearly every other in its set, without a look at their entries.
fn tag(key: u32) -> u16 {
    key as u16
}

/// What a key asks for, as of its latest request.
pub struct Demand {
    pub index: Index,
    /// The slot time of one request, in seconds.
    pub cost: f32,
    /// The same as it last was in a calm, or 0.
    pub calm_cost: f32,
    /// Requests in about the last horizon.
    pub recent: f32,
    /// The share of a horizon for which it has been watched, or 0 at its first request.
    span: f32,
    /// Requests in about the last short horizon.
    just_now: f32,
    /// Its waiters in the upper lanes.
    pub waiting: f32,
}

impl Demand {
    /// Requests in a horizon if it goes on as it has, or as it has just begun to. `None` for a key's first request.
    #[inline]
    pub fn steady(&self) -> Option<f32> {
        let surge = SURGE_HORIZONS * (SURGE_SHARE * self.just_now - SURGE_LUCK);
        (self.span > 0.0).then(|| ((self.recent - 1.0) / self.span).max(surge.max(0.0)))
    }
}

/// One key's recent traffic.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KeyUse {
    pub key: u32,
    /// Its share of all the slot time used.
    pub share: f64,
    pub offered_per_second: f64,
    pub refused_per_second: f64,
}

pub struct Keys {
    sets: Vec<Set>,
    entries: Vec<Entry>,
    multiplier: u32,
    decay: Decay,
    quick_decay: Decay,
    pub drift: Drift,
}

impl Entry {
    fn faded(self, kept: f32) -> Self {
        Self {
            offered: faded(self.offered, kept),
            refused: faded(self.refused, kept),
            used: faded(self.used, kept),
            first: faded(self.first, kept),
            ..self
        }
    }

    /// The higher, the later it gives its place up.
    fn worth(&self, decay: &Decay) -> f32 {
        let offered = decay.read(self.offered);
        offered + f32::from(self.samples > 0 && offered > FORGOTTEN)
    }
}

impl Keys {
    pub fn new(now: Nanos, horizon_seconds: f64, salt: u32) -> Self {
        Self {
            sets: vec![Set::default(); FIRST_SETS],
            entries: Vec::new(),
            multiplier: salt | 1,
            decay: Decay::new(now, horizon_seconds),
            quick_decay: Decay::new(now, horizon_seconds / f64::from(SURGE_HORIZONS)),
            drift: Drift::new(),
        }
    }

    pub fn set_horizon(&mut self, seconds: f64) {
        self.decay.set_horizon(seconds);
        self.quick_decay
            .set_horizon(seconds / f64::from(SURGE_HORIZONS));
    }

    /// Turns a sum over the horizon into a rate a second.
    pub fn per_horizon(&self) -> f32 {
        self.decay.per_horizon()
    }

    #[inline]
    fn pass_time(&mut self, now: Nanos) {
        if self.decay.is_due(now) {
            self.let_decay(now);
        }
    }

    #[inline(never)]
    fn let_decay(&mut self, now: Nanos) {
        if let Some(kept) = self.quick_decay.pass_time(now) {
            for entry in &mut self.entries {
                entry.just_offered = faded(entry.just_offered, kept);
            }
        }
        if let Some(kept) = self.decay.pass_time(now) {
            self.entries
                .iter_mut()
                .for_each(|entry| *entry = entry.faded(kept));
        }
    }

    #[inline]
    fn set_of(&self, key: u32) -> usize {
        ((u64::from(key.wrapping_mul(self.multiplier)) * self.sets.len() as u64) >> 32) as usize
    }

    #[inline]
    fn find(&self, key: u32) -> Option<Index> {
        let Set { tags, indices } = &self.sets[self.set_of(key)];
        // Which place a key has cannot be foreseen, so all are compared without a branch.
        let mut matches = (0..WAYS).fold(0u32, |bits, way| {
            bits | u32::from(tags[way] == tag(key)) << way
        });
        loop {
            let index = *indices.get(matches.trailing_zeros() as usize)?;
            if self.holds(index, key) {
                return Some(index);
            }
            matches &= matches - 1;
        }
    }

    #[inline]
    fn holds(&self, index: Index, key: u32) -> bool {
        self.entries
            .get(usize::from(index.0))
            .is_some_and(|entry| entry.key == key)
    }

    /// The entry that `key` was given at `index`, unless another key has taken it since.
    #[inline]
    fn entry(&mut self, index: Index, key: u32) -> Option<&mut Entry> {
        self.entries
            .get_mut(usize::from(index.0))
            .filter(|entry| entry.key == key)
    }

    /// Counts a request of a key that was last given `index`, and returns its cost. This is [`Keys::offer`] without the
    /// search and the rates. `None` if another key has taken the entry, when nothing is counted.
    #[inline]
    pub fn offer_at(&mut self, now: Nanos, index: Index, key: u32, mean_cost: f32) -> Option<f32> {
        self.pass_time(now);
        self.holds(index, key)
            .then(|| self.count_offer(index, mean_cost))
    }

    #[inline(always)]
    fn count_offer(&mut self, index: Index, mean_cost: f32) -> f32 {
        let entry = &mut self.entries[usize::from(index.0)];
        entry.offered += self.decay.weigh(1.0);
        entry.just_offered += self.quick_decay.weigh(1.0);
        if entry.samples == 0 {
            entry.samples = PRIOR_SAMPLES;
        }
        if entry.cost > 0.0 {
            entry.cost * self.drift.factor()
        } else {
            mean_cost
        }
    }

    /// Counts a request. `mean_cost` stands for a cost that has yet to be learnt.
    #[inline(always)]
    pub fn offer(&mut self, now: Nanos, key: u32, mean_cost: f32) -> Demand {
        self.pass_time(now);
        let one = self.decay.weigh(1.0);
        let Some(index) = self.find(key) else {
            let index = self.insert(Entry {
                key,
                offered: one,
                just_offered: self.quick_decay.weigh(1.0),
                first: one,
                ..Entry::default()
            });
            return Demand {
                index,
                cost: mean_cost,
                calm_cost: 0.0,
                recent: 1.0,
                span: 0.0,
                just_now: 1.0,
                waiting: 0.0,
            };
        };
        let cost = self.count_offer(index, mean_cost);
        let entry = &self.entries[usize::from(index.0)];
        Demand {
            index,
            cost,
            calm_cost: f32::from_bits(u32::from(entry.calm_cost) << 16),
            recent: self.decay.read(entry.offered),
            just_now: self.quick_decay.read(entry.just_offered),
            span: (1.0 - self.decay.read(entry.first)).max(MIN_SPAN),
            waiting: entry.waiting.into(),
        }
    }

    #[inline(never)]
    fn insert(&mut self, new: Entry) -> Index {
        let set = self.set_of(new.key);
        let worths = self.sets[set].indices.map(|index| {
            let entry = self.entries.get(usize::from(index.0));
            entry.map_or(0.0, |entry| entry.worth(&self.decay))
        });
        let way = (1..WAYS).fold(0, |least, way| {
            if worths[way] < worths[least] {
                way
            } else {
                least
            }
        });
        if worths[way] > FORGOTTEN && self.sets.len() < MAX_SETS {
            self.grow();
            return self.insert(new);
        }
        let Set { tags, indices } = &mut self.sets[set];
        tags[way] = tag(new.key);
        match self.entries.get_mut(usize::from(indices[way].0)) {
            Some(entry) => *entry = new,
            None => {
                indices[way] = Index(self.entries.len() as u16);
                self.entries.push(new);
            }
        }
        indices[way]
    }

    /// Each set divides into several, so every entry finds room.
    fn grow(&mut self) {
        let larger = vec![Set::default(); self.sets.len() * GROWTH];
        for old in std::mem::replace(&mut self.sets, larger) {
            for (way, index) in old.indices.into_iter().enumerate() {
                if let Some(entry) = self.entries.get(usize::from(index.0)) {
                    let set = self.set_of(entry.key);
                    self.sets[set].tags[way] = old.tags[way];
                    self.sets[set].indices[way] = index;
                }
            }
        }
    }

    #[inline]
    pub fn count_waiter(&mut self, index: Index, key: u32, change: i8) {
        if let Some(entry) = self.entry(index, key) {
            entry.waiting = entry.waiting.saturating_add_signed(change);
        }
    }

    #[inline]
    pub fn count_refusal(&mut self, index: Index, key: u32) {
        let one = self.decay.weigh(1.0);
        if let Some(entry) = self.entry(index, key) {
            entry.refused += one;
        }
    }

    /// A request held a slot for `cost` seconds. Returns what its key's had cost before it, or 0 if that is not known.
    #[inline]
    pub fn count_use(
        &mut self,
        now: Nanos,
        slot: &Slot,
        cost: f32,
        mean_cost: f32,
        is_calm: bool,
    ) -> f32 {
        self.pass_time(now);
        let used = self.decay.weigh(cost);
        let Some(entry) = self.entry(slot.key_index, slot.key) else {
            return 0.0;
        };
        let (expected, is_known) = (entry.cost, entry.samples >= KNOWN_SAMPLES);
        entry.used += used;
        if entry.cost == 0.0 {
            entry.cost = mean_cost;
        }
        if entry.samples > 0 {
            entry.samples = (entry.samples + 1).min(COST_MEMORY);
        }
        entry.cost += (cost - entry.cost) * f32::from(entry.samples.max(PRIOR_SAMPLES + 1)).recip();
        if is_calm && entry.samples >= CALM_SAMPLES {
            entry.calm_cost = (entry.cost.to_bits() >> 16) as u16;
        }
        if expected > 0.0 {
            self.drift.answered(cost, expected);
        }
        // A drift upwards may be one costly key's doing, and must not make the others look costly.
        expected * self.drift.factor().min(1.0) * f32::from(is_known)
    }

    pub fn heaviest(&self, now: Nanos, count: usize) -> Vec<KeyUse> {
        let kept = self.decay.left_at(now);
        let mut entries: Vec<Entry> = self
            .entries
            .iter()
            .map(|entry| entry.faded(kept))
            .filter(|entry| entry.offered > FORGOTTEN)
            .collect();
        let total: f32 = entries.iter().map(|entry| entry.used).sum();
        let heavier = |a: &Entry, b: &Entry| b.used.total_cmp(&a.used);
        if entries.len() > count {
            entries.select_nth_unstable_by(count, heavier);
            entries.truncate(count);
        }
        entries.sort_by(heavier);
        let describe = |entry: Entry| {
            // A key's first few requests say little of its rate.
            let per_second =
                self.per_horizon() / (1.0 - entry.first).max(1.0 / entry.offered.max(1.0));
            KeyUse {
                key: entry.key,
                share: (entry.used / total.max(f32::MIN_POSITIVE)).into(),
                offered_per_second: (entry.offered * per_second).into(),
                refused_per_second: (entry.refused.min(entry.offered) * per_second).into(),
            }
        };
        entries.into_iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::SECOND;

    #[test]
    fn a_flood_of_new_keys_fills_a_bounded_table_and_displaces_no_steady_key() {
        let random = &mut fastrand::Rng::with_seed(1);
        let mut keys = Keys::new(0, 5.0, random.u32(..));
        let steady: Vec<u32> = (0..200).map(|_| random.u32(..)).collect();
        for key in steady.iter().chain(&steady) {
            keys.offer(0, *key, 0.01);
        }
        for step in 0..1_000_000 {
            keys.offer(step * 3000, random.u32(..), 0.01);
        }
        assert_eq!(keys.sets.len(), MAX_SETS);
        assert_eq!(keys.entries.capacity() * size_of::<Entry>(), 1 << 20);
        for key in steady {
            assert!(
                keys.offer(3 * SECOND, key, 0.01).steady().is_some(),
                "{key}"
            );
        }
    }

    #[test]
    fn a_steady_rate_reads_the_same_for_an_hour_and_is_forgotten_after_a_silence() {
        let mut keys = Keys::new(0, 5.0, 1);
        for step in 0..36_000 {
            let demand = keys.offer(step * SECOND / 10, 7, 0.01);
            let rate = demand.steady().map(|steady| steady * keys.per_horizon());
            assert!(
                step < 10 || (rate.unwrap() - 10.0).abs() < 0.3,
                "{rate:?} at {step}"
            );
        }
        assert_eq!(keys.heaviest(3600 * SECOND, 5).len(), 1);
        for silence in (1..200).map(|step| 100 * step).chain([1_000_000]) {
            let now = (3600 + silence) * SECOND;
            assert_eq!(keys.heaviest(now, 5), []);
            let steady = keys.offer(now, 7, 0.01).steady().unwrap();
            assert!((0.0..1e-3).contains(&steady), "{steady}");
        }
    }

    #[test]
    fn a_steady_rate_is_known_long_before_a_horizon_has_passed() {
        let mut keys = Keys::new(0, 5.0, 1);
        let demands: Vec<_> = (0..10)
            .map(|step| keys.offer(step * SECOND / 10, 7, 0.01))
            .collect();
        let rate = demands[9].steady().unwrap() * keys.per_horizon();
        assert!((rate - 10.0).abs() < 0.3, "{rate}");
    }
}
