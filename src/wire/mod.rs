//! Sockets, TLS, bodies and header rules, for the client's side and the upstream's alike.

mod body;
mod forwarding;
mod gather;
pub mod headers;
mod peer;
pub mod pipe;
mod socket;
pub mod spares;
mod spellings;
mod stream;
pub mod target;
pub mod tls;

pub use body::Body;
pub use forwarding::Forwarding;
pub use gather::Gathering;
pub use peer::Peer;
pub use socket::{MAX_BATCHED_WRITE, SharedSocket, Socket};
pub use spellings::Spellings;
pub use stream::{IO_BUFFER, Stream, read_again};
