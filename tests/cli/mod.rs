//! The commands, as a user runs them.

mod compatibility;
mod daemon;
mod docs;
mod log_fields;
mod log_formats;
mod predict;
mod replay;
