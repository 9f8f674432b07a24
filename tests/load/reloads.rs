//! Changing settings under load.

use std::time::Instant;

use crate::support::*;

/// Row 28.
#[tokio::test]
async fn twenty_reloads_lose_no_request_and_let_no_extra_token_through() {
    let mock = Mock::pool(8, 0.010, 0.5);
    let config = |rate, queue| {
        app(
            &mock,
            &format!(
                "concurrency = 8\nqueue = {queue}\ntoken_bank = {{ rate = {rate}, bank = 50, buffer = 20 }}"
            ),
        )
    };
    let began = Instant::now();
    let proxy = Spillway::start(&config(200, 100)).await;
    let reloads = async {
        let mut halved = 0.0;
        for round in 1..=20 {
            pause(250).await;
            proxy
                .reload(&config(if round < 10 { 200 } else { 100 }, 100 + round))
                .await;
            halved = if round == 10 {
                began.elapsed().as_secs_f64()
            } else {
                halved
            };
        }
        halved
    };
    let load = Load::new(7.0, 500.0);
    let (halved, shots) = tokio::join!(reloads, load.offer(proxy.address));
    let tokens = 50.0 + 200.0 * halved + 100.0 * (began.elapsed().as_secs_f64() - halved);
    assert!(shots.iter().all(|shot| shot.served() || shot.refused()));
    let (served, scrape) = (
        shots.iter().filter(|shot| shot.served()).count() as f64,
        proxy.scrape().await,
    );
    assert_eq!(
        [
            scrape.get("requests_total"),
            scrape.get("requests_total served"),
            mock.count() as f64
        ],
        [shots.len() as f64, served, served]
    );
    assert!(
        (0.85 * tokens..=tokens).contains(&served),
        "{served} passed on {tokens} tokens"
    );
}
