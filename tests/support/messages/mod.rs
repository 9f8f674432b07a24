//! Ordinary but unusual messages, and the means to see what a proxy makes of them.
#![allow(dead_code, reason = "each test program uses a part")]

mod cases;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::support::{Wire, scripted};
pub use cases::*;

/// Each proxy sets these for itself.
const OWN_FIELDS: [&str; 8] = [
    "connection",
    "date",
    "keep-alive",
    "server",
    "spillway-congestion",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
];

/// What a message says, whatever its framing. Bytes that are not printable are escaped.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Message {
    /// The first line, less the version.
    pub line: String,
    /// Sorted by name, which is in lower case. Values of one name keep their order.
    pub fields: Vec<(String, String)>,
    /// The transfer codings, other than `chunked`.
    pub codings: Vec<String>,
    pub body: String,
    pub trailers: Vec<(String, String)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Request,
    Response,
    ResponseToHead,
}

impl Kind {
    pub fn of_response_to(request: &[u8]) -> Self {
        if request.starts_with(b"HEAD ") {
            Self::ResponseToHead
        } else {
            Self::Response
        }
    }
}

async fn line(from: &mut (impl AsyncBufRead + Unpin)) -> io::Result<String> {
    let mut line = Vec::new();
    match from.read_until(b'\n', &mut line).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_ascii().escape_ascii().to_string()),
    }
}

async fn fields(from: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Vec<(String, String)>> {
    let mut fields = Vec::new();
    while let Some((name, value)) = line(from).await?.split_once(':') {
        let value = value.trim().trim_start_matches("\\t");
        fields.push((name.to_lowercase(), value.to_owned()));
    }
    fields.sort_by(|one, other| one.0.cmp(&other.0));
    Ok(fields)
}

async fn bytes(from: &mut (impl AsyncBufRead + Unpin), length: usize) -> io::Result<String> {
    let mut bytes = vec![0; length];
    from.read_exact(&mut bytes).await?;
    Ok(bytes.escape_ascii().to_string())
}

fn number(text: &str, radix: u32) -> io::Result<usize> {
    let digits = text.split([';', ' ']).next().unwrap_or_default();
    usize::from_str_radix(digits, radix).map_err(io::Error::other)
}

impl Message {
    /// Interim responses are passed over.
    pub async fn read(from: &mut (impl AsyncBufRead + Unpin), kind: Kind) -> io::Result<Self> {
        let mut message = Self::default();
        while message.line.is_empty() || message.line.starts_with('1') {
            let line = line(from).await?;
            let words = line
                .split(' ')
                .filter(|word| !word.is_empty() && !word.starts_with("HTTP/"));
            message.line = words.collect::<Vec<_>>().join(" ");
            if !line.is_empty() {
                message.fields = fields(from).await?;
            }
        }
        let mut take = |wanted: &str| -> Vec<String> {
            let taken = message.fields.extract_if(.., |(name, _)| name == wanted);
            taken.map(|(_, value)| value).collect()
        };
        let length = take("content-length").pop();
        let codings = take("transfer-encoding").join(",").to_lowercase();
        message
            .fields
            .retain(|(name, _)| !OWN_FIELDS.contains(&name.as_str()));
        let others = codings
            .split(',')
            .map(str::trim)
            .filter(|coding| !matches!(*coding, "" | "chunked"));
        message.codings = others.map(str::to_owned).collect();
        if kind == Kind::ResponseToHead || ["204", "304"].contains(&message.status()) {
            return Ok(message);
        }
        if codings.ends_with("chunked") {
            while let size @ 1.. = number(&line(from).await?, 16)? {
                message.body += &bytes(from, size).await?;
                line(from).await?;
            }
            message.trailers = fields(from).await?;
        } else if let Some(length) = length {
            message.body = bytes(from, length.parse().map_err(io::Error::other)?).await?;
        } else if kind == Kind::Response {
            let mut rest = Vec::new();
            from.read_to_end(&mut rest).await?;
            message.body = rest.escape_ascii().to_string();
        }
        Ok(message)
    }

    pub fn status(&self) -> &str {
        self.line.split(' ').next().unwrap_or_default()
    }
}

/// What came out on each side of a proxy. `None` where nothing whole did.
#[derive(Debug, PartialEq)]
pub struct Seen {
    pub request: Option<Message>,
    pub response: Option<Message>,
}

/// Notes each request, and answers it with the bytes that it has been given.
pub struct Upstream {
    pub address: SocketAddr,
    pub received: Arc<Mutex<Vec<Message>>>,
    response: Arc<Mutex<Vec<u8>>>,
}

impl Upstream {
    pub async fn start() -> Self {
        let received = Arc::new(Mutex::new(Vec::new()));
        let response = Arc::new(Mutex::new(PLAIN_RESPONSE.to_vec()));
        let shared = (received.clone(), response.clone());
        let address = scripted(move |mut wire| {
            let (received, response) = shared.clone();
            async move {
                while let Ok(request) = Message::read(&mut wire.0, Kind::Request).await {
                    received.lock().unwrap().push(request);
                    let response = response.lock().unwrap().clone();
                    wire.send(&response).await;
                    if response.ends_with(THEN_CLOSE.as_bytes()) {
                        break;
                    }
                }
            }
        });
        Self {
            address: address.await,
            received,
            response,
        }
    }

    pub fn answer_with(&self, response: &[u8]) {
        *self.response.lock().unwrap() = response.to_vec();
    }

    /// Plays a case through the proxy that stands before this upstream.
    pub async fn play(&self, proxy: SocketAddr, case: &Case) -> Seen {
        self.answer_with(&case.response);
        let mut wire = Wire::try_open(proxy).await.unwrap();
        wire.send(&case.request).await;
        let reading = Message::read(&mut wire.0, Kind::of_response_to(&case.request));
        let response = tokio::time::timeout(Duration::from_secs(20), reading).await;
        let response = response.unwrap_or_else(|_| panic!("{case}: no response"));
        let mut received = self.received.lock().unwrap();
        assert!(received.len() <= 1, "{case}: {received:?}");
        Seen {
            request: received.pop(),
            response: response.ok(),
        }
    }
}
