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
    /// The same, where the upstream is not to blame: the client asked for a protocol that it does
    /// not speak, or the fault is the proxy's own.
    NotForwarded(Failure),
    /// The client's own deadline passed, and the upstream broke off because of it.
    DeadlineExceeded,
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
    /// A failure that the client brought about, by its deadline or by asking for what is not served.
    ClientsDoing,
}

/// gRPC's status codes.
pub mod grpc {
    pub const CANCELLED: u16 = 1;
    pub const UNKNOWN: u16 = 2;
    pub const DEADLINE_EXCEEDED: u16 = 4;
    pub const RESOURCE_EXHAUSTED: u16 = 8;
    pub const INTERNAL: u16 = 13;
    pub const UNAVAILABLE: u16 = 14;
}

impl Answer {
    /// `has_deadline` is whether the client gave one of its own.
    pub fn of_status(status: StatusCode, has_deadline: bool) -> Self {
        match status {
            StatusCode::SERVICE_UNAVAILABLE => Self::Unavailable,
            StatusCode::TOO_MANY_REQUESTS => Self::RateLimited,
            StatusCode::NOT_IMPLEMENTED | StatusCode::HTTP_VERSION_NOT_SUPPORTED => {
                Self::ClientsDoing
            }
            StatusCode::GATEWAY_TIMEOUT if has_deadline => Self::ClientsDoing,
            _ if status.is_server_error() => Self::Error,
            _ => Self::Success,
        }
    }

    /// By the `grpc-status` in a call's headers or trailers, if it is there.
    pub fn of_grpc(fields: &HeaderMap, has_deadline: bool) -> Option<Self> {
        Some(
            match fields.get("grpc-status")?.to_str().ok()?.parse().ok()? {
                grpc::CANCELLED => Self::ClientsDoing,
                grpc::DEADLINE_EXCEEDED if has_deadline => Self::ClientsDoing,
                // This is also how a service refuses a message that is too large.
                grpc::RESOURCE_EXHAUSTED => Self::RateLimited,
                grpc::UNAVAILABLE => Self::Unavailable,
                grpc::UNKNOWN | grpc::DEADLINE_EXCEEDED | grpc::INTERNAL => Self::Error,
                _ => Self::Success,
            },
        )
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
            Self::UpstreamFailed(_) | Self::NotForwarded(_) => Outcome::Failed,
            Self::Answered {
                client_waits: false,
                ..
            }
            | Self::DeadlineExceeded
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
            Self::Answered {
                answer: Answer::Unavailable,
                ..
            } => Health::Unavailable,
            Self::Answered {
                answer: Answer::Error,
                ..
            } => Health::Bad(None),
            Self::UpstreamFailed(failure) => Health::Bad(Some(failure)),
            _ => Health::Unknown,
        }
    }

    /// What the gate learns of the upstream, from a request that was sent to it.
    pub fn ending(&self) -> Ending {
        match self {
            Self::Answered {
                answer: Answer::Success,
                client_waits: true,
            }
            | Self::Upgraded => Ending::Answered,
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
            _ => Ending::Cancelled,
        }
    }

    /// As [`End::status`], for a gRPC call.
    pub fn grpc_status(&self, statuses: &Statuses) -> u16 {
        match self {
            Self::Refused(_) => statuses.grpc,
            Self::DeadlineExceeded | Self::UploadFailed(BodyError::Slow) => grpc::DEADLINE_EXCEEDED,
            Self::UploadFailed(_) | Self::ClientLeft => grpc::CANCELLED,
            _ => grpc::UNAVAILABLE,
        }
    }

    /// The status and the text for a client that gets no response from the upstream.
    pub fn status(&self, statuses: &Statuses) -> (StatusCode, &'static str) {
        match self {
            Self::DeadlineExceeded => (
                StatusCode::GATEWAY_TIMEOUT,
                "The request's own deadline has passed.\n",
            ),
            Self::NotForwarded(Failure::OutOfResources) => (
                StatusCode::SERVICE_UNAVAILABLE,
                "The proxy cannot open another connection.\n",
            ),
            Self::NotForwarded(Failure::Unsendable(_)) => (
                StatusCode::BAD_REQUEST,
                "The request cannot be sent over HTTP/2.\n",
            ),
            Self::NotForwarded(_) => (
                StatusCode::BAD_GATEWAY,
                "The service does not speak gRPC.\n",
            ),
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
