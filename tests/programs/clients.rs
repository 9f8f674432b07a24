//! curl, nghttp, h2load, and Python's gRPC and WebSocket clients and servers.

use std::process::Command;

use crate::support::*;

#[tokio::test]
async fn curl_nghttp_and_h2load_speak_http2_in_the_clear_and_over_tls() {
    let mock = Mock::start();
    let certificates = Certificates::issue();
    let plain = Spillway::start(&app(&mock, "protocol = 'http2'\nconcurrency = 100")).await;
    let secure = Spillway::start(&app(
        &mock,
        &format!("concurrency = 100\n{}", certificates.table()),
    ))
    .await;
    let urls = [
        format!("http://{}/bytes/300000", plain.address),
        format!("https://localhost:{}/bytes/300000", secure.address.port()),
    ];
    let ca = certificates.path("ca.pem");
    for (url, flag, version) in [
        (0, "--http2-prior-knowledge", "2"),
        (0, "--http2", "1.1"),
        (1, "--http2", "2"),
        (1, "--http1.1", "1.1"),
    ] {
        let flags = [
            "-sSf",
            "-4",
            "--cacert",
            ca.to_str().unwrap(),
            "-o",
            "/dev/null",
            "-w",
            "%{http_version} %{size_download}",
            flag,
            &urls[url],
        ];
        assert_eq!(
            run("curl", &flags).await.text(),
            format!("{version} 300000")
        );
    }
    for url in &urls {
        assert_eq!(
            run("nghttp", &["--no-verify-peer", url]).await.text().len(),
            300_000
        );
        let report = run("h2load", &["-n1000", "-c4", "-m20", url]).await.text();
        assert_contains(&report, "1000 succeeded");
        assert_contains(&report, "1000 2xx");
    }
}

async fn through_python(script: &str, keys: &str) -> String {
    let script = format!("tests/programs/{script}");
    let port = free_port();
    let _server = Process::serving(
        Command::new("python3").args([&script, "serve", &port.to_string()]),
        port,
    )
    .await;
    let proxy = Spillway::start(&app(format!("127.0.0.1:{port}"), keys)).await;
    let printed = run(
        "python3",
        &[&script, "call", &proxy.address.port().to_string()],
    )
    .await
    .text();
    proxy.comes_to_rest().await;
    printed
}

#[tokio::test]
async fn a_real_grpc_client_calls_streams_and_is_refused() {
    let keys = "token_bank = { rate = 0.001, bank = 4 }\n[route.chat]\n\
                prefix = '/test.Echo/Chat'\nstreaming = true";
    let expected = "unary 3000000 trailer\ndeadline passed on\nchat a b c\n\
                    NOT_FOUND no such thing\nUNAVAILABLE no_token pushback\n";
    assert_eq!(through_python("grpc_peer.py", keys).await, expected);
}

#[tokio::test]
async fn real_websockets_outnumber_the_slots_and_close_cleanly() {
    assert_eq!(
        through_python("websocket_peer.py", "concurrency = 1").await,
        "chat hello 500000 1000\n".repeat(3)
    );
}
