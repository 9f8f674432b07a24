//! Ordinary but unusual messages. `tests/programs/differential.rs` holds the same ones to nginx.

use std::io::ErrorKind;

use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::messages::{Kind, Message, Upstream, Verdict, cases};
use crate::support::*;

async fn meaning(mut bytes: &[u8], kind: Kind) -> Option<Message> {
    Some(Message::read(&mut bytes, kind).await.unwrap())
}

#[tokio::test]
async fn each_unusual_message_is_passed_on_or_refused_as_listed() {
    let upstream = Upstream::start().await;
    let proxy = Spillway::start(&app(upstream.address, "")).await;
    for case in cases() {
        let seen = upstream.play(proxy.address, &case).await;
        let status = seen.response.as_ref().map(Message::status);
        let (request, response) = match &case.result {
            Verdict::Passes => (&case.request, &case.response),
            Verdict::RequestBecomes(request) => (request, &case.response),
            Verdict::ResponseBecomes(response) => (&case.request, response),
            Verdict::RequestRefused(wanted) => {
                assert_eq!(status, Some(*wanted), "{case}");
                assert_eq!(seen.request, None, "{case}");
                continue;
            }
            Verdict::ResponseRefused => {
                assert_eq!(status, Some("502"), "{case}");
                continue;
            }
        };
        assert_eq!(
            seen.request,
            meaning(request, Kind::Request).await,
            "{case}"
        );
        assert_eq!(
            seen.response,
            meaning(response, Kind::of_response_to(request)).await,
            "{case}"
        );
    }
}

#[tokio::test]
async fn odd_requests_pass_anywhere_in_a_connection_and_bodies_are_untouched() {
    let upstream = Upstream::start().await;
    let proxy = Spillway::start(&app(upstream.address, "")).await;
    let inner = "GET /<inner> HTTP/1.1\r\nhost: a\r\n\r\n";
    let many = "x: 1\r\n".repeat(120);
    let requests = [
        post("/<1>", inner.len(), "") + inner,
        "GET /2?\" HTTP/1.1\r\nhost: a\r\n\r\n".to_owned(),
        format!(
            "PUT /3 HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n{:x}\r\n{inner}\r\n0\r\n\r\n",
            inner.len()
        ),
        post("/<4>", inner.len(), &many) + inner,
        "\r\nGET /`5` HTTP/1.1\r\nhost: a\r\n\r\n".to_owned(),
    ];
    let mut sent = Vec::new();
    for request in &requests {
        sent.extend(meaning(request.as_bytes(), Kind::Request).await);
    }
    let pipelined = requests.concat();
    let mut scripts: Vec<Vec<&[u8]>> = [7, 100, pipelined.len()]
        .map(|piece| pipelined.as_bytes().chunks(piece).collect())
        .into();
    scripts.push(requests.iter().map(String::as_bytes).collect());
    for pieces in scripts {
        let mut wire = Wire::try_open(proxy.address).await.unwrap();
        for piece in &pieces {
            wire.send(piece).await;
            pause(2).await;
        }
        for request in &requests {
            assert_eq!(
                wire.reply().await.status,
                200,
                "{request:.20} in {} pieces",
                pieces.len()
            );
        }
        let received = std::mem::take(&mut *upstream.received.lock().unwrap());
        assert_eq!(received, sent, "in {} pieces", pieces.len());
    }
}

#[tokio::test]
async fn an_odd_target_is_routed_by_what_it_says() {
    let plain = Upstream::start().await;
    let odd = Upstream::start().await;
    let routes = format!(
        "[upstream.odd]\nurl = 'http://{}'\n[route.all]\nprefix = '/'\nupstream = 'app'\n\
         [route.odd]\nprefix = '/%3Ca%3E'\nupstream = 'odd'",
        odd.address
    );
    let proxy = Spillway::start(&app(plain.address, &routes)).await;
    assert_eq!(proxy.get("/<a>/b").await.status, 200);
    assert_eq!(proxy.get("/<a>/../b").await.status, 400);
    assert_eq!(odd.received.lock().unwrap().len(), 1);
    assert_eq!(plain.received.lock().unwrap().len(), 0);
}

