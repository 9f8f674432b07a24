//! What each key has lately asked for and used, in a table of bounded size.
//!
//! A key can be in one of four places. A new one takes the place of the key that has asked for least,
//! and of one that was seen only once before any other. So a flood of new keys displaces its own.

use crate::gate::Nanos;

const WAYS: usize = 4;
/// The table grows by the factor whenever a key that is still in use has to give way, up to 1 MiB.
const FIRST_SETS: usize = 16;
const GROWTH: usize = 8;
const MAX_SETS: usize = 8192;
/// A key whose count has decayed to this is no longer in use.
const FORGOTTEN: f32 = 0.05;
/// The table's clock ticks this many times in a horizon.
const TICKS: f32 = 4096.0;
/// A key is taken to have been watched for at least this share of a horizon.
const MIN_SPAN: f32 = 1.0 / 64.0;
/// A cost is the mean of about this many of the key's requests. At first it is the mean of all keys,
/// as if from `PRIOR_SAMPLES`.
const COST_MEMORY: u8 = 250;
/// It is kept as the cost in a calm once it is the mean of this many.
const CALM_SAMPLES: u8 = 32;
const PRIOR_SAMPLES: u8 = 3;

/// Its sums decay by a factor of e in each horizon.
#[derive(Clone, Copy, Default)]
struct Entry {
    key: u32,
    /// The tick to which the sums have been decayed.
    at: u32,
    offered: f32,
    refused: f32,
    /// Seconds of slot time.
    used: f32,
    /// What `offered` would be had one request come in each horizon since the first.
    span: f32,
    /// In seconds, or 0 until one of its requests has ended.
    cost: f32,
    /// The upper half of the bits of `cost`, as it last was in a calm; or 0.
    calm_cost: u16,
    waiting: u8,
    /// 0 until the key is seen again, and then how many requests `cost` is the mean of.
    samples: u8,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Set([Entry; WAYS]);

/// What a key asks for, as of its latest request.
pub struct Demand {
    /// The slot time of one request, in seconds.
    pub cost: f32,
    pub calm_cost: Option<f32>,
    /// Requests in about the last horizon.
    pub recent: f32,
    /// Requests in a horizon if it goes on as it has. `None` for a key's first request.
    pub steady: Option<f32>,
    /// Its waiters in the upper lanes.
    pub waiting: f32,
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
    multiplier: u32,
    /// The clock showed `ticks` at `since`, and has run at this rate from then.
    since: Nanos,
    ticks: u32,
    ticks_per_nano: f64,
    per_horizon: f32,
}

impl Entry {
    #[inline]
    fn decay_to(&mut self, tick: u32) {
        if self.at == tick {
            return;
        }
        let horizons = tick.wrapping_sub(std::mem::replace(&mut self.at, tick)) as f32 / TICKS;
        // The first terms of the exponential's series, which are near enough and far cheaper.
        let kept = 1.0 / (1.0 + horizons * (1.0 + horizons * (0.5 + horizons * 0.25)));
        self.offered *= kept;
        self.refused *= kept;
        self.used *= kept;
        self.span = 1.0 - (1.0 - self.span) * kept;
    }

    fn decayed(mut self, tick: u32) -> Self {
        self.decay_to(tick);
        self
    }

    /// The higher, the later it gives its place up.
    fn worth(&self, tick: u32) -> f32 {
        let offered = self.decayed(tick).offered;
        offered + f32::from(self.samples > 0 && offered > FORGOTTEN)
    }
}

impl Keys {
    pub fn new(now: Nanos, horizon_seconds: f64, salt: u32) -> Self {
        let mut keys = Self {
            sets: vec![Set::default(); FIRST_SETS],
            multiplier: salt | 1,
            since: now,
            ticks: 0,
            ticks_per_nano: 0.0,
            per_horizon: 0.0,
        };
        keys.set_horizon(now, horizon_seconds);
        keys
    }

    pub fn set_horizon(&mut self, now: Nanos, seconds: f64) {
        let per_horizon = seconds.recip() as f32;
        if per_horizon != self.per_horizon && (self.tick(now) != self.ticks || self.since == now) {
            self.ticks = self.tick(now);
            self.since = now;
            self.per_horizon = per_horizon;
            self.ticks_per_nano = f64::from(TICKS * per_horizon) / 1e9;
        }
    }

    /// Turns a sum over the horizon into a rate a second.
    pub fn per_horizon(&self) -> f32 {
        self.per_horizon
    }

    #[inline]
    fn tick(&self, now: Nanos) -> u32 {
        let since = (now - self.since) as i64 as f64 * self.ticks_per_nano;
        self.ticks.wrapping_add(since as i64 as u32)
    }

    #[inline]
    fn set_of(&self, key: u32) -> usize {
        ((u64::from(key.wrapping_mul(self.multiplier)) * self.sets.len() as u64) >> 32) as usize
    }

