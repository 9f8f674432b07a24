//! Requests and responses on their way to and from an HTTP/1.1 upstream.

use std::sync::atomic::Ordering::Relaxed;

use crate::support::*;

async fn a_request_arrives_whole_with_forwarding_headers_on_a_kept_connection(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol.start(&app(&mock, "[server]\nthreads = 1")).await;
    let mut wire = proxy
        .asking("GET /a%2Fb?c=d HTTP/1.1\r\nhost: shop.test\r\nx-forwarded-for: 192.0.2.9\r\n\r\n")
        .await;
    assert_eq!(wire.reply().await.status, 200);
    assert_eq!(mock.seen()[0].path, "/a%2Fb?c=d");
    let sent = [
        "host",
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-forwarded-host",
        "spillway-congestion",
    ]
    .map(|name| mock.last(name).unwrap());
    assert_eq!(sent, ["shop.test", "127.0.0.1", "http", "shop.test", "0"]);
    // The pauses let the connection be taken back from hyper and handed to it again.
    for millis in [0, 0, 250, 0] {
        pause(millis).await;
        wire.send(post("/", 5, "") + "hello").await;
        assert_eq!(wire.reply().await.text(), "5");
    }
    assert_eq!(mock.state.connections.load(Relaxed), 1);
}

async fn a_trusted_proxy_is_believed_and_the_host_can_be_the_upstreams(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "preserve_host = false\n[server]\ntrusted_proxies = ['127.0.0.0/8']",
        ))
        .await;
    proxy
        .ask(
            "GET / HTTP/1.1\r\nhost: a\r\nx-forwarded-for: 192.0.2.9\r\n\
                        x-forwarded-proto: https\r\n\r\n",
        )
        .await;
    let sent =
        ["x-forwarded-for", "x-forwarded-proto", "host"].map(|name| mock.last(name).unwrap());
    assert_eq!(sent, ["192.0.2.9, 127.0.0.1", "https", &mock.to_string()]);
}

#[tokio::test]
async fn pipelined_split_and_bodiless_messages_keep_their_framing() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "")).await;
    let requests = "HEAD / HTTP/1.1\r\nhost: a\r\n\r\nGET /status/204 HTTP/1.1\r\n\
                    host: a\r\n\r\nGET /bytes/900000 HT";
    let mut wire = Wire::asking(proxy.address, requests).await;
    assert_eq!(
        wire.head().await.unwrap().header("content-length"),
        Some("1")
    );
    assert_eq!(wire.reply().await.status, 204);
    pause(300).await;
    wire.send(
        "TP/1.1\r\nhost: a\r\n\r\nGET / HTTP/1.1\r\nhost: a\r\n\
         transfer-encoding: chunked\r\n\r\n3\r\nabc\r\n0\r\n\r\n",
    )
    .await;
    assert_eq!(wire.reply().await.body.len(), 900_000);
    assert_eq!(wire.reply().await.text(), "3");
    assert_eq!(
        ask(proxy.address, "GET /drip HTTP/1.0\r\n\r\n")
            .await
            .text(),
        "drip".repeat(5)
    );
    ask(
        proxy.address,
        "GET http://other.test/x HTTP/1.1\r\nhost: a\r\n\r\n",
    )
    .await;
    assert_eq!(mock.seen().pop().unwrap().path, "/x");
    assert_eq!(mock.last("host").unwrap(), "other.test");
}

#[tokio::test]
async fn bodies_stream_in_both_directions() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "")).await;
    let mut wire = Wire::asking(
        proxy.address,
        "POST /echo HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n4\r\nping\r\n",
    )
    .await;
    assert_eq!(wire.head().await.unwrap().status, 200);
    assert_eq!(wire.line().await.unwrap(), "4");
    assert_eq!(wire.line().await.unwrap(), "ping");
    wire.send("4\r\npong\r\n").await;
    assert_eq!(wire.line().await.unwrap(), "4");
    assert_eq!(wire.line().await.unwrap(), "pong");

    let body: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    let mut wire = Wire::asking(proxy.address, &post("/echo", body.len(), "")).await;
    let (mut reader, mut writer) = tokio::io::split(&mut wire.0);
    let mut back = Vec::new();
    let read = async {
        while !back.ends_with(&body[body.len() - 300..]) || back.len() < body.len() {
            assert!(
                tokio::io::AsyncReadExt::read_buf(&mut reader, &mut back)
                    .await
                    .unwrap()
                    > 0
            );
        }
    };
    tokio::join!(
        tokio::io::AsyncWriteExt::write_all(&mut writer, &body),
        read
    )
    .0
    .unwrap();
    assert!(
        back.ends_with(&body),
        "the {} bytes that came back differ",
        back.len()
    );
}

