//! Upstreams given by name. These need a resolver of the test's own, so the daemon runs in this process.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::Duration;

use spillway::config::Config;
use spillway::daemon::{Daemon, Listeners, prepare};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

/// The port that the name stands for now; 0 while the resolver is down.
static PORT: AtomicU16 = AtomicU16::new(0);

fn resolver(_: &str, _: u16) -> std::io::Result<Vec<SocketAddr>> {
    match PORT.load(Relaxed) {
        0 => Err(std::io::Error::other("no answer")),
        port => Ok(vec![([127, 0, 0, 1], port).into()]),
    }
}

/// Answers every request with its one-letter name, and keeps its connections.
async fn upstream(name: char) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                while stream.read(&mut [0; 4096]).await.is_ok_and(|read| read > 0) {
                    stream
                        .write_all(
                            format!("HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n{name}")
                                .as_bytes(),
                        )
                        .await
                        .unwrap();
                }
            });
        }
    });
    port
}

#[tokio::test]
async fn steady_traffic_follows_a_name_to_its_new_address_and_outlives_the_resolver() {
    let (old, new) = (upstream('a').await, upstream('b').await);
    PORT.store(old, Relaxed);
    let text = "server.listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'\nupstream.app = { url = 'http://app.test', resolve_interval = '50ms' }";
    let config = Config::from_toml(text).unwrap();
    let listeners = Listeners::open(&config).unwrap();
    let daemon = Daemon::start(
        prepare(config, None, resolver).unwrap(),
        listeners,
        resolver,
    )
    .unwrap();
    let mut heard = String::new();
    for (port, expected) in [(old, 'a'), (new, 'b'), (0, 'b')] {
        PORT.store(port, Relaxed);
        for tries in 0.. {
            let (mut stream, mut response) = (
                TcpStream::connect(daemon.listen).await.unwrap(),
                String::new(),
            );
            stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
            stream.read_to_string(&mut response).await.unwrap();
            heard.extend(response.pop());
            if tries > 30 && heard.ends_with(expected) {
                break;
            }
            assert!(tries < 2000, "{heard}");
            sleep(Duration::from_millis(5)).await;
        }
    }
    assert_eq!(heard.trim_start_matches('a').trim_start_matches('b'), "");
}
