//! The early-discard buffer: room for the bytes of requests that are still arriving.

use tokio::sync::futures::Notified;

use super::shared_gate::{SharedGate, State};
use crate::clock;
use crate::gate::{Nanos, Refusal, Request};

impl SharedGate {
    pub fn upload_began(&self) {
        self.with_buffer(|state| state.recorder.uploads.began());
    }

    /// `reading` is how long its sender kept it waiting.
    pub fn upload_ended(&self, bytes: u64, reading: Nanos) {
        self.with_buffer(|state| state.recorder.uploads.ended(bytes, reading));
    }

    /// Takes room for up to `wanted` bytes, and returns how much it got.
    pub fn reserve_bytes(&self, wanted: u64) -> u64 {
        self.with_buffer(|state| state.gate.reserve_bytes(wanted))
    }

    /// The bytes were `sent` upstream, or else thrown away.
    pub fn release_bytes(&self, bytes: u64, sent: bool) {
        self.with_buffer(|state| {
            state.recorder.uploads.drained += if sent { bytes as f64 } else { 0.0 };
            state.gate.release_bytes(bytes);
        });
        self.bytes_freed.notify_waiters();
    }

    /// Ends when there may be room again.
    pub fn bytes_freed(&self) -> Notified<'_> {
        self.bytes_freed.notified()
    }

    /// Counts an upload that was accepted, and then cut off by a full buffer.
    pub fn abort_upload(&self, request: &Request) -> Refusal {
        self.with(|state| state.gate.abort_upload(request))
    }

    fn with_buffer<R>(&self, act: impl FnOnce(&mut State) -> R) -> R {
        self.with(|state| {
            state
                .recorder
                .uploads
                .pass_time(clock::now(), state.gate.buffered_bytes());
            act(state)
        })
    }
}
