//! The daemon over real sockets. "Row N" in a test's comment is a row of `docs/faults.md`.

#[path = "../support/mod.rs"]
mod support;

mod forwarding;
mod gate;
mod hygiene;
mod idle;
mod leaving;
mod lifecycle;
mod limits;
mod metrics;
mod policies;
mod protocols;
mod reuse;
mod signals;
mod uploads;
mod upstreams;
