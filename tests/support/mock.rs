//! An upstream that speaks HTTP/1.1 and HTTP/2, and does what the first segment of the path says.
//!
//! `/hold` waits for [`Mock::release`]. `/work` takes a worker for a lognormal time. `/echo` sends
//! the body back as it comes. `/drip` sends its headers at once and its body over half a second.
//! `/events` never ends, and `/events/N` sends five, N ms apart.
//! `/bytes/N` and `/status/N` are what they say. `/drain/N` reads the body at
//! N bytes a second. Anything else reads the body and answers with its length. `/work` gives a quiet
//! stream to a client that accepts only events.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::{Frame, Incoming};
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use super::{Wire, lognormal, pause};

type Body = BoxBody<Bytes, hyper::Error>;

#[derive(Clone, Debug)]
pub struct Seen {
    pub at: Instant,
    pub path: String,
    pub version: http::Version,
    pub headers: http::HeaderMap,
}

pub struct State {
    /// The first 100,000 requests.
    pub seen: Mutex<Vec<Seen>>,
    pub connections: AtomicUsize,
    pub open: AtomicUsize,
    pub most_open: AtomicUsize,
    pub workers: Semaphore,
    /// The mean and the sigma of a `/work` request's time.
    pub service: Mutex<(f64, f64)>,
    random: Mutex<fastrand::Rng>,
    holds: Semaphore,
    /// When the shared drain is next free.
    drain: Mutex<Instant>,
}

/// Dropping it closes the listener and every connection.
pub struct Mock {
    pub address: SocketAddr,
    pub state: Arc<State>,
    tasks: JoinSet<()>,
}

impl std::fmt::Display for Mock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.address.fmt(f)
    }
}

impl Mock {
    pub fn start() -> Self {
        Self::at("127.0.0.1:0".parse().unwrap(), None)
    }

    pub fn pool(workers: usize, mean: f64, sigma: f64) -> Self {
        let mock = Self::start();
        mock.staff(workers, mean, sigma);
        mock
    }

    pub fn staff(&self, more_workers: usize, mean: f64, sigma: f64) {
        self.state.workers.add_permits(more_workers);
        *self.state.service.lock().unwrap() = (mean, sigma);
    }

    pub fn at(address: SocketAddr, tls: Option<tokio_rustls::TlsAcceptor>) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        // So that a slow reader is felt at once, and not after megabytes.
        socket.set_recv_buffer_size(128 << 10).unwrap();
        socket.bind(address).unwrap();
        let listener = socket.listen(4096).unwrap();
        let state = Arc::new(State {
            seen: Mutex::default(),
            connections: 0.into(),
            open: 0.into(),
            most_open: 0.into(),
            workers: Semaphore::new(0),
            service: Mutex::default(),
            random: fastrand::Rng::with_seed(11).into(),
            holds: Semaphore::new(0),
            drain: Instant::now().into(),
        });
        let mut mock = Self {
            address: listener.local_addr().unwrap(),
            state: state.clone(),
            tasks: JoinSet::new(),
        };
        mock.tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let _ = stream.set_nodelay(true);
                let state = state.clone();
                let tls = tls.clone();
                while connections.try_join_next().is_some() {}
                connections.spawn(async move {
                    let Some(tls) = tls else {
                        return serve(stream, state).await;
                    };
                    if let Ok(stream) = tls.accept(stream).await {
                        serve(stream, state).await;
                    }
                });
            }
        });
        mock
    }

    pub fn also_at(&mut self, path: &std::path::Path) {
        let listener = tokio::net::UnixListener::bind(path).unwrap();
        let state = self.state.clone();
        self.tasks.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, state.clone()));
            }
        });
    }

    pub fn release(&self, held: usize) {
        self.state.holds.add_permits(held);
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state.seen.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.state.seen.lock().unwrap().len()
    }

    /// A header of the last request.
    pub fn last(&self, name: &str) -> Option<String> {
        let seen = self.state.seen.lock().unwrap();
        let values: Vec<_> = seen
            .last()
            .unwrap()
            .headers
            .get_all(name)
            .iter()
            .map(|value| value.to_str().unwrap())
            .collect();
        (!values.is_empty()).then(|| values.join("\n"))
    }
}

/// An upstream that plays `script` on each connection.
pub async fn scripted<F: Future<Output = ()> + Send + 'static>(
    script: impl Fn(Wire) -> F + Send + 'static,
) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(script(Wire(BufReader::new(stream))));
        }
    });
    address
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, state: Arc<State>) {
    state.connections.fetch_add(1, Relaxed);
    let mut stream = BufReader::new(stream);
    let http2 = stream
        .fill_buf()
        .await
        .is_ok_and(|first| first.starts_with(b"PRI"));
    // In a task of its own, the work goes on when its connection closes.
    let service =
        hyper::service::service_fn(|request| tokio::spawn(answer(request, state.clone())));
    let _ = if http2 {
        hyper::server::conn::http2::Builder::new(TokioExecutor::new())
            .serve_connection(TokioIo::new(stream), service)
            .await
    } else {
        hyper::server::conn::http1::Builder::new()
            .serve_connection(TokioIo::new(stream), service)
            .await
    };
}

