//! Gives a log's requests the keys and weights that the daemon would have given them.

use std::collections::HashMap;

use crate::config::{self, FairKey};
use crate::gate::{Class, endpoint_hash};
use crate::proxy::{Claimant, Keying};
use crate::trace::{Record, Trace};

/// For one upstream.
pub struct LogKeys {
    kind: FairKey,
    has_priority_header: bool,
    /// The key and the weight, by what a record holds of its client, route or endpoint.
    claims: HashMap<u32, (u32, f32)>,
    names: HashMap<u32, String>,
}

impl LogKeys {
    pub fn new(fair: &config::Fair, trace: &Trace, routes: &[&str]) -> Self {
        let keying = Keying::new(fair);
        let named: Vec<(u32, &str)> = match fair.key {
            FairKey::Address | FairKey::Header(_) => trace.client_names.iter().collect(),
            FairKey::Endpoint => trace.endpoint_names.iter().collect(),
            FairKey::Route => (0..).zip(routes.iter().copied()).collect(),
            FairKey::None => Vec::new(),
        };
        let mut keys = Self {
            kind: fair.key.clone(),
            has_priority_header: fair.priority_header.is_some(),
            claims: HashMap::new(),
            names: HashMap::new(),
        };
        for (id, name) in named {
            let network = config::weighted_network(name).filter(|_| fair.key != FairKey::Route);
            let mut claim = keying.claim(match (name.split_once(' '), network) {
                (Some((method, path)), _) if fair.key == FairKey::Endpoint => {
                    Claimant::Endpoint(endpoint_hash(method, path), method, path)
                }
                (_, Some(network)) => Claimant::Address(network.addr()),
                _ => Claimant::Text(name.as_bytes()),
            });
            // A label hides which name in `weights` it had, so the log's own weight stands in.
            if matches!(fair.key, FairKey::Header(_)) && !fair.weights.is_empty() && claim.1 == 1.0
            {
                claim.1 = trace.weights.get(&id).copied().unwrap_or(1.0);
            }
            keys.claims.insert(id, claim);
            keys.names.insert(claim.0, name.to_owned());
        }
        keys
    }

    /// The key, and the weight.
    pub fn claim(&self, record: &Record) -> (u32, f32) {
        let id = match self.kind {
            FairKey::Address | FairKey::Header(_) => record.client,
            FairKey::Endpoint => record.endpoint.into(),
            FairKey::Route => record.route().map_or(u32::MAX, u32::from),
            FairKey::None => 0,
        };
        self.claims.get(&id).copied().unwrap_or((id, 1.0))
    }

    /// The priority that a header gave it, if this upstream takes one.
    pub fn class(&self, record: &Record) -> Option<Class> {
        record.class.filter(|_| self.has_priority_header)
    }

    pub fn name(&self, key: u32) -> String {
        match self.names.get(&key) {
            Some(name) => name.clone(),
            None if key == 0 => "all".into(),
            None => format!("unnamed {key:08x}"),
        }
    }
}
