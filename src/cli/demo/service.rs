//! The demo's service: a few workers, each taking a lognormal time, behind a queue of its own.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::Response;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::time::Instant;

use crate::model::Shape;

pub const WORKERS: usize = 4;
pub const MEAN_SECONDS: f64 = 0.020;
pub const CAPACITY: f64 = WORKERS as f64 / MEAN_SECONDS;
/// The service time's variance over its squared mean.
const SERVICE_SCV: f64 = 0.5;
/// The timer rounds up by about this much.
const TIMER_SLACK: Duration = Duration::from_millis(1);

pub(crate) async fn start() -> std::io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let workers = Arc::new(Mutex::new([Instant::now(); WORKERS]));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let workers = workers.clone();
            let service = hyper::service::service_fn(move |_| answer(book(&mut *workers.lock())));
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service),
            );
        }
    });
    Ok(address)
}

/// Gives a request to the worker that is next free, and returns when it will be done. As in most
/// services, the work is done even if its client leaves.
fn book(free_at: &mut [Instant]) -> Instant {
    let seconds = MEAN_SECONDS * Shape::Lognormal(SERVICE_SCV).sample(&mut fastrand::Rng::new());
    free_at.sort_unstable();
    free_at[0] = free_at[0].max(Instant::now()) + Duration::from_secs_f64(seconds);
    free_at[0]
}

async fn answer(at: Instant) -> Result<Response<String>, Infallible> {
    tokio::time::sleep_until(at - TIMER_SLACK).await;
    Ok(Response::new("done\n".into()))
}
