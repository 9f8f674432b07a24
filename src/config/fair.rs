//! `[upstream.NAME.fair]`: who shares an upstream's capacity, and in what proportions.

use std::collections::BTreeMap;
use std::net::IpAddr;

use http::{HeaderName, Method};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::lenient::is_keyword;
use super::validate::{Checked, Table};
use super::values::setting;
use super::{Header, QuotaKey, Span};
use crate::gate::{self, SECOND};
use crate::text;

const MAX_WEIGHTS: usize = 1000;
const ROTATIONS: std::ops::RangeInclusive<u64> = 2 * SECOND..=3600 * SECOND;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fair {
    pub key: FairKey,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub weights: BTreeMap<String, f64>,
    pub rotation: Span,
    pub priority_header: Option<Header>,
    pub show_keys: bool,
}

impl Default for Fair {
    fn default() -> Self {
        Self {
            key: FairKey::Address,
            weights: BTreeMap::new(),
            rotation: Span(gate::Fair::default().rotation),
            priority_header: None,
            show_keys: false,
        }
    }
}

/// What tells one claimant from another.
#[derive(Clone, Debug, PartialEq)]
pub enum FairKey {
    Address,
    Header(HeaderName),
    Route,
    Endpoint,
    None,
}

const WORDS: [(&str, FairKey); 4] = [
    ("ip", FairKey::Address),
    ("route", FairKey::Route),
    ("endpoint", FairKey::Endpoint),
    ("none", FairKey::None),
];

impl FairKey {
    fn from_value(value: &Value) -> Result<Self, String> {
        let word = WORDS.into_iter().find(|(word, _)| is_keyword(value, word));
        match (word, QuotaKey::deserialize(value)) {
            (Some((_, key)), _) => Ok(key),
            (None, Ok(QuotaKey::Header(name))) => Ok(Self::Header(name)),
            _ => Err(format!(
                "{value} is not a key; use \"ip\", \"header:NAME\", \"route\", \"endpoint\" or \"none\""
            )),
        }
    }

    /// As the configuration spells it.
    pub fn name(&self) -> String {
        match self {
            Self::Header(name) => format!("header:{name}"),
            _ => (WORDS.iter().filter(|(_, key)| key == self))
                .map(|(word, _)| *word)
                .collect(),
        }
    }
}

setting!(FairKey, FairKey::from_value, |key| key.name().into());

/// A weight's name under `key = "ip"`. An IPv6 address stands for its /64, as a client does.
pub fn weighted_network(name: &str) -> Option<IpNet> {
    let alone = |address: IpAddr| match address.to_canonical() {
        IpAddr::V6(address) => IpNet::new(address.into(), 64).ok(),
        address => Some(address.into()),
    };
    name.parse().ok().or_else(|| alone(name.parse().ok()?))
}

/// A weight's name under `key = "endpoint"`, as a method and a path. `{id}` and `:id` are `*`.
pub fn weighted_endpoint(name: &str) -> Option<(String, String)> {
    let (method, path) = name.trim().split_once(' ')?;
    let path = path.trim_start();
    let is_plain = path.starts_with('/') && !path.contains(['?', '#', ' ']);
    let segments = path.split('/').map(|segment| {
        if segment.starts_with(['{', ':']) {
            "*"
        } else {
            segment
        }
    });
    (is_plain && method.parse::<Method>().is_ok()).then(|| {
        let path = segments.collect::<Vec<_>>().join("/");
        (method.to_ascii_uppercase(), path)
    })
}

impl Fair {
    /// `routes` are the names of those that lead to its upstream.
    pub(super) fn validate(&self, table: &Table, routes: &[&str]) -> Checked {
        table.require(
            "rotation",
            ROTATIONS.contains(&self.rotation.0),
            "use 2s to 1h",
        )?;
        table.at_most("weights", self.weights.len(), MAX_WEIGHTS)?;
        let weights = table.within("weights");
        self.weights.iter().try_for_each(|(name, &weight)| {
            weights.range(name, weight, gate::Fair::WEIGHTS)?;
            let fault = self.fault_in(name, routes);
            weights.require(name, fault.is_none(), fault.unwrap_or_default())
        })
    }

    /// Why no request could have a key of this name, if none could.
    fn fault_in(&self, name: &str, routes: &[&str]) -> Option<String> {
        let (is_sound, fault) = match self.key {
            FairKey::Address => (
                weighted_network(name).is_some(),
                "with key = \"ip\", write an address or a network, such as \"10.0.0.0/8\"".into(),
            ),
            FairKey::Header(_) => (
                !name.is_empty() && name.trim() == name && !name.contains(char::is_control),
                "this cannot be the value of a header".into(),
            ),
            FairKey::Route => (
                routes.contains(&name),
                format!(
                    "this upstream has no such route; {}",
                    text::suggestion(name, routes.iter().copied())
                        .unwrap_or_else(|| format!("choose one of {}", routes.join(", ")))
                ),
            ),
            FairKey::Endpoint => (
                weighted_endpoint(name).is_some(),
                "with key = \"endpoint\", write a method and a path, such as \"GET /users/*\""
                    .into(),
            ),
            FairKey::None => (
                false,
                "with key = \"none\" there is nothing to weigh".into(),
            ),
        };
        (!is_sound).then_some(fault)
    }
}