async fn routes_pick_the_upstream(protocol: Protocol) {
    let web = Mock::start();
    let api = Mock::start();
    let routes = "[route.web]\nprefix = '/web'\nupstream = 'app'\n[route.api]\n\
                  host = 'api.test'\nupstream = 'api'";
    let proxy = protocol
        .start(&app(
            &web,
            &format!("[upstream.api]\nurl = 'http://{api}'\n{routes}"),
        ))
        .await;
    assert_eq!(proxy.get("/web/x").await.status, 200);
    assert_eq!(proxy.get("/else").await.status, 404);
    proxy
        .ask("GET /web HTTP/1.1\r\nhost: API.test:80\r\n\r\n")
        .await;
    assert_eq!(web.count(), 1);
    assert_eq!(api.count(), 1);
    proxy.reaches("requests_total api served", 1).await;
}

async fn an_upstream_that_is_down_or_silent_fails_the_request(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(&mock, "response_timeout = '200ms'"))
        .await;
    let silent = proxy.get("/hold").await;
    assert_eq!(silent.status, 504);
    assert_eq!(silent.outcome(), "failed");
    drop(mock);
    pause(50).await;
    assert_eq!(proxy.get("/").await.status, 502);
    proxy.reaches("requests_total failed", 2).await;
    proxy.comes_to_rest().await;
}

#[tokio::test]
async fn a_response_that_breaks_off_is_never_taken_for_a_whole_one() {
    for start in [
        "content-length: 10\r\n\r\nhalf",
        "transfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n",
    ] {
        let upstream = scripted(move |mut wire| async move {
            wire.line().await.unwrap();
            wire.fields().await.unwrap();
            wire.send(format!("HTTP/1.1 200 OK\r\n{start}")).await;
            pause(50).await;
        });
        let proxy = Spillway::start(&app(upstream.await, "")).await;
        for version in ["1.1", "1.0"] {
            let mut wire = Wire::asking(
                proxy.address,
                &format!("GET / HTTP/{version}\r\nhost: a\r\n\r\n"),
            )
            .await;
            assert!(wire.try_reply().await.is_err(), "{version} {start}");
        }
        let mut body = Http2::open(proxy.address)
            .await
            .send("GET", "/", &[])
            .await
            .0
            .await
            .unwrap()
            .into_body();
        while body.data().await.expect("the stream ended cleanly").is_ok() {}
        proxy.reaches("requests_total failed", 3).await;
    }
}

async fn the_access_log_has_one_json_line_a_request(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "token_bank = { rate = 0.001 }\n[log]\naccess = 'access.log'",
        ))
        .await;
    proxy.get("/a\"b?secret=1").await;
    proxy.get("/").await;
    let read = || std::fs::read_to_string(proxy.folder.path().join("access.log")).unwrap();
    eventually("both are logged", async || read().lines().count() == 2).await;
    let lines: Vec<serde_json::Value> = read()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(lines[0]["path"], "/a\"b");
    assert_eq!(lines[0]["outcome"], "served");
    assert_eq!(lines[1]["status"], 429);
    assert!(lines[0]["service_seconds"].is_f64(), "{}", lines[0]);
    assert!(lines[1]["service_seconds"].is_null(), "{}", lines[1]);
}

/// Small responses are written late, so this fills the socket with them until such a write has to
/// wait.
#[tokio::test]
async fn pipelined_responses_arrive_whole_and_in_order_to_a_client_that_reads_late() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "")).await;
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut wire = Wire(tokio::io::BufReader::new(
        socket.connect(proxy.address).await.unwrap(),
    ));
    let sizes = || (0..2500).map(|n| 2000 + n % 1000);
    wire.send(
        sizes()
            .map(|size| format!("GET /bytes/{size} HTTP/1.1\r\nhost:a\r\n\r\n"))
            .collect::<String>(),
    )
    .await;
    let mut served = 0;
    eventually("the proxy stops for the client", async || {
        pause(200).await;
        std::mem::replace(&mut served, mock.count()) == served
    })
    .await;
    for size in sizes() {
        assert_eq!(wire.reply().await.body.len(), size);
    }
}

over_each_protocol!(
    a_request_arrives_whole_with_forwarding_headers_on_a_kept_connection,
    a_trusted_proxy_is_believed_and_the_host_can_be_the_upstreams,
    routes_pick_the_upstream,
    an_upstream_that_is_down_or_silent_fails_the_request,
    the_access_log_has_one_json_line_a_request,
);
