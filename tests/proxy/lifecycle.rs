//! Reload, drain and restart.

use std::os::unix::fs::symlink;
use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

/// `tests/load/reloads.rs` reloads under load.
async fn a_reload_keeps_waiters_tokens_and_congestion_and_a_broken_file_changes_nothing(
    protocol: Protocol,
) {
    let mock = Mock::start();
    let config = |slots, more| {
        let controls = "hysteresis = { onset = 2, abatement = 0, throttle = 1 }\n\
                        token_bank = { rate = 0.0001, bank = 9 }";
        app(&mock, &format!("concurrency = {slots}\n{controls}\n{more}"))
    };
    let proxy = protocol.start(&config(1, "")).await;
    let mut wires = Vec::new();
    for _ in 0..6 {
        wires.push(proxy.send("/hold").await);
    }
    proxy.reaches("waiting", 5).await;
    mock.release(1);
    proxy.reaches("congestion_level", 1).await;
    let state = async || {
        let scrape = proxy.scrape().await;
        let series = [
            "in_flight",
            "waiting",
            "tokens",
            "congestion_level",
            "service_seconds_count",
            "config_last_reload_successful",
        ];
        series.map(|series| scrape.get(series))
    };
    proxy.reload(&config(3, "queue = -1")).await;
    assert_eq!(state().await, [1.0, 4.0, 3.0, 1.0, 1.0, 0.0]);
    assert_contains(
        proxy.await_line("reload failed").await["error"]
            .as_str()
            .unwrap(),
        "spillway.toml:6: upstream.app.queue",
    );
    proxy.reload(&config(2, "[server]\nthreads = 77")).await;
    assert_eq!(state().await, [2.0, 3.0, 3.0, 1.0, 1.0, 1.0]);
    assert_eq!(
        proxy.await_line("needs a restart").await["key"],
        "server.threads"
    );
    proxy.reaches("config_restart_needed", 1).await;

    let other = Mock::start();
    proxy
        .reload(&format!("upstream.other.url = 'http://{other}'"))
        .await;
    mock.release(5);
    for wire in &mut wires {
        assert_eq!(
            wire.reply().await.status,
            200,
            "a removed upstream still serves those who waited for it"
        );
    }
    assert_eq!(proxy.get("/").await.status, 200);
    assert_eq!(other.count(), 1);
}

#[tokio::test]
async fn watch_follows_a_swapped_symlink() {
    let mock = Mock::start();
    let proxy = Spillway::launch(&app(&mock, "concurrency = 1"), &[], &["--watch"]).await;
    let path = |name: &str| proxy.folder.path().join(name);
    for slots in [2, 3] {
        std::fs::create_dir(path(&format!("v{slots}"))).unwrap();
        std::fs::write(
            path(&format!("v{slots}/file")),
            app(&mock, &format!("concurrency = {slots}")),
        )
        .unwrap();
        let swaps = [
            (format!("v{slots}"), "..data"),
            ("..data/file".into(), "spillway.toml"),
        ];
        for (target, link) in &swaps[..if slots == 2 { 2 } else { 1 }] {
            symlink(target, path("new")).unwrap();
            std::fs::rename(path("new"), path(link)).unwrap();
        }
        proxy.reaches("concurrency_limit", slots).await;
    }
}

async fn on_sigterm_every_request_gets_an_answer_and_the_exit_is_clean(protocol: Protocol) {
    let mock = Mock::start();
    let keys = "concurrency = 1\n[server]\ndrain_timeout = '3s'\n[route.events]\n\
                prefix = '/events'\nstreaming = true";
    let mut proxy = protocol.start(&app(&mock, keys)).await;
    let mut stream = proxy.send("/events").await;
    stream.head().await.unwrap();
    let mut silent = Wire::try_open(proxy.address).await.unwrap();
    let mut wires = Vec::new();
    for backlog in 1..=4 {
        wires.push(proxy.send("/hold").await);
        proxy.reaches("backlog", backlog).await;
    }
    let (late, _) = Http2::open(proxy.address).await.send("GET", "/", &[]).await;
    proxy.reaches("backlog", 5).await;

    proxy.process.signal(Signal::TERM);
    proxy.await_line("draining").await;
    assert_eq!(get(proxy.admin, "/readyz").await.status, 503);
    assert_eq!(get(proxy.admin, "/healthz").await.status, 200);
    mock.release(2);
    assert!(silent.closes().await, "the silent connection stays open");
    assert!(
        Wire::try_open(proxy.address).await.is_err(),
        "the listener still accepts"
    );
    for (wire, status) in wires.iter_mut().zip([200, 200, 503, 503]) {
        assert_eq!(wire.reply().await.status, status);
    }
    assert_eq!(Http2::finish(late).await.status, 503);
    assert!(stream.closes().await, "the stream stays open");
    assert_eq!(proxy.process.exit_code().await, Some(0));
}

#[tokio::test]
async fn a_restart_on_an_inherited_listener_refuses_no_connection_and_tells_systemd() {
    let mock = Mock::pool(50, 0.02, 0.0);
    let folder = tempfile::tempdir().unwrap();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&listener).listen(4096).unwrap();
    let systemd = tokio::net::UnixDatagram::bind(folder.path().join("notify")).unwrap();
    let told = async || {
        let mut message = [0; 200];
        let length = systemd.recv(&mut message).await.unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let restarts = async {
        for last in [false, false, true] {
            let script = format!(
                "LISTEN_PID=$$ LISTEN_FDS=1 exec \"$0\" run --upstream http://{mock} \
                 --admin-listen 127.0.0.1:0 --log-format json 3<&0"
            );
            let mut command = Command::new("sh");
            command
                .args(["-c", &script, BINARY])
                .env("NOTIFY_SOCKET", folder.path().join("notify"));
            command.stdin(std::os::fd::OwnedFd::from(listener.try_clone().unwrap()));
            let mut proxy = Spillway::adopt(&mut command, tempfile::tempdir().unwrap()).await;
            assert_eq!(proxy.address, listener.local_addr().unwrap());
            assert_eq!(told().await.trim(), "READY=1");
            if last {
                return proxy;
            }
            pause(400).await;
            proxy.process.signal(Signal::TERM);
            assert_eq!(told().await.trim(), "STOPPING=1");
            assert_eq!(proxy.process.exit_code().await, Some(0));
        }
        unreachable!()
    };
    let load = Load::new(3.5, 100.0);
    let (_proxy, shots) = tokio::join!(restarts, load.offer(listener.local_addr().unwrap()));
    assert_eq!(
        share(&shots, Shot::served),
        1.0,
        "{:?}",
        shots.iter().find(|shot| !shot.served())
    );
}

over_each_protocol!(
    a_reload_keeps_waiters_tokens_and_congestion_and_a_broken_file_changes_nothing,
    on_sigterm_every_request_gets_an_answer_and_the_exit_is_clean,
);
