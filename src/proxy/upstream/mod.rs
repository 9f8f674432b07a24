//! An upstream's addresses, and each worker's connections to them.

mod addresses;
mod link;
mod plain;
mod pool;
mod shortcut;

pub use addresses::{Addresses, Resolver, system_resolver};
pub use link::SendError;
pub use pool::{Lease, Need, Pool};
