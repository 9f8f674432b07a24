//! Opens a connection to one address, and finds out what it speaks.

use std::io;
use std::rc::Rc;

use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};

use super::addresses::{Address, Target};
use super::settings::{Need, Settings};
use super::{http1, http2};
use crate::config::{Host, Protocol};
use crate::wire::Stream;

/// See [`Settings::small_send_buffer`].
const SMALL_SEND_BUFFER: usize = 128 << 10;

pub enum Connection {
    Http1(Box<http1::Connection>),
    /// Shared by every request that is on it.
    Http2(Rc<http2::Connection>),
}

pub async fn connect(address: &Address, settings: &Settings, need: Need) -> io::Result<Connection> {
    let stream = open_stream(address, settings, need).await?;
    let by_prior_knowledge = !address.endpoint.tls && need.is_cleartext_http2(settings.protocol);
    if by_prior_knowledge || stream.agreed_on_http2() {
        return http2::Connection::handshake(stream)
            .await
            .map(Connection::Http2);
    }
    if settings.protocol == Protocol::Http2 && need != Need::Upgrade {
        return Err(io::Error::other("it did not agree to HTTP/2"));
    }
    Ok(Connection::Http1(http1::Connection::new(stream)))
}

async fn open_stream(address: &Address, settings: &Settings, need: Need) -> io::Result<Stream> {
    let stream = match &address.target {
        Target::Unix(path) => return Ok(Stream::Unix(UnixStream::connect(path).await?)),
        Target::Network(target) => TcpStream::connect(target).await?,
    };
    stream.set_nodelay(true)?;
    if settings.small_send_buffer {
        socket2::SockRef::from(&stream).set_send_buffer_size(SMALL_SEND_BUFFER)?;
    }
    let tls = settings.tls.as_ref().filter(|_| address.endpoint.tls);
    let (Some(tls), Host::Network(host, _)) = (tls, &address.endpoint.host) else {
        return Ok(Stream::Tcp(stream));
    };
    let name = match &tls.server_name {
        Some(name) => name.clone(),
        None => ServerName::try_from(host.clone()).map_err(io::Error::other)?,
    };
    let connector = if need == Need::Upgrade {
        &tls.http1
    } else {
        &tls.usual
    };
    Ok(Stream::Tls(Box::new(
        connector.connect(name, stream).await?.into(),
    )))
}
