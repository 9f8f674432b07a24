//! Settings: read from a file, the environment and flags, in that order, and validated before
//! anything uses them.

mod endpoint;
mod fair;
mod health;
mod lenient;
mod locate;
mod refusal;
mod schema;
mod source;
mod store;
mod tree;
mod upstream;
mod validate;
mod values;

pub use endpoint::{Endpoint, Host};
pub use fair::{Fair, FairKey, weighted_endpoint, weighted_network};
pub use health::Health;
pub use refusal::Refusal;
pub use schema::*;
pub use source::{Override, Source};
pub use store::{Servers, StoreUrl};
pub use upstream::*;
pub use values::*;

/// An error at one key, before it is known where that key came from.
#[derive(Debug)]
struct KeyError {
    path: Vec<String>,
    message: String,
}
