//! Changing settings under load.

use std::time::Instant;

use super::checks::*;
use crate::support::*;

#[tokio::test]
async fn twenty_reloads_lose_no_request_and_let_no_extra_token_through() {
    let mock = Mock::pool(8, 0.010, 0.5);
    let config = |rate: u32, queue: u32| {
        let bank = format!("token_bank = {{ rate = {rate}, bank = 50, buffer = 20 }}");
        app(&mock, &format!("concurrency = 8\nqueue = {queue}\n{bank}"))
    };
    let began = Instant::now();
    let proxy = Spillway::start(&config(200, 100)).await;
    let reloads = async {
        let mut halved_at = 0.0;
        for round in 1..=20 {
            pause(100).await;
            let rate = if round < 10 { 200 } else { 100 };
            proxy.reload(&config(rate, 100 + round)).await;
            if round == 10 {
                halved_at = began.elapsed().as_secs_f64();
            }
        }
        halved_at
    };
    let load = Load::new(3.0, 500.0);
    let (halved_at, shots) = tokio::join!(reloads, load.offer(proxy.address));
    let tokens = 50.0 + 200.0 * halved_at + 100.0 * (began.elapsed().as_secs_f64() - halved_at);

    assert_counts_agree(&proxy, &mock, &shots).await;
    let served = count(&shots, Shot::served);
    assert!(served <= tokens, "{served} passed on {tokens} tokens");
}
