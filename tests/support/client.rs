//! A client whose protocol is a parameter. A test writes its requests as HTTP/1.1, and over HTTP/2
//! they are translated.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::pin::Pin;
use std::task::ready;
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use http::HeaderMap;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::wire::LONGEST_WAIT;
use super::{Reply, Spillway, Wire};

/// Makes the tests `NAME::http1` and `NAME::http2` of each `async fn NAME(Protocol)`.
#[allow(unused_macros, reason = "each test program uses a part")]
macro_rules! over_each_protocol {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn http1() {
                super::$name(crate::support::Protocol::Http1).await;
            }

            #[tokio::test]
            async fn http2() {
                super::$name(crate::support::Protocol::Http2).await;
            }
        }
    )+};
}
pub(crate) use over_each_protocol;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Http1,
    Http2,
}

impl Protocol {
    pub async fn start(self, config: &str) -> Proxy {
        Proxy {
            daemon: Spillway::start(config).await,
            protocol: self,
        }
    }

    /// Opens a connection and sends `request`, whose body may be unfinished.
    pub async fn asking(self, address: SocketAddr, request: &str) -> Caller {
        let mut caller = match self {
            Self::Http1 => Caller::Http1(Wire::try_open(address).await.unwrap()),
            Self::Http2 => Caller::Http2(Box::new(Translator::open(address).await)),
        };
        caller.send(request).await;
        caller
    }
}

/// The daemon, as the clients of one protocol reach it.
pub struct Proxy {
    daemon: Spillway,
    pub protocol: Protocol,
}

impl Deref for Proxy {
    type Target = Spillway;

    fn deref(&self) -> &Spillway {
        &self.daemon
    }
}

impl DerefMut for Proxy {
    fn deref_mut(&mut self) -> &mut Spillway {
        &mut self.daemon
    }
}

impl Proxy {
    pub async fn asking(&self, request: &str) -> Caller {
        self.protocol.asking(self.address, request).await
    }

    pub async fn ask(&self, request: &str) -> Reply {
        self.asking(request).await.reply().await
    }

    /// Sends a GET, and leaves its response to be read.
    pub async fn send(&self, path: &str) -> Caller {
        self.asking(&format!("GET {path} HTTP/1.1\r\nhost: test\r\n\r\n"))
            .await
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send(path).await.reply().await
    }
}

/// One connection, with one request at a time. Dropping it closes the socket.
pub enum Caller {
    Http1(Wire),
    Http2(Box<Translator>),
}

impl Caller {
    /// More of an unfinished body, in whole chunks if it is chunked, or else the next request.
    pub async fn send(&mut self, text: impl AsRef<str>) {
        match self {
            Self::Http1(wire) => wire.send(text.as_ref()).await,
            Self::Http2(translator) => translator.send(text.as_ref()).await,
        }
    }

    /// The next head, which may be an interim one.
    pub async fn head(&mut self) -> io::Result<Reply> {
        match self {
            Self::Http1(wire) => wire.head().await,
            Self::Http2(translator) => timeout(LONGEST_WAIT, translator.head()).await?,
        }
    }

    /// An error unless the response is whole.
    pub async fn try_reply(&mut self) -> io::Result<Reply> {
        match self {
            Self::Http1(wire) => wire.try_reply().await,
            Self::Http2(translator) => timeout(LONGEST_WAIT, translator.reply()).await?,
        }
    }

    pub async fn reply(&mut self) -> Reply {
        self.try_reply().await.unwrap()
    }

    /// For a HEAD, 204 or 304. Over HTTP/1.1, a body would spoil the next response.
    pub async fn bodiless_reply(&mut self) -> Reply {
        match self {
            Self::Http1(wire) => wire.head().await.unwrap(),
            Self::Http2(_) => self.reply().await,
        }
    }

    /// Whether no head comes in that time.
    pub async fn is_silent_for(&mut self, millis: u64) -> bool {
        match self {
            Self::Http1(wire) => wire.is_silent_for(millis).await,
            Self::Http2(translator) => {
                let head = timeout(Duration::from_millis(millis), translator.head()).await;
                translator.early_head = head.ok();
                translator.early_head.is_none()
            }
        }
    }

    /// Whether the server closes the connection.
    pub async fn closes(&mut self) -> bool {
        match self {
            Self::Http1(wire) => wire.closes().await,
            Self::Http2(translator) => {
                let closed = timeout(LONGEST_WAIT, translator.driver.join_next());
                closed.await.is_ok()
            }
        }
    }
}

