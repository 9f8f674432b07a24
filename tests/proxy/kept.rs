//! Which upstream connection a request is given, and how its body is framed there.

use std::sync::atomic::Ordering::Relaxed;

use crate::support::*;

fn offering(protocol: &str) -> String {
    format!("GET / HTTP/1.1\r\nhost: test\r\nconnection: upgrade\r\nupgrade: {protocol}\r\n\r\n")
}

#[tokio::test]
async fn an_offer_to_upgrade_that_is_not_taken_up_costs_no_connection() {
    for (keys, offer) in [
        ("", "TLS/1.2"),
        ("", "websocket"),
        ("protocol = 'http2'", "TLS/1.2"),
        ("protocol = 'http2'", "other"),
    ] {
        let mock = Mock::start();
        let proxy = Spillway::start(&app(&mock, &format!("{keys}\n[server]\nthreads = 1"))).await;
        for _ in 0..10 {
            assert_eq!(ask(proxy.address, &offering(offer)).await.status, 200);
        }
        assert_eq!(mock.state.connections.load(Relaxed), 1, "{keys} {offer}");
    }
}

#[tokio::test]
async fn the_connection_of_a_refused_websocket_is_not_given_to_what_needs_http2() {
    for keys in ["", "protocol = 'http2'"] {
        let mock = Mock::start();
        let proxy = Spillway::start(&app(&mock, &format!("{keys}\n[server]\nthreads = 1"))).await;
        ask(proxy.address, &offering("websocket")).await;
        ask(
            proxy.address,
            &post("/", 0, "content-type: application/grpc\r\n"),
        )
        .await;
        let versions: Vec<_> = mock.seen().iter().map(|seen| seen.version).collect();
        assert_eq!(
            versions,
            [http::Version::HTTP_11, http::Version::HTTP_2],
            "{keys}"
        );
    }
}

#[tokio::test]
async fn a_cold_burst_shares_one_http2_connection() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(
        &mock,
        "protocol = 'http2'\nconcurrency = 100\n[server]\nthreads = 1",
    ))
    .await;
    let mut wires = Vec::new();
    for _ in 0..50 {
        wires.push(Wire::try_open(proxy.address).await.unwrap());
    }
    for wire in &mut wires {
        wire.send("GET /hold HTTP/1.1\r\nhost: test\r\n\r\n").await;
    }
    eventually("all have come", async || mock.count() == 50).await;
    assert_eq!(mock.state.connections.load(Relaxed), 1);
}

#[tokio::test]
async fn a_small_chunked_body_goes_upstream_with_its_length() {
    let head = "POST / HTTP/1.1\r\nhost: test\r\ntransfer-encoding: chunked\r\n\r\n";
    for keys in ["", "mode = 'shadow'", "[route.all]\npriority = 'exempt'"] {
        let mock = Mock::start();
        let proxy = Spillway::start(&app(&mock, keys)).await;
        for (chunks, length) in [
            ("3\r\nabc\r\n2\r\nde\r\n0\r\n\r\n", "5"),
            ("0\r\n\r\n", "0"),
        ] {
            assert_eq!(
                ask(proxy.address, &format!("{head}{chunks}")).await.text(),
                length
            );
            assert_eq!(
                mock.last("content-length").as_deref(),
                Some(length),
                "{keys}"
            );
            assert_eq!(mock.last("transfer-encoding"), None, "{keys}");
        }
    }
}
