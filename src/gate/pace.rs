//! Quick running estimates for the gate's own decisions: the load, a service time, the mix of classes.

use super::{Class, Nanos};

/// An average of the last `memory` samples or so, exact until there are that many.
#[derive(Clone, Copy, Debug, Default)]
struct Recent {
    mean: f64,
    samples: u32,
}

impl Recent {
    fn add(&mut self, sample: f64, memory: u32) {
        if self.samples < memory {
            self.samples += 1;
            self.mean += (sample - self.mean) / f64::from(self.samples);
        } else {
            self.mean += (sample - self.mean) * (1.0 / f64::from(memory));
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Pace {
    last_arrival: Option<Nanos>,
    gap: Recent,
    service: Recent,
    deviation: Recent,
    low: Recent,
    high: Recent,
}

impl Pace {
    pub fn arrival(&mut self, now: Nanos, class: Class) {
        if let Some(last) = self.last_arrival.replace(now) {
            // One long silence must not hide the surge that follows it.
            let longest = if self.gap.samples < 8 { f64::MAX } else { 32.0 * self.gap.mean + 1e6 };
            self.gap.add(((now - last) as f64).min(longest), 128);
        }
        self.low.add(f64::from(u8::from(class == Class::Low)), 256);
        self.high.add(f64::from(u8::from(class == Class::High)), 256);
    }

    pub fn answered(&mut self, service: Nanos) {
        // One very slow answer is not a slow upstream.
        let service =
            (service as f64).min(if self.service.samples < 8 { f64::MAX } else { 12.0 * self.service.mean + 1e4 });
        self.service.add(service, 256);
        self.deviation.add((service - self.service.mean).abs(), 128);
    }

    /// For when the times so far were swollen by the upstream's own queue.
    pub fn limit_service(&mut self, most: f64) {
        self.service.mean = self.service.mean.min(most);
        self.deviation.mean = self.deviation.mean.min(most);
    }

    /// The mean service time in nanoseconds; 0 before the first answer.
    pub fn service(&self) -> f64 {
        self.service.mean
    }

    /// Offered work over the capacity of `slots`.
    pub fn load(&self, slots: f64) -> f64 {
        if self.gap.samples == 0 { 0.0 } else { self.service.mean / (self.gap.mean.max(1.0) * slots) }
    }

    /// The time to leave for service out of a client's `budget`.
    pub fn allowance(&self, budget: Nanos) -> Nanos {
        service_allowance(self.service.mean, self.deviation.mean, budget as f64) as Nanos
    }

    /// How often to refuse `class`, so that `share` of all requests is refused, lowest class first.
    pub fn refusal_for(&self, class: Class, share: f64) -> f64 {
        let (low, high) = (self.low.mean, self.high.mean);
        let (below, own) = match class {
            _ if share >= 1.0 || share <= 0.0 => return share,
            Class::Low => (0.0, low),
            Class::Normal => (low, 1.0 - low - high),
            Class::High => (1.0 - high, high),
        };
        (share - below) / own.max(1e-9)
    }
}

/// The time that nearly every request is served within: the mean and four mean deviations, as TCP sets its
/// retransmission timer (RFC 6298). It leaves a quarter of the budget for waiting unless the mean itself needs more.
pub fn service_allowance(mean: f64, deviation: f64, budget: f64) -> f64 {
    (mean + 4.0 * deviation).min(mean.max(0.75 * budget))
}
