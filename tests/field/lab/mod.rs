//! Services and clients in virtual time, written apart from the product, with its gate between them.

pub mod bursts;
pub mod calls;
mod changes;
pub mod days;
mod family;
mod mixes;
pub mod parts;
pub mod questions;
pub mod quotas;
pub mod rises;
mod scores;
pub mod service;
pub mod slowdowns;
pub mod streams;
pub mod traffic;
pub mod trial;
pub mod world;

pub use changes::history;
pub use family::{Member, lasting_fleet, log_uniform, member, member_under, seeded};
pub use mixes::{Mix, mix};
pub use scores::Scores;
