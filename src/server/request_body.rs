//! A request's body as it comes from the client, over either protocol.

pub type RequestBody = hyper::body::Incoming;
