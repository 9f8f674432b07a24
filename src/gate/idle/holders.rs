//! The requests that hold slots, in order of start, so that the oldest is at hand.

use std::collections::{HashMap, VecDeque};

use crate::gate::Nanos;

/// The most requests whose ages are followed. Past it, the oldest is taken to be idle.
const MAX_FOLLOWED: usize = 1 << 16;

#[derive(Clone, Copy)]
pub struct Holder {
    pub started: Nanos,
    pub endpoint: Option<u8>,
}

/// Each has a serial number. 0 is no request's.
pub struct Holders {
    /// From the oldest on, with a gap for each that has given its slot back.
    followed: VecDeque<Option<Holder>>,
    first_serial: u64,
    /// The number in `followed`, and the wrapping sum of their starts.
    count: u64,
    starts: Nanos,
    /// Those that have left `followed` as overdue but keep their slots, because their endpoints do work.
    working: HashMap<u64, Holder>,
}

impl Holders {
    pub fn new() -> Self {
        Self {
            followed: VecDeque::new(),
            first_serial: 1,
            count: 0,
            starts: 0,
            working: HashMap::new(),
        }
    }

    /// Returns its serial number.
    #[inline]
    pub fn add(&mut self, holder: Holder) -> u64 {
        self.count += 1;
        self.starts = self.starts.wrapping_add(holder.started);
        self.followed.push_back(Some(holder));
        self.first_serial + self.followed.len() as u64 - 1
    }

    /// Returns whether it held a slot until now.
    #[inline(always)]
    pub fn remove(&mut self, serial: u64) -> bool {
        let Some(index) = serial.checked_sub(self.first_serial) else {
            return !self.working.is_empty() && self.working.remove(&serial).is_some();
        };
        let Some(holder) = self.followed.get_mut(index as usize).and_then(Option::take) else {
            return false;
        };
        self.count -= 1;
        self.starts = self.starts.wrapping_sub(holder.started);
        while self.followed.pop_front_if(|next| next.is_none()).is_some() {
            self.first_serial += 1;
        }
        true
    }

    pub fn has(&self, serial: u64) -> bool {
        match serial.checked_sub(self.first_serial) {
            Some(index) => self
                .followed
                .get(index as usize)
                .is_some_and(Option::is_some),
            None => self.working.contains_key(&serial),
        }
    }

    #[inline]
    pub fn oldest(&self) -> Option<Holder> {
        *self.followed.front()?
    }

    /// Stops following the oldest. One that is `working` keeps its slot.
    pub fn pass_over_oldest(&mut self, working: bool) {
        let (serial, oldest) = (self.first_serial, self.oldest());
        self.remove(serial);
        if let Some(oldest) = oldest.filter(|_| working) {
            self.working.insert(serial, oldest);
        }
    }

    /// Takes the slots from the overdue requests that prove idle, each by its endpoint's index, and counts them.
    pub fn release_overdue(&mut self, mut is_idle: impl FnMut(u8) -> bool) -> u32 {
        let released = (self.working).extract_if(|_, it| it.endpoint.is_some_and(&mut is_idle));
        released.count() as u32
    }

    /// Forgets every holder that is `chosen` by its endpoint's index, and counts them.
    pub fn release(&mut self, mut chosen: impl FnMut(u8) -> bool) -> u32 {
        let overdue = self.release_overdue(&mut chosen);
        let serials: Vec<u64> = (self.first_serial..)
            .zip(&self.followed)
            .filter(|(_, it)| it.and_then(|it| it.endpoint).is_some_and(&mut chosen))
            .map(|(serial, _)| serial)
            .collect();
        overdue + serials.into_iter().filter(|&it| self.remove(it)).count() as u32
    }

    pub fn is_full(&self) -> bool {
        self.followed.len() >= MAX_FOLLOWED
    }

    pub fn iter(&self) -> impl Iterator<Item = &Holder> {
        self.followed.iter().flatten()
    }

    /// The sum of the ages of those that are followed.
    #[inline]
    pub fn total_age(&self, now: Nanos) -> Nanos {
        now.wrapping_mul(self.count).wrapping_sub(self.starts)
    }
}
