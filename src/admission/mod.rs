//! The gate in real time: ask, wait, hold a permit, drop it.
//!
//! It knows no HTTP, and works on any tokio runtime. [`SharedGate::reserve`] gives a refusal or a
//! [`Reservation`], which becomes a [`Permit`] when a slot is free. Dropping either is the only way
//! to give back what it holds.

mod buffer;
mod counts;
mod permit;
mod shared_gate;
mod snapshot;

pub use counts::OutcomeCounts;
pub use permit::{Permit, Reservation};
pub use shared_gate::SharedGate;
pub use snapshot::Snapshot;
