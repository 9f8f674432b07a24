//! The two listening sockets: inherited from systemd or the like, or else bound here.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::config::{Config, Endpoint, Host};

const BACKLOG: i32 = 4096;
/// Finds a client that has vanished from an idle stream or tunnel. Accepted sockets inherit it.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(15));

pub struct Listeners {
    pub proxy: TcpListener,
    pub admin: TcpListener,
    /// Whether the proxy's listener was inherited, and so outlives this process.
    pub inherited: bool,
}

impl Listeners {
    /// An inherited socket named `admin`, or else the second one, is the admin listener. The other
    /// is the proxy's.
    pub fn open(config: &Config) -> Result<Self, String> {
        let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
        let admin = names
            .split(':')
            .position(|name| name == "admin")
            .unwrap_or(1);
        let mut inherited = listenfd::ListenFd::from_env();
        let proxy = usize::from(admin == 0);
        let proxy_inherited = proxy < inherited.len();
        let mut open = |index: usize, key: &str, flag: &str, address: SocketAddr| {
            let listener = match inherited.take_tcp_listener(index) {
                Err(error) => {
                    return Err(format!(
                        "inherited socket {} cannot serve as {key}: {error}",
                        index + 1
                    ));
                }
                Ok(Some(listener)) => Ok(listener),
                Ok(None) => bind(address),
            };
            listener
                .and_then(adopt)
                .map_err(|error| explain(&error, key, flag, address))
        };
        Ok(Self {
            inherited: proxy_inherited,
            proxy: open(proxy, "server.listen", "--listen", config.server.listen.0)?,
            admin: open(
                admin,
                "admin.listen",
                "--admin-listen",
                config.admin.listen.0,
            )?,
        })
    }
}

/// Refuses an upstream that is plainly the listener itself, where one request would go round until
/// every connection is taken.
pub fn refuse_loops(config: &Config, listen: SocketAddr) -> Result<(), String> {
    let is_listener = |endpoint: &&Endpoint| {
        let Host::Network(name, port) = &endpoint.host else {
            return false;
        };
        let localhost = name.eq_ignore_ascii_case("localhost");
        let here = |ip: IpAddr| {
            ip == listen.ip()
                || (listen.ip().is_unspecified()
                    && ip.is_loopback()
                    && ip.is_ipv4() == listen.is_ipv4())
        };
        *port == listen.port()
            && name.parse().map_or(
                localhost && (here(Ipv4Addr::LOCALHOST.into()) || here(Ipv6Addr::LOCALHOST.into())),
                here,
            )
    };
    config.upstream.iter().try_for_each(|(name, upstream)| match upstream.url.0.iter().find(is_listener) {
        Some(url) => Err(format!("upstream.{name}.url: {url} is Spillway's own listener; give the service's address, or move Spillway with --listen")),
        None => Ok(()),
    })
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

fn adopt(listener: TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    SockRef::from(&listener).set_tcp_keepalive(&KEEPALIVE)?;
    Ok(listener)
}

fn explain(error: &io::Error, key: &str, flag: &str, address: SocketAddr) -> String {
    let cause = match error.kind() {
        ErrorKind::AddrInUse => {
            "the port is already in use; stop what is using it, or choose another".into()
        }
        ErrorKind::PermissionDenied => {
            "a port under 1024 needs CAP_NET_BIND_SERVICE; grant that, or choose another".into()
        }
        ErrorKind::AddrNotAvailable => "this machine has no such address; choose another".into(),
        _ => format!("{error}; choose another address"),
    };
    format!("{key}: cannot listen on {address}: {cause} with {key} or {flag}")
}
