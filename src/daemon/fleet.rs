//! One token rate for a whole fleet, leased in small batches from Redis or Valkey.
//!
//! A lease is credit, which the instance's own grid turns into tokens. So the bank and the buffer
//! work as they do alone, and no request ever waits on the store.
//!
//! Leases go out on a timer, without waiting for earlier answers. So an instance far from the store
//! asks as often as a near one, and gets as much.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use redis::RedisResult;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::contact::Contact;
use super::store::{Grant, HEARTBEAT, jittered};
use crate::admin::{Board, Fleet};
use crate::admission::SharedGate;
use crate::config::TokenBank;
use crate::gate::Supply;
use crate::proxy::Upstream;

/// Leases cover twice what is expected, since the gaps between them and the arrivals both vary.
const HEADROOM: f64 = 2.0;

pub struct Member {
    board: Arc<Board>,
    gate: Arc<SharedGate>,
    contact: Contact,
    key: String,
    bank: TokenBank,
}

/// What sizes the next lease on one connection.
#[derive(Default)]
struct Demand {
    /// The gate's count of arrivals, when it was last read.
    offered: u64,
    /// Arrivals in about the last interval and round trip.
    recent_arrivals: f64,
    /// Tokens in leases that have no answer yet.
    pending: u64,
    /// Of the last lease. `None` before the first answer.
    round_trip: Option<Duration>,
}

/// Between leases, in seconds: 50 ms, and longer in a fleet of over 100, so that the store sees at
/// most 2,000 a second.
fn interval(instances: u32) -> f64 {
    (f64::from(instances) / 2000.0).clamp(0.05, 2.0)
}

impl Member {
    /// `None` if the upstream's rate is not shared.
    pub fn new(board: &Arc<Board>, upstream: &Upstream) -> Option<Self> {
        let bank = upstream.config.token_bank.clone()?;
        let url = bank.shared.clone()?;
        let known = board.notes(&upstream.name, |notes| notes.fleet);
        let fleet = known.unwrap_or(Fleet::unknown(bank.instances));
        let member = Self {
            board: board.clone(),
            gate: upstream.gate.clone(),
            contact: Contact::new(&upstream.name, url, "the rate", fleet),
            key: bank
                .shared_key
                .clone()
                .unwrap_or_else(|| upstream.name.clone()),
            bank,
        };
        member.publish(0);
        Some(member)
    }

    pub(crate) async fn run(mut self) {
        loop {
            let Err(error) = self.lease_while_possible().await;
            let pause = self.contact.lose(&error);
            self.publish(0);
            sleep(pause).await;
        }
    }

    fn publish(&self, granted: u64) {
        let instances = self
            .contact
            .fleet
            .instances
            .max(self.bank.instances.unwrap_or(1));
        let supply = if self.contact.fleet.store_up {
            Supply::Leased
        } else {
            Supply::Share(1.0 / f64::from(instances))
        };
        self.gate.supply_tokens(supply, granted);
        self.board.notes(&self.contact.upstream, |notes| {
            notes.fleet = Some(self.contact.fleet)
        });
    }

    async fn lease_while_possible(&mut self) -> RedisResult<Infallible> {
        let store = self.contact.connect().await?;
        let mut demand = Demand {
            offered: self.gate.snapshots().0.totals.offered,
            ..Demand::default()
        };
        // The store's timeout bounds these, at about twenty.
        let mut leases = JoinSet::new();
        let mut next_lease = Instant::now();
        let mut next_heartbeat = next_lease;
        loop {
            tokio::select! {
                () = sleep_until(next_lease) => {
                    let now = Instant::now();
                    let interval = interval(self.contact.fleet.instances);
                    let batch = self.most_tokens(interval);
                    let wanted = self.shortfall(&mut demand, interval).min(batch);
                    if wanted > 0 || now >= next_heartbeat {
                        let key = self.key.clone();
                        let lease = store.clone().lease(key, self.bank.rate, batch + 1, wanted);
                        let delay_known = demand.round_trip.is_some();
                        leases.spawn(async move {
                            (lease.await, wanted, now.elapsed(), delay_known)
                        });
                        demand.pending += wanted;
                        next_heartbeat = now + HEARTBEAT;
                    }
                    // The jitter keeps one instance from always asking just after another has
                    // emptied the bucket.
                    next_lease = now + jittered(Duration::from_secs_f64(interval));
                }
                Some(Ok((grant, wanted, round_trip, delay_known))) = leases.join_next() => {
                    let grant = grant?;
                    demand.pending -= wanted;
                    demand.round_trip = Some(round_trip);
                    // An instance keeps its share until leases that allow for the delay come back.
                    if delay_known || self.contact.fleet.store_up {
                        self.accept(&grant);
                    }
                }
            }
        }
    }

    /// The most that is leased to cover this many seconds.
    fn most_tokens(&self, seconds: f64) -> u64 {
        (HEADROOM * seconds * self.bank.rate).ceil() as u64
    }

    /// The tokens still needed to fill the bank, clear the buffer and meet the arrivals until the
    /// next lease is answered, but no more than the grid could use in that time.
    fn shortfall(&self, demand: &mut Demand, interval: f64) -> u64 {
        let snapshot = self.gate.snapshots().0;
        let gauges = snapshot.gauges;
        let offered = snapshot.totals.offered;
        let arrived = offered.saturating_sub(std::mem::replace(&mut demand.offered, offered));
        let round_trip = demand.round_trip.unwrap_or_default().as_secs_f64();
        let horizon = interval + round_trip;
        // With steady traffic, this settles at the arrivals of one horizon.
        demand.recent_arrivals = demand.recent_arrivals * round_trip / horizon + arrived as f64;
        let room = u64::from(self.bank.bank) + u64::from(gauges.buffered_jobs);
        let expected = (HEADROOM * demand.recent_arrivals).round() as u64;
        (room.saturating_sub(gauges.tokens) + expected)
            .clamp(1, self.most_tokens(horizon))
            .saturating_sub(gauges.leased_tokens + demand.pending)
    }

    fn accept(&mut self, grant: &Grant) {
        self.contact.join(grant.instances);
        self.publish(grant.tokens);
    }
}
