//! The commands, as a user runs them.

#[path = "../support/mod.rs"]
mod support;

mod compatibility;
mod daemon;
mod docs;
mod log_fields;
mod log_formats;
mod predict;
mod replay;
