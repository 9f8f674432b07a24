//! The shutdown: answer what was accepted, and exit by the deadline.
//!
//! A listener that systemd holds does not close. New clients wait in its backlog until the next
//! process starts, which is only after this one has gone. So if a stream keeps this process alive,
//! it goes back to serving them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::{Instant, sleep, timeout_at};

use super::Daemon;
use crate::clock;
use crate::measure::Buckets;
use crate::proxy::Upstream;
use crate::server::Phase;

/// The end of the drain is kept for answering those who still wait.
const LAST_ANSWERS: Duration = Duration::from_millis(400);
const POLL_EVERY: Duration = Duration::from_millis(20);
/// Just over the half second in which idle connections close.
const MIN_PAUSE: Duration = Duration::from_millis(600);
/// The least time that requests get to finish, however fast they have been.
const MIN_ALLOWANCE: Duration = Duration::from_secs(1);
/// Requests get twice the time within which this share of them have finished.
const USUAL_SHARE: f64 = 0.99;

impl Daemon {
    pub(super) async fn drain(&self) {
        let server = self.board.shared.plan().config.server.clone();
        let timeout = server.drain_timeout.duration();
        self.board.ready.store(false, Relaxed);
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        tracing::info!(connections = self.connections(), deadline = ?timeout, "draining");
        let reserve = LAST_ANSWERS.min(timeout / 4);
        let deadline = Instant::now() + timeout - reserve;
        sleep(server.drain_delay.duration()).await;
        self.workers.enter(Phase::Draining(clock::now()));
        let closing = async {
            if self.inherited_listener {
                self.serve_while_streams_last(deadline).await;
            } else {
                self.all_closed().await;
            }
        };
        let _ = timeout_at(deadline, closing).await;
        if self.connections() > 0 {
            tracing::warn!(
                connections = self.connections(),
                "the drain's deadline has come; ending what is left"
            );
            self.board.shared.is_ending.store(true, Relaxed);
            self.workers.enter(Phase::Ending);
            let _ = timeout_at(Instant::now() + reserve / 2, self.all_closed()).await;
        }
    }

    /// Keeps new clients waiting only while ordinary requests finish: once now, and once more
    /// before the `deadline` if anything outlasts those.
    async fn serve_while_streams_last(&self, deadline: Instant) {
        let began = Instant::now();
        let allowance = self.allowance(deadline.saturating_duration_since(began) / 3);
        let _ = timeout_at(began + allowance, self.requests_finished()).await;
        if self.connections() == 0 {
            return;
        }
        tracing::info!(
            connections = self.connections(),
            "accepting again while streams or slow requests finish"
        );
        self.workers.enter(Phase::Serving);
        let _ = timeout_at(deadline - allowance, self.all_closed()).await;
        self.workers.enter(Phase::Draining(clock::now()));
        self.requests_finished().await;
    }

    /// How long a request may need to finish, but no more than `limit`.
    fn allowance(&self, limit: Duration) -> Duration {
        let usual_time = |upstream: &Upstream| {
            let [service, wait, _] = upstream.gate.histograms();
            usual_seconds(&service) + usual_seconds(&wait)
        };
        let plan = self.board.shared.plan();
        let slowest = plan.upstreams.iter().map(usual_time).fold(0.0, f64::max);
        let allowance = Duration::try_from_secs_f64(2.0 * slowest).unwrap_or(limit);
        allowance.max(MIN_ALLOWANCE).min(limit)
    }

    /// Ends when no connection is left, or only streams and tunnels are.
    async fn requests_finished(&self) {
        let has_requests = |upstream: &Upstream| {
            let gauges = upstream.gate.snapshots().0.gauges;
            let streams = gauges.idle.saturating_sub(upstream.gate.findings().passing);
            gauges.in_flight > streams || gauges.waiting > 0 || gauges.buffered_jobs > 0
        };
        // An answer may still be on its way out when its slot is given back.
        let mut quiet_since = Instant::now();
        while timeout_at(Instant::now() + 2 * POLL_EVERY, self.all_closed())
            .await
            .is_err()
        {
            if self.board.shared.plan().upstreams.iter().any(has_requests) {
                quiet_since = Instant::now();
            } else if quiet_since.elapsed() >= MIN_PAUSE {
                return;
            }
        }
    }

    async fn all_closed(&self) {
        loop {
            // The pause comes first, so that the accepting thread has seen the phase change.
            sleep(POLL_EVERY).await;
            if self.connections() == 0 {
                return;
            }
        }
    }

    fn connections(&self) -> u32 {
        self.board.shared.server.connections.load(Relaxed)
    }
}

/// The bound of the first bucket that holds [`USUAL_SHARE`] of the times.
fn usual_seconds(times: &Buckets) -> f64 {
    let enough = USUAL_SHARE * times.count() as f64;
    let bucket = times
        .cumulative()
        .find(|&(_, count)| count as f64 >= enough);
    bucket.map_or(f64::INFINITY, |(bound, _)| bound)
}
