//! An HTTP/2 connection.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, ready};

use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;

use super::connection::Connection;
use super::io::ClientIo;
use super::limits::ServerLimit;
use super::service::{Handler, Service};
use super::worker::Phase;
use crate::clock::{self, Alarm};
use crate::gate::{Nanos, SECOND};
use crate::wire::{IO_BUFFER, LocalExecutor};

/// How much of a request's body may come before it is read.
const STREAM_WINDOW: u32 = 128 << 10;
/// After GOAWAY, the last frames of a response may still wait this long for the client's window.
const LAST_FRAMES: Nanos = 5 * SECOND;

pub async fn serve<H: Handler>(client: &Rc<Connection>, handler: &Rc<H>) {
    client.version.set(http::Version::HTTP_2);
    client.head_since.set(None);
    let mut builder = Builder::new(LocalExecutor);
    {
        let server = &client.worker.settings().config;
        // The connection's window holds every stream's, so that queued uploads cannot stall an admitted one.
        builder
            .max_concurrent_streams(server.max_streams)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * (server.max_streams + 1))
            .max_header_list_size(server.max_header_size.0 as u32)
            .max_send_buf_size(IO_BUFFER);
    }
    let mut connection = pin!(builder.serve_connection(
        TokioIo::new(ClientIo::new(client, false)),
        Service::new(client, handler)
    ));
    let mut alarm = Alarm::default();
    // It has been idle since this time, and since this many requests.
    let mut idle_since = clock::now();
    let mut idle_after = 0;
    let mut going_away = false;
    poll_fn(|cx| {
        loop {
            if client.worker.phase() != Phase::Serving && !std::mem::replace(&mut going_away, true)
            {
                connection.as_mut().graceful_shutdown();
            }
            if connection.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            if client.busy.get() > 0 || client.blocked_since.get().is_some() {
                // No count of requests equals this one, so the next quiet moment starts a new idle time.
                idle_after = client.requests.get().wrapping_sub(1);
                return alarm
                    .poll_until(cx, client.send_deadline())
                    .map(|()| client.hit(Some(ServerLimit::SlowReader)));
            }
            if idle_after != client.requests.get() {
                idle_after = client.requests.get();
                idle_since = clock::now();
            }
            if going_away {
                return alarm.poll_until(cx, idle_since + LAST_FRAMES);
            }
            let (deadline, limit) = client.idle_deadline(idle_since);
            ready!(alarm.poll_until(cx, deadline));
            client.hit(limit);
            idle_since = clock::now();
            going_away = true;
            connection.as_mut().graceful_shutdown();
        }
    })
    .await;
}
