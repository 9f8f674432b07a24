//! What must hold after any run.

use crate::support::*;

pub fn count(shots: &[Shot], counts: impl Fn(&Shot) -> bool) -> f64 {
    shots.iter().filter(|shot| counts(shot)).count() as f64
}

/// Every request was served or refused, and the clients, the daemon and the upstream agree on how
/// many. Returns the scrape that showed it.
pub async fn assert_counts_agree(proxy: &Spillway, mock: &Mock, shots: &[Shot]) -> Scrape {
    for shot in shots {
        assert!(shot.served() || shot.refused(), "{shot:?}");
    }
    proxy.comes_to_rest().await;
    let scrape = proxy.scrape().await;
    let served = count(shots, Shot::served);
    assert_eq!(scrape.get("requests_total"), shots.len() as f64, "requests");
    assert_eq!(scrape.get("requests_total served"), served, "served");
    assert_eq!(mock.count() as f64, served, "seen by the upstream");
    scrape
}

/// Waits for a series, which is absent until the next round of predictions, and returns its value.
pub async fn published(proxy: &Spillway, series: &str) -> f64 {
    let mut value = None;
    eventually(&format!("{series} is published"), async || {
        value = proxy.scrape().await.find(series);
        value.is_some()
    })
    .await;
    value.unwrap()
}

pub async fn assert_blocking_is_predicted(proxy: &Spillway) {
    for model in ["analytic", "simulation"] {
        let blocking = published(proxy, &format!("predicted_blocking_ratio {model}")).await;
        assert!((0.0..=1.0).contains(&blocking), "{model}: {blocking}");
    }
}
