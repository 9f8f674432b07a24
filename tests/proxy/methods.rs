//! Every method, with each kind of response.

use crate::support::*;

const METHODS: [&str; 8] = [
    "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND",
];

/// Asks twice on one connection with each method, which shows that the first response was framed
/// rightly.
async fn every_method_gets(proxy: &Proxy, path: &str, status: u16) {
    for method in METHODS {
        let mut request = format!("{method} {path} HTTP/1.1\r\nhost: a\r\n");
        // A request that belongs to no route keeps its connection only if it has no body.
        request += match method {
            "POST" | "PUT" | "PATCH" if status != 404 => "content-length: 2\r\n\r\nhi",
            _ => "\r\n",
        };
        let mut caller = proxy.asking(&request).await;
        for is_first in [true, false] {
            let reply = match method {
                "HEAD" => caller.bodiless_reply().await,
                _ => caller.reply().await,
            };
            assert_eq!(reply.status, status, "{method}");
            assert_ne!(reply.header("date"), None, "{method}");
            assert_eq!(reply.body.is_empty(), method == "HEAD", "{method}");
            let length: usize = reply.header("content-length").unwrap().parse().unwrap();
            assert_ne!(length, 0, "{method}");
            if is_first {
                caller.send(&request).await;
            }
        }
    }
}

async fn every_method_is_forwarded(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol.start(&app(&mock, "")).await;
    every_method_gets(&proxy, "/", 200).await;
    proxy.reaches("requests_total served", 16).await;
}

async fn every_method_is_refused(protocol: Protocol) {
    let mock = Mock::start();
    let keys = "concurrency = 1\nqueue = 0\n[route.only]\nprefix = '/hold'\nupstream = 'app'\n\
                [upstream.other]\nurl = 'unix:/nonexistent'";
    let proxy = protocol.start(&app(&mock, keys)).await;
    let _holder = proxy.send("/hold").await;
    proxy.reaches("in_flight", 1).await;
    every_method_gets(&proxy, "/hold", 503).await;
    every_method_gets(&proxy, "/else", 404).await;
    proxy.reaches("requests_total queue_full", 16).await;
    proxy.reaches("limit_hits_total no_route", 16).await;
    assert_eq!(mock.count(), 1);
}

async fn every_method_is_told_of_a_failed_upstream(protocol: Protocol) {
    let mock = Mock::start();
    let keys = "concurrency = 100\nresponse_timeout = '50ms'";
    let proxy = protocol.start(&app(&mock, keys)).await;
    every_method_gets(&proxy, "/hold", 504).await;
    drop(mock);
    every_method_gets(&proxy, "/", 502).await;
    proxy.reaches("requests_total failed", 32).await;
}

async fn every_method_is_held_to_the_header_size(protocol: Protocol) {
    let mock = Mock::start();
    let proxy = protocol.start(&app(&mock, "")).await;
    for method in METHODS {
        // HPACK makes the second size fit in the limit, and not the third.
        for (size, status) in [(32_000, 200), (33_000, 431), (100_000, 431)] {
            let field = "x".repeat(size);
            let request = format!("{method} / HTTP/1.1\r\nhost: a\r\nx: {field}\r\n\r\n");
            let head = proxy.asking(&request).await.head().await.unwrap();
            assert_eq!(head.status, status, "{method} with {size} bytes");
        }
    }
    proxy.reaches("limit_hits_total header_size", 16).await;
    assert_eq!(mock.count(), 8);
}

async fn a_response_without_a_body_ends_with_its_head(protocol: Protocol) {
    let mock = Mock::start();
    for upstream in ["http1", "http2"] {
        let keys = format!("protocol = '{upstream}'");
        let proxy = protocol.start(&app(&mock, &keys)).await;
        for status in [204, 304] {
            let mut caller = proxy.send(&format!("/status/{status}")).await;
            let reply = caller.bodiless_reply().await;
            assert_eq!(reply.status, status, "{upstream}");
            assert_eq!(reply.text(), "", "{status} by {upstream}");
            caller.send(post("/", 0, "")).await;
            assert_eq!(caller.reply().await.text(), "0", "{upstream}");
        }
    }
}

over_each_protocol!(
    every_method_is_forwarded,
    every_method_is_refused,
    every_method_is_told_of_a_failed_upstream,
    every_method_is_held_to_the_header_size,
    a_response_without_a_body_ends_with_its_head,
);
