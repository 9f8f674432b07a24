//! The commands, as a user runs them.

#[path = "../support/mod.rs"]
mod support;

mod daemon;
mod predict;
mod replay;
