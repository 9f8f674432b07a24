//! One token rate for a whole fleet, leased in small batches from Redis or Valkey.
//!
//! A lease is credit, which the instance's own grid turns into tokens. So the bank and the buffer work as they do alone,
//! and no request ever waits on the store.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisResult, Script};

use crate::admin::{Board, Fleet};
use crate::admission::SharedGate;
use crate::config::{StoreUrl, TokenBank};
use crate::gate::Supply;
use crate::proxy::Upstream;

/// A store that takes longer than this is treated as gone.
const STORE_TIMEOUT: Duration = Duration::from_millis(250);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How often an instance that wants nothing shows that it is alive, and how often a lost store is tried.
const HEARTBEAT: Duration = Duration::from_secs(1);

static LEASE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lease.lua")));
static INSTANCE: LazyLock<String> =
    LazyLock::new(|| format!("{:x}-{:x}", std::process::id(), fastrand::u64(..)));

pub struct Member {
    board: Arc<Board>,
    gate: Arc<SharedGate>,
    upstream: String,
    url: StoreUrl,
    key: String,
    bank: TokenBank,
    fleet: Fleet,
}

/// Between leases, in seconds: 50 ms, and longer in a fleet of over 100, so that the store sees at most 2,000 a second.
fn interval(instances: u32) -> f64 {
    (f64::from(instances) / 2000.0).clamp(0.05, 2.0)
}

impl Member {
    /// `None` if the upstream's rate is not shared.
    pub fn new(board: &Arc<Board>, upstream: &Upstream) -> Option<Self> {
        let bank = upstream.config.token_bank.clone()?;
        let unknown = Fleet {
            store_up: false,
            instances: bank.instances.unwrap_or(1),
        };
        let url = bank.shared.clone()?;
        let member = Self {
            board: board.clone(),
            gate: upstream.gate.clone(),
            upstream: upstream.name.clone(),
            key: bank
                .shared_key
                .clone()
                .unwrap_or_else(|| upstream.name.clone()),
            fleet: board
                .notes(&upstream.name, |notes| notes.fleet)
                .unwrap_or(unknown),
            url,
            bank,
        };
        member.publish(0);
        Some(member)
    }

    pub async fn run(mut self) {
        let mut reported = false;
        loop {
            let Err(error) = self.lease_while_possible().await;
            if self.fleet.store_up || !reported {
                let (upstream, store) = (&self.upstream, self.url.to_string());
                tracing::warn!(upstream, store, %error, instances = self.fleet.instances, "fleet store lost; using this instance's share of the rate");
            }
            (self.fleet.store_up, reported) = (false, true);
            self.publish(0);
            tokio::time::sleep(HEARTBEAT.mul_f64(0.5 + fastrand::f64())).await;
        }
    }

    fn publish(&self, granted: u64) {
        let share = Supply::Share(
            1.0 / f64::from(self.fleet.instances.max(self.bank.instances.unwrap_or(1))),
        );
        self.gate.supply_tokens(
            if self.fleet.store_up {
                Supply::Leased
            } else {
                share
            },
            granted,
        );
        self.board
            .notes(&self.upstream, |notes| notes.fleet = Some(self.fleet));
    }

    async fn lease_while_possible(&mut self) -> RedisResult<std::convert::Infallible> {
        let timeouts = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(STORE_TIMEOUT));
        let client = redis::Client::open(self.url.with_password())?;
        let mut store = client
            .get_multiplexed_async_connection_with_config(&timeouts)
            .await?;
        let (mut offered, mut heard) = (self.gate.snapshots().0.totals.offered, None::<Instant>);
        loop {
            let (snapshot, interval) = (self.gate.snapshots().0, interval(self.fleet.instances));
            // Enough to fill the bank, clear the buffer and meet two more intervals like the last, but no more than the
            // grid could use in that time.
            let arrived =
                snapshot.totals.offered - std::mem::replace(&mut offered, snapshot.totals.offered);
            let lacking = u64::from(self.bank.bank + snapshot.gauges.buffered_jobs)
                .saturating_sub(snapshot.gauges.tokens);
            let batch = (2.0 * interval * self.bank.rate).ceil() as u64;
            let wanted = (lacking + 2 * arrived)
                .clamp(1, batch)
                .saturating_sub(snapshot.gauges.leased_tokens);
            if wanted > 0 || heard.is_none_or(|heard| heard.elapsed() >= HEARTBEAT) {
                self.lease(&mut store, batch + 1, wanted).await?;
                heard = Some(Instant::now());
            }
            // The jitter keeps one instance from always asking just after another has emptied the bucket.
            tokio::time::sleep(Duration::from_secs_f64(interval * (0.5 + fastrand::f64()))).await;
        }
    }

    async fn lease(
        &mut self,
        store: &mut MultiplexedConnection,
        size: u64,
        wanted: u64,
    ) -> RedisResult<()> {
        // The braces keep both keys in one slot behind a cluster's proxy.
        let keys = ["bucket", "instances"].map(|part| format!("spillway:{{{}}}:{part}", self.key));
        let mut call = LEASE.key(&keys[..]);
        let (granted, instances): (u64, u32) = call
            .arg(self.bank.rate)
            .arg(size)
            .arg(wanted)
            .arg(&*INSTANCE)
            .invoke_async(store)
            .await?;
        if !self.fleet.store_up {
            tracing::info!(
                upstream = self.upstream,
                store = self.url.to_string(),
                instances,
                "fleet store joined"
            );
        }
        self.fleet = Fleet {
            store_up: true,
            instances: instances.max(1),
        };
        self.publish(granted.min(wanted));
        Ok(())
    }
}
