//! Writes and reads the HTTP/1.1 messages that leave nothing to interpret, exactly as hyper does.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use hyper::ext::ReasonPhrase;

/// A response with more is not plain.
const MOST_HEADERS: usize = 48;

/// The head of a request that has no body.
pub fn request<B>(request: &Request<B>) -> Vec<u8> {
    let mut head = Vec::with_capacity(512);
    let mut put = |parts: [&[u8]; 4]| {
        parts
            .into_iter()
            .for_each(|part| head.extend_from_slice(part))
    };
    let (mark, query) = request.uri().query().map_or(("", ""), |query| ("?", query));
    put([request.method().as_str(), " ", request.uri().path(), mark].map(str::as_bytes));
    put([query, " ", "HTTP/1.1", "\r\n"].map(str::as_bytes));
    for (name, value) in request.headers() {
        put([name.as_ref(), b": ", value.as_bytes(), b"\r\n"]);
    }
    head.extend_from_slice(b"\r\n");
    head
}

/// Plain is HTTP/1.1 on a connection that stays open, with a status that has a body, and one header that frames exactly the
/// rest of `bytes`. `Connection` and `Transfer-Encoding` are left out of the result.
pub fn response(bytes: &Bytes) -> Option<Response<Bytes>> {
    let (mut fields, mut parsed) = (
        [const { MaybeUninit::uninit() }; MOST_HEADERS],
        httparse::Response::new(&mut []),
    );
    let outcome = httparse::ParserConfig::default().parse_response_with_uninit_headers(
        &mut parsed,
        bytes,
        &mut fields,
    );
    let (Ok(httparse::Status::Complete(head_length)), Some(1), Some(code @ 200..)) =
        (outcome, parsed.version, parsed.code)
    else {
        return None;
    };
    let is = |field: &httparse::Header, name: &str| field.name.eq_ignore_ascii_case(name);
    let mut framing = parsed
        .headers
        .iter()
        .filter(|field| is(field, "content-length") || is(field, "transfer-encoding"));
    let closes = |field: &httparse::Header| {
        is(field, "connection") && !field.value.eq_ignore_ascii_case(b"keep-alive")
    };
    let body = match (framing.next()?, framing.next(), bytes.slice(head_length..)) {
        _ if matches!(code, 204 | 304) || parsed.headers.iter().any(closes) => return None,
        (field, None, rest) if is(field, "content-length") => {
            (number(field.value, 10)? == rest.len()).then_some(rest)?
        }
        (field, None, rest) if field.value.eq_ignore_ascii_case(b"chunked") => {
            joined_chunks(&rest)?
        }
        _ => return None,
    };
    let mut headers = HeaderMap::with_capacity(parsed.headers.len());
    for field in parsed
        .headers
        .iter()
        .filter(|field| !is(field, "connection") && !is(field, "transfer-encoding"))
    {
        let value = HeaderValue::from_maybe_shared(bytes.slice_ref(field.value)).ok()?;
        headers.append(HeaderName::from_bytes(field.name.as_bytes()).ok()?, value);
    }
    let (mut response, status) = (Response::new(body), StatusCode::from_u16(code).ok()?);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    if parsed.reason != status.canonical_reason() {
        response
            .extensions_mut()
            .insert(ReasonPhrase::try_from(parsed.reason?.as_bytes()).ok()?);
    }
    Some(response)
}

fn number(digits: &[u8], radix: u32) -> Option<usize> {
    digits.first().filter(|&&first| first != b'+')?;
    usize::from_str_radix(std::str::from_utf8(digits).ok()?, radix).ok()
}

/// With no extension, trailer or padding.
fn joined_chunks(mut rest: &[u8]) -> Option<Bytes> {
    let mut body = Vec::with_capacity(rest.len());
    while rest != b"0\r\n\r\n" {
        let (size, after) = rest.split_at(rest.iter().take(9).position(|&byte| byte == b'\r')?);
        let (chunk, after) = after
            .strip_prefix(b"\r\n")?
            .split_at_checked(number(size, 16).filter(|&size| size > 0)?)?;
        body.extend_from_slice(chunk);
        rest = after.strip_prefix(b"\r\n")?;
    }
    Some(body.into())
}

