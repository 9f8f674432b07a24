//! Quick running estimates for the gate's own decisions: the load, a service time, the mix of classes.

use super::{Class, Nanos};

/// An average of the last `memory` samples or so, exact until there are that many.
#[derive(Clone, Copy, Debug, Default)]
struct Recent {
    mean: f64,
    samples: u32,
}

impl Recent {
    /// Lets the past count for no more than this many samples.
    fn shorten(&mut self, samples: u32) {
        self.samples = self.samples.min(samples);
    }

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
    gap_squared: Recent,
    service: Recent,
    latest_service: f64,
    deviation: Recent,
    low: Recent,
    high: Recent,
}

impl Pace {
    pub fn arrival(&mut self, now: Nanos, class: Class) {
        if let Some(last) = self.last_arrival.replace(now) {
            // One long silence must not hide the surge that follows it.
            let longest = if self.gap.samples < 8 {
                f64::MAX
            } else {
                128.0 * self.gap.mean + 1e6
            };
            let gap = ((now - last) as f64).min(longest);
            self.gap.add(gap, 128);
            self.gap_squared.add(gap * gap, 128);
        }
        self.low.add(f64::from(u8::from(class == Class::Low)), 256);
        self.high
            .add(f64::from(u8::from(class == Class::High)), 256);
    }

    /// The gate has stood empty for `span`. What was learnt before a lull says less about what comes after it, so an
    /// upstream that was slow and has recovered does not go on looking slow to light traffic.
    pub fn rested(&mut self, span: Nanos) {
        let memory = (4.0 * self.latest_service + 2.5e8) / span.max(1) as f64;
        if self.latest_service < self.service.mean / 8.0 && memory < 256.0 {
            self.service.shorten(memory as u32 + 1);
            self.deviation.shorten(memory as u32 + 1);
        }
    }

    pub fn forget_service(&mut self) {
        self.service = Recent::default();
        self.deviation = Recent::default();
    }

    pub fn answered(&mut self, service: Nanos) {
        self.latest_service = service as f64;
        // One very slow answer is not a slow upstream.
        let service = (service as f64).min(if self.service.samples < 8 {
            f64::MAX
        } else {
            12.0 * self.service.mean + 1e4
        });
        self.service.add(service, 256);
        self.deviation.add((service - self.service.mean).abs(), 128);
    }

    /// The mean service time in nanoseconds; 0 before the first answer.
    pub fn service(&self) -> f64 {
        self.service.mean
    }

    /// Arrivals in a nanosecond.
    pub fn arrival_rate(&self) -> f64 {
        if self.gap.samples == 0 {
            0.0
        } else {
            1.0 / self.gap.mean.max(1.0)
        }
    }

    /// About how many requests arrive at once: 1 for a Poisson stream.
    pub fn burst_size(&self) -> f64 {
        (self.gap_squared.mean / self.gap.mean.max(1.0).powi(2) / 2.0 - 0.5).max(1.0)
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
