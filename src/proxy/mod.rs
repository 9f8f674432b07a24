//! Listeners, routing, forwarding and the upstream pools: drives each upstream's gate in real time.
//!
//! Each worker thread has a runtime and pools of its own, and a request never leaves the thread that accepted its
//! connection. The threads share a gate through its [`Station`], at one short lock on arrival and one at the end.

mod access_log;
mod body;
mod client;
pub mod clock;
mod deadline;
mod exchange;
mod handle;
mod headers;
mod limits;
mod outbox;
mod plan;
mod refusal;
mod router;
mod sink;
mod station;
mod stream;
mod tls;
mod upstream;
mod visit;
mod worker;

pub use limits::Limit;
pub use plan::{Plan, Shared, Upstream};
pub use router::Router;
pub use sink::Sink;
pub use station::{Reading, Station};
pub use upstream::{Resolver, system_resolver};
pub use worker::{Phase, Workers};
