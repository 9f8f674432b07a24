//! Each module of the library, through what it exports.
//!
//! Only a test of a private part belongs beside its code. Whatever those tests call is compiled a second time.

mod admission;
mod config;
mod forecast;
mod measure;
mod model;
mod sim;
mod trace;
