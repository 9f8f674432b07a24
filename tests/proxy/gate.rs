//! Slots, the waiting room, hysteresis and the token bank, on real requests.

use crate::support::*;

async fn a_bank_of_five_passes_five_of_twenty_fresh_and_after_idling(protocol: Protocol) {
    let mock = Mock::start();
    let config = |rate| {
        app(
            &mock,
            &format!("token_bank = {{ rate = {rate}, bank = 5, buffer = 0 }}"),
        )
    };
    let proxy = protocol.start(&config(0.001)).await;
    for round in 1..=2 {
        let mut wires = Vec::new();
        for _ in 0..20 {
            wires.push(proxy.send("/").await);
        }
        for mut wire in wires {
            let reply = wire.reply().await;
            if reply.status != 200 {
                assert_eq!(reply.status, 429);
                assert_eq!(reply.outcome(), "no_token");
                let retry_after: u32 = reply.header("retry-after").unwrap().parse().unwrap();
                assert!(retry_after > 1, "retry after {retry_after} s");
            }
        }
        assert_eq!(mock.count(), 5 * round);
        // Hundreds of tokens fall while it idles. The rate is then slowed again, so that none falls
        // during the burst.
        proxy.reload(&config(1000.0)).await;
        pause(300).await;
        proxy.reload(&config(0.000_001)).await;
    }
}

async fn waiters_go_in_order_and_a_full_queue_refuses(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "concurrency = 1\nqueue = 3\nstatus.queue_full = 529",
        ))
        .await;
    let mut wires = Vec::new();
    for n in 0..4 {
        wires.push(proxy.send(&format!("/hold?{n}")).await);
        proxy.reaches("backlog", n + 1).await;
    }
    let refused = proxy.get("/").await;
    assert_eq!(refused.status, 529);
    assert_eq!(refused.outcome(), "queue_full");
    mock.release(4);
    for wire in &mut wires {
        assert_eq!(wire.reply().await.status, 200);
    }
    assert_eq!(
        mock.seen()
            .iter()
            .map(|seen| &seen.path[6..])
            .collect::<String>(),
        "0123"
    );
}

async fn congestion_throttles_is_logged_and_is_told_to_the_upstream(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "concurrency = 1\nhysteresis = { onset = 2, abatement = 1, throttle = 1 }",
        ))
        .await;
    let mut wires = Vec::new();
    for _ in 0..4 {
        wires.push(proxy.send("/hold").await);
    }
    proxy.reaches("backlog", 4).await;
    mock.release(1);
    proxy.reaches("congestion_level", 1).await;
    let refused = proxy.get("/").await;
    assert_eq!(refused.status, 503);
    assert_eq!(refused.outcome(), "throttled");
    assert_ne!(refused.header("retry-after"), None);
    mock.release(3);
    proxy.await_line("congestion abatement").await;
    proxy.reaches("requests_total served", 4).await;
    assert_eq!(proxy.logged("congestion onset").len(), 1);
    let levels: Vec<_> = mock
        .seen()
        .iter()
        .map(|seen| seen.headers["spillway-congestion"].clone())
        .collect();
    assert_eq!(levels, ["0", "1", "1", "0"]);
}

over_each_protocol!(
    a_bank_of_five_passes_five_of_twenty_fresh_and_after_idling,
    waiters_go_in_order_and_a_full_queue_refuses,
    congestion_throttles_is_logged_and_is_told_to_the_upstream,
);
