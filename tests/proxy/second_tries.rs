//! Requests that get their answer although their first try, or their upload, was cut short.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use h2::Reason;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

type Bodies = Arc<Mutex<Vec<Vec<u8>>>>;

/// An HTTP/2 upstream that reads each request, and resets the first `resets` of them for `reason`.
/// It returns every body that it has read.
async fn resetting(resets: usize, reason: Reason) -> (SocketAddr, Bodies) {
    let bodies = Bodies::default();
    let record = bodies.clone();
    let upstream = scripted(move |wire| {
        let record = record.clone();
        async move {
            let mut connection = h2::server::handshake(wire.0).await.unwrap();
            while let Some(Ok((request, mut respond))) = connection.accept().await {
                let record = record.clone();
                tokio::spawn(async move {
                    let mut stream = request.into_body();
                    let mut body = Vec::new();
                    while let Some(Ok(data)) = stream.data().await {
                        stream.flow_control().release_capacity(data.len()).unwrap();
                        body.extend_from_slice(&data);
                    }
                    record.lock().unwrap().push(body);
                    if record.lock().unwrap().len() <= resets {
                        respond.send_reset(reason);
                    } else {
                        respond
                            .send_response(http::Response::new(()), true)
                            .unwrap();
                    }
                });
            }
        }
    });
    (upstream.await, bodies)
}

/// The status of one POST, and the bodies that the upstream read.
async fn post_to_resetting(
    resets: usize,
    reason: Reason,
    size: usize,
    headers: &str,
) -> (u16, Vec<Vec<u8>>) {
    let (upstream, bodies) = resetting(resets, reason).await;
    let keys = "protocol = 'http2'\ntoken_bank = { rate = 0.001, bank = 1 }";
    let proxy = Spillway::start(&app(upstream, keys)).await;
    let status = ask(
        proxy.address,
        &(post("/", size, headers) + &"x".repeat(size)),
    )
    .await
    .status;
    (status, bodies.lock().unwrap().clone())
}

#[tokio::test]
async fn a_refused_stream_is_sent_again_whole_on_the_same_token() {
    for headers in ["", "content-type: application/grpc\r\n"] {
        let (status, bodies) = post_to_resetting(2, Reason::REFUSED_STREAM, 50_000, headers).await;
        assert_eq!(status, 200);
        assert_eq!(bodies.iter().map(Vec::len).collect::<Vec<_>>(), [50_000; 3]);
    }
}

#[tokio::test]
async fn a_stream_that_is_always_refused_is_sent_five_times() {
    let (status, bodies) = post_to_resetting(usize::MAX, Reason::REFUSED_STREAM, 10, "").await;
    assert_eq!(status, 502);
    assert_eq!(bodies.len(), 5);
}

#[tokio::test]
async fn a_stream_that_may_have_been_processed_is_never_sent_again() {
    let (status, bodies) = post_to_resetting(1, Reason::INTERNAL_ERROR, 10, "").await;
    assert_eq!(status, 502);
    assert_eq!(bodies.len(), 1);
}

#[tokio::test]
async fn a_body_that_is_no_longer_at_hand_is_not_sent_again_in_part() {
    let (status, bodies) = post_to_resetting(1, Reason::REFUSED_STREAM, 200_000, "").await;
    assert_eq!(status, 502);
    assert_eq!(bodies.len(), 1);
}

#[tokio::test]
async fn an_answer_that_is_sent_during_an_upload_arrives() {
    let upstream = scripted(|mut wire| async move {
        wire.line().await.unwrap();
        wire.fields().await.unwrap();
        wire.send("HTTP/1.1 413 Too Large\r\ncontent-length: 2\r\n\r\nno")
            .await;
    });
    let proxy = Spillway::start(&app(upstream.await, "")).await;
    for _ in 0..20 {
        let mut wire = Wire::asking(proxy.address, &post("/", 3_000_000, "")).await;
        wire.send(vec![0; 3_000_000]).await;
        assert_eq!(wire.reply().await.status, 413);
    }
}

#[tokio::test]
async fn a_full_unix_backlog_is_waited_for() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.sock");
    let socket = tokio::net::UnixSocket::new_stream().unwrap();
    socket.bind(&path).unwrap();
    let listener = socket.listen(1).unwrap();
    let config = format!(
        "[upstream.app]\nurl = 'unix:{}'\nconcurrency = 20",
        path.display()
    );
    let proxy = Spillway::start(&config).await;
    let mut wires = Vec::new();
    for _ in 0..20 {
        wires.push(proxy.send("/").await);
    }
    proxy.reaches("in_flight", 20).await;
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            assert_ne!(stream.read(&mut [0; 4096]).await.unwrap(), 0);
            stream
                .write_all(b"HTTP/1.1 204 No Content\r\nconnection: close\r\n\r\n")
                .await
                .unwrap();
        }
    });
    for wire in &mut wires {
        assert_eq!(wire.reply().await.status, 204);
    }
}
