//! Fairness keys, the priority header, and what the admin listener shows of them.

use crate::support::*;

const ONE_SLOT: &str = "concurrency = 1\nqueue = 2";
const TRUSTING: &str = "[server]\ntrusted_proxies = ['127.0.0.1']";

fn request(path: &str, header: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: a\r\n{header}\r\n\r\n")
}

/// Fills the slot and the queue with normal requests, and then sends one with `header`.
async fn displaces(proxy: &Proxy, mock: &Mock, header: &str) -> bool {
    let mut held = Vec::new();
    for backlog in 1..=3 {
        held.push(proxy.send("/hold").await);
        proxy.reaches("backlog", backlog).await;
    }
    let mut last = proxy.asking(&request("/", header)).await;
    eventually("one is refused", async || {
        proxy.scrape().await.get("requests_total queue_full") == 1.0
    })
    .await;
    mock.release(3);
    last.reply().await.status == 200
}

async fn only_a_trusted_peer_sets_a_priority_and_none_can_exempt(protocol: Protocol) {
    for (server, header, is_served) in [
        (TRUSTING, "x-priority: High", true),
        (TRUSTING, "x-priority: high\r\nx-priority: low", false),
        (TRUSTING, "x-priority: exempt", false),
        ("", "x-priority: high", false),
    ] {
        let mock = Mock::start();
        let keys = format!("{ONE_SLOT}\nfair.priority_header = 'X-Priority'\n{server}");
        let proxy = protocol.start(&app(&mock, &keys)).await;
        assert_eq!(
            displaces(&proxy, &mock, header).await,
            is_served,
            "{header}"
        );
    }
}

async fn a_light_client_does_not_wait_behind_a_heavy_one(protocol: Protocol) {
    let mock = Mock::start();
    let keys = "concurrency = 1\nqueue = 50\nfair.key = 'header:x-tenant'";
    let proxy = protocol.start(&app(&mock, keys)).await;
    proxy.ask(&request("/", "x-tenant: light")).await;
    let mut heavy = Vec::new();
    for backlog in 1..=30 {
        heavy.push(proxy.asking(&request("/hold", "x-tenant: heavy")).await);
        proxy.reaches("backlog", backlog).await;
    }
    let mut light = proxy.asking(&request("/light", "x-tenant: light")).await;
    proxy.reaches("backlog", 31).await;
    mock.release(30);
    assert_eq!(light.reply().await.status, 200);
    let place = mock.seen().iter().position(|seen| seen.path == "/light");
    assert!(place < Some(8), "it was served in place {place:?}");
}

#[tokio::test]
async fn keys_are_shown_as_the_access_logs_labels_unless_their_values_are_asked_for() {
    let mock = Mock::start();
    let config = |show: bool| {
        let fair = "key = 'header:x-key', weights = { 'Secret.1' = 2 }";
        let keys = format!("fair = {{ {fair}, show_keys = {show} }}\n[log]\naccess = 'access.log'");
        app(&mock, &keys)
    };
    let proxy = Spillway::start(&config(false)).await;
    let heaviest = async || {
        for key in ["Secret.1", "other", "Secret.1"] {
            let path = if key == "other" { "/" } else { "/drip" };
            ask(proxy.address, &request(path, &format!("x-key: {key}"))).await;
        }
        proxy.api("/api/status").await["upstreams"][0]["fair"]["keys"][0].clone()
    };
    let key = heaviest().await;
    assert!(key["slot_time_ratio"].as_f64() > Some(0.9), "{key}");
    assert!(key["value"].is_null(), "{key}");
    for path in ["/api/status", "/api/traffic", "/api/what-if", "/metrics"] {
        let text = get(proxy.admin, path).await.text();
        assert!(!text.contains("Secret"), "{path}: {text}");
    }
    eventually("the access log has the label and its weight", async || {
        let log = std::fs::read_to_string(proxy.folder.path().join("access.log")).unwrap();
        let claim = format!("\"key\":{},\"weight\":2.0", key["key"]);
        log.matches(&claim).count() == 2 && log.matches("weight").count() == 2
    })
    .await;

    proxy.reload(&config(true)).await;
    assert_eq!(heaviest().await["value"], "Secret.1");
}

#[tokio::test]
async fn the_access_log_has_a_priority_only_where_a_header_changed_it() {
    let mock = Mock::start();
    let keys =
        format!("fair.priority_header = 'X-Priority'\n{TRUSTING}\n[log]\naccess = 'access.log'");
    let proxy = Spillway::start(&app(&mock, &keys)).await;
    for word in ["normal", "low"] {
        ask(proxy.address, &request("/", &format!("x-priority: {word}"))).await;
    }
    let log = || std::fs::read_to_string(proxy.folder.path().join("access.log")).unwrap();
    eventually("both are logged", async || log().lines().count() == 2).await;
    assert_eq!(log().matches("priority").count(), 1, "{}", log());
    assert!(log().contains("\"priority\":\"low\""), "{}", log());
}

#[tokio::test]
async fn fairness_is_on_by_default_only_with_automatic_thresholds() {
    let mock = Mock::start();
    for (keys, is_on) in [
        ("", true),
        ("concurrency = 8", false),
        ("hysteresis = { onset = 9, abatement = 3 }", false),
        (
            "concurrency = 8\nmode = 'shadow'\n[upstream.app.fair]",
            true,
        ),
    ] {
        let proxy = Spillway::start(&app(&mock, keys)).await;
        proxy.get("/").await;
        let fair = &proxy.api("/api/status").await["upstreams"][0]["fair"];
        assert_eq!(fair["keys"][0].is_object(), is_on, "{keys}: {fair}");
    }
}

over_each_protocol!(
    only_a_trusted_peer_sets_a_priority_and_none_can_exempt,
    a_light_client_does_not_wait_behind_a_heavy_one,
);
