//! Open-loop load over real sockets: what the clients count, beside what the daemon predicts.

#[path = "../support/mod.rs"]
mod support;

mod papers;
mod policies;
mod reloads;
mod tuning;
