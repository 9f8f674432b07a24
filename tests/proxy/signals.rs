//! What operators do by habit: send signals, rotate logs, and restart with streams open.

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::*;

const LOGGED: &str = "[log]\naccess = 'access.log'";

/// Moves the access log aside, sends `signal`, and waits for the new file.
async fn rotate(proxy: &Spillway, signal: Signal) {
    let log = proxy.folder.path().join("access.log");
    std::fs::rename(&log, log.with_extension("old")).unwrap();
    proxy.process.signal(signal);
    eventually("there is a new log", async || log.exists()).await;
}

async fn await_logged(proxy: &Spillway, path: &str) {
    let log = proxy.folder.path().join("access.log");
    eventually(&format!("the log has {path}"), async || {
        std::fs::read_to_string(&log).unwrap().contains(path)
    })
    .await;
}

#[tokio::test]
async fn a_rotation_takes_requests_under_way_along_even_with_a_broken_file() {
    for signal in [Signal::USR1, Signal::HUP] {
        let mock = Mock::start();
        let proxy = Spillway::start(&app(&mock, LOGGED)).await;
        let mut held = proxy.send("/hold").await;
        proxy.reaches("in_flight", 1).await;
        proxy.reload(&app(&mock, LOGGED)).await;
        std::fs::write(proxy.file(), "not a configuration").unwrap();
        rotate(&proxy, signal).await;
        assert_eq!(proxy.get("/after").await.status, 200);
        await_logged(&proxy, "/after").await;
        mock.release(1);
        assert_eq!(held.reply().await.status, 200);
        await_logged(&proxy, "/hold").await;
        let reloads = 1 + u8::from(signal == Signal::HUP);
        proxy.reaches("config_reloads_total", reloads).await;
    }
}

#[tokio::test]
async fn a_log_that_cannot_be_reopened_is_reported_and_loses_no_line() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, LOGGED)).await;
    let log = proxy.folder.path().join("access.log");
    let old = log.with_extension("old");
    std::fs::rename(&log, &old).unwrap();
    std::fs::create_dir(&log).unwrap();
    proxy.process.signal(Signal::USR1);
    proxy.await_line("cannot reopen the access log").await;
    proxy.get("/after").await;
    eventually("the old file has the line", async || {
        std::fs::read_to_string(&old).unwrap().contains("/after")
    })
    .await;
}

#[tokio::test]
async fn other_proxies_signals_are_ignored_with_a_warning() {
    let mock = Mock::start();
    let no_terminal = ["sh", "-c", "exec \"$0\" \"$@\" >/dev/null"];
    let proxy = Spillway::launch(&app(&mock, ""), &no_terminal, &[]).await;
    let signals = [Signal::USR2, Signal::ALARM, Signal::TTIN, Signal::TTOU];
    for signal in signals {
        proxy.process.signal(signal);
    }
    eventually("each is logged", async || {
        proxy.logged("signal ignored").len() == signals.len()
    })
    .await;
    assert_eq!(proxy.get("/").await.status, 200);
}

#[tokio::test]
async fn sigquit_drains_and_the_log_can_be_rotated_meanwhile() {
    let mock = Mock::start();
    let mut proxy = Spillway::start(&app(&mock, LOGGED)).await;
    let mut held = proxy.send("/hold").await;
    proxy.reaches("in_flight", 1).await;
    proxy.process.signal(Signal::QUIT);
    proxy.await_line("draining").await;
    rotate(&proxy, Signal::USR1).await;
    mock.release(1);
    assert_eq!(held.reply().await.status, 200);
    assert_eq!(proxy.process.exit_code().await, Some(0));
    await_logged(&proxy, "/hold").await;
}

/// Starts the daemon as systemd does, on a listener that outlives it.
async fn inheriting(listener: &TcpListener, config: &str) -> Spillway {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("spillway.toml"), config).unwrap();
    let script = "LISTEN_PID=$$ LISTEN_FDS=1 exec \"$0\" run --config spillway.toml \
                  --admin-listen 127.0.0.1:0 --log-format json 3<&0";
    let mut command = Command::new("sh");
    command.args(["-c", script, BINARY]);
    command.current_dir(folder.path());
    command.stdin(OwnedFd::from(listener.try_clone().unwrap()));
    Spillway::adopt(&mut command, folder).await
}

fn listener() -> TcpListener {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&listener).listen(4096).unwrap();
    listener
}

#[tokio::test]
async fn in_a_restart_no_new_client_waits_on_an_old_websocket_or_stream() {
    let mock = Mock::pool(50, 0.02, 0.0);
    let echo = scripted(async |mut wire| {
        wire.line().await.unwrap();
        wire.fields().await.unwrap();
        wire.send(
            "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n",
        )
        .await;
        while let Ok(line) = wire.line().await {
            wire.send(line + "\n").await;
        }
    })
    .await;
    let keys = format!(
        "concurrency = 50\n[server]\ndrain_timeout = '6s'\n[upstream.ws]\nurl = 'http://{echo}'\n\
         [route]\nrest.upstream = 'app'\nws = {{ prefix = '/ws', upstream = 'ws' }}"
    );
    let config = app(&mock, &keys);
    let listener = listener();
    let mut old = inheriting(&listener, &config).await;
    let address = old.address;
    let upgrade =
        "GET /ws HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";
    let mut socket = Wire::asking(address, upgrade).await;
    assert_eq!(socket.reply().await.status, 101);
    let mut events = old.send("/events").await;
    assert_eq!(events.head().await.unwrap().status, 200);

    let restart = async {
        old.process.signal(Signal::TERM);
        pause(3000).await;
        socket.send("still here\n").await;
        assert_eq!(socket.line().await.unwrap(), "still here");
        let mut http2 = Http2::open(address).await;
        for _ in 0..2 {
            let (response, _) = http2.send("GET", "/", &[]).await;
            assert_eq!(Http2::finish(response).await.status, 200);
        }
        assert_eq!(old.process.exit_code().await, Some(0));
        inheriting(&listener, &config).await
    };
    let load = Load::new(7.0, 50.0);
    let (_new, shots) = tokio::join!(restart, load.offer(address));
    let unserved = shots.iter().find(|shot| !shot.served());
    assert!(unserved.is_none(), "{unserved:?}");
    let longest = shots.iter().map(|shot| shot.latency).fold(0.0, f64::max);
    assert!(longest < 2.5, "a client waited {longest} s");
}

#[tokio::test]
async fn on_an_inherited_listener_the_exit_follows_the_last_stream() {
    let mock = Mock::start();
    let mut proxy = inheriting(&listener(), &app(&mock, "")).await;
    let mut held = proxy.send("/hold").await;
    proxy.reaches("in_flight", 1).await;
    proxy.process.signal(Signal::TERM);
    proxy.await_line("accepting again").await;
    assert_eq!(proxy.get("/").await.status, 200);
    mock.release(1);
    assert_eq!(held.reply().await.status, 200);
    drop(held);
    let closed = Instant::now();
    assert_eq!(proxy.process.exit_code().await, Some(0));
    let took = closed.elapsed();
    assert!(took < Duration::from_secs(3), "the exit took {took:?}");
}
