//! The ways in which an exchange with an upstream can fail.

use std::fmt;

#[derive(Clone, Debug)]
pub enum Failure {
    /// No address could be connected to.
    Unreachable,
    /// This machine has no file, port or memory to spare for a connection.
    OutOfResources,
    /// The request cannot be put in the upstream's protocol, for this reason.
    Unsendable(String),
    /// The upstream said that it did not process the request, by GOAWAY or REFUSED_STREAM.
    Unprocessed,
    /// The upstream reset this one HTTP/2 stream, for this reason.
    Reset(String),
    /// The connection had closed before a byte of the request was written.
    Unsent,
    /// The connection closed or was reset, for this reason.
    Broken(String),
    /// What came is not HTTP, in this way.
    Malformed(&'static str),
    TimedOut,
    /// The request's own body broke off.
    RequestBody,
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Broken(error.to_string())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable => f.write_str("it cannot be reached"),
            Self::Unsent => f.write_str("it closed the connection at once"),
            Self::OutOfResources => f.write_str("no connection can be opened"),
            Self::Unprocessed => f.write_str("it kept turning the request away unprocessed"),
            Self::Broken(why) | Self::Reset(why) | Self::Unsendable(why) => f.write_str(why),
            Self::Malformed(how) => write!(f, "its response is not valid: {how}"),
            Self::TimedOut => f.write_str("no response came within response_timeout"),
            Self::RequestBody => f.write_str("the request's body broke off"),
        }
    }
}
