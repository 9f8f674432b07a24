//! Priorities, patience and the automatic limit, in the running daemon.

use std::time::Duration;

use super::checks::*;
use crate::support::*;

#[tokio::test]
async fn a_request_on_a_high_route_overtakes_those_that_wait() {
    let mock = Mock::start();
    let keys = "concurrency = 1\n[route.vip]\nprefix = '/vip'\npriority = 'high'";
    let proxy = Spillway::start(&app(&mock, keys)).await;
    let mut wires = Vec::new();
    for (backlog, path) in (1..).zip(["/hold", "/first", "/second", "/vip"]) {
        wires.push(proxy.send(path).await);
        proxy.reaches("backlog", backlog).await;
    }
    mock.release(1);
    for wire in &mut wires {
        assert_eq!(wire.reply().await.status, 200);
    }
    let order: Vec<_> = mock.seen().into_iter().map(|seen| seen.path).collect();
    assert_eq!(order, ["/hold", "/vip", "/first", "/second"]);
}

#[tokio::test]
async fn clients_that_give_up_in_an_overload_leave_nothing_behind() {
    for keys in [
        "",
        "patience = '300ms'",
        "patience = '300ms'\norder = 'adaptive-lifo'",
    ] {
        let mock = Mock::pool(8, 0.040, 0.8);
        let proxy = Spillway::start(&app(
            &mock,
            &format!("concurrency = 8\nqueue = 5000\n{keys}"),
        ))
        .await;
        let load = Load {
            leave_after: Duration::from_millis(300),
            ..Load::new(1.5, 400.0)
        };
        let shots = load.offer(proxy.address).await;
        assert_eq!(
            count(&shots, |shot| shot.fate == Fate::Broken),
            0.0,
            "{keys}"
        );

        proxy.comes_to_rest().await;
        // A client may leave before its request is read, or while its answer is on the way.
        let counted = proxy.scrape().await.get("requests_total");
        let answered = count(&shots, |shot| matches!(shot.fate, Fate::Answered(_)));
        let offered = shots.len() as f64;
        assert!(
            counted >= answered,
            "{keys}: {counted} counted, {answered} answered"
        );
        assert!(
            counted <= offered,
            "{keys}: {counted} counted, {offered} offered"
        );
    }
}

#[tokio::test]
async fn an_automatic_limit_refuses_a_lasting_overload_and_says_why() {
    let mock = Mock::pool(5, 0.025, 0.8);
    let proxy = Spillway::start(&app(&mock, "")).await;
    let load = Load {
        phases: vec![(2.0, 120.0), (6.0, 400.0)],
        ..Load::new(0.0, 0.0)
    };
    let shots = load.offer(proxy.address).await;

    assert_counts_agree(&proxy, &mock, &shots).await;
    assert_ne!(count(&shots, Shot::refused), 0.0);
    let status = &proxy.api("/api/status").await["upstreams"][0];
    assert!(status["limit"]["why"].is_string(), "{status}");
    assert!(status["limit"]["slowdown"].is_boolean(), "{status}");
    assert_eq!(status["limit"]["heavy_endpoints"], 0, "{status}");
    assert_eq!(status["limit"]["called_endpoints"], 0, "{status}");
    proxy.await_line("concurrency limit").await;
    proxy
        .await_line("the queue stands and is not draining")
        .await;
    assert_blocking_is_predicted(&proxy).await;
}

#[tokio::test]
async fn requests_that_need_no_worker_pass_an_overload_of_the_workers() {
    let mock = Mock::pool(8, 0.2, 0.3);
    let proxy = Spillway::start(&app(&mock, "")).await;
    let load = Load {
        phases: vec![(3.0, 40.0), (6.0, 240.0)],
        paths: &["/work", "/cached"],
        ..Load::new(0.0, 0.0)
    };
    let shots = load.offer(proxy.address).await;

    let status = &proxy.api("/api/status").await["upstreams"][0];
    assert_eq!(status["limit"]["unaffected_endpoints"], 1, "{status}");
    proxy.await_line("their requests pass with no slot").await;
    assert_counts_agree(&proxy, &mock, &shots).await;
    let refused = |path| count(&shots, |shot| shot.path == path && shot.refused());
    let (work, cached) = (refused("/work"), refused("/cached"));
    assert!(2.0 * cached < work, "{cached} and {work}");
}
