//! Writes and reads the HTTP/1.1 messages that leave nothing to interpret, exactly as hyper does.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use hyper::ext::ReasonPhrase;

/// A response with more is not plain.
const MOST_HEADERS: usize = 48;

/// The head of a request that has no body.
pub fn request<B>(request: &Request<B>) -> Vec<u8> {
    let mut head = Vec::with_capacity(512);
    let mut put = |parts: [&[u8]; 4]| parts.into_iter().for_each(|part| head.extend_from_slice(part));
    let (mark, query) = request.uri().query().map_or(("", ""), |query| ("?", query));
    put([request.method().as_str(), " ", request.uri().path(), mark].map(str::as_bytes));
    put([query, " ", "HTTP/1.1", "\r\n"].map(str::as_bytes));
    for (name, value) in request.headers() {
        put([name.as_ref(), b": ", value.as_bytes(), b"\r\n"]);
    }
    head.extend_from_slice(b"\r\n");
    head
}

/// Plain is HTTP/1.1, with a status that has a body, one length that is exactly the rest of `bytes`, and a connection that
/// stays open. Its `Connection` header is left out.
pub fn response(bytes: &Bytes) -> Option<Response<Bytes>> {
    let (mut fields, mut parsed) = ([const { MaybeUninit::uninit() }; MOST_HEADERS], httparse::Response::new(&mut []));
    let outcome = httparse::ParserConfig::default().parse_response_with_uninit_headers(&mut parsed, bytes, &mut fields);
    let (Ok(httparse::Status::Complete(head_length)), Some(1), Some(code @ 200..)) =
        (outcome, parsed.version, parsed.code)
    else {
        return None;
    };
    let named =
        |name: HeaderName| parsed.headers.iter().filter(move |field| field.name.eq_ignore_ascii_case(name.as_str()));
    let mut lengths = named(CONTENT_LENGTH).map(|field| decimal(field.value));
    let plain = (lengths.next(), lengths.next()) == (Some(Some(bytes.len() - head_length)), None)
        && !matches!(code, 204 | 304)
        && named(TRANSFER_ENCODING).next().is_none()
        && named(CONNECTION).all(|field| field.value.eq_ignore_ascii_case(b"keep-alive"));
    if !plain {
        return None;
    }
    let mut headers = HeaderMap::with_capacity(parsed.headers.len());
    for field in parsed.headers.iter().filter(|field| !field.name.eq_ignore_ascii_case("connection")) {
        let value = HeaderValue::from_maybe_shared(bytes.slice_ref(field.value)).ok()?;
        headers.append(HeaderName::from_bytes(field.name.as_bytes()).ok()?, value);
    }
    let (mut response, status) = (Response::new(bytes.slice(head_length..)), StatusCode::from_u16(code).ok()?);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    if parsed.reason != status.canonical_reason() {
        response.extensions_mut().insert(ReasonPhrase::try_from(parsed.reason?.as_bytes()).ok()?);
    }
    Some(response)
}

fn decimal(digits: &[u8]) -> Option<usize> {
    digits.first().filter(|first| first.is_ascii_digit())?;
    std::str::from_utf8(digits).ok()?.parse().ok()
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
    async fn through_hyper(asked: Request<Empty<Bytes>>, answer: &[u8]) -> (Vec<u8>, Option<Response<Bytes>>) {
        let (near, mut far) = tokio::io::duplex(1 << 16);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(near)).await.unwrap();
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
        (written, tokio::time::timeout(std::time::Duration::from_secs(5), whole).await.ok().flatten())
    }

    fn answers() -> impl Strategy<Value = Vec<u8>> {
        let start = "HTTP/1\\.[1110] (200 OK|200 OK|404 Not Found|200|200 |503 Busy|200 é|100 Continue|204 No Content|304 X|999 X)";
        let field = "(x-a|X-A|Set-Cookie|Trailer):[ \t]?[ -~é]{0,9}|Connection: (keep-alive|Keep-Alive|close|keep-alive, close)\
                     |Transfer-Encoding: (chunked|gzip)|content-length: (5|6)| folded";
        let length = "(Content-Length: 5|Content-Length: 5|content-length:05 |Content-Length: (\\+5|5, 5|4|6|))";
        let damage = prop::option::weighted(0.3, any::<(prop::sample::Index, u8)>());
        (start, prop::collection::vec(field, 0..3), length, "\r\n|\n", damage).prop_map(
            |(start, fields, length, ending, damage)| {
                let lines = [vec![start], fields, vec![length, String::new(), "hello".into()]].concat();
                let mut bytes = lines.join(&ending).into_bytes();
                damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
                bytes
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, max_global_rejects: 100_000, rng_seed: prop::test_runner::RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_plain_response_means_the_same_to_hyper(answer in answers()) {
            let ours = response(&answer.clone().into());
            prop_assume!(ours.is_some());
            let mut theirs = through_hyper(Request::default(), &answer).1.expect("hyper would not keep the connection");
            theirs.headers_mut().remove(CONNECTION);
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
