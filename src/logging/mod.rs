//! Writing logs without holding up a request, and without flooding them.

mod limiter;
mod sink;

pub use limiter::LogLimiter;
pub use sink::Sink;
