//! One request, in order: route, admit, forward, answer, log. `handler.rs` shows the whole way.

mod access_log;
mod admit;
mod answer;
mod blame;
mod context;
mod deadline;
mod detach;
mod download;
mod end;
mod forward;
mod handler;
mod keying;
mod local_response;
mod plan;
mod rate_limit;
mod refusal_form;
mod route;
mod router;
mod shared;
mod stream_watch;
mod upload;

pub use handler::Proxy;
pub use keying::{Claimant, Keying};
pub use plan::{Plan, Upstream};
pub use router::Router;
pub use shared::Shared;