    #[inline]
    fn find(&mut self, key: u32) -> Option<&mut Entry> {
        let set = self.set_of(key);
        let entries = &mut self.sets[set].0;
        // Which place a key has cannot be foreseen, so two are compared without a branch. Most keys are in
        // the first two, and then the other cache line is left alone.
        let holds = |way: usize| (entries[way].key == key) & (entries[way].offered > 0.0);
        let pair = |way: usize| (u32::from(holds(way)) | u32::from(holds(way + 1)) << 1) << way;
        let found = match pair(0) {
            0 => pair(2),
            found => found,
        };
        entries.get_mut(found.trailing_zeros() as usize)
    }

    /// Counts a request. `mean_cost` stands for a cost that has yet to be learnt.
    #[inline]
    pub fn offer(&mut self, now: Nanos, key: u32, mean_cost: f32) -> Demand {
        let tick = self.tick(now);
        let Some(entry) = self.find(key) else {
            self.insert(Entry {
                key,
                at: tick,
                offered: 1.0,
                ..Entry::default()
            });
            return Demand {
                cost: mean_cost,
                calm_cost: None,
                recent: 1.0,
                steady: None,
                waiting: 0.0,
            };
        };
        entry.decay_to(tick);
        let steady = entry.offered / entry.span.max(MIN_SPAN);
        entry.offered += 1.0;
        entry.samples = entry.samples.max(PRIOR_SAMPLES);
        let cost = if entry.cost > 0.0 {
            entry.cost
        } else {
            mean_cost
        };
        Demand {
            cost,
            calm_cost: (entry.calm_cost > 0)
                .then(|| f32::from_bits(u32::from(entry.calm_cost) << 16)),
            recent: entry.offered,
            steady: Some(steady),
            waiting: entry.waiting.into(),
        }
    }

    #[inline(never)]
    fn insert(&mut self, new: Entry) {
        let set = self.set_of(new.key);
        let worths = self.sets[set].0.map(|entry| entry.worth(new.at));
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
        self.sets[set].0[way] = new;
    }

    /// Each set divides into several, so every entry finds room.
    fn grow(&mut self) {
        let larger = vec![Set::default(); self.sets.len() * GROWTH];
        let old = std::mem::replace(&mut self.sets, larger);
        for (way, entry) in old.iter().flat_map(|set| set.0.iter().enumerate()) {
            if entry.offered > 0.0 {
                let set = self.set_of(entry.key);
                self.sets[set].0[way] = *entry;
            }
        }
    }

    #[inline]
    pub fn count_waiter(&mut self, key: u32, change: i8) {
        if let Some(entry) = self.find(key) {
            entry.waiting = entry.waiting.saturating_add_signed(change);
        }
    }

    #[inline]
    pub fn count_refusal(&mut self, key: u32) {
        if let Some(entry) = self.find(key) {
            entry.refused += 1.0;
        }
    }

    /// A request held a slot for `cost` seconds.
    #[inline]
    pub fn count_use(&mut self, now: Nanos, key: u32, cost: f32, mean_cost: f32, is_calm: bool) {
        let tick = self.tick(now);
        let Some(entry) = self.find(key) else { return };
        entry.decay_to(tick);
        entry.used += cost;
        if entry.cost == 0.0 {
            entry.cost = mean_cost;
        }
        if entry.samples > 0 {
            entry.samples = (entry.samples + 1).min(COST_MEMORY);
        }
        entry.cost += (cost - entry.cost) / f32::from(entry.samples.max(PRIOR_SAMPLES + 1));
        if is_calm && entry.samples >= CALM_SAMPLES {
            entry.calm_cost = (entry.cost.to_bits() >> 16) as u16;
        }
    }

    pub fn heaviest(&self, now: Nanos, count: usize) -> Vec<KeyUse> {
        let tick = self.tick(now);
        let entries = self.sets.iter().flat_map(|set| set.0);
        let mut entries: Vec<Entry> = entries
            .map(|entry| entry.decayed(tick))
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
            let per_second = self.per_horizon / entry.span.max(1.0 / entry.offered.max(1.0));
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
        assert_eq!(size_of_val(&keys.sets[..]), 1 << 20);
        for key in steady {
            assert!(keys.offer(3 * SECOND, key, 0.01).steady.is_some(), "{key}");
        }
    }

    #[test]
    fn a_steady_rate_is_known_long_before_a_horizon_has_passed() {
        let mut keys = Keys::new(0, 5.0, 1);
        let demands: Vec<_> = (0..10)
            .map(|step| keys.offer(step * SECOND / 10, 7, 0.01))
            .collect();
        let rate = demands[9].steady.unwrap() * keys.per_horizon();
        assert!((rate - 10.0).abs() < 0.3, "{rate}");
    }
}
