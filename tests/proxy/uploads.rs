//! Refusing request bodies, and early discard.

use tokio::io::AsyncWriteExt;

use crate::support::*;

const NO_TOKENS: &str = "token_bank = { rate = 0.0001, bank = 1 }";

async fn a_refused_uploader_reads_its_status(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol.start(&app(&mock, NO_TOKENS)).await;
    proxy.get("/").await;
    for _ in 0..5 {
        let reply = proxy
            .ask(&(post("/", 5_000_000, "") + &"x".repeat(5_000_000)))
            .await;
        assert_eq!(reply.status, 429);
        let closes = (protocol == Protocol::Http1).then_some("close");
        assert_eq!(reply.header("connection"), closes);
    }
}

#[tokio::test]
async fn the_drain_of_a_refused_body_is_bounded() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, NO_TOKENS)).await;
    proxy.get("/").await;
    let mut endless = Wire::asking(proxy.address, &post("/", 1 << 40, "")).await;
    let mut sent = 0;
    while endless.0.write_all(&[0; 1 << 20]).await.is_ok() {
        sent += 1;
        assert!(sent < 100, "it still reads after 100 MiB");
    }
    let _silent = Wire::asking(
        proxy.address,
        &(post("/", 5_000_000, "") + &"x".repeat(100_000)),
    )
    .await;
    proxy.reaches("requests_total no_token", 2).await;
    proxy.reaches("connections", 0).await;
}

async fn a_refused_small_body_leaves_the_connection_usable(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(&mock, "quota = { rate = 0.001, burst = 1 }"))
        .await;
    let mut wire = proxy.send("/").await;
    wire.reply().await;
    for _ in 0..3 {
        wire.send(post("/", 24, "")).await;
        assert_eq!(wire.reply().await.outcome(), "quota");
        pause(150).await;
        wire.send("GET /inner HTTP/1.0\r\n\r\nx").await;
    }
    wire.send("GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
    assert_eq!(wire.reply().await.outcome(), "quota");
    proxy.reaches("requests_total", 5).await;
    pause(200).await;
    let requests = proxy.scrape().await.get("requests_total");
    assert_eq!(requests, 5.0, "a body was taken for a request");
}

async fn continue_comes_on_admission_and_never_before_a_refusal(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(&mock, "concurrency = 1\nqueue = 1"))
        .await;
    let _holder = proxy.send("/hold").await;
    proxy.reaches("in_flight", 1).await;
    let expecting = post("/", 5, "expect: 100-continue\r\n");
    let mut queued = proxy.asking(&expecting).await;
    proxy.reaches("waiting", 1).await;
    assert_eq!(proxy.ask(&expecting).await.status, 503);
    assert!(
        queued.is_silent_for(400).await,
        "an answer before admission"
    );
    mock.release(1);
    assert_eq!(queued.reply().await.status, 100);
    queued.send("hello").await;
    assert_eq!(queued.reply().await.text(), "5");
}

async fn behind_a_held_slot(protocol: Protocol, mock: &Mock, sizes: &str) -> (Proxy, Caller) {
    let proxy = protocol
        .start(&app(
            mock,
            &format!("concurrency = 1\nearly_discard = {{ {sizes} }}"),
        ))
        .await;
    let holder = proxy.send("/hold").await;
    proxy.reaches("in_flight", 1).await;
    (proxy, holder)
}

fn upload(proxy: &Proxy, bytes: usize) -> tokio::task::JoinHandle<Reply> {
    let address = proxy.address;
    let protocol = proxy.protocol;
    let request = post("/", bytes, "") + &"x".repeat(bytes);
    tokio::spawn(async move { protocol.asking(address, &request).await.reply().await })
}

async fn an_upload_is_refused_whole_at_the_threshold_and_one_past_the_buffer_waits(
    protocol: Protocol,
) {
    let mock = Mock::start();
    let (proxy, _holder) =
        behind_a_held_slot(protocol, &mock, "threshold = '1MiB', buffer = '2MiB'").await;
    let first = upload(&proxy, 900 << 10);
    proxy.reaches("buffered_bytes", 900 << 10).await;
    let second = upload(&proxy, 30 << 20);
    proxy.reaches("buffered_bytes", 2 << 20).await;
    let unread = proxy.ask(&post("/", 1 << 20, "")).await;
    assert_eq!(unread.status, 503);
    assert_eq!(unread.outcome(), "discarded");
    let mut bodiless = proxy.send("/").await;
    mock.release(1);
    assert_eq!(first.await.unwrap().text(), (900 << 10).to_string());
    assert_eq!(second.await.unwrap().text(), (30 << 20).to_string());
    assert_eq!(bodiless.reply().await.status, 200);
    proxy.comes_to_rest().await;
}

async fn with_abort_an_upload_that_fills_the_buffer_is_cut_off(protocol: Protocol) {
    let mock = Mock::start();
    let (proxy, _holder) = behind_a_held_slot(
        protocol,
        &mock,
        "threshold = '1MiB', buffer = '2MiB', on_full = 'abort'",
    )
    .await;
    assert_eq!(
        upload(&proxy, 3 << 20).await.unwrap().outcome(),
        "discarded"
    );
    proxy.reaches("buffered_bytes", 0).await;
    mock.release(1);
    assert_eq!(upload(&proxy, 1 << 20).await.unwrap().status, 200);
    assert_eq!(mock.count(), 2);
}

async fn uploads_that_fill_the_buffer_while_they_wait_do_not_block_the_one_that_runs(
    protocol: Protocol,
) {
    let mock = Mock::start();
    let (proxy, _holder) =
        behind_a_held_slot(protocol, &mock, "threshold = '1MiB', buffer = '1MiB'").await;
    let mut early = proxy
        .asking(&(post("/", 8 << 20, "") + &"x".repeat(100_000)))
        .await;
    proxy.reaches("waiting", 1).await;
    let late = upload(&proxy, 8 << 20);
    proxy.reaches("buffered_bytes", 1 << 20).await;
    mock.release(1);
    early.send("x".repeat((8 << 20) - 100_000)).await;
    assert_eq!(early.reply().await.status, 200);
    assert_eq!(late.await.unwrap().status, 200);
}

over_each_protocol!(
    a_refused_uploader_reads_its_status,
    a_refused_small_body_leaves_the_connection_usable,
    continue_comes_on_admission_and_never_before_a_refusal,
    an_upload_is_refused_whole_at_the_threshold_and_one_past_the_buffer_waits,
    with_abort_an_upload_that_fills_the_buffer_is_cut_off,
    uploads_that_fill_the_buffer_while_they_wait_do_not_block_the_one_that_runs,
);
