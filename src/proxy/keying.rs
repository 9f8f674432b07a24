//! Says whose share a request counts against, and what priority a trusted proxy has given it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use http::request::Parts;
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;
use parking_lot::Mutex;

use crate::config::{self, FairKey};
use crate::gate::{Class, endpoint_hash, endpoint_name, key_hash};

/// Keys share this many names, each cut to this many characters.
const NAMES: usize = 4096;
const MAX_NAME_CHARACTERS: usize = 100;
/// A key takes another's name's place in one request of this many. So heavy keys hold theirs.
const REPLACE_ONE_IN: u8 = 16;

/// One upstream's `[fair]` table, made ready for use.
pub struct Keying {
    pub kind: FairKey,
    priority_header: Option<HeaderName>,
    /// The narrowest first.
    networks: Vec<(IpNet, f32)>,
    weights: HashMap<u32, f32>,
    /// Kept only if `show_keys` asks for them.
    names: Option<Box<[Name]>>,
}

#[derive(Default)]
struct Name {
    key: AtomicU32,
    text: Mutex<String>,
}

/// What a key is the hash of.
#[derive(Clone, Copy)]
pub enum Claimant<'a> {
    Address(IpAddr),
    /// A header's value, or a route's name.
    Text(&'a [u8]),
    /// With its [`endpoint_hash`].
    Endpoint(u32, &'a str, &'a str),
    Everyone,
}

impl Claimant<'_> {
    fn key(self) -> u32 {
        match self {
            Self::Address(IpAddr::V4(address)) => key_hash(&address.octets()),
            Self::Address(IpAddr::V6(address)) => key_hash(&address.octets()[..8]),
            Self::Text(text) => key_hash(text),
            Self::Endpoint(hash, ..) => key_hash(&hash.to_le_bytes()),
            Self::Everyone => 0,
        }
    }

    fn name(self) -> String {
        let name = match self {
            Self::Address(address @ IpAddr::V6(_)) => {
                IpNet::new_assert(address, 64).trunc().to_string()
            }
            Self::Address(address) => address.to_string(),
            Self::Text(text) => String::from_utf8_lossy(text).into_owned(),
            Self::Endpoint(_, method, path) => endpoint_name(method, path),
            Self::Everyone => "all".into(),
        };
        name.chars().take(MAX_NAME_CHARACTERS).collect()
    }
}

impl Keying {
    pub fn new(config: &config::Fair) -> Self {
        let mut networks = Vec::new();
        let mut weights = HashMap::new();
        for (name, &weight) in &config.weights {
            let weight = weight as f32;
            match config.key {
                FairKey::Address => {
                    networks.extend(config::weighted_network(name).map(|one| (one, weight)));
                }
                FairKey::Endpoint => {
                    weights.extend(config::weighted_endpoint(name).map(|(method, path)| {
                        let hash = endpoint_hash(&method, &path);
                        (Claimant::Endpoint(hash, &method, &path).key(), weight)
                    }))
                }
                _ => drop(weights.insert(Claimant::Text(name.as_bytes()).key(), weight)),
            }
        }
        networks.sort_by_key(|(network, _)| std::cmp::Reverse(network.prefix_len()));
        let names = || std::iter::repeat_with(Name::default).take(NAMES).collect();
        Self {
            kind: config.key.clone(),
            priority_header: config.priority_header.clone().map(|header| header.0),
            networks,
            weights,
            names: config.show_keys.then(names),
        }
    }

    /// A request that lacks the key's header is keyed by its address.
    pub fn claimant<'a>(
        &self,
        head: &'a Parts,
        origin: IpAddr,
        route: &'a str,
        endpoint: u32,
    ) -> Claimant<'a> {
        match &self.kind {
            FairKey::Address => Claimant::Address(origin),
            FairKey::Header(name) => (head.headers.get(name))
                .filter(|value| !value.is_empty())
                .map_or(Claimant::Address(origin), |value| {
                    Claimant::Text(value.as_bytes())
                }),
            FairKey::Route => Claimant::Text(route.as_bytes()),
            FairKey::Endpoint => {
                Claimant::Endpoint(endpoint, head.method.as_str(), head.uri.path())
            }
            FairKey::None => Claimant::Everyone,
        }
    }

    /// Its key, and its weight.
    #[inline]
    pub fn claim(&self, claimant: Claimant) -> (u32, f32) {
        let key = claimant.key();
        if let Some(names) = &self.names {
            names[key as usize % NAMES].learn(key, claimant);
        }
        let weight = match claimant {
            Claimant::Address(address) => (self.networks.iter())
                .find(|(network, _)| network.contains(&address))
                .map(|(_, weight)| weight),
            _ => self.weights.get(&key),
        };
        (key, weight.copied().unwrap_or(1.0))
    }

    /// What `key` is the hash of, if that may be shown and is remembered.
    pub fn name(&self, key: u32) -> Option<String> {
        let name = &self.names.as_ref()?[key as usize % NAMES];
        let text = name.text.lock();
        (name.key.load(Relaxed) == key && !text.is_empty()).then(|| text.clone())
    }

    /// By the priority header. `is_trusted` is asked only if the request has one.
    pub fn class(&self, headers: &HeaderMap, is_trusted: impl FnOnce() -> bool) -> Option<Class> {
        // The last is the nearest proxy's, if it added to a client's own.
        let lines = headers.get_all(self.priority_header.as_ref()?);
        let word = lines
            .iter()
            .next_back()?
            .as_bytes()
            .rsplit(|&byte| byte == b',')
            .next()?;
        Class::from_word(word).filter(|_| is_trusted())
    }
}

impl Name {
    #[cold]
    fn learn(&self, key: u32, claimant: Claimant) {
        let owner = self.key.load(Relaxed);
        if owner != key && (owner == 0 || fastrand::u8(..REPLACE_ONE_IN) == 0) {
            let mut text = self.text.lock();
            *text = claimant.name();
            self.key.store(key, Relaxed);
        }
    }
}
