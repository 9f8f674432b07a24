//! Sends a request, and sends it again where that is safe.

use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Response};
use hyper::body::Body as _;

use super::connect::Connection;
use super::error::Failure;
use super::lease::{Lease, Outstanding, Source};
use super::pool::{Checkout, Pool};
use super::settings::{Need, Settings};
use crate::gate::Nanos;
use crate::wire::Body;

pub struct Outgoing {
    /// In the form that HTTP/1.1 takes.
    pub head: Parts,
    pub body: Body,
    pub need: Need,
}

/// Nothing has been counted against the address: only the caller knows whose fault it was.
pub struct SendError {
    pub failure: Failure,
    pub address: Option<Outstanding>,
}

impl Pool {
    /// Waits for the response's head until `deadline`, which may move on as the body is sent.
    ///
    /// An upstream may close a kept connection just as it is reused. A request that was never
    /// written is then sent on another. One that may have been is sent again once, and only if that
    /// is harmless: idempotent, with no body.
    pub async fn send(
        &self,
        settings: &Settings,
        Outgoing {
            mut head,
            body,
            need,
        }: Outgoing,
        deadline: impl Fn() -> Nanos,
    ) -> Result<Response<Lease>, SendError> {
        let is_harmless = head.method.is_idempotent() && body.is_end_stream();
        let mut body = Some(body);
        let mut fresh = false;
        loop {
            let Some(Checkout {
                mut connection,
                address,
                is_reused,
            }) = self.checkout(settings, need, fresh).await
            else {
                return Err(SendError {
                    failure: Failure::Unreachable,
                    address: None,
                });
            };
            let endpoint = &address.0.address.endpoint;
            if (!settings.preserve_host || head.headers.get(HOST).is_none_or(HeaderValue::is_empty))
                && let Ok(host) = endpoint.authority().try_into()
            {
                head.headers.insert(HOST, host);
            }
            let failure = match connection {
                Connection::Http1(mut http1) => match http1.send(&head, &mut body, &deadline).await
                {
                    Ok(response) => {
                        return Ok(response.map(|()| Lease {
                            source: Source::Http1(http1),
                            address,
                        }));
                    }
                    Err(failure) => failure,
                },
                Connection::Http2(ref mut http2) => {
                    match Box::pin(http2.send(&head, &mut body, endpoint, &deadline)).await {
                        Ok(response) => {
                            return Ok(response.map(|body| Lease {
                                source: Source::Http2(http2.clone(), body),
                                address,
                            }));
                        }
                        Err(failure) => {
                            address.0.retire(&connection);
                            failure
                        }
                    }
                }
            };
            match failure {
                Failure::Unsent if is_reused => {}
                Failure::Broken(_) if is_reused && is_harmless => fresh = true,
                failure => {
                    return Err(SendError {
                        failure,
                        address: Some(address),
                    });
                }
            }
        }
    }
}
