//! The daemon over real sockets. A test that takes a `Protocol` runs over HTTP/1.1 and HTTP/2.

mod blame;
mod demands;
mod fairness;
mod forwarding;
mod gate;
mod health;
mod hygiene;
mod idle;
mod kept;
mod leaving;
mod lifecycle;
mod limits;
mod methods;
mod metrics;
mod names;
mod policies;
mod protocols;
mod proxy_protocol;
mod readers;
mod refusals;
mod reuse;
mod second_tries;
mod signals;
mod unusual;
mod uploads;
mod upstreams;