pub struct Translator {
    sender: SendRequest<Bytes>,
    driver: JoinSet<Result<(), h2::Error>>,
    /// An unfinished request body, and what is left of its length unless it is chunked.
    upload: Option<(SendStream<Bytes>, Option<usize>)>,
    response: Option<ResponseFuture>,
    early_head: Option<io::Result<Reply>>,
    download: Option<RecvStream>,
}

impl Translator {
    async fn open(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let (sender, connection) = h2::client::handshake(socket).await.unwrap();
        Self {
            sender,
            driver: JoinSet::from_iter([connection]),
            upload: None,
            response: None,
            early_head: None,
            download: None,
        }
    }

    async fn send(&mut self, mut text: &str) {
        if self.upload.is_none() {
            let (head, body) = text.split_once("\r\n\r\n").unwrap();
            self.send_head(head).await;
            text = body;
        }
        self.send_body(text);
        // The connection's task then writes it, as a write to a socket would have.
        tokio::task::yield_now().await;
    }

    async fn send_head(&mut self, head: &str) {
        let (line, fields) = head.split_once("\r\n").unwrap();
        let mut words = line.split(' ');
        let mut request = http::Request::new(());
        *request.method_mut() = words.next().unwrap().parse().unwrap();
        let headers = request.headers_mut();
        *headers = parse_fields(fields);
        let host = headers.remove("host").unwrap();
        let is_chunked = headers.remove("transfer-encoding").is_some();
        let length = headers.get("content-length");
        let length = length.map(|length| length.to_str().unwrap().parse().unwrap());
        let uri = format!("http://{}{}", host.to_str().unwrap(), words.next().unwrap());
        *request.uri_mut() = uri.parse().unwrap();
        let has_body = is_chunked || length > Some(0);
        poll_fn(|cx| self.sender.poll_ready(cx)).await.unwrap();
        let (response, stream) = self.sender.send_request(request, !has_body).unwrap();
        self.response = Some(response);
        self.upload = has_body.then_some((stream, length));
    }

    /// A server that has answered may reset the stream, so a failure to send is no error.
    fn send_body(&mut self, mut text: &str) {
        while let Some((stream, left)) = self.upload.as_mut().filter(|_| !text.is_empty()) {
            if let Some(left) = left {
                *left -= text.len();
                let _ = stream.send_data(text.to_owned().into(), *left == 0);
                self.upload.take_if(|(_, left)| *left == Some(0));
                return;
            }
            let (size, rest) = text.split_once("\r\n").unwrap();
            let (chunk, rest) = rest.split_at(usize::from_str_radix(size, 16).unwrap());
            if !chunk.is_empty() {
                let _ = stream.send_data(chunk.to_owned().into(), false);
                text = rest.strip_prefix("\r\n").unwrap();
                continue;
            }
            let _ = match rest.trim_end() {
                "" => stream.send_data(Bytes::new(), true),
                trailers => stream.send_trailers(parse_fields(trailers)),
            };
            self.upload = None;
        }
    }

    async fn head(&mut self) -> io::Result<Reply> {
        if let Some(head) = self.early_head.take() {
            return head;
        }
        let response = self.response.as_mut().unwrap();
        let head = poll_fn(|cx| {
            if let Some(interim) = ready!(response.poll_informational(cx)) {
                return interim.into();
            }
            Pin::new(&mut *response).poll(cx).map_ok(|response| {
                response.map(|body| {
                    self.download = Some(body);
                })
            })
        });
        let head = head.await.map_err(io::Error::other)?;
        Ok(Reply {
            status: head.status().as_u16(),
            fields: pairs(head.headers()),
            body: Vec::new(),
        })
    }

    async fn reply(&mut self) -> io::Result<Reply> {
        let mut reply = self.head().await?;
        if let Some(mut body) = self.download.take() {
            while let Some(bytes) = body.data().await {
                let bytes = bytes.map_err(io::Error::other)?;
                body.flow_control().release_capacity(bytes.len()).unwrap();
                reply.body.extend(bytes);
            }
            let trailers = body.trailers().await.map_err(io::Error::other)?;
            reply.fields.extend(pairs(&trailers.unwrap_or_default()));
        }
        Ok(reply)
    }
}

fn parse_fields(lines: &str) -> HeaderMap {
    let fields = lines
        .split("\r\n")
        .map(|line| line.split_once(':').unwrap());
    fields
        .map(|(name, value)| (name.parse().unwrap(), value.trim().parse().unwrap()))
        .collect()
}

fn pairs(headers: &HeaderMap) -> Vec<(String, String)> {
    headers
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()))
        .collect()
}
