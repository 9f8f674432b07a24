//! An HTTP/1.1 client that sends exactly the bytes it is given, and a bare HTTP/2 one.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(20);

pub struct Wire(pub BufReader<TcpStream>);

#[derive(Debug, Default)]
pub struct Reply {
    pub status: u16,
    /// Headers and then trailers, with names in lower case.
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.fields
            .iter()
            .find(|(given, _)| given == name)
            .map(|(_, value)| value.as_str())
    }

    pub fn outcome(&self) -> &str {
        self.header("spillway-outcome").unwrap_or("served")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

pub async fn get(address: SocketAddr, path: &str) -> Reply {
    ask(
        address,
        &format!("GET {path} HTTP/1.1\r\nhost: test\r\n\r\n"),
    )
    .await
}

pub async fn ask(address: SocketAddr, request: &str) -> Reply {
    Wire::asking(address, request).await.reply().await
}

/// The head of a POST, with any further header lines.
pub fn post(path: &str, length: usize, more: &str) -> String {
    format!("POST {path} HTTP/1.1\r\nhost: test\r\ncontent-length: {length}\r\n{more}\r\n")
}

impl Wire {
    pub async fn try_open(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    pub async fn asking(address: SocketAddr, request: &str) -> Self {
        let mut wire = Self::try_open(address).await.unwrap();
        wire.send(request).await;
        wire
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
    }

    pub async fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match tokio::time::timeout(LONGEST_WAIT, self.0.read_line(&mut line)).await?? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line.trim_end().to_owned()),
        }
    }

    pub async fn fields(&mut self) -> io::Result<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line().await?.split_once(':') {
            fields.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Ok(fields)
    }

    pub async fn head(&mut self) -> io::Result<Reply> {
        let status = self
            .line()
            .await?
            .split(' ')
            .nth(1)
            .and_then(|status| status.parse().ok())
            .ok_or(io::ErrorKind::InvalidData)?;
        Ok(Reply {
            status,
            fields: self.fields().await?,
            body: Vec::new(),
        })
    }

    async fn more(&mut self, body: &mut Vec<u8>, length: usize) -> io::Result<()> {
        let start = body.len();
        body.resize(start + length, 0);
        tokio::time::timeout(LONGEST_WAIT, self.0.read_exact(&mut body[start..]))
            .await?
            .map(drop)
    }

    /// An error unless the response is whole.
    pub async fn try_reply(&mut self) -> io::Result<Reply> {
        let mut reply = self.head().await?;
        if let Some(length) = reply
            .header("content-length")
            .map(|length| length.parse().unwrap())
        {
            self.more(&mut reply.body, length).await?;
        } else if reply.header("transfer-encoding").is_some() {
            while let length @ 1.. =
                usize::from_str_radix(&self.line().await?, 16).map_err(io::Error::other)?
            {
                self.more(&mut reply.body, length).await?;
                self.line().await?;
            }
            reply.fields.extend(self.fields().await?);
        } else if !matches!(reply.status, 100..200 | 204 | 304) {
            self.0.read_to_end(&mut reply.body).await?;
        }
        Ok(reply)
    }

    pub async fn reply(&mut self) -> Reply {
        self.try_reply().await.unwrap()
    }

    pub async fn is_silent_for(&mut self, millis: u64) -> bool {
        tokio::time::timeout(Duration::from_millis(millis), self.0.fill_buf())
            .await
            .is_err()
    }

    /// Reads to the end, or to a reset.
    pub async fn closes(&mut self) -> bool {
        tokio::time::timeout(
            LONGEST_WAIT,
            tokio::io::copy(&mut self.0, &mut tokio::io::sink()),
        )
        .await
        .is_ok()
    }

    pub fn reset(self) {
        socket2::SockRef::from(self.0.get_ref())
            .set_linger(Some(Duration::ZERO))
            .unwrap();
    }
}

pub struct Http2(pub h2::client::SendRequest<Bytes>);

impl Http2 {
    pub async fn open(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).await.unwrap(), 65_535).await
    }

    pub async fn over(
        stream: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin + Send + 'static,
        window: u32,
    ) -> Self {
        let (sender, connection) = h2::client::Builder::new()
            .initial_window_size(window)
            .handshake(stream)
            .await
            .unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    /// Only a GET ends with its headers.
    pub async fn send(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
    ) -> (h2::client::ResponseFuture, h2::SendStream<Bytes>) {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("http://test{path}"));
        let request = headers.iter().fold(request, |request, &(name, value)| {
            request.header(name, value)
        });
        std::future::poll_fn(|cx| self.0.poll_ready(cx))
            .await
            .unwrap();
        self.0
            .send_request(request.body(()).unwrap(), method == "GET")
            .unwrap()
    }

    pub async fn finish(response: h2::client::ResponseFuture) -> Reply {
        let (head, mut stream) = tokio::time::timeout(LONGEST_WAIT, response)
            .await
            .unwrap()
            .unwrap()
            .into_parts();
        let mut body = Vec::new();
        while let Some(bytes) = stream.data().await.transpose().unwrap() {
            stream.flow_control().release_capacity(bytes.len()).unwrap();
            body.extend(bytes);
        }
        let trailers = stream.trailers().await.unwrap().unwrap_or_default();
        let fields = head
            .headers
            .iter()
            .chain(&trailers)
            .map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()));
        Reply {
            status: head.status.as_u16(),
            fields: fields.collect(),
            body,
        }
    }
}

/// What an HTTP/2 client sends first. A SETTINGS frame must follow.
pub const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// Kinds of HTTP/2 frame.
pub const HEADERS: u8 = 1;
pub const SETTINGS: u8 = 4;
pub const WINDOW_UPDATE: u8 = 8;

/// An HTTP/2 frame, for what no library would send.
pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = &(payload.len() as u32).to_be_bytes()[1..];
    [length, &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// A whole GET, for a path of under 127 bytes.
pub fn get_frame(stream: u32, path: &str) -> Vec<u8> {
    const END_STREAM_AND_HEADERS: u8 = 5;
    // In HPACK: GET, http, the authority `a`, and the start of the path.
    let fields = [0x82, 0x86, 0x01, 1, b'a', 0x04, path.len() as u8];
    let block = [&fields, path.as_bytes()].concat();
    frame(HEADERS, END_STREAM_AND_HEADERS, stream, &block)
}