#[tokio::test]
async fn bytes_sent_ahead_of_an_upgrade_are_untouched() {
    let upstream = scripted(|mut wire| async move {
        wire.line().await.unwrap();
        wire.fields().await.unwrap();
        wire.send("HTTP/1.1 101 Go\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n")
            .await;
        while let Ok(line) = wire.line().await {
            wire.send(line + "\n").await;
        }
    });
    let proxy = Spillway::start(&app(upstream.await, "")).await;
    let request = "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n";
    let mut wire = Wire::asking(proxy.address, &format!("{request}say <é>\n\nmore\n")).await;
    assert_eq!(wire.head().await.unwrap().status, 101);
    for line in ["say <é>", "", "more"] {
        assert_eq!(wire.line().await.unwrap(), line);
    }
}

#[tokio::test]
async fn over_http2_a_host_must_agree_with_the_authority() {
    let upstream = Upstream::start().await;
    let proxy = Spillway::start(&app(upstream.address, "")).await;
    let mut client = Http2::open(proxy.address).await;
    for (host, status) in [
        ("test", 200),
        ("TEST:80", 200),
        ("other", 400),
        ("test:81", 400),
        ("", 400),
    ] {
        let (response, _) = client.send("GET", "/", &[("host", host)]).await;
        assert_eq!(Http2::finish(response).await.status, status, "{host:?}");
    }
    assert_eq!(upstream.received.lock().unwrap().len(), 2);
}

#[tokio::test]
async fn an_http2_client_never_gets_a_coded_body_without_its_label() {
    let upstream = Upstream::start().await;
    upstream.answer_with(
        b"HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, chunked\r\n\r\n1\r\nz\r\n0\r\n\r\n",
    );
    let proxy = Spillway::start(&app(upstream.address, "")).await;
    let (response, _) = Http2::open(proxy.address).await.send("GET", "/", &[]).await;
    assert_eq!(Http2::finish(response).await.status, 502);
}

/// An HTTP/1.0 client that has the head of a response with no length. The path picks the rest.
async fn http10_download(path: &str, server_keys: &str) -> (Spillway, Wire) {
    let upstream = scripted(|mut wire| async move {
        let line = wire.line().await.unwrap();
        wire.fields().await.unwrap();
        wire.send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n")
            .await;
        pause(100).await;
        let chunk = format!("10000\r\n{}\r\n", "a".repeat(0x10000));
        match line.split(' ').nth(1).unwrap() {
            "/endless" => while wire.0.write_all(chunk.as_bytes()).await.is_ok() {},
            "/whole" => wire.send(chunk.repeat(16) + "0\r\n\r\n").await,
            "/silent" => drop(wire.closes().await),
            _ => {}
        }
    });
    let proxy = Spillway::start(&app(upstream.await, &format!("[server]\n{server_keys}"))).await;
    let mut wire = Wire::asking(proxy.address, &format!("GET {path} HTTP/1.0\r\n\r\n")).await;
    assert_eq!(wire.head().await.unwrap().status, 200);
    (proxy, wire)
}

async fn ending(mut wire: Wire) -> Result<usize, ErrorKind> {
    let read = wire.0.read_to_end(&mut Vec::new()).await;
    read.map_err(|error| error.kind())
}

#[tokio::test]
async fn a_cut_http10_response_ends_in_a_reset_whatever_cut_it() {
    let reset = Err(ErrorKind::ConnectionReset);
    let (_proxy, wire) = http10_download("/broken", "").await;
    assert_eq!(ending(wire).await, reset, "the upstream closed");

    let (proxy, wire) = http10_download("/endless", "send_timeout = '1s'").await;
    eventually("the client is closed", async || {
        wire.0.get_ref().peer_addr().is_err()
    })
    .await;
    assert_eq!(ending(wire).await, reset, "send_timeout");
    drop(proxy);

    for signal in [Signal::TERM, Signal::KILL] {
        let (proxy, wire) = http10_download("/silent", "drain_timeout = '1s'").await;
        proxy.process.signal(signal);
        assert_eq!(ending(wire).await, reset, "{signal:?}");
    }
}

#[tokio::test]
async fn a_whole_http10_response_ends_cleanly_for_a_late_reader() {
    let (proxy, wire) = http10_download("/whole", "").await;
    proxy.comes_to_rest().await;
    pause(200).await;
    assert_eq!(ending(wire).await, Ok(1 + 16 * 0x10000));
}
