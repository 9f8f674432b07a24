//! An upstream's addresses and their health, each worker's kept connections, and the two senders:
//! one for HTTP/1.1 and one for HTTP/2.

mod address_pool;
mod addresses;
mod connect;
mod error;
mod health;
#[doc(hidden)]
pub mod http1;
mod http2;
mod lease;
mod pool;
mod request_body;
mod request_head;
mod send;
mod settings;

pub use addresses::{Addresses, Resolver, system_resolver};
pub use error::Failure;
pub use health::Checker;
pub use lease::{Health, Lease, Outstanding};
pub use pool::Pool;
pub use send::{Outgoing, SendError};
pub use settings::{Need, Settings};
