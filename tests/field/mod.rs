//! The default settings, and predictions, before services as they are met in the field, in seeded virtual time.

mod automatic;
mod changes;
mod contests;
mod days;
mod fairness;
mod kinds;
mod lab;
mod lasting;
mod parts;
mod predictions;
mod rises;
mod scenarios;
mod sites;
mod slowdowns;
