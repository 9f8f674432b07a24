//! Quotas, priorities, deadlines and shadow mode.

use crate::support::*;

async fn with_header(proxy: &Proxy, header: &str) -> Reply {
    proxy
        .ask(&format!("GET / HTTP/1.1\r\nhost: a\r\n{header}\r\n\r\n"))
        .await
}

async fn a_client_cannot_choose_its_own_quota_key(protocol: Protocol) {
    let mock = Mock::start();
    let quota = "quota = { key = 'ip', rate = 0.001, burst = 1 }";
    let cases = [
        ("", vec![("192.0.2.1", 200), ("192.0.2.2", 429)]),
        (
            "'127.0.0.1', '10.0.0.0/8'",
            vec![
                ("192.0.2.1", 200),
                ("198.51.100.9, ::ffff:192.0.2.1, 10.1.1.1", 429),
                ("192.0.2.2", 200),
            ],
        ),
        (
            "'127.0.0.1'",
            vec![
                ("2001:db8::1", 200),
                ("2001:db8::ffff:2", 429),
                ("2001:db8:0:1::1", 200),
            ],
        ),
    ];
    for (trusted, requests) in cases {
        let proxy = protocol
            .start(&app(
                &mock,
                &format!("{quota}\n[server]\ntrusted_proxies = [{trusted}]"),
            ))
            .await;
        for (hops, status) in requests {
            assert_eq!(
                with_header(&proxy, &format!("x-forwarded-for: {hops}"))
                    .await
                    .status,
                status,
                "{hops}"
            );
        }
    }
}

/// `gate::tests` does the same with 200,000 keys.
async fn long_keys_are_bounded_and_a_busy_one_stays_limited(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "quota = { key = 'header:X-Api-Key', rate = 0.001, burst = 2, max_keys = 200 }",
        ))
        .await;
    let padding = "k".repeat(8192);
    let mut busy_passed = 0;
    for n in 0..1000 {
        assert_eq!(
            with_header(&proxy, &format!("x-api-key: {padding}{n}"))
                .await
                .status,
            200
        );
        if n % 20 == 0 {
            busy_passed += u32::from(with_header(&proxy, "x-api-key: busy").await.status == 200);
        }
    }
    assert_eq!(busy_passed, 2);
    assert!(proxy.scrape().await.get("quota_keys") <= 200.0);
}

async fn no_spelling_of_a_path_borrows_an_exemption(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "token_bank.rate = 0.0001\n[route.health]\nprefix = '/health'\npriority = 'exempt'",
        ))
        .await;
    proxy.get("/").await;
    for path in [
        "//api",
        "/%61pi",
        "/health/../api",
        "/health/..%2fapi",
        "/healthy",
        "/api/../health",
        "/health/%2e%2e/api",
    ] {
        assert!(matches!(proxy.get(path).await.status, 400 | 429), "{path}");
    }
    assert_eq!(proxy.get("/health").await.status, 200);
    assert_eq!(proxy.get("/health/db?x=/../").await.status, 200);
}

async fn health_metrics_and_exempt_routes_answer_when_everything_is_full(protocol: Protocol) {
    let mock = Mock::start();
    let keys = "concurrency = 1\nqueue = 3\n\
                hysteresis = { onset = 1, abatement = 0, throttle = 1 }\n[server]\n\
                max_connections = 6\n[route.health]\nprefix = '/health'\npriority = 'exempt'";
    let proxy = protocol.start(&app(&mock, keys)).await;
    let mut held = Vec::new();
    for _ in 0..4 {
        held.push(proxy.send("/hold").await);
    }
    proxy.reaches("waiting", 3).await;
    let mut probe = proxy.send("/").await;
    assert_eq!(probe.reply().await.outcome(), "queue_full");
    mock.release(1);
    proxy.reaches("congestion_level", 1).await;
    probe.send("GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
    assert_eq!(probe.reply().await.outcome(), "throttled");
    let mut exempt = proxy.send("/health").await;
    assert_eq!(exempt.reply().await.status, 200);
    assert_eq!(
        Wire::try_open(proxy.address)
            .await
            .unwrap()
            .reply()
            .await
            .status,
        503
    );
    assert_eq!(get(proxy.admin, "/healthz").await.status, 200);
    assert_eq!(
        proxy.scrape().await.get("limit_hits_total connections"),
        1.0
    );
}

async fn a_clients_deadline_expires_its_wait_and_what_is_left_goes_upstream(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol
        .start(&app(
            &mock,
            "concurrency = 1\npatience = '20s'\ndeadline_header = 'X-Timeout-Ms'",
        ))
        .await;
    let _holder = proxy.send("/hold").await;
    eventually("it is held", async || mock.count() == 1).await;
    assert_eq!(mock.last("x-timeout-ms").unwrap(), "20000");
    let mut patient = proxy
        .asking("GET / HTTP/1.1\r\nhost: a\r\ngrpc-timeout: 10S\r\n\r\n")
        .await;
    proxy.reaches("waiting", 1).await;
    for header in ["x-timeout-ms: 150", "grpc-timeout: 150m"] {
        assert_eq!(with_header(&proxy, header).await.outcome(), "expired");
    }
    mock.release(1);
    assert_eq!(patient.reply().await.status, 200);
    let left: u32 = mock.last("x-timeout-ms").unwrap().parse().unwrap();
    assert!((1..=9700).contains(&left), "{left} ms were left");
    assert_eq!(mock.last("grpc-timeout"), Some(format!("{left}m")));
}

async fn shadow_mode_touches_nothing_and_counts_what_it_would_have(protocol: Protocol) {
    let mock = Mock::start();
    let config = |mode| {
        app(
            &mock,
            &format!("mode = '{mode}'\nconcurrency = 2\nqueue = 3"),
        )
    };
    let proxy = protocol.start(&config("shadow")).await;
    let mut wires = Vec::new();
    for _ in 0..9 {
        wires.push(proxy.send("/hold").await);
    }
    eventually("all reach the upstream at once", async || mock.count() == 9).await;
    let scrape = proxy.scrape().await;
    let series = [
        "in_flight",
        "waiting",
        "shadow_in_flight",
        "shadow_waiting",
        "shadow_requests_total queue_full",
    ];
    assert_eq!(
        series.map(|series| scrape.get(series)),
        [9.0, 0.0, 2.0, 3.0, 4.0]
    );
    mock.release(9);
    proxy.reaches("shadow_requests_total served", 5).await;
    let scrape = proxy.scrape().await;
    assert_eq!(scrape.get("requests_total served"), 9.0);
    assert_eq!(scrape.get("observed_blocking_ratio"), 0.0);
    assert_eq!(scrape.get("shadow_blocking_ratio"), 4.0 / 9.0);

    proxy.reload(&config("enforce")).await;
    for _ in 0..6 {
        wires.push(proxy.send("/hold").await);
    }
    proxy.reaches("requests_total queue_full", 1).await;
    assert_eq!(proxy.scrape().await.find("shadow_waiting"), None);
}

over_each_protocol!(
    a_client_cannot_choose_its_own_quota_key,
    long_keys_are_bounded_and_a_busy_one_stays_limited,
    no_spelling_of_a_path_borrows_an_exemption,
    health_metrics_and_exempt_routes_answer_when_everything_is_full,
    a_clients_deadline_expires_its_wait_and_what_is_left_goes_upstream,
    shadow_mode_touches_nothing_and_counts_what_it_would_have,
);
