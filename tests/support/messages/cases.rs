//! The messages, each with what Spillway must make of it.

use std::fmt;

pub const PLAIN_RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
/// The upstream closes its connection after a response that ends in this.
pub const THEN_CLOSE: &str = "the end";
const CHUNKS: &str = "2\r\nok\r\n0\r\n\r\n";

pub struct Case {
    pub request: Vec<u8>,
    pub response: Vec<u8>,
    pub result: Verdict,
    /// Where nginx may do otherwise: words from the place in `docs/protocols.md` that says so.
    pub choice: Option<&'static str>,
}

pub enum Verdict {
    /// Both messages arrive saying what they said.
    Passes,
    RequestBecomes(Vec<u8>),
    ResponseBecomes(Vec<u8>),
    /// With this status, and the upstream gets no request.
    RequestRefused(&'static str),
    /// With 502.
    ResponseRefused,
}

impl fmt::Display for Case {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [request, response] =
            [&self.request, &self.response].map(|bytes| bytes.escape_ascii().to_string());
        write!(out, "{request:.120} answered by {response:.120}")
    }
}

impl Case {
    fn gives(mut self, result: Verdict) -> Self {
        self.result = result;
        self
    }

    fn refused(self) -> Self {
        self.gives(Verdict::RequestRefused("400"))
    }

    fn bad_gateway(self) -> Self {
        self.gives(Verdict::ResponseRefused)
    }

    fn sent_as(self, other: Self) -> Self {
        self.gives(Verdict::RequestBecomes(other.request))
    }

    fn relayed_as(self, other: Self) -> Self {
        self.gives(Verdict::ResponseBecomes(other.response))
    }

    fn asked_by(mut self, other: Self) -> Self {
        self.request = other.request;
        self
    }

    fn by_choice(mut self, words: &'static str) -> Self {
        self.choice = Some(words);
        self
    }
}

fn request(bytes: impl AsRef<[u8]>) -> Case {
    Case {
        request: bytes.as_ref().to_vec(),
        response: PLAIN_RESPONSE.to_vec(),
        result: Verdict::Passes,
        choice: None,
    }
}

fn line(line: impl AsRef<[u8]>) -> Case {
    request([line.as_ref(), b"\r\nHost: a\r\n\r\n"].concat())
}

fn target(target: impl AsRef<[u8]>) -> Case {
    line([b"GET ", target.as_ref(), b" HTTP/1.1"].concat())
}

fn asking(fields: impl AsRef<[u8]>) -> Case {
    line([b"GET / HTTP/1.1\r\n", fields.as_ref()].concat())
}

fn post(fields: &str, body: &str) -> Case {
    request(format!(
        "POST / HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n{body}"
    ))
}

fn response(bytes: impl AsRef<[u8]>) -> Case {
    Case {
        response: bytes.as_ref().to_vec(),
        ..target("/")
    }
}

fn status(line: impl AsRef<[u8]>) -> Case {
    response([line.as_ref(), b"\r\nContent-Length: 2\r\n\r\nok"].concat())
}

fn answering(fields: impl AsRef<[u8]>) -> Case {
    status([b"HTTP/1.1 200 OK\r\n", fields.as_ref()].concat())
}

