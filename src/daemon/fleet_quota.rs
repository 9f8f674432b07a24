//! One quota for each client across a whole fleet.
//!
//! Each instance decides by itself. In the background it tells the store what the clients who are
//! near their limit have spent, and takes back what they have spent everywhere. A client that has
//! overspent meanwhile is refused until it has made that up.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use redis::RedisResult;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::contact::Contact;
use super::store::{HEARTBEAT, Store, jittered};
use crate::admin::{Board, Fleet};
use crate::admission::SharedGate;
use crate::config::Quota;
use crate::proxy::Upstream;

/// Clients fall in this many groups, so that a cluster can spread them over its nodes.
const GROUPS: u64 = 64;
/// The most clients in one script, which holds the store up for about a millisecond.
const MAX_BATCH: usize = 256;

pub struct Member {
    board: Arc<Board>,
    gate: Arc<SharedGate>,
    contact: Contact,
    key: String,
    quota: Quota,
}

/// Between reports: 100 ms, and up to a second in a fleet of over 100.
fn interval(instances: u32) -> Duration {
    Duration::from_millis(instances.clamp(100, 1000).into())
}

impl Member {
    /// `None` if the upstream's quota is not shared.
    pub fn new(board: &Arc<Board>, upstream: &Upstream) -> Option<Self> {
        let quota = upstream.config.quota.clone()?;
        let url = quota.shared.clone()?;
        let known = board.notes(&upstream.name, |notes| notes.quota_fleet);
        let fleet = known.unwrap_or(Fleet::unknown(quota.instances));
        let member = Self {
            board: board.clone(),
            gate: upstream.gate.clone(),
            contact: Contact::new(&upstream.name, url, "each quota", fleet),
            key: format!(
                "quota:{}",
                quota.shared_key.as_ref().unwrap_or(&upstream.name)
            ),
            quota,
        };
        member.publish();
        Some(member)
    }

    pub(crate) async fn run(mut self) {
        loop {
            let Err(error) = self.report_while_possible().await;
            let pause = self.contact.lose(&error);
            self.publish();
            sleep(pause).await;
        }
    }

    fn publish(&self) {
        let instances = self
            .contact
            .fleet
            .instances
            .max(self.quota.instances.unwrap_or(1));
        self.gate
            .share_quota(instances, self.contact.fleet.store_up);
        self.board.notes(&self.contact.upstream, |notes| {
            notes.quota_fleet = Some(self.contact.fleet)
        });
    }

    async fn report_while_possible(&mut self) -> RedisResult<Infallible> {
        let store = self.contact.connect().await?;
        let mut next_heartbeat = Instant::now();
        loop {
            if Instant::now() >= next_heartbeat {
                next_heartbeat = Instant::now() + HEARTBEAT;
                let grant = store.clone().lease(self.key.clone(), 0.0, 0, 0).await?;
                self.contact.join(grant.instances);
                self.publish();
            }
            self.report(&store).await?;
            sleep(jittered(interval(self.contact.fleet.instances))).await;
        }
    }

    async fn report(&self, store: &Store) -> RedisResult<()> {
        let mut groups: BTreeMap<u64, Vec<(u64, u32)>> = BTreeMap::new();
        for (client, count) in self.gate.take_spending() {
            groups
                .entry(client % GROUPS)
                .or_default()
                .push((client, count));
        }
        let mut calls = JoinSet::new();
        for (group, clients) in groups {
            for batch in clients.chunks(MAX_BATCH) {
                let group = format!("{}:{group}", self.key);
                calls.spawn(store.clone().spend(group, self.quota.rate, batch.to_vec()));
            }
        }
        while let Some(Ok(debts)) = calls.join_next().await {
            self.gate.set_debts(&debts?);
        }
        Ok(())
    }
}
