//! An instance's contact with a fleet's store: whether it has any, and when it tries again.

use std::time::Duration;

use redis::{RedisError, RedisResult};

use super::store::{HEARTBEAT, Store, jittered};
use crate::admin::Fleet;
use crate::config::StoreUrl;

pub struct Contact {
    pub upstream: String,
    pub fleet: Fleet,
    url: StoreUrl,
    /// What the fleet shares, for the log.
    shared: &'static str,
    redirected: bool,
    reported: bool,
}

impl Contact {
    pub fn new(upstream: &str, url: StoreUrl, shared: &'static str, fleet: Fleet) -> Self {
        Self {
            upstream: upstream.into(),
            fleet,
            url,
            shared,
            redirected: false,
            reported: false,
        }
    }

    pub(crate) async fn connect(&self) -> RedisResult<Store> {
        Store::connect(&self.url, self.redirected).await
    }

    /// The store has answered, and has counted this many instances.
    pub fn join(&mut self, instances: u32) {
        if !std::mem::replace(&mut self.fleet.store_up, true) {
            let (upstream, store) = (&self.upstream, self.url.to_string());
            tracing::info!(upstream, store, instances, "fleet store joined");
        }
        self.fleet.instances = instances;
    }

    /// Takes note of the `error` that ended a connection, and returns how long to wait before the
    /// next. A first redirection only shows that the store is a cluster, and is followed at once.
    pub fn lose(&mut self, error: &RedisError) -> Duration {
        if error.redirect_node().is_some() && !std::mem::replace(&mut self.redirected, true) {
            return Duration::ZERO;
        }
        if self.fleet.store_up || !self.reported {
            tracing::warn!(
                upstream = self.upstream,
                store = self.url.to_string(),
                %error,
                instances = self.fleet.instances,
                "fleet store lost; using this instance's share of {}",
                self.shared
            );
        }
        self.fleet.store_up = false;
        self.reported = true;
        jittered(HEARTBEAT)
    }
}
