//! The commands, as a user runs them.

#[path = "../support/mod.rs"]
mod support;

mod compatibility;
mod daemon;
mod docs;
mod predict;
mod replay;
