//! Our reading and writing of HTTP/1.1, against hyper's.

use std::convert::Infallible;
use std::future::poll_fn;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::reference::read_by_hyper;
use super::{Connection, read_all};
use crate::upstream::request_head::RequestHead;
use crate::wire::pipe::pipe;
use crate::wire::{Body, Forwarding, Stream};

fn any_head() -> impl Strategy<Value = String> {
    let status = select(
        &[
            "200 OK",
            "200 Fine",
            "200",
            " 200  Très bien",
            "204 No Content",
            "304 Not Modified",
            "404 ",
            "503 Busy",
            "99 X",
        ][..],
    );
    let field = select(
        &[
            "x-a: 1",
            "X-A: 2",
            "x-empty:",
            "x-pad:  v \t",
            "set-cookie: a=b",
            "x-latin: é",
            "connection: close",
            "Connection: keep-alive",
            "content-length: 3",
            "content-length: 3, 3",
            "content-length: +3",
            "content-length: 99999999999999999999",
            "transfer-encoding: gzip",
            "transfer-encoding: chunked",
            "Transfer-Encoding: gzip, Chunked",
            "transfer-encoding: chunked, gzip",
            "trailer: x-t",
            "bad name: 1",
            " folded",
        ][..],
    );
    let interim = select(
        &[
            "",
            "",
            "HTTP/1.1 100 Continue\r\n\r\n",
            "HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\n",
        ][..],
    );
    (
        interim,
        select(&["1.1", "1.1", "1.0"][..]),
        status,
        prop::collection::vec(field, 0..4),
    )
        .prop_map(|(interim, version, status, fields)| {
            let fields: String = fields.iter().map(|field| format!("{field}\r\n")).collect();
            format!("{interim}HTTP/{version} {status}\r\n{fields}")
        })
}

/// The rest of the head, and a body.
fn any_rest() -> impl Strategy<Value = String> {
    let chunk = (
        "[a-z\r\n0]{1,40}",
        select(&["", "", ";a=b", " ", " ;x"][..]),
    );
    let trailers = select(&["", "", "x-t: 1\r\n", "x-t: 1\r\nx-t: 2\r\nx-u:\r\n"][..]);
    let chunked = (prop::collection::vec(chunk, 0..4), trailers).prop_map(|(chunks, trailers)| {
        let chunks: String = chunks
            .iter()
            .map(|(data, more)| format!("{:x}{more}\r\n{data}\r\n", data.len()))
            .collect();
        format!("transfer-encoding: chunked\r\n\r\n{chunks}0\r\n{trailers}\r\n")
    });
    let measured =
        "[a-z]{0,40}".prop_map(|data| format!("content-length: {}\r\n\r\n{data}", data.len()));
    prop_oneof![2 => chunked, 2 => measured, 1 => "\r\n[a-z]{0,9}"]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5000,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_response_is_read_as_hyper_reads_it_however_it_is_cut_up(
        head in any_head(), rest in any_rest(), piece in 1..200usize, is_head_request in prop::bool::weighted(0.1),
    ) {
        let bytes = (head + &rest).into_bytes();
        prop_assert_eq!(read_all(bytes.chunks(piece), is_head_request).ok(), read_by_hyper(&bytes, is_head_request));
    }

    #[test]
    fn a_damaged_response_is_refused_or_read_as_hyper_reads_it(
        head in any_head(), rest in any_rest(), at: Index, byte in select(&b"\0\r\n ;:,0fx\xff"[..]), how in 0..4,
    ) {
        let mut bytes = (head + &rest).into_bytes();
        let at = at.index(bytes.len());
        match how {
            0 => bytes[at] = byte,
            1 => bytes.insert(at, byte),
            2 => drop(bytes.remove(at)),
            _ => bytes.truncate(at),
        }
        if let Ok(ours) = read_all(bytes.chunks(7), false) {
            prop_assert_eq!(Some(ours), read_by_hyper(&bytes, false), "{}", bytes.escape_ascii());
        }
    }
}

/// What hyper's server makes of a request that we send, whose body comes in these pieces.
async fn received_by_hyper(
    request: Request<Vec<Vec<u8>>>,
    trailers: HeaderMap,
) -> (http::request::Parts, Bytes, HeaderMap) {
    let (ours, theirs) = tokio::net::UnixStream::pair().unwrap();
    let (sender, mut received) = tokio::sync::mpsc::channel(1);
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let sender = sender.clone();
        async move {
            let (head, body) = request.into_parts();
            let body = body.collect().await.unwrap();
            let trailers = body.trailers().cloned().unwrap_or_default();
            sender
                .send((head, body.to_bytes(), trailers))
                .await
                .unwrap();
            Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new()))
        }
    });
    tokio::spawn(
        hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(theirs), service),
    );
    let (head, pieces) = request.into_parts();
    let (writer, reader) = pipe(None);
    tokio::task::spawn_local(async move {
        for piece in pieces {
            writer.push(piece.into(), 0);
            tokio::task::yield_now().await;
        }
        writer.set_trailers(trailers);
        writer.finish(Ok(()));
    });
    let mut connection = Connection::new(Stream::Unix(ours));
    connection
        .send(
            RequestHead {
                parts: &head,
                forwarding: &Forwarding::default(),
            },
            Body::Piped(reader),
            || u64::MAX,
        )
        .await
        .unwrap();
    assert!(poll_fn(|cx| connection.poll_frame(cx)).await.is_none());
    assert!(connection.is_reusable());
    received.recv().await.unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn hyper_receives_the_request_that_was_sent(
        sizes in prop::collection::vec(prop_oneof![0..50usize, 3000..5000usize, 100_000..400_000usize], 1..5),
        is_chunked: bool,
        target in "/[a-z%/]{0,9}(\\?[a-z=&]{0,9})?",
    ) {
        let pieces: Vec<Vec<u8>> = sizes.iter().map(|&size| (0..size).map(|at| (at % 251) as u8).collect()).collect();
        let body = pieces.concat();
        prop_assume!(is_chunked || !body.is_empty());
        let request = Request::post(&target).header("host", "a").header("x-a", "1").header("x-a", "2");
        let request = if is_chunked { request.header("trailer", "x-sum") } else { request.header("content-length", body.len()) };
        let trailer = |name: &'static str| (http::HeaderName::from_static(name), "1".try_into().unwrap());
        let trailers = HeaderMap::from_iter(["x-sum", "x-unannounced"].map(trailer));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default()).unwrap();
        let (head, received, trailers) = runtime.block_on(received_by_hyper(request.body(pieces).unwrap(), trailers));
        prop_assert_eq!(head.uri.to_string(), target);
        prop_assert_eq!(head.headers.get_all("x-a").iter().collect::<Vec<_>>(), ["1", "2"]);
        prop_assert!(received == body, "{} bytes came of {}", received.len(), body.len());
        prop_assert_eq!(trailers, HeaderMap::from_iter(is_chunked.then(|| trailer("x-sum"))));
    }
}
