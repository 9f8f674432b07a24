//! A few seconds of open-loop load over real sockets: what the clients count, beside what the
//! daemon counts and publishes.
//!
//! Every assertion here is an exact count, or a bound that holds however the machine is scheduled.
//! Whether a figure is close to its prediction is for `tests/statistics`.

mod checks;
mod papers;
mod policies;
mod reloads;
mod tuning;
