//! What traffic was offered and what became of it: recorded beside the gate, and summed up off the
//! request path.

mod burstiness;
mod calm;
mod clients;
mod closed_loop;
mod figures;
mod fit;
mod histogram;
pub(crate) mod nesting;
mod passers;
mod picture;
mod recorder;
mod service;
mod spans;
mod stretches;
mod traffic;
mod uploads;
mod window;

pub use burstiness::Burstiness;
pub use clients::{ClientOverrides, Clients, MAX_TRIES};
pub use figures::Figures;
pub use fit::{Capacity, ServiceFit, unloaded};
pub use histogram::{Buckets, Histogram};
pub use passers::Passers;
pub use picture::CurvePicture;
pub use recorder::{Arrival, Recorder};
pub use service::ServiceModel;
pub use spans::{Overlaps, Span};
pub use traffic::{Stretch, Traffic};
pub use uploads::Uploads;
pub use window::Window;
