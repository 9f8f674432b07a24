//! A service that sends requests to itself through the proxy, under an automatic limit.

use std::sync::{Arc, OnceLock};

use tokio::task::JoinSet;

use crate::support::*;

#[tokio::test]
async fn a_burst_of_pages_does_not_shut_out_the_calls_that_they_wait_for() {
    let proxy_address = Arc::new(OnceLock::new());
    let known = proxy_address.clone();
    let service = scripted(move |mut wire| {
        let proxy_address = known.clone();
        async move {
            while let Ok(line) = wire.line().await
                && wire.fields().await.is_ok()
            {
                let status = if line.contains("/page") {
                    get(*proxy_address.get().unwrap(), "/api").await.status
                } else {
                    pause(150).await;
                    200
                };
                wire.send(format!("HTTP/1.1 {status} -\r\ncontent-length: 0\r\n\r\n"))
                    .await;
            }
        }
    })
    .await;
    // With thresholds, the calls cannot also pass for being unaffected.
    let thresholds = "hysteresis = { onset = 200, abatement = 100, throttle = 0.5 }";
    let proxy = Spillway::start(&app(service, thresholds)).await;
    proxy_address.set(proxy.address).unwrap();
    for _ in 0..12 {
        proxy.get("/page").await;
    }
    let pages: JoinSet<_> = (0..80).map(|_| get(proxy.address, "/page")).collect();
    for reply in pages.join_all().await {
        assert_eq!(reply.status, 200);
    }
    let status = &proxy.api("/api/status").await["upstreams"][0];
    assert_eq!(status["limit"]["called_endpoints"], 1, "{status}");
    proxy.await_line("sends requests to itself").await;
}