struct Open(Arc<State>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}

struct Chunks(mpsc::Receiver<Bytes>);

impl hyper::body::Body for Chunks {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        self.0
            .poll_recv(cx)
            .map(|chunk| chunk.map(|chunk| Ok(Frame::data(chunk))))
    }
}

fn chunks(open: Open, pieces: impl Iterator<Item = Bytes> + Send + 'static, millis: u64) -> Body {
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        for piece in pieces {
            if sender.send(piece).await.is_err() {
                break;
            }
            if millis > 0 {
                pause(millis).await;
            }
        }
        drop(open);
    });
    Chunks(receiver).boxed()
}

async fn answer(request: Request<Incoming>, state: Arc<State>) -> Response<Body> {
    static FILLER: [u8; 65_536] = [b'x'; 65_536];
    state
        .most_open
        .fetch_max(state.open.fetch_add(1, Relaxed) + 1, Relaxed);
    let open = Open(state.clone());
    let (head, mut body) = request.into_parts();
    let path = head
        .uri
        .path_and_query()
        .map_or("", |path| path.as_str())
        .to_owned();
    let mut response = Response::builder();
    // `x-reply-NAME: VALUE` asks for that header in the response.
    for (name, value) in head
        .headers
        .iter()
        .filter_map(|(name, value)| Some((name.as_str().strip_prefix("x-reply-")?, value)))
    {
        response = response.header(name, value);
    }
    if let Some(mut seen) = state.seen.lock().ok().filter(|seen| seen.len() < 100_000) {
        // Copied, so that the record does not hold on to the connection's read buffer.
        let copy = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
            (name.clone(), value.as_bytes().try_into().unwrap())
        };
        seen.push(Seen {
            at: Instant::now(),
            path,
            version: head.version,
            headers: head.headers.iter().map(copy).collect(),
        });
    }
    let mut segments = head.uri.path().split('/').skip(1);
    let verb = segments.next().unwrap_or_default();
    let number = segments
        .next()
        .and_then(|n| n.parse().ok())
        .unwrap_or(0usize);
    let wants_events = (head.headers.get("accept")).is_some_and(|it| it == "text/event-stream");
    let streamed = match verb {
        _ if wants_events && verb == "work" => {
            response = response.header("content-type", "text/event-stream");
            Ok(chunks(
                open,
                std::iter::repeat(Bytes::from(":\n\n")),
                30_000,
            ))
        }
        "echo" => return response.body(body.boxed()).unwrap(),
        "drip" => Ok(chunks(
            open,
            std::iter::repeat_n(Bytes::from("drip"), 5),
            100,
        )),
        "events" if number > 0 => Ok(chunks(
            open,
            std::iter::repeat_n(Bytes::from("data: tick\n\n"), 5),
            number as u64,
        )),
        "events" => Ok(chunks(
            open,
            std::iter::repeat(Bytes::from("data: tick\n\n")),
            50,
        )),
        "bytes" => Ok(chunks(
            open,
            (0..number)
                .step_by(FILLER.len())
                .map(move |at| Bytes::from_static(&FILLER[..FILLER.len().min(number - at)])),
            0,
        )),
        _ => Err(open),
    };
    let _open = match streamed {
        Ok(body) => return response.body(body).unwrap(),
        Err(open) => open,
    };
    match verb {
        "hold" => state.holds.acquire().await.unwrap().forget(),
        "status" => response = response.status(number as u16),
        "work" => {
            let _worker = state.workers.acquire().await.unwrap();
            let (mean, sigma) = *state.service.lock().unwrap();
            let seconds = mean * lognormal(&mut state.random.lock().unwrap(), sigma);
            // A thread sleeps to the microsecond, and tokio's timer only to the millisecond.
            let _ = tokio::task::spawn_blocking(move || {
                std::thread::sleep(Duration::from_secs_f64(seconds))
            })
            .await;
        }
        _ => {}
    }
    let mut length = 0;
    while let Some(Ok(frame)) = body.frame().await {
        let bytes = frame.data_ref().map_or(0, Bytes::len);
        length += bytes;
        if verb == "drain" {
            let free = {
                let mut free = state.drain.lock().unwrap();
                *free = (*free).max(Instant::now() - Duration::from_millis(3))
                    + Duration::from_secs_f64(bytes as f64 / number as f64);
                *free
            };
            if free > Instant::now() {
                tokio::time::sleep_until(free.into()).await;
            }
        }
    }
    response
        .body(
            Full::from(length.to_string())
                .map_err(|never: Infallible| match never {})
                .boxed(),
        )
        .unwrap()
}
