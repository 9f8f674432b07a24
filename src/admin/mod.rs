//! The admin listener: metrics, health, the API and the status page. It changes nothing, and has a thread to itself.

mod board;
mod exposition;
mod metrics;
mod scenario;
mod status;
mod what_if;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Method, Request, StatusCode};
use http_body_util::Full;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

pub use board::{Board, Fleet};

const MOST_CONNECTIONS: usize = 128;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_CONNECTION: Duration = Duration::from_secs(300);
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";

type Response = http::Response<Full<Bytes>>;

pub(crate) async fn serve(listener: TcpListener, board: Arc<Board>) {
    let seats = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    let solver = Arc::new(what_if::Solver::default());
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let Ok(seat) = seats.clone().try_acquire_owned() else {
            continue;
        };
        let (board, solver) = (board.clone(), solver.clone());
        tokio::spawn(async move {
            let service = hyper::service::service_fn(|request| async {
                Ok::<_, Infallible>(answer(request, &board, &solver).await)
            });
            let mut builder = hyper::server::conn::http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT)
                .max_buf_size(32 << 10);
            let mut connection =
                std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
            if tokio::time::timeout(LONGEST_CONNECTION, &mut connection)
                .await
                .is_err()
            {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(HEADER_TIMEOUT, connection).await;
            }
            drop(seat);
        });
    }
}

async fn answer(
    request: Request<hyper::body::Incoming>,
    board: &Arc<Board>,
    solver: &what_if::Solver,
) -> Response {
    let text = |status, text: &'static str| respond(status, "text/plain; charset=utf-8", text);
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        let mut response = text(
            StatusCode::METHOD_NOT_ALLOWED,
            "the admin listener changes nothing\n",
        );
        response
            .headers_mut()
            .insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    let script =
        |text: &'static str| respond(StatusCode::OK, "text/javascript; charset=utf-8", text);
    let query = request.uri().query().unwrap_or_default();
    match request.uri().path() {
        "/" => respond(
            StatusCode::OK,
            "text/html; charset=utf-8",
            include_str!("page/index.html"),
        ),
        "/page.js" => script(include_str!("page/page.js")),
        "/curve.js" => script(include_str!("page/curve.js")),
        "/history.js" => script(include_str!("page/history.js")),
        "/summary.js" => script(include_str!("page/summary.js")),
        "/chart.js" => script(include_str!("page/chart.js")),
        "/shared.js" => script(include_str!("page/shared.js")),
        "/what-if.js" => script(include_str!("page/what-if.js")),
        "/page.css" => respond(
            StatusCode::OK,
            "text/css; charset=utf-8",
            include_str!("page/page.css"),
        ),
        "/healthz" => text(StatusCode::OK, "ok\n"),
        "/readyz" if board.ready.load(Relaxed) => text(StatusCode::OK, "ready\n"),
        "/readyz" => text(StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
        "/metrics" => respond(
            StatusCode::OK,
            "text/plain; version=0.0.4; charset=utf-8",
            metrics::render(board),
        ),
        "/api/status" => json(Ok(status::describe(board).to_string())),
        "/api/what-if" => json(solver.run(board, query, what_if::answer).await),
        "/api/traffic" => json(solver.run(board, query, what_if::traffic).await),
        _ => text(
            StatusCode::NOT_FOUND,
            "try /, /metrics, /healthz, /readyz, /api/status or /api/what-if\n",
        ),
    }
}

fn json(result: Result<String, (StatusCode, String)>) -> Response {
    let (status, body) = match result {
        Ok(body) => (StatusCode::OK, body),
        Err((status, error)) => (status, serde_json::json!({ "error": error }).to_string()),
    };
    respond(status, "application/json", body + "\n")
}

fn respond(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let headers = [
        (CONTENT_TYPE, kind),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CONTENT_SECURITY_POLICY, POLICY),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
