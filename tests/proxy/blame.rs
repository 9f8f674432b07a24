//! Whose fault a failure is taken to be.

use crate::support::*;

const GRPC: &str = "content-type: application/grpc\r\n";

/// Sends `request` ten times. Returns the last reply, and how many addresses are then failing.
async fn after_ten(proxy: &Spillway, request: &str) -> (Reply, f64) {
    for _ in 0..9 {
        ask(proxy.address, request).await;
    }
    let reply = ask(proxy.address, request).await;
    (
        reply,
        proxy.scrape().await.get("upstream_addresses_failing"),
    )
}

#[tokio::test]
async fn grpc_to_an_http1_service_gets_that_services_answer_and_ejects_nothing() {
    let upstream = scripted(|mut wire| async move {
        let status = if wire.line().await.unwrap().starts_with("PRI") {
            "505 No"
        } else {
            "500 Not gRPC"
        };
        wire.fields().await.unwrap();
        wire.send(format!(
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
        ))
        .await;
        wire.closes().await;
    });
    let proxy = Spillway::start(&app(upstream.await, "")).await;
    let (reply, failing) = after_ten(&proxy, &post("/a.B/C", 0, GRPC)).await;
    assert_eq!(reply.status, 500);
    assert_eq!(failing, 0.0);
}

#[tokio::test]
async fn only_failures_that_the_client_did_not_choose_eject_an_address() {
    let status = |code: u16| format!("{GRPC}x-reply-grpc-status: {code}\r\n");
    let cases = [
        ("/status/501", String::new(), 0.0),
        ("/status/505", String::new(), 0.0),
        ("/status/504", "x-timeout: 5000\r\n".into(), 0.0),
        ("/status/504", String::new(), 1.0),
        ("/status/500", "x-timeout: 5000\r\n".into(), 1.0),
        ("/", status(4) + "grpc-timeout: 5S\r\n", 0.0),
        ("/", status(4), 1.0),
        ("/", status(1), 0.0),
        ("/", status(8), 0.0),
        ("/", status(14), 1.0),
    ];
    for (path, headers, expected) in cases {
        let mock = Mock::start();
        let proxy = Spillway::start(&app(&mock, "deadline_header = 'x-timeout'")).await;
        let (_, failing) = after_ten(&proxy, &post(path, 0, &headers)).await;
        assert_eq!(failing, expected, "{path} with {headers:?}");
    }
}

#[tokio::test]
async fn an_upstream_that_hangs_up_at_the_clients_deadline_is_not_blamed() {
    let upstream = scripted(|mut wire| async move {
        wire.line().await.unwrap();
        wire.fields().await.unwrap();
        pause(250).await;
    });
    let proxy = Spillway::start(&app(upstream.await, "deadline_header = 'x-timeout'")).await;
    let reply = ask(proxy.address, &post("/", 0, "x-timeout: 200\r\n")).await;
    assert_eq!(reply.status, 504);
    assert_eq!(proxy.scrape().await.get("requests_total failed"), 0.0);
}

#[tokio::test]
async fn an_upstream_that_gives_up_on_a_stalled_upload_is_not_blamed() {
    let upstream = scripted(|mut wire| async move {
        wire.line().await.unwrap();
        while !wire.is_silent_for(1000).await {
            let _ = wire.line().await;
        }
    });
    let proxy = Spillway::start(&app(upstream.await, "")).await;
    let mut wire = Wire::asking(proxy.address, &post("/", 1_000_000, "")).await;
    wire.send("line\n".repeat(20_000)).await;
    assert_eq!(wire.reply().await.status, 408);
    assert_eq!(proxy.scrape().await.get("requests_total failed"), 0.0);
}

#[tokio::test]
async fn the_503_at_the_end_of_a_drain_is_logged_as_failed() {
    let mock = Mock::start();
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("access.log");
    let keys = format!("[server]\ndrain_timeout = '1s'\n[log]\naccess = {log:?}");
    let mut proxy = Spillway::start(&app(&mock, &keys)).await;
    let mut wire = proxy.send("/hold").await;
    proxy.reaches("in_flight", 1).await;
    proxy.process.signal(rustix::process::Signal::TERM);
    assert_eq!(wire.reply().await.status, 503);
    proxy.process.exit_code().await;
    let line: serde_json::Value =
        serde_json::from_str(&std::fs::read_to_string(log).unwrap()).unwrap();
    assert_eq!(line["outcome"], "failed");
    assert_eq!(line["status"], 503);
}
