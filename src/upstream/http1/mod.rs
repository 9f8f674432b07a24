//! The HTTP/1.1 sender. Every request to such an upstream goes this way, whatever its body or answer.
//!
//! It is ours and not hyper's because it is cheaper: `docs/architecture.md` has the figure. A
//! connection has no task or channel of its own, and whoever holds it drives it. Property tests and a
//! fuzz target hold its reading of responses to hyper's.

mod chunked;
mod connection;
mod reference;
mod request;
mod response;
#[cfg(test)]
mod tests;

pub(super) use connection::Connection;
pub use reference::read_by_hyper;
pub use response::{Message, read_all};
