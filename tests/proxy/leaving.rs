//! Clients that leave, and clients that dawdle.

use std::sync::atomic::Ordering::Relaxed;

use crate::support::*;

#[tokio::test]
async fn a_closed_waiter_frees_its_place_at_once() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "concurrency = 1\nqueue = 5")).await;
    let mut staying = [
        proxy.send("/hold").await,
        proxy.send("/hold").await,
        proxy.send("/hold").await,
    ];
    proxy.reaches("waiting", 2).await;
    let by_fin = proxy.send("/gone").await;
    let by_reset = proxy.send("/gone").await;
    let mut http2 = Http2::open(proxy.address).await;
    let (_response, mut stream) = http2.send("GET", "/gone", &[]).await;
    proxy.reaches("waiting", 5).await;
    drop(by_fin);
    proxy.reaches("waiting", 4).await;
    by_reset.reset();
    proxy.reaches("waiting", 3).await;
    stream.send_reset(h2::Reason::CANCEL);
    proxy.reaches("waiting", 2).await;
    mock.release(3);
    for wire in &mut staying {
        assert_eq!(wire.reply().await.status, 200);
    }
    proxy.comes_to_rest().await;
    assert_eq!(mock.count(), 3);
    assert_eq!(proxy.scrape().await.get("requests_total abandoned"), 3.0);
}

/// One of the kinds has a body too large to be read ahead.
async fn a_closed_waiter_of_any_kind_reaches_no_upstream_and_spends_no_token(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "concurrency = 1\ntoken_bank = { rate = 0.0001, bank = 10 }",
        ))
        .await;
    let mut holder = proxy.send("/hold").await;
    proxy.reaches("in_flight", 1).await;
    let requests = [
        "GET / HTTP/1.1\r\nhost: a\r\n\r\n".to_owned(),
        post("/", 100, "") + &"x".repeat(100),
        post("/", 32 << 10, "") + &"x".repeat(32 << 10),
        "POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n"
            .to_owned(),
        post("/", 100, "expect: 100-continue\r\n"),
        post("/", 1 << 20, "") + &"x".repeat(220 << 10),
    ];
    for (closed, request) in (1..).zip(requests) {
        let wire = proxy.asking(&request).await;
        proxy.reaches("waiting", 1).await;
        drop(wire);
        proxy.reaches("requests_total abandoned", closed).await;
    }
    mock.release(1);
    holder.reply().await;
    proxy.comes_to_rest().await;
    assert_eq!(mock.count(), 1);
    assert_eq!(proxy.scrape().await.get("tokens"), 9.0);
}

async fn a_slot_is_held_until_the_upstream_is_done_whoever_listens(protocol: Protocol) {
    let mock = Mock::pool(100, 0.3, 0.0);
    let proxy = protocol.start(&app(&mock, "concurrency = 2")).await;
    for (sent, path) in (1..).zip(["/drip", "/work"].repeat(4)) {
        let wire = proxy.send(path).await;
        eventually("it reaches the upstream", async || mock.count() == sent).await;
        pause(20).await;
        drop(wire);
    }
    proxy.reaches("requests_total abandoned", 8).await;
    proxy.comes_to_rest().await;
    assert_eq!(mock.state.most_open.load(Relaxed), 2);
}

async fn slow_senders_and_readers_of_small_bodies_cannot_starve_the_slots(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(&mock, "concurrency = 2\nqueue = 0"))
        .await;
    let mut senders = Vec::new();
    let mut readers = Vec::new();
    for n in 1..=4 {
        readers.push(proxy.send("/bytes/200000").await);
        proxy.reaches("requests_total served", n).await;
    }
    for _ in 0..4 {
        senders.push((
            proxy.asking(&(post("/", 10, "") + "x")).await,
            "x".repeat(9),
        ));
        let chunked = "POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n";
        senders.push((
            proxy.asking(chunked).await,
            "9\r\nxxxxxxxxx\r\n0\r\n\r\n".into(),
        ));
    }
    pause(700).await;
    assert_eq!(proxy.get("/").await.status, 200);
    for (wire, rest) in &mut senders {
        wire.send(rest).await;
        assert_eq!(wire.reply().await.text(), "10");
    }
}

over_each_protocol!(
    a_closed_waiter_of_any_kind_reaches_no_upstream_and_spends_no_token,
    a_slot_is_held_until_the_upstream_is_done_whoever_listens,
    slow_senders_and_readers_of_small_bodies_cannot_starve_the_slots,
);
