//! The demo's clients. They are open-loop: each arrives when its time comes, whatever became of the
//! others.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::model::Shape;

#[derive(Default)]
pub struct ClientCounts {
    pub served: AtomicU64,
    pub refused: AtomicU64,
    pub failed: AtomicU64,
}

type IdleConnections = Arc<Mutex<Vec<SendRequest<String>>>>;

/// Each phase is its seconds and its rate.
pub async fn offer(proxy: SocketAddr, phases: Vec<(f64, f64)>, counts: Arc<ClientCounts>) {
    let start = Instant::now();
    let mut random = fastrand::Rng::new();
    let idle = IdleConnections::default();
    let mut at = 0.0;
    let mut end = 0.0;
    for (seconds, rate) in phases {
        end += seconds;
        while at < end {
            tokio::time::sleep_until(start + Duration::from_secs_f64(at)).await;
            let idle = idle.clone();
            let counts = counts.clone();
            tokio::spawn(async move {
                let count = match request(proxy, &idle).await {
                    Ok(200) => &counts.served,
                    Ok(503) => &counts.refused,
                    _ => &counts.failed,
                };
                count.fetch_add(1, Relaxed);
            });
            at += Shape::EXPONENTIAL.sample(&mut random) / rate;
        }
    }
}

async fn request(
    proxy: SocketAddr,
    idle: &IdleConnections,
) -> Result<u16, Box<dyn std::error::Error + Send + Sync>> {
    let kept = std::iter::from_fn(|| idle.lock().pop()).find(|sender| !sender.is_closed());
    let mut sender = match kept {
        Some(sender) => sender,
        None => {
            let (sender, connection) =
                handshake(TokioIo::new(tokio::net::TcpStream::connect(proxy).await?)).await?;
            tokio::spawn(connection);
            sender
        }
    };
    sender.ready().await?;
    let response = sender
        .send_request(
            hyper::Request::get("/")
                .header("host", "demo")
                .body(String::new())?,
        )
        .await?;
    let status = response.status().as_u16();
    response.into_body().collect().await?;
    idle.lock().push(sender);
    Ok(status)
}
