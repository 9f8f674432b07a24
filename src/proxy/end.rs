//! How a request ended, and all that follows from that: its outcome, whose fault it was, what the
//! gate learns, and the status that its client gets.

use http::{HeaderMap, StatusCode};

use crate::config::Statuses;
use crate::gate::{Ending, Outcome, Refusal};
use crate::upstream::{Failure, Health};
use crate::wire::pipe::BodyError;

pub enum End {
    Refused(Refusal),
    /// The upstream's whole response came, whether or not the client still waited for it.
    Answered {
        answer: Answer,
        client_waits: bool,
    },
    /// The upstream agreed to switch protocols.
    Upgraded,
    /// There is no response, or only part of one.
    UpstreamFailed(Failure),
    /// The client broke its body off, or sent it too slowly.
    UploadFailed(BodyError),
    /// The client left, or read too slowly.
    ClientLeft,
}

/// What a response says of the upstream.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    Success,
    /// A 429, by which a healthy upstream refuses a request.
    RateLimited,
    /// A 503, by which it may be refusing one or may be broken.
    Unavailable,
    /// Any other 5xx.
    Error,
}

impl Answer {
    /// A gRPC call that fails at once has its status in its headers.
    pub fn of(status: StatusCode, headers: &HeaderMap, is_grpc: bool) -> Self {
        const UNKNOWN: &[u8] = b"2";
        const DEADLINE_EXCEEDED: &[u8] = b"4";
        const RESOURCE_EXHAUSTED: &[u8] = b"8";
        const INTERNAL: &[u8] = b"13";
        const UNAVAILABLE: &[u8] = b"14";
        let grpc_status = is_grpc.then(|| headers.get("grpc-status")).flatten();
        match (status, grpc_status.map(|status| status.as_bytes())) {
            (StatusCode::SERVICE_UNAVAILABLE, _) | (_, Some(RESOURCE_EXHAUSTED | UNAVAILABLE)) => {
                Self::Unavailable
            }
            (StatusCode::TOO_MANY_REQUESTS, _) => Self::RateLimited,
            (_, Some(UNKNOWN | DEADLINE_EXCEEDED | INTERNAL)) => Self::Error,
            _ if status.is_server_error() => Self::Error,
            _ => Self::Success,
        }
    }
}

impl End {
    pub fn outcome(&self) -> Outcome {
        match self {
            Self::Refused(refusal) => refusal.outcome,
            Self::Answered {
                client_waits: true, ..
            }
            | Self::Upgraded => Outcome::Served,
            Self::UpstreamFailed(_) => Outcome::Failed,
            Self::Answered {
                client_waits: false,
                ..
            }
            | Self::UploadFailed(_)
            | Self::ClientLeft => Outcome::Abandoned,
        }
    }

    /// Whether the upstream's address is to blame. Enough blame ejects it.
    pub fn health(&self) -> Health<'_> {
        match self {
            Self::Answered {
                answer: Answer::Success | Answer::RateLimited,
                ..
            } => Health::Good,
            Self::Answered { .. } => Health::Bad(None),
            Self::UpstreamFailed(failure) => Health::Bad(Some(failure)),
            Self::Refused(_) | Self::Upgraded | Self::UploadFailed(_) | Self::ClientLeft => {
                Health::Unknown
            }
        }
    }

    /// What the gate learns of the upstream, from a request that was sent to it.
    pub fn ending(&self) -> Ending {
        match self {
            Self::Answered {
                answer: Answer::Success,
                client_waits: true,
            } => Ending::Answered,
            Self::Answered {
                answer: Answer::Success,
                client_waits: false,
            } => Ending::Unwanted,
            Self::Answered {
                answer: Answer::RateLimited | Answer::Unavailable,
                ..
            } => Ending::Shed,
            Self::Answered {
                answer: Answer::Error,
                ..
            }
            | Self::UpstreamFailed(_) => Ending::Faulty,
            Self::Refused(_) | Self::Upgraded | Self::UploadFailed(_) | Self::ClientLeft => {
                Ending::Cancelled
            }
        }
    }

    /// The status and the text for a client that gets no response from the upstream.
    pub fn status(&self, statuses: &Statuses) -> (StatusCode, &'static str) {
        match self {
            Self::Refused(Refusal { outcome, .. }) => {
                let status = statuses
                    .of(*outcome)
                    .and_then(|status| StatusCode::from_u16(status).ok());
                let text = match outcome {
                    Outcome::Quota => "This client is over its rate. Try again later.\n",
                    Outcome::NoToken => "The service is at its rate limit. Try again later.\n",
                    _ => "The service is overloaded. Try again later.\n",
                };
                (status.unwrap_or(StatusCode::SERVICE_UNAVAILABLE), text)
            }
            Self::UploadFailed(BodyError::Slow) => (
                StatusCode::REQUEST_TIMEOUT,
                "The request's body came too slowly.\n",
            ),
            Self::UploadFailed(_) | Self::ClientLeft => {
                (StatusCode::BAD_REQUEST, "The request's body broke off.\n")
            }
            Self::UpstreamFailed(Failure::Unreachable) => {
                (StatusCode::BAD_GATEWAY, "The service cannot be reached.\n")
            }
            Self::UpstreamFailed(Failure::TimedOut) => (
                StatusCode::GATEWAY_TIMEOUT,
                "The service did not answer in time.\n",
            ),
            Self::UpstreamFailed(_) | Self::Answered { .. } | Self::Upgraded => (
                StatusCode::BAD_GATEWAY,
                "The service broke off without a valid answer.\n",
            ),
        }
    }
}
