//! Accepts connections, and gives each to the worker thread that has the fewest.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};

use super::limits::ServerLimit;
use super::serve;
use super::service::Handler;
use super::worker::{Phase, Worker};
use crate::logging::LogLimiter;

/// Connections on their way to one other thread. Past this, the accepting thread keeps them itself.
pub const MAX_HANDOVERS: usize = 1024;
/// A failure to accept, such as having no file to spare, would otherwise be met again at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);
const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\n\
                      content-length: 0\r\n\r\n";

pub type Accepted = (std::net::TcpStream, SocketAddr);

pub struct OtherWorker {
    pub connections: Arc<AtomicU32>,
    pub handover: mpsc::Sender<Accepted>,
}

pub struct Acceptor<H> {
    pub worker: Rc<Worker>,
    pub handler: Rc<H>,
    pub others: Vec<OtherWorker>,
}

impl<H: Handler> Acceptor<H> {
    /// Accepts until a shutdown begins. An inherited listener is kept, in case serving resumes.
    pub(crate) async fn run(
        self,
        listener: TcpListener,
        inherited: bool,
        mut phases: watch::Receiver<Phase>,
    ) {
        loop {
            let serving = *phases.borrow_and_update() == Phase::Serving;
            if !serving && !inherited {
                break;
            }
            tokio::select! {
                biased;
                Ok(()) = phases.changed() => {}
                accepted = listener.accept(), if serving => match accepted {
                    Ok((stream, address)) => self.assign(stream, address),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => self.pause_after(error).await,
                },
                else => break,
            }
        }
        // Closing the listener would reset those that the kernel has accepted already.
        let (Ok(listener), false) = (listener.into_std(), inherited) else {
            return;
        };
        for (stream, address) in std::iter::from_fn(|| listener.accept().ok()).take(MAX_HANDOVERS) {
            let stream = stream
                .set_nonblocking(true)
                .and_then(|()| TcpStream::from_std(stream));
            if let Ok(stream) = stream {
                self.assign(stream, address);
            }
        }
    }

    async fn pause_after(&self, error: io::Error) {
        static LINES: LogLimiter = LogLimiter::new();
        self.worker.state.hit(ServerLimit::AcceptError);
        if let Some(unlogged) = LINES.permits() {
            tracing::error!(%error, unlogged, "cannot accept a connection");
        }
        tokio::time::sleep(PAUSE_AFTER_ERROR).await;
    }

    fn assign(&self, stream: TcpStream, address: SocketAddr) {
        let state = &self.worker.state;
        if state.connections.load(Relaxed) >= self.worker.settings().max_connections {
            return self.turn_away(stream);
        }
        state.connections.fetch_add(1, Relaxed);
        let load = |other: &&OtherWorker| other.connections.load(Relaxed);
        let lightest = self.others.iter().min_by_key(load);
        if let Some(other) =
            lightest.filter(|other| load(other) < self.worker.connections.load(Relaxed))
            && let Ok(place) = other.handover.try_reserve()
        {
            match stream.into_std() {
                Ok(stream) => {
                    other.connections.fetch_add(1, Relaxed);
                    place.send((stream, address));
                }
                Err(_) => drop(state.connections.fetch_sub(1, Relaxed)),
            }
            return;
        }
        self.worker.connections.fetch_add(1, Relaxed);
        serve::spawn(Ok(stream), address, &self.worker, &self.handler);
    }

    fn turn_away(&self, stream: TcpStream) {
        self.worker.state.hit(ServerLimit::Connections);
        if let (None, Ok(mut stream)) = (&self.worker.settings().tls, stream.into_std()) {
            // Reading the request, if it has come, keeps the close from being a reset.
            let _ = stream.read(&mut [0; 4096]);
            let _ = stream.write(FULL);
        }
    }
}
