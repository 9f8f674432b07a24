//! The default settings, and predictions, before services as they are met in the field, in seeded virtual time.

mod automatic;
mod bursts;
mod calls;
mod changes;
mod contests;
mod days;
mod fairness;
mod kinds;
mod lab;
mod lasting;
mod parts;
mod predictions;
mod quotas;
mod rises;
mod scenarios;
mod sites;
mod slowdowns;
mod streams;
