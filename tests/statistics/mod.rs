//! What the daemon predicts, beside what its clients count, in seeded virtual time.
//!
//! No clock or socket is involved, so a run gives the same figures on any machine. `tests/load`
//! checks that the real daemon counts and publishes the same things.

mod papers;
mod policies;
mod rig;
mod tuning;
mod uploads;
