//! The admin listener.

use tokio::io::AsyncWriteExt;

use crate::support::*;

/// A load of exactly 1 is in `forecast::tests`.
#[tokio::test]
async fn predictions_are_finite_or_absent() {
    let mock = Mock::start();
    let keys = "concurrency = 2\nwindow = '2s'\n\
                hysteresis = { onset = 5, abatement = 2, throttle = 0.5 }\ntoken_bank.rate = 9";
    let proxy = Spillway::start(&app(&mock, keys)).await;
    let predicted = async || {
        let scrape = proxy.scrape().await;
        for (series, value) in scrape.samples() {
            assert!((0.0..f64::INFINITY).contains(&value), "{series} is {value}");
        }
        assert_eq!(scrape.get("prediction_valid"), 0.0);
        scrape.find("predicted_blocking_ratio").is_some()
    };
    assert!(!predicted().await, "a prediction with no traffic");
    proxy.get("/").await;
    eventually("one request gives a prediction", predicted).await;
    eventually("idling takes it away", async || !predicted().await).await;
    assert_eq!(proxy.scrape().await.find("observed_blocking_ratio"), None);
}

#[tokio::test]
async fn requests_make_no_series_and_a_removed_route_loses_its_own() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "[route.Old]\nprefix = '/old'")).await;
    // These are left out until there is traffic to make them from.
    let estimates = [
        "_observed_",
        "_predicted_",
        "_capacity_per_second",
        "_load_ratio",
    ];
    let series = async || {
        let scrape = proxy.scrape().await;
        let settled = scrape
            .samples()
            .map(|(series, _)| series.to_owned())
            .filter(|series| !estimates.iter().any(|name| series.contains(name)));
        settled.collect::<Vec<_>>()
    };
    let before = series().await;
    let mut wire = proxy.send("/old").await;
    for n in 0..10_000 {
        assert_eq!(wire.reply().await.status, 200);
        wire.0
            .write_all(format!("M{n} /p{n} HTTP/1.1\r\nhost: h{n}\r\n\r\n").as_bytes())
            .await
            .unwrap();
    }
    wire.reply().await;
    assert_eq!(series().await, before);
    assert_eq!(proxy.scrape().await.get("requests_total Old"), 1.0);
    proxy.reload(&app(&mock, "")).await;
    let after = proxy.scrape().await;
    assert_eq!(after.find("requests_total Old"), None);
    assert_eq!(after.get("requests_total default served"), 10_000.0);
}

#[tokio::test]
async fn the_admin_listener_answers_health_and_changes_nothing() {
    let proxy = Spillway::start(&app(Mock::start(), "")).await;
    for (path, status) in [
        ("/healthz", 200),
        ("/readyz", 200),
        ("/", 200),
        ("/nothing", 404),
    ] {
        assert_eq!(get(proxy.admin, path).await.status, status, "{path}");
    }
    assert_eq!(
        ask(proxy.admin, &post("/api/what-if", 0, "")).await.status,
        405
    );
}