fn framed(fields: &str, body: &str) -> Case {
    response(format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n{body}"))
}

fn numbered_fields(count: usize) -> String {
    let fields: Vec<_> = (0..count).map(|n| format!("{n:x}:1")).collect();
    fields.join("\r\n")
}

pub fn cases() -> Vec<Case> {
    [
        request_lines,
        fields,
        request_bodies,
        status_lines,
        response_bodies,
    ]
    .iter()
    .flat_map(|part| part())
    .collect()
}

fn request_lines() -> Vec<Case> {
    let mut cases = Vec::new();
    for byte in (b'!'..=u8::MAX).filter(|byte| !b"#%\x7f".contains(byte)) {
        cases.push(target([b"/a", &[byte][..], b"b"].concat()));
        cases.push(target([b"/?a", &[byte][..], b"b"].concat()));
    }
    let targets = [
        "/find?q={\"size\":3}&r=<a>",
        "/é?ü",
        "/é?\"",
        "/a?",
        "/a??b",
        "//a//b/",
        "/a/./b/../c",
        "/a%2Fb%20c%22",
        "/a;b=c",
        "/?%",
        "/?%zz%00",
        "/?u=http://b/c",
    ];
    cases.extend(targets.map(target));
    let methods = [
        "HEAD", "OPTIONS", "DELETE", "PATCH", "PROPFIND", "M-SEARCH", "QUERY",
    ];
    cases.extend(methods.map(|method| line(format!("{method} /<a> HTTP/1.1"))));
    cases.extend([
        target(format!("/?{}", "\"".repeat(12_000))),
        line("GET /?\" HTTP/1.0"),
        line("\r\n\r\nGET /?\" HTTP/1.1"),
        line("GET  /?\"  HTTP/1.1"),
        request("GET /?\" HTTP/1.1\nHost: a\n\n"),
        target("http://a/b?c").sent_as(target("/b?c")),
        target("http://a").sent_as(target("/")),
        target("http://a/b?\"")
            .sent_as(target("/b?%22"))
            .by_choice("percent-encoded"),
        target("/a#b").sent_as(target("/a")).by_choice("fragment"),
        target("/<a>#/../b")
            .sent_as(target("/<a>"))
            .by_choice("fragment"),
        target("/a b").refused(),
        target("/<a b>").refused(),
        target("/<\x01>").refused(),
        target("/<\x7f>").refused(),
        target("a").refused(),
        target("<a>").refused(),
        target("*").refused(),
        target("http://a<b/").refused(),
        target("http://a,b/").refused(),
        line("G\"T /<a> HTTP/1.1").refused(),
        line("GET / HTTP/1.1 ").refused().by_choice("a first line"),
        line("GET / HTTP/1.2").refused().by_choice("a first line"),
    ]);
    let left_to_the_service = [
        target("/a%zz"),
        target("/a%00"),
        target("/../a"),
        line("OPTIONS * HTTP/1.1"),
        line("TRACE / HTTP/1.1"),
        line("get / HTTP/1.1"),
        asking("X_A: 1"),
        asking("X.A: 1"),
    ];
    cases.extend(left_to_the_service.map(|case| case.by_choice("left to the service")));
    cases
}

fn fields() -> Vec<Case> {
    let high_bytes: Vec<u8> = b"X-A: ".iter().copied().chain(0x80..=0xff).collect();
    let printable: Vec<u8> = b"X-A: ".iter().copied().chain(b'!'..=b'~').collect();
    let mut ordinary = vec![
        high_bytes,
        printable,
        format!("X-A: {}", "a".repeat(30_000)).into(),
    ];
    let small = [
        "X-A:",
        "X-A:1",
        "X-A:   1  ",
        "X-A: 1\t2  3",
        "x-A: 2\r\nX-B: 0\r\nX-a: 1",
        "Cookie: a=1\r\nCookie: b=2",
        "Set-Cookie: a=1\r\nSet-Cookie: a=1",
        "X-A: GET /<a> HTTP/1.1",
    ];
    ordinary.extend(small.map(Vec::from));
    ordinary.extend([98, 99, 100, 101, 150, 900].map(|count| numbered_fields(count).into()));
    ordinary.push(["X-A: 1"; 300].join("\r\n").into());
    let mut cases = Vec::new();
    for fields in ordinary {
        cases.extend([asking(&fields), answering(&fields)]);
    }
    for fields in ["X-A : 1", "X-A: 1\r\n 2", "X-A: \0", "X-A: 1\r2"] {
        cases.extend([asking(fields).refused(), answering(fields).bad_gateway()]);
    }
    for fields in ["X-A: \x01", "X-A: \x7f", "X[A]: 1", "X-A"] {
        let both = [asking(fields).refused(), answering(fields).bad_gateway()];
        cases.extend(both.map(|case| case.by_choice("a control character")));
    }
    let too_large = || Verdict::RequestRefused("431");
    cases.extend([
        line(format!("GET /?\" HTTP/1.1\r\n{}", numbered_fields(150))),
        asking(numbered_fields(4095)).by_choice("4,096 fields"),
        answering(numbered_fields(4095)).by_choice("4,096 fields"),
        asking(numbered_fields(4096))
            .gives(too_large())
            .by_choice("4,096 fields"),
        answering(numbered_fields(4096))
            .bad_gateway()
            .by_choice("4,096 fields"),
        asking("Host: b").refused(),
        request("GET / HTTP/1.1\r\n\r\n").refused(),
        request("GET / HTTP/1.1\r\nHost: [::1]:80\r\n\r\n"),
        request("GET / HTTP/1.1\r\nHost: A_b.\r\n\r\n"),
        request("GET / HTTP/1.1\r\nHost: a,b\r\n\r\n")
            .refused()
            .by_choice("one valid `Host`"),
        asking("Expect: nothing").sent_as(target("/")),
        asking("X-Real_IP: 1\r\nX_Forwarded-For: 1").sent_as(target("/")),
        asking("Connection: X-A\r\nX-A: 1")
            .sent_as(target("/"))
            .by_choice("`Connection` names"),
        answering("Connection: X-A\r\nX-A: 1")
            .relayed_as(target("/"))
            .by_choice("`Connection` names"),
    ]);
    cases
}

fn request_bodies() -> Vec<Case> {
    let chunked = "Transfer-Encoding: chunked";
    let large = "<\"\r\n".repeat(50_000);
    vec![
        line("POST / HTTP/1.1"),
        post("Content-Length: 0", ""),
        post("Content-Length: 002", "ok"),
        post("Content-Length: 2\r\nExpect: 100-continue", "ok")
            .sent_as(post("Content-Length: 2", "ok")),
        post("Content-Length: 200000", &large),
        post(
            &format!("Content-Length: 2\r\n{}", numbered_fields(150)),
            "ok",
        ),
        request("GET / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nok"),
        request("PUT / HTTP/1.0\r\nHost: a\r\nContent-Length: 2\r\n\r\nok"),
        post(chunked, "0\r\n\r\n"),
        post("Transfer-Encoding: Chunked", CHUNKS),
        post(
            chunked,
            "001;a=\"b\"\r\no\r\nA \r\n0123456789\r\n00;c\r\n\r\n",
        ),
        post(
            chunked,
            &format!("{:x}\r\n{large}\r\n{CHUNKS}", large.len()),
        ),
        post(
            &format!("{chunked}\r\nTrailer: X-T"),
            "2\r\nok\r\n0\r\nX-T: 1\r\n\r\n",
        )
        .by_choice("trailers pass"),
        post(chunked, "2\nok\n0\n\n")
            .refused()
            .by_choice("bare line feed"),
        post("Content-Length: 2\r\nContent-Length: 3", "ok").refused(),
        post("Content-Length: 2, 2", "ok").refused(),
        post("Content-Length: +2", "ok").refused(),
        post("Content-Length: 2\r\nContent-Length: 2", "ok").by_choice("given twice"),
        post(&format!("Content-Length: 1\r\n{chunked}"), CHUNKS).by_choice("the length is dropped"),
        post("Transfer-Encoding: gzip, chunked", CHUNKS)
            .refused()
            .by_choice("other than chunked"),
    ]
}

fn status_lines() -> Vec<Case> {
    let lines = [
        "HTTP/1.0 200 OK",
        "HTTP/1.1 200",
        "HTTP/1.1 200 ",
        "HTTP/1.1 200 All is \"well\"",
        "HTTP/1.1 200 Très bien",
        "HTTP/1.1  200  OK",
        "HTTP/1.1 299 Odd",
        "HTTP/1.1 299",
        "HTTP/1.1 418 No",
        "HTTP/1.1 999 Denied",
    ];
    let mut cases = Vec::from(lines.map(status));
    cases.extend([
        status(b"HTTP/1.1 404 Introuvable \xe9"),
        response("HTTP/1.1 200 OK\nContent-Length: 2\n\nok"),
        status("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK").by_choice("interim responses"),
        status("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK")
            .by_choice("interim responses"),
        status("HTTP/2.0 200 OK")
            .bad_gateway()
            .by_choice("a first line"),
    ]);
    cases
}

fn response_bodies() -> Vec<Case> {
    let chunked = "Transfer-Encoding: chunked";
    let gzip = "Transfer-Encoding: gzip, chunked";
    let head = || line("HEAD / HTTP/1.1");
    let old = || line("GET / HTTP/1.0");
    let large = "a".repeat(200_000);
    let trailers = format!("2\r\nok\r\n0\r\n{}\r\n\r\n", numbered_fields(150));
    let mut cases = vec![
        framed("Content-Length: 0", ""),
        framed("Content-Length: 002", "ok"),
        framed("Content-Length: 200000", &large),
        framed("X-A: 1", THEN_CLOSE),
        framed("X-A: 1", THEN_CLOSE).asked_by(old()),
        framed(chunked, "0\r\n\r\n"),
        framed(chunked, CHUNKS).asked_by(old()),
        framed(
            chunked,
            "001;a=\"b\"\r\no\r\nA \r\n0123456789\r\n00;c\r\n\r\n",
        ),
        framed(chunked, &trailers).relayed_as(target("/")),
        framed("Content-Length: 9", "").asked_by(head()),
        framed(chunked, "").asked_by(head()),
        response("HTTP/1.1 204 No Content\r\n\r\n"),
        response("HTTP/1.1 204 No Content\r\nContent-Length: 0\r\n\r\n"),
        response("HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n"),
        response(format!("HTTP/1.1 304 Not Modified\r\n{chunked}\r\n\r\n")),
        framed(&format!("Content-Length: 1\r\n{chunked}"), CHUNKS)
            .by_choice("the length is dropped"),
        framed("Content-Length: 2\r\nContent-Length: 2", "ok").by_choice("given twice"),
        framed("Content-Length: 2, 2", "ok")
            .relayed_as(target("/"))
            .by_choice("given twice"),
        framed("Content-Length: 200000, 200000", &large)
            .relayed_as(framed("Content-Length: 200000", &large))
            .by_choice("given twice"),
        framed("Content-Length: 1\r\nContent-Length: 2", "ok")
            .bad_gateway()
            .by_choice("conflicting lengths"),
    ];
    let coded = [
        framed(gzip, CHUNKS),
        framed(gzip, &format!("{:x}\r\n{large}\r\n{CHUNKS}", large.len())),
        framed(&format!("Transfer-Encoding: gzip\r\n{chunked}"), CHUNKS),
        framed("Transfer-Encoding: gzip", THEN_CLOSE),
        framed(&format!("{chunked}\r\n{chunked}"), CHUNKS),
        framed("Transfer-Encoding: identity", THEN_CLOSE)
            .relayed_as(framed("Connection: close", THEN_CLOSE)),
        framed(gzip, "")
            .asked_by(line("HEAD / HTTP/1.0"))
            .relayed_as(target("/")),
        framed(gzip, CHUNKS).asked_by(old()).bad_gateway(),
        framed("Transfer-Encoding: chunked, gzip", THEN_CLOSE).bad_gateway(),
        framed(&format!("{chunked}\r\nTransfer-Encoding: gzip"), THEN_CLOSE).bad_gateway(),
    ];
    cases.extend(coded.map(|case| case.by_choice("keeps its label")));
    cases
}
