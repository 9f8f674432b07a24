//! Clients that read slowly or not at all, and the memory that their responses may hold.

use std::net::SocketAddr;

use h2::Reason;
use h2::client::ResponseFuture;
use tokio::io::{AsyncReadExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};

use crate::support::*;

const ENDLESS: &str = "/bytes/100000000000";

async fn with_window(address: SocketAddr, window: u32) -> Http2 {
    Http2::over(TcpStream::connect(address).await.unwrap(), window).await
}

/// Why the stream was reset. Its window is never opened again.
async fn reset_of(response: ResponseFuture) -> Option<Reason> {
    let mut body = response.await.unwrap().into_body();
    loop {
        if let Err(error) = body.data().await? {
            return error.reason();
        }
    }
}

/// A connection whose own buffer takes little.
async fn narrow_socket(address: SocketAddr) -> Wire {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    Wire(BufReader::new(socket.connect(address).await.unwrap()))
}

async fn a_reader_that_stops_is_cut_and_counted_once(protocol: Protocol) {
    let mock = Mock::start();
    let keys = "[server]\nsend_timeout = '300ms'\nidle_timeout = '300ms'";
    let proxy = protocol.start(&app(&mock, keys)).await;
    let mut stopped = proxy.send(ENDLESS).await;
    proxy.reaches("requests_total abandoned", 1).await;
    proxy.reaches("connections", 0).await;
    assert_eq!(
        proxy.scrape().await.get("limit_hits_total slow_reader"),
        1.0
    );
    assert!(stopped.try_reply().await.is_err(), "it looks whole");
    proxy.comes_to_rest().await;
}

over_each_protocol!(a_reader_that_stops_is_cut_and_counted_once);

/// The first response comes whole with its head, and the second is read ahead to its end.
#[tokio::test]
async fn a_stream_with_no_window_is_reset_whatever_its_size_and_its_connection_goes_on() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "[server]\nsend_timeout = '300ms'")).await;
    let mut http2 = with_window(proxy.address, 1).await;
    for (cut, path) in (1..).zip(["/", "/bytes/200000", "/events", ENDLESS]) {
        let (response, mut upload) = http2.send("POST", path, &[]).await;
        upload.send_data(vec![0; 100].into(), true).unwrap();
        assert_eq!(reset_of(response).await, Some(Reason::CANCEL), "{path}");
        proxy.reaches("limit_hits_total slow_reader", cut).await;
    }
    let (response, _) = http2.send("GET", "/bytes/20", &[]).await;
    assert_eq!(Http2::finish(response).await.body.len(), 20);
    proxy.comes_to_rest().await;
}

#[tokio::test]
async fn a_stream_is_held_to_the_minimum_rate_even_when_its_response_is_all_read_ahead() {
    let mock = Mock::start();
    for (min_rate, is_cut) in [("1MiB", true), ("0B", false)] {
        let keys = format!("[server]\nsend_timeout = '1s'\nmin_body_rate = '{min_rate}'");
        let proxy = Spillway::start(&app(&mock, &keys)).await;
        let mut http2 = with_window(proxy.address, 1000).await;
        let (response, _) = http2.send("GET", "/bytes/40000", &[]).await;
        let mut body = response.await.unwrap().into_body();
        let mut length = 0;
        while let Some(Ok(bytes)) = body.data().await {
            pause(50).await;
            length += bytes.len();
            let _ = body.flow_control().release_capacity(bytes.len());
        }
        assert_eq!(length < 40_000, is_cut, "{length} bytes at {min_rate}");
    }
}

#[tokio::test]
async fn an_http2_client_with_wide_windows_that_does_not_read_its_socket_is_closed() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "[server]\nsend_timeout = '300ms'")).await;
    let mut wire = narrow_socket(proxy.address).await;
    wire.send(HTTP2_PREFACE).await;
    // Both windows become 1 GiB.
    wire.send(frame(SETTINGS, 0, 0, &[0, 4, 0x40, 0, 0, 0]))
        .await;
    wire.send(frame(WINDOW_UPDATE, 0, 0, &[0x40, 0, 0, 0]))
        .await;
    wire.send(get_frame(1, ENDLESS)).await;
    proxy.reaches("requests_total abandoned", 1).await;
    proxy.reaches("connections", 0).await;
    assert_eq!(
        proxy.scrape().await.get("limit_hits_total slow_reader"),
        1.0
    );
}

/// Without the bound, these streams would hold 500 MB.
#[tokio::test]
async fn stopped_readers_share_one_buffer_and_shut_no_other_client_out() {
    let mock = Mock::start();
    let keys = "concurrency = 20\nqueue = 5000\npatience = '5m'\n[server]\nsend_timeout = '5m'";
    let proxy = Spillway::start(&app(&mock, keys)).await;
    let mut http1 = narrow_socket(proxy.address).await;
    http1
        .send(format!("GET {ENDLESS} HTTP/1.1\r\nhost: a\r\n\r\n"))
        .await;
    http1.0.read_u8().await.unwrap();
    let mut stopped = Vec::new();
    for connections in 1..=20 {
        let mut http2 = with_window(proxy.address, 1).await;
        for _ in 0..100 {
            stopped.push(http2.send("GET", "/bytes/250000", &[]).await);
        }
        let sent = f64::from(100 * connections);
        eventually("they have been read ahead", async || {
            proxy.scrape().await.get("requests_total") >= sent
        })
        .await;
    }
    for protocol in [Protocol::Http1, Protocol::Http2] {
        let request = "GET /bytes/20000000 HTTP/1.1\r\nhost: a\r\n\r\n";
        let reply = protocol.asking(proxy.address, request).await.reply().await;
        assert_eq!(reply.body.len(), 20_000_000, "{protocol:?}");
    }
    let scrape = proxy.scrape().await;
    let cut = scrape.get("limit_hits_total response_buffer");
    let held = (2001.0 - cut) * 250_000.0 / f64::from(1 << 20);
    assert!((100.0..=128.0).contains(&held), "{held} MiB are held");
    assert_eq!(scrape.get("limit_hits_total slow_reader"), 0.0);
    assert!(http1.closes().await, "the first to stop was not cut");
    assert_eq!(reset_of(stopped.remove(0).0).await, Some(Reason::CANCEL));
    let peak = proxy.process.kibibytes("VmHWM") / 1024.0;
    assert!(peak < 256.0, "{peak} MiB at the peak");
}
