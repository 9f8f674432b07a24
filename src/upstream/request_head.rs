//! A request's head as it is sent, over either protocol.

use http::request::Parts;
use http::{HeaderName, HeaderValue};

use crate::wire::Forwarding;

#[derive(Clone, Copy)]
pub struct RequestHead<'a> {
    pub parts: &'a Parts,
    pub forwarding: &'a Forwarding,
}

impl<'a> RequestHead<'a> {
    pub fn fields(self) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> {
        self.parts.headers.iter().chain(self.forwarding.fields())
    }
}
