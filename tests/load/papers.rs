//! Each control of the papers, in the running daemon. The mocks never work faster than they are
//! told to, so a slow machine only deepens these overloads.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::checks::*;
use crate::support::*;

#[tokio::test]
async fn hysteresis_publishes_the_blocking_that_clients_count_and_logs_one_onset_a_second() {
    let began = Instant::now();
    let mock = Mock::pool(4, 0.010, 0.8);
    let keys = "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.5 }";
    let proxy = Spillway::start(&app(&mock, keys)).await;
    let shots = Load::new(3.0, 520.0).offer(proxy.address).await;

    let scrape = assert_counts_agree(&proxy, &mock, &shots).await;
    assert_ne!(count(&shots, Shot::refused), 0.0);
    assert_eq!(
        scrape.get("requests_total throttled"),
        count(&shots, Shot::refused) - scrape.find("requests_total queue_full").unwrap_or(0.0)
    );
    assert_near(
        "observed blocking",
        scrape.get("observed_blocking_ratio"),
        share(&shots, Shot::refused),
        1e-9,
    );
    assert_eq!(mock.state.most_open.load(Relaxed), 4, "most in flight");

    proxy.await_line("congestion onset").await;
    let lines = proxy.logged("congestion onset").len() as f64;
    let seconds = began.elapsed().as_secs_f64();
    assert!(lines <= seconds + 1.0, "{lines} lines in {seconds} s");
    let onsets = scrape.get("onsets_total");
    assert!(lines <= onsets, "{lines} lines for {onsets} onsets");

    assert_blocking_is_predicted(&proxy).await;
    for model in ["analytic", "simulation"] {
        published(&proxy, &format!("predicted_cycle_seconds {model}")).await;
    }
    assert_simulation_is_valid_unless_it_missed(&proxy).await;
}

#[tokio::test]
async fn the_upstream_sees_no_more_than_the_token_rate() {
    const RATE: f64 = 750.0;
    let began = Instant::now();
    let mock = Mock::start();
    let keys =
        format!("concurrency = 500\ntoken_bank = {{ rate = {RATE}, bank = 1, buffer = 200 }}");
    let proxy = Spillway::start(&app(&mock, &keys)).await;
    let load = Load {
        paths: &["/"],
        ..Load::new(2.0, 2.0 * RATE)
    };
    let shots = load.offer(proxy.address).await;
    let tokens = 1.0 + RATE * began.elapsed().as_secs_f64();

    let scrape = assert_counts_agree(&proxy, &mock, &shots).await;
    let served = count(&shots, Shot::served);
    assert!(served <= tokens, "{served} passed on {tokens} tokens");
    let refused = scrape.find("requests_total no_token").unwrap_or(0.0);
    assert_eq!(refused, count(&shots, Shot::refused));
    assert_blocking_is_predicted(&proxy).await;
}

#[tokio::test]
async fn a_buffered_burst_is_released_whole_with_no_later_arrival_and_no_faster_than_the_rate() {
    const BURST: usize = 200;
    for rate in [750.0, 1500.0, 5000.0] {
        let mock = Mock::start();
        let keys = format!(
            "concurrency = 500\ntoken_bank = {{ rate = {rate}, bank = 1, buffer = {BURST} }}"
        );
        let proxy = Spillway::start(&app(&mock, &keys)).await;
        let began = Instant::now();
        let mut wires = Vec::new();
        for _ in 0..BURST {
            wires.push(proxy.send("/").await);
        }
        for wire in &mut wires {
            assert_eq!(wire.reply().await.status, 200, "at {rate} a second");
        }
        // One token was in the bank, and the next may have been due at once.
        let tokens = 2.0 + rate * began.elapsed().as_secs_f64();
        assert!(BURST as f64 <= tokens, "{BURST} passed on {tokens} tokens");
    }
}

#[tokio::test]
async fn the_ramp_counts_the_refusals_that_clients_get() {
    let mock = Mock::pool(4, 0.020, 0.8);
    let proxy = Spillway::start(&app(
        &mock,
        "concurrency = 4\nramp = { start = 4, end = 16 }",
    ))
    .await;
    let shots = Load::new(2.0, 300.0).offer(proxy.address).await;

    let scrape = assert_counts_agree(&proxy, &mock, &shots).await;
    assert_ne!(count(&shots, Shot::refused), 0.0);
    assert_eq!(
        scrape.get("requests_total ramp"),
        count(&shots, Shot::refused)
    );
    assert_blocking_is_predicted(&proxy).await;
    published(&proxy, "predicted_goodput_ratio analytic").await;
}

#[tokio::test]
async fn early_discard_serves_each_upload_whole_or_counts_its_refusal() {
    const UPLOADS: usize = 150;
    const SIZE: usize = 100_000;
    let mock = Mock::start();
    let keys = "concurrency = 1\nearly_discard = { threshold = '500kB', buffer = '6MB' }";
    let proxy = Spillway::start(&app(&mock, keys)).await;
    let mut wires = Vec::new();
    for _ in 0..UPLOADS {
        let mut wire = Wire::asking(proxy.address, &post("/drain/4000000", SIZE, "")).await;
        wire.send(vec![0; SIZE]).await;
        wires.push(wire);
        pause(5).await;
    }
    let mut served = 0;
    for wire in &mut wires {
        let reply = wire.reply().await;
        if reply.status == 200 {
            assert_eq!(reply.text(), SIZE.to_string(), "bytes read upstream");
            served += 1;
        } else {
            assert_eq!(reply.outcome(), "discarded");
        }
    }

    proxy.comes_to_rest().await;
    let scrape = proxy.scrape().await;
    assert_eq!(mock.count(), served);
    assert_eq!(scrape.get("requests_total served"), served as f64);
    let discarded = scrape.find("requests_total discarded").unwrap_or(0.0);
    assert_eq!(discarded, (UPLOADS - served) as f64);
    assert_blocking_is_predicted(&proxy).await;
}
