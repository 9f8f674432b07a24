//! The ways in which the proxy turns something away to protect itself, before or beside any gate.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    Connections,
    AcceptError,
    TlsHandshake,
    HeaderSize,
    HeaderTimeout,
    IdleTimeout,
    SlowBody,
    SlowReader,
    Streams,
    BadRequest,
    NoRoute,
}

impl Limit {
    pub const ALL: [(Limit, &str); 11] = [
        (Limit::Connections, "connections"),
        (Limit::AcceptError, "accept_error"),
        (Limit::TlsHandshake, "tls_handshake"),
        (Limit::HeaderSize, "header_size"),
        (Limit::HeaderTimeout, "header_timeout"),
        (Limit::IdleTimeout, "idle_timeout"),
        (Limit::SlowBody, "slow_body"),
        (Limit::SlowReader, "slow_reader"),
        (Limit::Streams, "streams"),
        (Limit::BadRequest, "bad_request"),
        (Limit::NoRoute, "no_route"),
    ];
}
