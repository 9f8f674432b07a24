//! Sends a request, and sends it again where that is safe.

use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Response};

use super::connect::Connection;
use super::error::Failure;
use super::lease::{Lease, Outstanding, Source};
use super::pool::{Checkout, Pool};
use super::request_body::RequestBody;
use super::request_head::RequestHead;
use super::settings::{Need, Settings};
use crate::config::Protocol;
use crate::gate::Nanos;
use crate::wire::{Body, Forwarding};

/// The most times that a request is sent. Kept connections that turn out to have closed do not count.
const MAX_TRIES: u32 = 5;
/// After this many, it gets a new connection, on which no other request can come before it.
const SHARED_TRIES: u32 = 2;

pub struct Outgoing<'a> {
    /// In the form that HTTP/1.1 takes.
    pub head: &'a mut Parts,
    pub forwarding: Forwarding,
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
    /// A request that was certainly not processed is sent again, if its body is still at hand. An
    /// upstream may also close a kept connection just as it is reused, which leaves that uncertain.
    /// The request is then sent again once, and only if that is harmless: idempotent, with no body.
    pub(crate) async fn send(
        &self,
        settings: &Settings,
        Outgoing {
            head,
            forwarding,
            body,
            need,
        }: Outgoing<'_>,
        deadline: impl Fn() -> Nanos,
    ) -> Result<Response<Lease>, SendError> {
        let mut body = RequestBody::new(body);
        let mut may_repeat = head.method.is_idempotent() && body.is_end_stream();
        let mut fresh = false;
        let mut tries = 0;
        loop {
            let checkout = self.checkout(settings, need, fresh).await;
            let Checkout {
                connection,
                mut address,
                is_reused,
            } = checkout.map_err(|failure| SendError {
                failure,
                address: None,
            })?;
            address.is_mismatched = need == Need::Grpc
                && settings.protocol == Protocol::Auto
                && matches!(connection, Connection::Http1(_));
            if (!settings.preserve_host || head.headers.get(HOST).is_none_or(HeaderValue::is_empty))
                && let Ok(host) = address.pool.address.endpoint.authority().try_into()
            {
                head.headers.insert(HOST, host);
            }
            let failure = match send_on(
                connection,
                &address,
                RequestHead {
                    parts: head,
                    forwarding: &forwarding,
                },
                &mut body,
                &deadline,
            )
            .await
            {
                Ok(response) => return Ok(response.map(|source| Lease { source, address })),
                Err(failure) => failure,
            };
            tries += u32::from(!(is_reused && matches!(failure, Failure::Unsent)));
            let is_safe = match failure {
                Failure::Unsent | Failure::Unprocessed => true,
                Failure::Broken(_) => is_reused && std::mem::take(&mut may_repeat),
                _ => false,
            };
            if !is_safe || tries == MAX_TRIES || !body.rewind() {
                return Err(SendError {
                    failure,
                    address: Some(address),
                });
            }
            fresh = tries >= SHARED_TRIES || matches!(failure, Failure::Broken(_));
        }
    }
}

pub(super) async fn send_on(
    connection: Connection,
    address: &Outstanding,
    head: RequestHead<'_>,
    body: &mut RequestBody,
    deadline: impl Fn() -> Nanos,
) -> Result<Response<Source>, Failure> {
    match connection {
        Connection::Http1(mut connection) => {
            if !connection.is_open().await {
                return Err(Failure::Unsent);
            }
            let body = body.take_body().ok_or(Failure::Unprocessed)?;
            let response = connection.send(head, body, deadline).await?;
            Ok(response.map(|()| Source::Http1(connection)))
        }
        Connection::Http2(connection) => {
            let endpoint = &address.pool.address.endpoint;
            let sent = Box::pin(connection.send(head, body, endpoint, deadline)).await;
            // One stream's failure says nothing of the others, but silence may be a dead connection.
            if connection.is_closed() || matches!(sent, Err(Failure::TimedOut)) {
                address.pool.retire(&connection);
            }
            Ok(sent?.map(|body| Source::Http2(connection, body)))
        }
    }
}
