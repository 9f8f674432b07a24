//! What must not get through, and what must.

use crate::support::*;

async fn a_client_cannot_speak_for_spillway(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "[route.free]\nprefix = '/free'\npriority = 'exempt'",
        ))
        .await;
    let mut forged =
        "Spillway-Congestion: 9\r\nspillway-outcome: x\r\nSpillway_Congestion: 9".to_owned();
    if protocol == Protocol::Http1 {
        forged += "\r\nconnection: spillway-congestion";
    }
    for path in ["/", "/free"] {
        proxy
            .ask(&format!(
                "GET {path} HTTP/1.1\r\nhost: a\r\n{forged}\r\n\r\n"
            ))
            .await;
        assert_eq!(mock.last("spillway-congestion").as_deref(), Some("0"));
        assert_eq!(mock.last("spillway-outcome"), None);
        assert_eq!(mock.last("spillway_congestion"), None);
    }
}

#[tokio::test]
async fn cookies_are_joined_and_set_cookies_are_not() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "")).await;
    let headers = [
        ("cookie", "a=1"),
        ("cookie", "b=2"),
        ("x-reply-set-cookie", "c=3"),
        ("x-reply-set-cookie", "d=4"),
    ];
    let reply = Http2::finish(
        Http2::open(proxy.address)
            .await
            .send("GET", "/", &headers)
            .await
            .0,
    )
    .await;
    assert_eq!(mock.last("cookie").unwrap(), "a=1; b=2");
    assert_eq!(mock.last("host").unwrap(), "test");
    assert_eq!(
        reply
            .fields
            .iter()
            .filter(|(name, _)| name == "set-cookie")
            .count(),
        2
    );
}

#[tokio::test]
async fn trailers_pass_and_hop_by_hop_headers_do_not() {
    let mock = Mock::start();
    for protocol in ["http1", "http2"] {
        let proxy = Spillway::start(&app(&mock, &format!("protocol = '{protocol}'"))).await;
        let request = "POST /echo HTTP/1.1\r\nhost: a\r\nte: gzip, trailers\r\n\
                       connection: TE, x-private\r\nx-private: 1\r\nkeep-alive: 5\r\n\
                       x-reply-connection: x-inner\r\nx-reply-x-inner: 1\r\n\
                       x-reply-trailer: x-sum\r\ntrailer: x-sum\r\n\
                       transfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n";
        let reply = ask(proxy.address, request).await;
        assert_eq!(reply.text().as_str(), "hi", "{protocol}");
        assert_eq!(reply.header("x-sum"), Some("7"), "{protocol}");
        assert_eq!(reply.header("x-inner"), None, "{protocol}");
        assert_eq!(mock.last("te").as_deref(), Some("trailers"));
        assert_eq!(mock.last("x-private"), None);
        assert_eq!(mock.last("keep-alive"), None);
    }
}

#[tokio::test]
async fn an_ambiguous_request_is_refused_or_made_plain() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "")).await;
    let oversized = format!("host: a\r\nx: {}", "x".repeat(40_000));
    let refused = [
        ("host: a\r\ncontent-length: 1\r\ncontent-length: 2", 400),
        ("host: a\r\ncontent-length: +1", 400),
        ("host: a\r\ntransfer-encoding: gzip, chunked", 400),
        (
            "host: a\r\ntransfer-encoding: chunked\r\ntransfer-encoding: chunked",
            400,
        ),
        ("host: a\r\ntransfer-encoding : chunked", 400),
        ("x: no host", 400),
        ("host: a\r\nhost: b", 400),
        ("host: a/b", 400),
        (&oversized, 431),
    ];
    for (headers, status) in refused {
        let mut wire = Wire::asking(
            proxy.address,
            &format!("POST / HTTP/1.1\r\n{headers}\r\n\r\n0\r\n\r\n"),
        )
        .await;
        assert_eq!(wire.reply().await.status, status, "{headers:.60}");
        assert!(wire.closes().await, "the connection stays open");
    }
    assert_eq!(
        ask(proxy.address, "CONNECT a:1 HTTP/1.1\r\nhost: a:1\r\n\r\n")
            .await
            .status,
        400
    );
    assert_eq!(mock.count(), 0);
    proxy.reaches("limit_hits_total header_size", 1).await;

    let both = ask(
        proxy.address,
        &(post("/", 3, "transfer-encoding: chunked\r\n") + "5\r\nhello\r\n0\r\n\r\n"),
    )
    .await;
    assert_eq!(both.text().as_str(), "5");
    assert_eq!(mock.last("content-length").as_deref(), Some("5"));
    assert_eq!(mock.last("transfer-encoding"), None);
    let hidden = "GET /smuggled HTTP/1.1\r\nhost: a\r\n\r\n";
    let named = ask(
        proxy.address,
        &(post("/", hidden.len(), "connection: content-length\r\n").replace("POST", "GET")
            + hidden),
    )
    .await;
    assert_eq!(named.text(), hidden.len().to_string());
    ask(
        proxy.address,
        "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n",
    )
    .await;
    assert_eq!(mock.count(), 3);
    assert_eq!(mock.last("upgrade"), None);
}

#[tokio::test]
async fn garbage_from_either_side_harms_no_other_request() {
    let upstream = scripted(|mut wire| async move {
        let line = wire.line().await.unwrap();
        wire.fields().await.unwrap();
        let answers = [
            ("/fine", "HTTP/1.0 200 OK\r\n\r\nok"),
            ("/switch", "HTTP/1.1 101 X\r\nupgrade: x\r\n\r\n"),
            ("/", "\0\x01 nonsense\r\n\r\n"),
        ];
        wire.send(
            answers
                .iter()
                .find(|(path, _)| line.contains(path))
                .unwrap()
                .1,
        )
        .await;
    });
    let proxy = Spillway::start(&app(upstream.await, "")).await;
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..200 {
        let mut wire = Wire::asking(
            proxy.address,
            ["", "GET / HTTP/1.1\r\n", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"][round % 3],
        )
        .await;
        wire.send((0..round).map(|_| random.u8(..)).collect::<Vec<_>>())
            .await;
    }
    assert_eq!(proxy.get("/switch").await.status, 502);
    assert_eq!(proxy.get("/").await.status, 502);
    assert_eq!(proxy.get("/fine").await.text(), "ok");
}

over_each_protocol!(a_client_cannot_speak_for_spillway,);
