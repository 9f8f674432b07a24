//! Everything that runs the `spillway` binary.

mod cli;
mod load;
#[path = "support/messages/mod.rs"]
mod messages;
mod proxy;
mod support;
