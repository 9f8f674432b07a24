//! The demo's service: a few workers, each taking a lognormal time, behind a queue of its own.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::Response;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::model::Shape;

pub const WORKERS: usize = 4;
pub const MEAN_SECONDS: f64 = 0.020;
/// The service time's variance over its squared mean.
const SERVICE_SCV: f64 = 0.5;
/// The timer rounds up by about this much.
const TIMER_SLACK_SECONDS: f64 = 0.001;

pub async fn start() -> std::io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let workers = Arc::new(Semaphore::new(WORKERS));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let workers = workers.clone();
            let service = hyper::service::service_fn(move |_| work(workers.clone()));
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service),
            );
        }
    });
    Ok(address)
}

async fn work(workers: Arc<Semaphore>) -> Result<Response<String>, Infallible> {
    let _worker = workers.acquire().await;
    let seconds = MEAN_SECONDS * Shape::Lognormal(SERVICE_SCV).sample(&mut fastrand::Rng::new());
    tokio::time::sleep(Duration::from_secs_f64(
        (seconds - TIMER_SLACK_SECONDS).max(0.0),
    ))
    .await;
    Ok(Response::new("done\n".into()))
}
