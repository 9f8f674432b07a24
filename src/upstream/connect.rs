//! Opens a connection to one address, and finds out what it speaks.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use rustix::io::Errno;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};

use super::addresses::{Address, Target};
use super::settings::Settings;
use super::{http1, http2};
use crate::config::Host;
use crate::wire::Stream;

/// See [`Settings::small_send_buffer`].
const SMALL_SEND_BUFFER: usize = 128 << 10;
/// Finds an upstream that has vanished from under a quiet HTTP/2 connection.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(15));
/// The pause before asking a Unix socket with a full backlog again doubles between these.
const MIN_BACKLOG_PAUSE: Duration = Duration::from_millis(1);
const MAX_BACKLOG_PAUSE: Duration = Duration::from_millis(32);

pub enum Connection {
    Http1(Box<http1::Connection>),
    /// Shared by every request that is on it.
    Http2(Rc<http2::Connection>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Speak {
    Http1,
    Http2,
    /// HTTP/2 if the upstream does.
    Either,
}

/// Also returns whether the upstream has plainly shown that it does not speak HTTP/2.
pub(crate) async fn connect(
    address: &Address,
    settings: &Settings,
    speak: Speak,
) -> io::Result<(Connection, bool)> {
    let http1 = |stream| Connection::Http1(http1::Connection::new(stream));
    let stream = open_stream(address, settings, speak).await?;
    if speak == Speak::Http1 {
        return Ok((http1(stream), false));
    }
    if address.endpoint.tls && !stream.agreed_on_http2() {
        let refusal = || io::Error::other("it did not agree to HTTP/2");
        return (speak == Speak::Either)
            .then(|| (http1(stream), true))
            .ok_or_else(refusal);
    }
    if matches!(address.target, Target::Network(_)) {
        stream.socket().set_tcp_keepalive(&KEEPALIVE)?;
    }
    let handshake = http2::Connection::handshake(stream);
    if speak == Speak::Http2 || address.endpoint.tls {
        return Ok((Connection::Http2(handshake.await?), false));
    }
    // In the clear, trying is the only way to find out. No request has been sent yet.
    let refuses_http2 = match tokio::time::timeout(settings.connect_timeout / 2, handshake).await {
        Ok(Ok(connection)) => return Ok((Connection::Http2(connection), false)),
        Ok(Err(error)) => error.kind() == ErrorKind::InvalidData,
        Err(_) => false,
    };
    Ok((
        http1(open_stream(address, settings, Speak::Http1).await?),
        refuses_http2,
    ))
}

/// Whether a failure to connect is this machine's, which has run out of files, ports or memory.
pub fn is_local(error: &io::Error) -> bool {
    let local = [
        Errno::MFILE,
        Errno::NFILE,
        Errno::NOBUFS,
        Errno::NOMEM,
        Errno::ADDRINUSE,
    ];
    Errno::from_io_error(error).is_some_and(|errno| local.contains(&errno))
}

async fn open_stream(address: &Address, settings: &Settings, speak: Speak) -> io::Result<Stream> {
    let stream = match &address.target {
        Target::Unix(path) => return connect_unix(path).await.map(Stream::Unix),
        Target::Network(target) => TcpStream::connect(target).await?,
    };
    stream.set_nodelay(true)?;
    if settings.small_send_buffer {
        SockRef::from(&stream).set_send_buffer_size(SMALL_SEND_BUFFER)?;
    }
    let tls = settings.tls.as_ref().filter(|_| address.endpoint.tls);
    let (Some(tls), Host::Network(host, _)) = (tls, &address.endpoint.host) else {
        return Ok(Stream::Tcp(stream));
    };
    let name = match &tls.server_name {
        Some(name) => name.clone(),
        None => ServerName::try_from(host.clone()).map_err(io::Error::other)?,
    };
    let connector = if speak == Speak::Http1 {
        &tls.http1
    } else {
        &tls.usual
    };
    Ok(Stream::Tls(Box::new(
        connector.connect(name, stream).await?.into(),
    )))
}

/// Where TCP would wait for room in the listener's backlog, a Unix socket fails at once.
async fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    let mut pause = MIN_BACKLOG_PAUSE;
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            connected => return connected,
        }
        tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
        pause = (2 * pause).min(MAX_BACKLOG_PAUSE);
    }
}
