//! Kept upstream connections: no request is lost on one, doubled, or mixed up with another.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn only_a_harmless_request_is_sent_again_when_a_kept_connection_closes() {
    let posts = Arc::new(AtomicUsize::new(0));
    let counted = posts.clone();
    let upstream = scripted(move |mut wire| {
        let posts = counted.clone();
        async move {
            for first in [true, false] {
                let Ok(line) = wire.line().await else { return };
                wire.fields().await.unwrap();
                posts.fetch_add(line.starts_with("POST").into(), Relaxed);
                if first {
                    wire.send("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n")
                        .await;
                }
            }
        }
    });
    let proxy = Spillway::start(&app(
        upstream.await,
        "token_bank = { rate = 0.001, bank = 10 }\n[server]\nthreads = 1",
    ))
    .await;
    assert_eq!(proxy.get("/").await.status, 200);
    assert_eq!(proxy.get("/").await.status, 200);
    proxy.reaches("tokens", 8).await;
    assert_eq!(ask(proxy.address, &post("/", 0, "")).await.status, 502);
    assert_eq!(posts.load(Relaxed), 1);
}

/// A plain response goes round hyper's client and any other through it, so the two take turns on
/// one connection.
#[tokio::test]
async fn plain_and_unusual_responses_share_a_connection_and_each_request_is_sent_once() {
    let long = format!(
        "200 OK\r\ncontent-length: 40000\r\n\r\n{}",
        "x".repeat(40_000)
    )
    .leak();
    let crowded = format!(
        "200 OK\r\n{}content-length: 2\r\n\r\nok",
        "x-a: b\r\n".repeat(60)
    )
    .leak();
    // Each is written in pieces, split at `|`, and has this status and length.
    let answers: [(&str, u16, usize); 12] = [
        ("200 OK\r\ncontent-length: 2\r\n\r\nok", 200, 2),
        (
            "200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
            200,
            2,
        ),
        (
            "200 OK\r\ntransfer-encoding: chunked\r\n\r\n2;a=b\r\nok\r\n0\r\nx-a: b\r\n\r\n",
            200,
            2,
        ),
        (
            "200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nok\r\n|0\r\n\r\n",
            200,
            2,
        ),
        (
            "200 OK\r\ncontent-length: 12\r\ntransfer-encoding: chunked\r\n\r\n2\r\nok\r\n\
             0\r\n\r\n",
            200,
            2,
        ),
        (
            "103 Early Hints\r\n\r\n|HTTP/1.1 201 Created\r\ncontent-length: 2\r\n\r\nok",
            201,
            2,
        ),
        ("200 OK\r\ncontent-le|ngth: 2\r\n\r\nok", 200, 2),
        ("200 OK\r\ncontent-length: 4\r\n\r\nok|ok", 200, 4),
        ("204 No Content\r\n\r\n", 204, 0),
        ("404 Not Found\r\ncontent-length: 0\r\n\r\n", 404, 0),
        (long, 200, 40_000),
        (crowded, 200, 2),
    ];
    let heard = Arc::new(std::sync::Mutex::new(Vec::new()));
    let record = heard.clone();
    let upstream = scripted(move |mut wire| {
        let record = record.clone();
        let mut count = 0;
        async move {
            while let Ok(line) = wire.line().await {
                wire.fields().await.unwrap();
                let index: usize = line.split(['/', ' ']).nth(2).unwrap().parse().unwrap();
                count += 1;
                record.lock().unwrap().push((count, index));
                for piece in format!("HTTP/1.1 {}", answers[index].0).split('|') {
                    wire.send(piece).await;
                    pause(10).await;
                }
            }
        }
    });
    let proxy = Spillway::start(&app(upstream.await, "[server]\nthreads = 1")).await;
    let order: Vec<usize> = (0..answers.len())
        .flat_map(|index| [index, index, 0])
        .collect();
    for &index in &order {
        let reply = proxy.get(&format!("/{index}")).await;
        assert_eq!(reply.status, answers[index].1, "answer {index}");
        assert_eq!(reply.body.len(), answers[index].2, "answer {index}");
    }
    assert_eq!(*heard.lock().unwrap(), (1..).zip(order).collect::<Vec<_>>());
}

