//! Spillway: a reverse proxy that keeps a service useful under overload. `docs/architecture.md` is the map.
//!
//! The product is the `spillway` binary. This library exists so that its tests, benchmarks and fuzz targets can import
//! the code. Nothing in it is a public interface, and any of it may change in any release.

mod admin;
#[doc(hidden)]
pub mod admission;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod clock;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod forecast;
#[doc(hidden)]
pub mod gate;
mod logging;
#[doc(hidden)]
pub mod measure;
#[doc(hidden)]
pub mod model;
mod numbers;
mod proxy;
mod server;
#[doc(hidden)]
pub mod sim;
mod text;
#[doc(hidden)]
pub mod trace;
mod units;
#[doc(hidden)]
pub mod upstream;
mod wire;
