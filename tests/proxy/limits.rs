//! The proxy's own limits.

use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test]
async fn running_out_of_files_brings_no_exit_spin_or_flood() {
    let mock = Mock::start();
    let proxy = Spillway::launch(
        &app(&mock, "[server]\nthreads = 2"),
        &["sh", "-c", "ulimit -n 64; exec \"$@\"", "sh"],
        &[],
    )
    .await;
    // Admin connections take the files that the limit on clients keeps back, so that accepting
    // really fails.
    for crowded in [proxy.address, proxy.admin] {
        let mut crowd = Vec::new();
        for n in 0..200 {
            pause(if n == 100 { 300 } else { 0 }).await;
            crowd.push(
                Wire::try_open(if n < 100 { crowded } else { proxy.address })
                    .await
                    .unwrap(),
            );
        }
        pause(1200).await;
        drop(crowd);
        eventually("service returns", async || {
            proxy
                .send("/")
                .await
                .try_reply()
                .await
                .is_ok_and(|reply| reply.status == 200)
        })
        .await;
    }
    let scrape = proxy.scrape().await;
    let [refused, errors] = ["connections", "accept_error"]
        .map(|limit| scrape.get(&format!("limit_hits_total {limit}")));
    assert!(refused > 100.0, "{refused} refused");
    assert!((1.0..300.0).contains(&errors), "{errors} errors");
    assert!(proxy.log().lines().count() < 20, "{}", proxy.log());
}

#[tokio::test]
async fn slow_heads_silence_and_idleness_are_cut_off_and_counted() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(
        &mock,
        "[server]\nheader_timeout = '400ms'\nidle_timeout = '900ms'",
    ))
    .await;
    let mut silent = Wire::try_open(proxy.address).await.unwrap();
    let mut idle = proxy.send("/").await;
    let _idle_http2 = Http2::open(proxy.address).await;
    let mut second_is_slow = proxy.send("/").await;
    second_is_slow.reply().await;
    for mut slow in [Wire::try_open(proxy.address).await.unwrap(), second_is_slow]
        .into_iter()
        .rev()
    {
        let mut bytes = b"GET / HTTP/1.1\r\nx: ".iter().chain([b'x'; 200].iter());
        while slow
            .0
            .write_all(&[*bytes.next().expect("it was never cut off")])
            .await
            .is_ok()
        {
            pause(50).await;
        }
    }
    assert!(silent.closes().await, "the silent connection stays open");
    assert!(idle.closes().await, "the idle connection stays open");
    proxy.reaches("connections", 0).await;
    let scrape = proxy.scrape().await;
    assert_eq!(scrape.get("limit_hits_total header_timeout"), 3.0);
    assert_eq!(scrape.get("limit_hits_total idle_timeout"), 2.0);
}

async fn slow_bodies_are_cut_off_and_counted(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(&mock, "[server]\nbody_timeout = '300ms'"))
        .await;
    assert_eq!(
        proxy
            .ask(&(post("/", 1 << 20, "") + &"x".repeat(100_000)))
            .await
            .status,
        408
    );
    let mut trickle = proxy.asking(&post("/", 1000, "")).await;
    while trickle.is_silent_for(100).await {
        trickle.send("x").await;
    }
    assert_eq!(trickle.reply().await.status, 408);
    proxy.reaches("limit_hits_total slow_body", 2).await;
    proxy.reaches("requests_total abandoned", 2).await;
    proxy.comes_to_rest().await;
}

#[tokio::test]
async fn slow_http2_heads_are_cut_off_and_counted() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "[server]\nheader_timeout = '300ms'")).await;
    let opening = [HTTP2_PREFACE, &frame(SETTINGS, 0, 0, &[])].concat();
    let beginnings = [
        HTTP2_PREFACE[..20].to_vec(),
        [&opening, &get_frame(1, "/")[..12]].concat(),
        [
            opening,
            get_frame(1, "/hold"),
            frame(HEADERS, 0, 3, &[0x82]),
        ]
        .concat(),
    ];
    for (cut, beginning) in (1..).zip(beginnings) {
        let mut wire = Wire::try_open(proxy.address).await.unwrap();
        wire.send(beginning).await;
        assert!(wire.closes().await, "connection {cut} stays open");
        proxy.reaches("limit_hits_total header_timeout", cut).await;
    }
}

#[tokio::test]
async fn http2_heads_that_h2_itself_refuses_are_counted() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "")).await;
    let ask = async |size| {
        let request = format!(
            "GET / HTTP/1.1\r\nhost: a\r\nx: {}\r\n\r\n",
            "x".repeat(size)
        );
        let mut caller = Protocol::Http2.asking(proxy.address, &request).await;
        caller.head().await.ok().map(|head| head.status)
    };
    assert_eq!(ask(140_000).await, Some(431));
    assert_eq!(ask(1_000_000).await, None);
    proxy.reaches("limit_hits_total header_size", 2).await;
    assert_eq!(
        proxy.scrape().await.get("limit_hits_total bad_request"),
        0.0
    );

    let mut wire = Wire::try_open(proxy.address).await.unwrap();
    wire.send([HTTP2_PREFACE, &frame(SETTINGS, 0, 0, &[0])].concat())
        .await;
    proxy.reaches("limit_hits_total bad_request", 1).await;
}

#[tokio::test]
async fn http2_streams_are_limited_and_counted() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "[server]\nmax_streams = 3")).await;
    let mut http2 = Http2::open(proxy.address).await;
    let mut held = Vec::new();
    Http2::finish(http2.send("GET", "/", &[]).await.0).await;
    for _ in 0..4 {
        held.push(http2.send("GET", "/hold", &[]).await);
    }
    proxy.reaches("limit_hits_total streams", 1).await;
    pause(100).await;
    assert_eq!(mock.count(), 1 + 3);
}

over_each_protocol!(slow_bodies_are_cut_off_and_counted,);
