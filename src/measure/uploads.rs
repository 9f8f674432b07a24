//! Running sums over request bodies, from which the early-discard model's on/off source is
//! estimated.

use crate::gate::{Nanos, seconds};

/// Times are in seconds and sizes in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Uploads {
    pub offered: u64,
    /// Bodies that were read, whole or in part.
    pub read: u64,
    pub bytes: f64,
    pub bytes_squared: f64,
    /// Spent reading from clients, without the time for which a full buffer held them back.
    pub reading_time: f64,
    /// Passed on from the buffer to the upstream.
    pub drained: f64,
    /// With anything in the buffer.
    pub draining_time: f64,
    /// With no body arriving, and with more than one.
    pub quiet_time: f64,
    pub crowded_time: f64,
    at: Nanos,
    /// Bodies being read now.
    arriving: u32,
}

impl Uploads {
    /// Call before anything changes. `buffered` is the level that has held since the last call.
    pub fn pass_time(&mut self, now: Nanos, buffered: u64) {
        let span = seconds(now.saturating_sub(self.at));
        self.at = self.at.max(now);
        match self.arriving {
            0 => self.quiet_time += span,
            1 => {}
            _ => self.crowded_time += span,
        }
        if buffered > 0 {
            self.draining_time += span;
        }
    }

    /// A body has begun to arrive.
    pub fn began(&mut self) {
        self.arriving += 1;
    }

    /// A body has stopped arriving, after `bytes` that took `reading` to read.
    pub fn ended(&mut self, bytes: u64, reading: Nanos) {
        self.arriving -= 1;
        self.read += 1;
        self.bytes += bytes as f64;
        self.bytes_squared += (bytes as f64).powi(2);
        self.reading_time += seconds(reading);
    }

    /// What was added after `earlier` was copied from this one.
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            offered: self.offered - earlier.offered,
            read: self.read - earlier.read,
            bytes: self.bytes - earlier.bytes,
            bytes_squared: self.bytes_squared - earlier.bytes_squared,
            reading_time: self.reading_time - earlier.reading_time,
            drained: self.drained - earlier.drained,
            draining_time: self.draining_time - earlier.draining_time,
            quiet_time: self.quiet_time - earlier.quiet_time,
            crowded_time: self.crowded_time - earlier.crowded_time,
            ..*self
        }
    }
}
