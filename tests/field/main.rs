//! The default settings before services as they are met in the field, in seeded virtual time.

mod automatic;
mod lab;
mod scenarios;
