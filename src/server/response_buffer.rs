//! The one bound, for the whole process, on responses that wait for their clients.
//!
//! A response claims what it holds for as long as its client keeps it waiting, so one that flows
//! takes no lock. Past half of the bound, long responses are no longer read ahead. Past all of it,
//! those nearest to their `send_timeout` are cut at once. Refusing new requests instead would let a
//! few clients that do not read shut out all those that do.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Waker;

use parking_lot::Mutex;

use crate::gate::Nanos;

/// Room for some hundreds of responses that are read ahead in full, or a thousand that are not.
pub const MAX_RESPONSE_BUFFER: usize = 128 << 20;

/// A response's deadline, and a serial number to tell equal ones apart.
type Key = (Nanos, u64);

pub struct ResponseBuffer {
    capacity: usize,
    /// The sum of the claims. It changes only under their lock, and is read without it.
    used: AtomicUsize,
    claims: Mutex<Claims>,
}

#[derive(Default)]
struct Claims {
    by_deadline: BTreeMap<Key, (usize, Waker)>,
    serial: u64,
}

/// One waiting response's part of the buffer.
pub(super) struct Claim {
    buffer: Arc<ResponseBuffer>,
    key: Key,
}

impl ResponseBuffer {
    pub(super) fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            used: AtomicUsize::new(0),
            claims: Mutex::default(),
        })
    }

    pub fn is_half_full(&self) -> bool {
        self.used.load(Relaxed) > self.capacity / 2
    }

    /// An empty claim, for a response that waits until `deadline`. `task` is woken if it is evicted.
    pub(super) fn claim(self: &Arc<Self>, deadline: Nanos, task: Waker) -> Claim {
        let mut claims = self.claims.lock();
        claims.serial += 1;
        let key = (deadline, claims.serial);
        claims.by_deadline.insert(key, (0, task));
        Claim {
            buffer: self.clone(),
            key,
        }
    }
}

impl Claim {
    pub fn deadline(&self) -> Nanos {
        self.key.0
    }

    /// Evicts claims until `bytes` fit. False if this one has been evicted, now or earlier.
    pub fn resize(&self, bytes: usize) -> bool {
        let buffer = &self.buffer;
        let claims = &mut buffer.claims.lock().by_deadline;
        let Some((held, _)) = claims.get_mut(&self.key) else {
            return false;
        };
        let mut used = buffer.used.load(Relaxed) - std::mem::replace(held, bytes) + bytes;
        while used > buffer.capacity
            && let Some((_, (freed, task))) = claims.pop_first()
        {
            used -= freed;
            task.wake();
        }
        buffer.used.store(used, Relaxed);
        claims.contains_key(&self.key)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claims = self.buffer.claims.lock();
        if let Some((held, _)) = claims.by_deadline.remove(&self.key) {
            self.buffer.used.fetch_sub(held, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_claim_nearest_its_deadline_makes_room_and_the_rest_is_given_back() {
        let buffer = ResponseBuffer::new(100);
        let claims = [20, 10, 30].map(|deadline| buffer.claim(deadline, Waker::noop().clone()));
        let resize_all = || claims.each_ref().map(|claim| claim.resize(40));
        assert_eq!(resize_all(), [true, true, true]);
        assert_eq!(resize_all(), [true, false, true]);
        assert_eq!(buffer.used.load(Relaxed), 80);
        drop(claims);
        assert_eq!(buffer.used.load(Relaxed), 0);
    }
}
