//! Priorities, patience and the automatic limit under overload.

use std::time::Duration;

use crate::support::*;

#[test]
fn the_high_class_is_spared_and_the_prediction_still_holds() {
    unless_stalled(async || {
        let mock = Mock::pool(4, 0.020, 0.8);
        let keys = "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.6 }\n[route.vip]\nprefix = '/work/vip'\npriority = 'high'";
        let proxy = Spillway::start(&app(&mock, keys)).await;
        let shots = Load {
            paths: &["/work/vip", "/work", "/work", "/work", "/work"],
            ..Load::new(25.0, 320.0)
        }
        .offer(proxy.address)
        .await;
        assert_near(
            "high class refused",
            share(
                shots.iter().filter(|shot| shot.path == "/work/vip"),
                Shot::refused,
            ),
            0.0,
            0.01,
        );
        assert_near(
            "all refused",
            proxy
                .scrape()
                .await
                .get("predicted_blocking_ratio analytic"),
            share(&shots, Shot::refused),
            0.03,
        );
    });
}

#[test]
fn patience_keeps_goodput_where_a_long_queue_alone_collapses() {
    unless_stalled(async || {
        let goodput = async |keys: &str| {
            let mock = Mock::pool(8, 0.040, 0.8);
            let proxy = Spillway::start(&app(
                &mock,
                &format!("concurrency = 8\nqueue = 5000\n{keys}"),
            ))
            .await;
            let shots = Load {
                leave_after: Duration::from_millis(300),
                ..Load::new(22.0, 320.0)
            }
            .offer(proxy.address)
            .await;
            proxy.comes_to_rest().await;
            shots
                .iter()
                .filter(|shot| shot.served() && shot.at >= 2.0)
                .count() as f64
                / (20.0 * 200.0)
        };
        let (fifo, lifo, without) = tokio::join!(
            goodput("patience = '300ms'"),
            goodput("patience = '300ms'\norder = 'adaptive-lifo'"),
            goodput("")
        );
        println!(
            "goodput over capacity: {fifo:.3} with patience, {lifo:.3} with adaptive LIFO as well, {without:.3} without"
        );
        assert!(fifo > 0.85 && lifo > 0.85 && without < 0.5);
    });
}

#[test]
fn predictions_hold_under_an_automatic_limit() {
    unless_stalled(async || {
        let mock = Mock::pool(5, 0.025, 0.8);
        let proxy = Spillway::start(&app(&mock, "window = '40s'")).await;
        let shots = Load {
            phases: vec![(5.0, 120.0), (45.0, 400.0)],
            ..Load::new(0.0, 0.0)
        }
        .offer(proxy.address)
        .await;
        let (scrape, counted) = (
            proxy.scrape().await,
            share(shots.iter().filter(|shot| shot.at >= 10.0), Shot::refused),
        );
        let cycle = scrape.get("observed_cycle_seconds");
        assert!(counted > 0.4, "{counted}");
        let status = &proxy.api("/api/status").await["upstreams"][0];
        assert!(status["limit"]["why"].is_string(), "{status}");
        assert_ne!(proxy.logged("concurrency limit").len(), 0);
        assert_ne!(
            proxy.logged("the queue stands and is not draining").len(),
            0
        );
        for model in ["analytic", "simulation"] {
            assert_near(
                model,
                scrape.get(&format!("predicted_blocking_ratio {model}")),
                counted,
                0.03,
            );
            assert_near(
                model,
                scrape.get(&format!("predicted_cycle_seconds {model}")),
                cycle,
                0.25 * cycle,
            );
        }
    });
}
