//! An HTTP/2 connection.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, ready};

use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;

use super::Client;
use super::io::Io;
use super::service::Service;
use crate::gate::SECOND;
use crate::proxy::Limit;
use crate::proxy::clock::{self, Alarm};
use crate::proxy::stream::{IO_BUFFER, SameThread};
use crate::proxy::worker::Phase;

const STREAM_WINDOW: u32 = 128 << 10;

pub async fn serve(client: &Rc<Client>) {
    client.version.set(http::Version::HTTP_2);
    client.head_since.set(None);
    let mut builder = Builder::new(SameThread);
    {
        let server = &client.worker.view().plan.config.server;
        // The connection's window holds every stream's, so that queued uploads cannot stall an admitted one.
        builder
            .max_concurrent_streams(server.max_streams)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * (server.max_streams + 1))
            .max_header_list_size(server.max_header_size.0 as u32)
            .max_send_buf_size(IO_BUFFER);
    }
    let mut connection = pin!(builder.serve_connection(
        TokioIo::new(Io::new(client, false)),
        Service(client.clone())
    ));
    let (mut alarm, mut idle, mut going_away) = (Alarm::default(), (0, clock::now()), false);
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
                idle.0 = client.requests.get().wrapping_sub(1);
                return alarm
                    .poll_until(cx, client.send_deadline())
                    .map(|()| client.hit(Some(Limit::SlowReader)));
            }
            if idle.0 != client.requests.get() {
                idle = (client.requests.get(), clock::now());
            }
            // The last frames of a response may still wait for the client's window.
            if going_away {
                return alarm.poll_until(cx, idle.1 + 5 * SECOND);
            }
            let (deadline, limit) = client.patience(idle.1);
            ready!(alarm.poll_until(cx, deadline));
            client.hit(limit);
            (idle.1, going_away) = (clock::now(), true);
            connection.as_mut().graceful_shutdown();
        }
    })
    .await;
}
