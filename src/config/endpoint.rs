//! An upstream's `url`.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::lenient;
use super::values::setting;

/// The most URLs in one upstream's list.
const MAX_ENDPOINTS: usize = 256;

/// One URL of an upstream: where to connect, and whether with TLS.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub tls: bool,
    pub host: Host,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Host {
    /// A name or an address, without brackets, and a port.
    Network(String, u16),
    Unix(PathBuf),
}

fn default_port(tls: bool) -> u16 {
    if tls { 443 } else { 80 }
}

impl Endpoint {
    /// Reads `http://HOST:PORT`, `https://HOST:PORT` or `unix:PATH`.
    pub fn parse(url: &str) -> Result<Self, String> {
        if let Some(path) = url.strip_prefix("unix:") {
            let path = path.strip_prefix("//").unwrap_or(path);
            return match path {
                "" => Err("a Unix socket needs its path, as in \"unix:/run/app.sock\"".into()),
                _ => Ok(Self {
                    tls: false,
                    host: Host::Unix(path.into()),
                }),
            };
        }
        let expected = "write http://HOST:PORT, https://HOST:PORT or unix:PATH";
        if url.contains('@') {
            return Err(format!(
                "a URL here cannot hold a user or a password; {expected}"
            ));
        }
        let uri: http::Uri = url
            .parse()
            .map_err(|_| format!("{url:?} is not a URL; {expected}"))?;
        let (tls, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some(scheme @ ("http" | "https")), Some(authority))
                if !authority.host().is_empty() =>
            {
                (scheme == "https", authority)
            }
            _ => return Err(format!("{url:?} has no usable scheme or host; {expected}")),
        };
        if uri.path_and_query().is_some_and(|path| path != "/") {
            return Err(format!(
                "{url:?} has a path, but requests keep their own; remove it"
            ));
        }
        let port = match authority.port_u16() {
            Some(port @ 1..) => port,
            None if authority.as_str() == authority.host() => default_port(tls),
            _ => return Err(format!("the port of {url:?} must be from 1 to 65535")),
        };
        Ok(Self {
            tls,
            host: Host::Network(authority.host().trim_matches(['[', ']']).into(), port),
        })
    }

    /// As it goes in a `Host` header.
    pub fn authority(&self) -> String {
        let Host::Network(name, port) = &self.host else {
            return "localhost".into();
        };
        let name = if name.contains(':') {
            format!("[{name}]")
        } else {
            name.clone()
        };
        if *port == default_port(self.tls) {
            name
        } else {
            format!("{name}:{port}")
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Unix(path) => write!(f, "unix:{}", path.display()),
            Host::Network(..) => write!(
                f,
                "{}://{}",
                if self.tls { "https" } else { "http" },
                self.authority()
            ),
        }
    }
}

/// One URL, or a list of up to [`MAX_ENDPOINTS`].
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoints(pub Vec<Endpoint>);

impl Endpoints {
    fn from_value(value: &Value) -> Result<Self, String> {
        let written = value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice);
        let mut endpoints = Vec::new();
        for urls in written.iter().filter(|urls| !lenient::is_empty(urls)) {
            let text = urls
                .as_str()
                .ok_or_else(|| format!("{urls} is not a URL in quotes"))?;
            endpoints.extend(Self::parse(text.trim())?);
        }
        if !(1..=MAX_ENDPOINTS).contains(&endpoints.len()) {
            return Err(format!("give one URL, or a list of 1 to {MAX_ENDPOINTS}"));
        }
        Ok(Self(endpoints))
    }

    /// The URLs in one string.
    fn parse(text: &str) -> Result<Vec<Endpoint>, String> {
        // A socket's path may hold a comma or a space. So may a password, of which no part must
        // reach an error.
        let one_path = text.starts_with("unix:")
            && lenient::items(text).skip(1).any(|item| !item.contains(':'));
        if one_path || (text.contains('@') && !text.contains("unix:")) {
            return Ok(vec![Endpoint::parse(text)?]);
        }
        lenient::items(text).map(Endpoint::parse).collect()
    }

    fn to_value(&self) -> Value {
        match &self.0[..] {
            [only] => only.to_string().into(),
            several => several.iter().map(Endpoint::to_string).collect(),
        }
    }
}

setting!(Endpoints, Endpoints::from_value, Endpoints::to_value);