#[tokio::test]
async fn bytes_that_nobody_asked_for_answer_no_request() {
    for gap in [0, 30] {
        let upstream = scripted(move |mut wire| async move {
            while wire.line().await.is_ok() && wire.fields().await.is_ok() {
                let answer = |body| format!("HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\n{body}");
                let both = answer("right") + &answer("wrong");
                let (now, later) =
                    both.split_at(if gap == 0 { both.len() } else { both.len() / 2 });
                wire.send(now).await;
                pause(gap).await;
                wire.send(later).await;
            }
        });
        let proxy = Spillway::start(&app(upstream.await, "[server]\nthreads = 1")).await;
        for _ in 0..3 {
            assert_eq!(proxy.get("/").await.text(), "right");
            pause(300).await;
        }
    }
}

#[tokio::test]
async fn a_post_gets_past_any_number_of_connections_that_have_closed() {
    let upstream = scripted(|mut wire| async move {
        wire.line().await.unwrap();
        wire.fields().await.unwrap();
        pause(200).await;
        wire.send("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n")
            .await;
        pause(50).await;
    });
    let proxy = Spillway::start(&app(
        upstream.await,
        "concurrency = 200\n[server]\nthreads = 1",
    ))
    .await;
    for _ in 0..3 {
        let crowd: tokio::task::JoinSet<_> = (0..150).map(|_| get(proxy.address, "/")).collect();
        assert!(
            crowd
                .join_all()
                .await
                .iter()
                .all(|reply| reply.status == 200)
        );
        pause(300).await;
        assert_eq!(ask(proxy.address, &post("/", 0, "")).await.status, 200);
        pause(100).await;
    }
}

/// One of the sizes leaves just the body's end unsent, behind a full socket, when the answer comes.
#[tokio::test]
async fn no_request_is_written_into_the_body_of_one_that_was_answered_early() {
    let strays = Arc::new(AtomicUsize::new(0));
    let counted = strays.clone();
    let upstream = scripted(move |mut wire| {
        let strays = counted.clone();
        async move {
            while let (Ok(_), Ok(fields)) = (wire.line().await, wire.fields().await) {
                let length = fields.iter().find(|(name, _)| name == "content-length");
                let length = length.map_or(0, |(_, length)| length.parse().unwrap());
                let mut body = Vec::new();
                pause(length.min(30)).await;
                // The kernel's buffers grow with use, so each size gets a new connection.
                let close = if length == 0 {
                    "connection: close\r\n"
                } else {
                    ""
                };
                wire.send(format!(
                    "HTTP/1.1 200 OK\r\n{close}content-length: 0\r\n\r\n"
                ))
                .await;
                pause(length.min(30)).await;
                let _ = (&mut wire.0).take(length).read_to_end(&mut body).await;
                strays.fetch_add(body.iter().filter(|&&byte| byte != b'x').count(), Relaxed);
            }
        }
    });
    let upstream = upstream.await;
    // Early discard keeps the kernel's buffer small.
    let config = app(
        upstream,
        "early_discard = { threshold = '4MiB', buffer = '4MiB' }\n[server]\nthreads = 1",
    );
    let proxy = Spillway::start(&config).await;
    for length in (1..=40).map(|step| step << 14) {
        let mut wire = Wire::asking(proxy.address, &post("/", length, "")).await;
        wire.0.write_all(&vec![b'x'; length]).await.unwrap();
        assert_eq!(wire.reply().await.status, 200, "{length} bytes");
        assert_eq!(proxy.get("/").await.status, 200, "{length} bytes");
    }
    assert_eq!(strays.load(Relaxed), 0);
}
