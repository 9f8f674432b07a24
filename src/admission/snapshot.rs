//! Copies of a gate's state and its recent past, for metrics, the status page and predictions.

use super::shared_gate::{SharedGate, State};
use crate::gate::{Curve, Findings, Gate, Gauges, KeyUse, Level, Totals};
use crate::measure::{Buckets, Figures, Traffic};

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub gauges: Gauges,
    pub totals: Totals,
    pub levels: Vec<Level>,
    pub curve: Curve,
    /// Over the window.
    pub observed: Figures,
    pub offered_in_window: u64,
}

impl Snapshot {
    fn of<T>(gate: &Gate<T>) -> Self {
        Self {
            gauges: gate.gauges(),
            totals: *gate.totals(),
            levels: gate.levels().to_vec(),
            curve: gate.curve().clone(),
            observed: Figures::default(),
            offered_in_window: 0,
        }
    }
}

impl SharedGate {
    /// Of the real gate, and in shadow mode of the shadow gate.
    pub fn snapshots(&self) -> (Snapshot, Option<Snapshot>) {
        let windows = self.windows.lock();
        let (mut real, mut shadow) = self.up_to_date(|state| {
            let shadow = state.shadow.as_ref().filter(|_| state.shadowing);
            (
                Snapshot::of(&state.gate),
                shadow.map(|shadow| Snapshot::of(shadow.gate())),
            )
        });
        real.observed = windows.real.observed(&real.totals);
        real.offered_in_window = windows.real.offered(&real.totals);
        if let Some(shadow) = &mut shadow {
            shadow.observed = windows.shadow.observed(&shadow.totals);
            shadow.curve = real.curve.clone();
            // With no limit in force, no share of it is in use.
            real.observed.utilization_ratio = None;
            real.gauges.limit = shadow.gauges.limit;
        }
        (real, shadow)
    }

    /// The keys that have lately held slots for longest, or in shadow mode would have.
    pub fn heaviest_keys(&self, count: usize) -> Option<Vec<KeyUse>> {
        self.up_to_date(|state| match &state.shadow {
            Some(shadow) if state.shadowing => shadow.gate().heaviest_keys(count),
            _ => state.gate.heaviest_keys(count),
        })
    }

    /// In shadow mode, those of the shadow gate.
    pub(crate) fn findings(&self) -> Findings {
        self.with(|state| match &state.shadow {
            Some(shadow) if state.shadowing => shadow.gate().findings(),
            _ => state.gate.findings(),
        })
    }

    /// Of service times, of waits, and of the two together.
    pub fn histograms(&self) -> [Buckets; 3] {
        self.with(|State { recorder, .. }| {
            [
                recorder.service_buckets,
                recorder.wait_buckets,
                recorder.latency_buckets,
            ]
        })
    }

    /// The window's arrivals and service times, and what they show of the service.
    pub fn traffic(&self) -> Traffic {
        let window = self.windows.lock().real.clone();
        let (capacity_unknown, curve) = self.with(|state| {
            (
                state.gate.gauges().capacity_unknown,
                state.gate.curve().clone(),
            )
        });
        Traffic {
            capacity_unknown,
            ..window.traffic().fitted(&curve)
        }
    }
}
