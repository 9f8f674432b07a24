//! Open-loop Poisson clients, with no code in common with the daemon's own.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Wire;

pub fn exponential(random: &mut fastrand::Rng) -> f64 {
    -(1.0 - random.f64()).ln()
}

/// With a mean of 1.
pub fn lognormal(random: &mut fastrand::Rng, sigma: f64) -> f64 {
    let normal = (2.0 * exponential(random)).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
    (sigma * normal - sigma * sigma / 2.0).exp()
}

#[derive(Clone)]
pub struct Load {
    /// Seconds, and requests a second.
    pub phases: Vec<(f64, f64)>,
    /// Each request takes one of these at random.
    pub paths: &'static [&'static str],
    pub leave_after: Duration,
    /// Whether a request may take the connection of an earlier one.
    pub keep_alive: bool,
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub struct Shot {
    /// Seconds from the start.
    pub at: f64,
    pub path: &'static str,
    pub fate: Fate,
    /// From when it was due to be sent.
    pub latency: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Answered(u16),
    /// It gave up after sending its request.
    Left,
    /// It gave up before that.
    Unsent,
    Broken,
}

impl Shot {
    pub fn served(&self) -> bool {
        self.fate == Fate::Answered(200)
    }

    pub fn refused(&self) -> bool {
        matches!(self.fate, Fate::Answered(429 | 503))
    }
}

pub fn share<'a>(shots: impl IntoIterator<Item = &'a Shot>, counts: impl Fn(&Shot) -> bool) -> f64 {
    let (all, counted) = shots.into_iter().fold((0.0, 0.0), |(all, counted), shot| {
        (all + 1.0, counted + f64::from(counts(shot)))
    });
    counted / all
}

impl Load {
    pub fn new(seconds: f64, rate: f64) -> Self {
        Self {
            phases: vec![(seconds, rate)],
            paths: &["/work"],
            leave_after: Duration::from_secs(15),
            keep_alive: true,
            seed: 1,
        }
    }

    pub async fn offer(&self, address: SocketAddr) -> Vec<Shot> {
        let start = Instant::now();
        let mut random = fastrand::Rng::with_seed(self.seed);
        let idle = Arc::new(Mutex::new(Vec::new()));
        let mut clients = JoinSet::new();
        let mut shots = Vec::new();
        let mut at = 0.0;
        let mut end = 0.0;
        for &(seconds, rate) in &self.phases {
            end += seconds;
            while at < end {
                let due = start + Duration::from_secs_f64(at);
                tokio::time::sleep_until(due).await;
                // After a stall, starting clients faster than answers are read would open a
                // connection for each.
                if due.elapsed() > Duration::from_millis(3)
                    && (clients.len() + shots.len()).is_multiple_of(4)
                {
                    tokio::task::yield_now().await;
                }
                let idle = if self.keep_alive {
                    idle.clone()
                } else {
                    Arc::default()
                };
                let path = self.paths[random.usize(..self.paths.len())];
                let leave = due + self.leave_after;
                clients.spawn(async move {
                    let mut sent = false;
                    let fate = match tokio::time::timeout_at(
                        leave,
                        request(address, path, &idle, &mut sent),
                    )
                    .await
                    {
                        Ok(answer) => answer.map_or(Fate::Broken, Fate::Answered),
                        Err(_) if sent => Fate::Left,
                        Err(_) => Fate::Unsent,
                    };
                    Shot {
                        at,
                        path,
                        fate,
                        latency: due.elapsed().as_secs_f64(),
                    }
                });
                shots.extend(std::iter::from_fn(|| clients.try_join_next()).map(Result::unwrap));
                at += exponential(&mut random) / rate;
            }
        }
        shots.extend(clients.join_all().await);
        shots
    }
}

async fn request(
    address: SocketAddr,
    path: &str,
    idle: &Mutex<Vec<Wire>>,
    sent: &mut bool,
) -> std::io::Result<u16> {
    let is_open = |wire: &Wire| {
        wire.0
            .get_ref()
            .try_read(&mut [0])
            .is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    let kept = std::iter::from_fn(|| idle.lock().unwrap().pop()).find(is_open);
    let mut wire = match kept {
        Some(wire) => wire,
        None => Wire::try_open(address).await?,
    };
    wire.0
        .write_all(format!("GET {path} HTTP/1.1\r\nhost: test\r\n\r\n").as_bytes())
        .await?;
    *sent = true;
    let reply = wire.try_reply().await?;
    if reply.header("connection") != Some("close") {
        idle.lock().unwrap().push(wire);
    }
    Ok(reply.status)
}
