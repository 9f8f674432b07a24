//! One token rate through a real Redis.

use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

pub async fn redis(port: u16) -> Process {
    let flags = [
        "--bind",
        "127.0.0.1",
        "--save",
        "",
        "--requirepass",
        "hunter2",
        "--port",
        &port.to_string(),
    ];
    Process::serving(Command::new("redis-server").args(flags), port).await
}

pub fn shared_bank(rate: u32, password: &str, port: u16) -> String {
    format!(
        "token_bank = {{ rate = {rate}, bank = 20, buffer = 10, shared = \
         'redis://:{password}@127.0.0.1:{port}' }}"
    )
}

#[tokio::test]
async fn two_daemons_share_a_rate_fall_back_to_their_shares_and_rejoin() {
    let port = free_port();
    let mock = Mock::start();
    let mut store = redis(port).await;
    let config = app(
        &mock,
        &format!("concurrency = 100\n{}", shared_bank(200, "hunter2", port)),
    );
    let daemons = [
        Spillway::start(&config).await,
        Spillway::start(&config).await,
    ];
    let all_reach = async |series, value| {
        for daemon in &daemons {
            daemon.reaches(series, value).await;
        }
    };
    // What passes a second, once the first second has emptied the banks.
    let passed = async |seconds: f64| {
        let [busy, quiet] = [500.0, 50.0].map(|rate| Load {
            paths: &["/"],
            seed: rate as u64,
            ..Load::new(1.0 + seconds, rate)
        });
        let (busy, quiet) = tokio::join!(
            busy.offer(daemons[0].address),
            quiet.offer(daemons[1].address)
        );
        assert!(
            busy.iter()
                .chain(&quiet)
                .all(|shot| shot.served() || shot.refused())
        );
        [busy, quiet].map(|shots| {
            shots
                .iter()
                .filter(|shot| shot.served() && shot.at >= 1.0)
                .count() as f64
                / seconds
        })
    };
    all_reach("fleet_instances", 2).await;
    let [busy, quiet] = passed(10.0).await;
    assert_near("shared", busy + quiet, 200.0, 10.0);
    assert!(busy > 130.0, "the rate must follow the load: {busy}");
    assert!(quiet > 35.0, "the quiet instance must not starve: {quiet}");

    store.signal(Signal::STOP);
    all_reach("fleet_store_up", 0).await;
    store.signal(Signal::CONT);
    all_reach("fleet_store_up", 1).await;
    all_reach("fleet_instances", 2).await;
    drop(store);
    assert_near(
        "with the store killed",
        passed(5.0).await.iter().sum(),
        160.0,
        60.0,
    );
    all_reach("fleet_store_up", 0).await;

    store = redis(port).await;
    all_reach("fleet_store_up", 1).await;
    daemons[0].reload(&config).await;
    assert_near("rejoined", passed(5.0).await.iter().sum(), 200.0, 10.0);
    drop(store);
    for daemon in &daemons {
        let shown = [
            daemon.log(),
            get(daemon.admin, "/api/status").await.text(),
            get(daemon.admin, "/api/traffic").await.text(),
        ];
        for text in &shown {
            assert_contains(text, "redis://");
            assert!(!text.contains("hunter2"), "{text}");
        }
    }
}

#[tokio::test]
async fn a_wrong_password_is_reported_without_being_shown() {
    let port = free_port();
    let mock = Mock::start();
    let _store = redis(port).await;
    let daemon = Spillway::start(&app(&mock, &shared_bank(200, "sesame", port))).await;
    daemon.await_line("fleet store lost").await;
    assert_eq!(daemon.get("/").await.status, 200);
    assert_eq!(daemon.scrape().await.get("fleet_store_up"), 0.0);
    assert!(!daemon.log().contains("sesame"));
}
