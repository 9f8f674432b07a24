//! hyper's reading of a response, which the tests and the fuzz target hold ours to.

use std::io::{self, Cursor};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use http::{Method, Request};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::response::Message;
use crate::wire::headers::MAX_FIELDS;

/// An upstream that waits for a request, sends `response` and closes.
struct Playback {
    response: Cursor<Vec<u8>>,
    was_asked: bool,
}

impl AsyncRead for Playback {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.was_asked {
            Pin::new(&mut self.response).poll_read(cx, buffer)
        } else {
            Poll::Pending
        }
    }
}

impl AsyncWrite for Playback {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.was_asked = true;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// We allow several spaces before a status code, as nginx does. hyper's client has no such setting.
fn with_single_spaces(response: &[u8]) -> Vec<u8> {
    let mut bytes = response.to_vec();
    let mut start = 0;
    while let Some(space) = memchr::memchr(b' ', &bytes[start..]) {
        let code = start + space + 1;
        let extra = bytes[code..].iter().take_while(|&&byte| byte == b' ');
        bytes.drain(code..code + extra.count());
        let rest = &bytes[code..];
        let is_interim = rest.starts_with(b"1") && !rest.starts_with(b"101");
        let ends_head =
            |&at: &usize| matches!(rest[at..], [b'\n', b'\n', ..] | [b'\n', b'\r', b'\n', ..]);
        match (0..rest.len()).find(ends_head) {
            Some(end) if is_interim => start = code + end,
            _ => break,
        }
    }
    bytes
}

/// `None` if hyper refuses it.
pub fn read_by_hyper(response: &[u8], is_head_request: bool) -> Option<Message> {
    let mut reading = pin!(async {
        let playback = Playback {
            response: Cursor::new(with_single_spaces(response)),
            was_asked: false,
        };
        let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
            .max_headers(MAX_FIELDS)
            .handshake(TokioIo::new(playback))
            .await
            .ok()?;
        let method = if is_head_request {
            Method::HEAD
        } else {
            Method::GET
        };
        let request = Request::builder().method(method).body(String::new()).ok()?;
        let exchange = async {
            let mut response = sender.send_request(request).await.ok()?;
            let mut message = Message::new(&response);
            while let Some(frame) = response.frame().await {
                message.push(frame.ok()?);
            }
            Some(message)
        };
        let driving = async {
            let _ = connection.await;
            std::future::pending().await
        };
        tokio::select! {
            biased;
            message = exchange => message,
            never = driving => never,
        }
    });
    // Nothing here waits for anything outside, so polling again always makes progress.
    loop {
        if let Poll::Ready(message) = reading
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
        {
            return message;
        }
    }
}