#[cfg(test)]
mod tests {
    use http_body_util::{BodyExt, Empty};
    use hyper_util::rt::TokioIo;
    use proptest::prelude::*;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// What hyper writes for `asked`, and its reading of `answer` if that is one whole response on a connection it would keep.
    #[tokio::main(flavor = "current_thread")]
    async fn through_hyper(
        asked: Request<Empty<Bytes>>,
        answer: &[u8],
    ) -> (Vec<u8>, Option<Response<Bytes>>) {
        let (near, mut far) = tokio::io::duplex(1 << 16);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(near))
            .await
            .unwrap();
        let connection = tokio::spawn(connection);
        let (response, mut written) = (sender.send_request(asked), Vec::with_capacity(1 << 16));
        far.read_buf(&mut written).await.unwrap();
        far.write_all(answer).await.unwrap();
        let whole = async {
            let (head, body) = response.await.ok()?.into_parts();
            let body = body.collect().await.ok()?.to_bytes();
            sender.ready().await.ok()?;
            tokio::task::yield_now().await;
            (!connection.is_finished()).then(|| Response::from_parts(head, body))
        };
        (
            written,
            tokio::time::timeout(std::time::Duration::from_secs(5), whole)
                .await
                .ok()
                .flatten(),
        )
    }

    fn answers() -> impl Strategy<Value = Vec<u8>> {
        let start = "HTTP/1\\.[1110] (200 OK|200 OK|404 Not Found|200|200 |503 Busy|200 é|100 Continue|204 No Content|304 X|999 X)";
        let field = "(x-a|X-A|Set-Cookie|Trailer):[ \t]?[ -~é]{0,9}|Connection: (keep-alive|Keep-Alive|close|keep-alive, close)\
                     |Transfer-Encoding: (chunked|gzip)|content-length: (5|6)| folded";
        let measured = (
            "Content-Length: 5|content-length:05 |Content-Length: (\\+5|5, 5|4|6|)",
            "hello",
        );
        let chunks = "((2|02|\\+2|2;a|2 |3)\r\nhe\r\n|[aA]\r\n0\r\n\r\nhello\r\n){0,2}(0\r\n(x-a: b\r\n)?\r\n){1,2}";
        let framed = prop_oneof![
            measured,
            (
                "Transfer-Encoding: (chunked|Chunked|gzip, chunked|identity)",
                chunks
            )
        ];
        let damage = prop::option::weighted(0.3, any::<(prop::sample::Index, u8)>());
        (
            start,
            prop::collection::vec(field, 0..3),
            framed,
            "\r\n|\n",
            damage,
        )
            .prop_map(|(start, fields, (framing, body), ending, damage)| {
                let lines = [vec![start], fields, vec![framing, String::new(), body]].concat();
                let mut bytes = lines.join(&ending).into_bytes();
                damage
                    .into_iter()
                    .for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
                bytes
            })
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, max_global_rejects: 1_000_000, rng_seed: prop::test_runner::RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_plain_response_means_the_same_to_hyper(answer in answers()) {
            let ours = response(&answer.clone().into());
            prop_assume!(ours.is_some());
            let mut theirs = through_hyper(Request::default(), &answer).1.expect("hyper would not keep the connection");
            theirs.headers_mut().remove("connection");
            theirs.headers_mut().remove("transfer-encoding");
            let meaning = |response: Response<Bytes>| {
                let (mut head, body) = response.into_parts();
                (head.version, head.status, head.extensions.remove::<ReasonPhrase>(), head.headers, body)
            };
            prop_assert_eq!(meaning(ours.unwrap()), meaning(theirs));
        }

        #[test]
        fn a_request_is_written_as_hyper_writes_it(
            method in "GET|POST|OPTIONS|PURGE",
            target in "\\*|/[a-z/%.;é]{0,6}(\\?[a-z=&?]{0,4})?",
            fields in prop::collection::vec(("host|x-a|cookie|te", "[ -~é]{0,9}"), 0..5),
        ) {
            let start = Request::builder().method(&*method).uri(target);
            let asked = fields.iter().fold(start, |asked, (name, value)| asked.header(name, value.as_bytes()));
            let asked = asked.body(Empty::new()).unwrap();
            prop_assert_eq!(request(&asked), through_hyper(asked, b"HTTP/1.1 204 No Content\r\n\r\n").0);
        }
    }
}
