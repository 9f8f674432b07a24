//! Requests that last long without loading the service, under the default settings.

use crate::support::*;

/// Opens 60 requests to `path` that stay open, and asks for a page after each ten.
async fn pages_are_served_beside(protocol: Protocol, path: &str, routes: &str) {
    let mock = Mock::pool(8, 0.005, 0.3);
    let proxy = protocol.start(&app(&mock, routes)).await;
    for _ in 0..30 {
        proxy.get("/work").await;
    }
    let mut open = Vec::new();
    for _ in 0..6 {
        for _ in 0..10 {
            open.push(proxy.send(path).await);
        }
        assert_eq!(
            proxy.get("/work").await.status,
            200,
            "with {} open",
            open.len()
        );
    }
    proxy.reaches("idle_requests", 60).await;
    assert_eq!(proxy.scrape().await.get("in_flight"), 60.0);
}

async fn event_streams_on_an_unmarked_route_shut_nothing_out(protocol: Protocol) {
    pages_are_served_beside(protocol, "/events", "").await;
}

async fn long_polls_on_an_unmarked_route_shut_nothing_out(protocol: Protocol) {
    pages_are_served_beside(protocol, "/hold", "").await;
}

async fn long_polls_on_a_streaming_route_shut_nothing_out(protocol: Protocol) {
    pages_are_served_beside(
        protocol,
        "/hold",
        "[route.poll]\nprefix = '/hold'\nstreaming = true",
    )
    .await;
}

/// No later request overtakes these, so only their likeness shows that they are polls.
async fn a_wave_of_polls_with_a_path_each_is_let_through(protocol: Protocol) {
    let mock = Mock::pool(8, 0.02, 0.3);
    let proxy = protocol.start(&app(&mock, "")).await;
    for _ in 0..30 {
        proxy.get("/work").await;
    }
    let mut open = Vec::new();
    for room in 0..120 {
        open.push(proxy.send(&format!("/hold/room{room}")).await);
    }
    proxy.reaches("idle_requests", 120).await;
    assert_eq!(proxy.get("/work").await.status, 200);
}

/// Opens 100 quiet streams of events on the path of the ordinary requests, after `pages` of those.
async fn subscriptions_are_let_through(protocol: Protocol, pages: usize) {
    let mock = Mock::pool(8, 0.02, 0.3);
    let proxy = protocol.start(&app(&mock, "")).await;
    for _ in 0..pages {
        proxy.get("/work").await;
    }
    let mut open = Vec::new();
    for _ in 0..100 {
        let request = "GET /work HTTP/1.1\r\nhost: test\r\naccept: text/event-stream\r\n\r\n";
        open.push(proxy.asking(request).await);
    }
    proxy.reaches("idle_requests", 100).await;
    assert_eq!(proxy.get("/work").await.status, 200);
}

async fn a_service_of_nothing_but_subscriptions_is_not_limited(protocol: Protocol) {
    subscriptions_are_let_through(protocol, 0).await;
}

async fn subscriptions_that_share_a_path_with_pages_shut_nothing_out(protocol: Protocol) {
    subscriptions_are_let_through(protocol, 200).await;
}

/// The first answers end the cold start, and are too few to measure the service by.
async fn streams_that_get_going_promptly_make_room_for_more(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol.start(&app(&mock, "")).await;
    for _ in 0..4 {
        proxy.get("/events/250").await;
    }
    let mut open = Vec::new();
    for _ in 0..40 {
        open.push(proxy.send("/events/0").await);
    }
    proxy.reaches("in_flight", 40).await;
    assert_eq!(proxy.scrape().await.get("idle_requests"), 0.0);
}

#[tokio::test]
async fn a_websockets_handshake_is_an_answer_that_the_limit_learns_from() {
    let service = scripted(async |mut wire| {
        wire.line().await.unwrap();
        wire.fields().await.unwrap();
        pause(10).await;
        wire.send("HTTP/1.1 101 -\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n")
            .await;
    })
    .await;
    let proxy = Spillway::start(&app(service, "")).await;
    let request =
        "GET / HTTP/1.1\r\nhost: test\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";
    eventually("the limit has been learnt", async || {
        let mut wire = Wire::asking(proxy.address, request).await;
        assert!(wire.line().await.unwrap().contains("101"));
        proxy.api("/api/status").await["upstreams"][0]["limit"]["reason"] != "starting"
    })
    .await;
}

async fn readers_that_have_stopped_shut_nothing_out(protocol: Protocol) {
    pages_are_served_beside(protocol, "/bytes/1000000000", "").await;
}

async fn a_max_concurrency_that_is_given_counts_idle_requests_too(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "max_concurrency = 3\n[route.poll]\nprefix = '/hold'\nstreaming = true",
        ))
        .await;
    let mut open = Vec::new();
    for _ in 0..5 {
        open.push(proxy.send("/hold").await);
    }
    proxy.reaches("waiting", 2).await;
    assert_eq!(proxy.scrape().await.get("in_flight"), 3.0);
}

over_each_protocol!(
    event_streams_on_an_unmarked_route_shut_nothing_out,
    long_polls_on_an_unmarked_route_shut_nothing_out,
    long_polls_on_a_streaming_route_shut_nothing_out,
    a_wave_of_polls_with_a_path_each_is_let_through,
    a_service_of_nothing_but_subscriptions_is_not_limited,
    subscriptions_that_share_a_path_with_pages_shut_nothing_out,
    streams_that_get_going_promptly_make_room_for_more,
    readers_that_have_stopped_shut_nothing_out,
    a_max_concurrency_that_is_given_counts_idle_requests_too,
);
