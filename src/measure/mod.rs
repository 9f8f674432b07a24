//! What traffic was offered and what became of it: recorded beside the gate, and summed up off the
//! request path.

mod burstiness;
mod figures;
mod histogram;
mod recorder;
mod stretches;
#[cfg(test)]
pub mod tests;
mod traffic;
mod uploads;
mod window;

pub use burstiness::Burstiness;
pub use figures::Figures;
pub use histogram::{Buckets, Histogram};
pub use recorder::{Arrival, Recorder};
pub use traffic::{Stretch, Traffic};
pub use uploads::Uploads;
pub use window::Window;
