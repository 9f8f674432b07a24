//! Quick running estimates for the gate's own decisions: the load, a service time, the mix of
//! classes.

use super::ewma::Ewma;
use super::lull::{Fall, Lull, Usual};
use super::{Class, Nanos, float};

/// How many samples each average remembers: enough to be steady, and few enough to follow a surge.
const GAP_MEMORY: u32 = 128;
const CLASS_MEMORY: u32 = 256;
const SERVICE_MEMORY: u32 = 256;
const DEVIATION_MEMORY: u32 = 128;
/// The gap that a fall in traffic has shown counts as this many samples.
const SAMPLES_OF_A_FALL: u32 = 48;
/// A gap between arrivals counts as at most this many means, plus a millisecond: one long silence
/// must not hide the surge that follows it.
const MAX_GAP_MEANS: f64 = 128.0;
const GAP_SLACK_NANOS: f64 = 1e6;
/// A service time counts as at most this many means, plus 10 µs: one very slow answer is not a slow
/// upstream.
const MAX_SERVICE_MEANS: f64 = 12.0;
const SERVICE_SLACK_NANOS: f64 = 1e4;
/// An upstream whose latest answer was this many times quicker than the mean may have recovered.
const RECOVERY_SPEEDUP: f64 = 8.0;
/// Its past then counts for as many samples as there are lulls in this many of its latest service
/// times, plus a quarter of a second.
const RECOVERY_SERVICE_TIMES: f64 = 4.0;
const RECOVERY_NANOS: f64 = 2.5e8;
/// Stands in for the share of a class that has not been seen, to avoid dividing by zero.
const MIN_CLASS_SHARE: f64 = 1e-9;
/// A share stops decaying here. It would otherwise end as a subnormal number, with which processors are slow.
const EXTINCT_SHARE: f64 = 1e-18;
/// RFC 6298's K: the mean deviations to allow beyond the mean.
const ALLOWED_DEVIATIONS: f64 = 4.0;
/// The most of a client's budget to set aside for service, so that some is left for waiting.
const MAX_SERVICE_SHARE: f64 = 0.75;

/// Moving averages of the traffic. Times are in nanoseconds.
#[derive(Debug, Default)]
pub(super) struct TrafficEstimates {
    last_arrival: Option<Nanos>,
    /// Between arrivals.
    gap: Ewma,
    gap_squared: Ewma,
    lull: Lull,
    /// Requests that need no slot because the overload does not reach them: in each of those gaps, and in the present one.
    passers: Ewma,
    latest_passers: u32,
    service: Ewma,
    latest_service: f64,
    /// The absolute difference of a service time from the mean.
    deviation: Ewma,
    /// The shares of arrivals in the low and the high class.
    low: Ewma,
    high: Ewma,
}

impl TrafficEstimates {
    pub fn arrival(&mut self, now: Nanos) {
        if let Some(last) = self.last_arrival.replace(now) {
            let gap = self
                .gap
                .clip(float(now - last), MAX_GAP_MEANS, GAP_SLACK_NANOS);
            self.gap.add(gap, GAP_MEMORY);
            self.gap_squared.add(gap * gap, GAP_MEMORY);
            self.lull.arrival(gap);
            let passers = std::mem::take(&mut self.latest_passers);
            if passers > 0 || self.passers.mean > EXTINCT_SHARE {
                self.passers.samples = self.gap.samples;
                self.passers.add(passers.into(), GAP_MEMORY);
            }
        }
    }

    pub fn count_passer(&mut self) {
        self.latest_passers = self.latest_passers.saturating_add(1);
    }

    /// How many pass for each arrival.
    #[inline]
    pub fn passers(&self) -> f64 {
        self.passers.mean
    }

    #[inline]
    pub fn count_class(&mut self, class: Class) {
        for (share, is_its) in [
            (&mut self.low, class == Class::Low),
            (&mut self.high, class == Class::High),
        ] {
            if is_its || share.mean > EXTINCT_SHARE || share.samples < CLASS_MEMORY {
                share.add(f64::from(is_its), CLASS_MEMORY);
            }
        }
    }

    /// The gate has stood empty for `span`. What was learnt before a lull says less about what
    /// comes after it, so an upstream that was slow and has recovered does not go on looking slow
    /// to light traffic.
    pub fn rested(&mut self, span: Nanos) {
        let horizon = RECOVERY_SERVICE_TIMES * self.latest_service + RECOVERY_NANOS;
        let memory = horizon / span.max(1) as f64;
        let recovered = self.latest_service < self.service.mean / RECOVERY_SPEEDUP;
        if recovered && memory < f64::from(SERVICE_MEMORY) {
            self.service.shorten(memory as u32 + 1);
            self.deviation.shorten(memory as u32 + 1);
        }
    }

    pub fn forget_service(&mut self) {
        self.service = Ewma::default();
        self.deviation = Ewma::default();
    }

    pub fn answered(&mut self, service: Nanos) {
        self.latest_service = float(service);
        let service =
            self.service
                .clip(self.latest_service, MAX_SERVICE_MEANS, SERVICE_SLACK_NANOS);
        self.service.add(service, SERVICE_MEMORY);
        self.deviation
            .add((service - self.service.mean).abs(), DEVIATION_MEMORY);
    }

    /// The mean service time in nanoseconds; 0 before the first answer.
    pub fn service(&self) -> f64 {
        self.service.mean
    }

    /// The mean time between arrivals, which is infinite until two have come.
    #[inline]
    pub fn arrival_gap(&self) -> f64 {
        if self.gap.samples == 0 {
            f64::INFINITY
        } else {
            self.gap.mean.max(1.0)
        }
    }

    /// Arrivals in a nanosecond.
    pub fn arrival_rate(&self) -> f64 {
        self.arrival_gap().recip()
    }

    /// Arrivals as a share of their mean rate: under 1 if they seem to have just fallen. Once that is certain, the
    /// mean starts afresh. Call it every so often.
    pub fn review_arrivals(&mut self) -> f64 {
        // A mean of fewer samples is no measure for a fall, and follows one by itself.
        let is_settled = self.gap.samples == GAP_MEMORY;
        let usual = Usual {
            gap: if is_settled { self.gap.mean } else { 0.0 },
            burst: self.burst_size(),
        };
        match self.lull.review(usual) {
            Some(Fall::Likely { gap }) => (self.gap.mean / gap).min(1.0),
            Some(Fall::Certain { gap }) if gap > self.gap.mean => {
                self.gap_squared.mean *= (gap / self.gap.mean).powi(2);
                self.gap.mean = gap;
                self.gap.shorten(SAMPLES_OF_A_FALL);
                self.gap_squared.shorten(SAMPLES_OF_A_FALL);
                1.0
            }
            _ => 1.0,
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
        let low = self.low.mean;
        let high = self.high.mean;
        let (below, own) = match class {
            _ if share >= 1.0 || share <= 0.0 => return share,
            Class::Low => (0.0, low),
            Class::Normal => (low, 1.0 - low - high),
            Class::High => (1.0 - high, high),
        };
        (share - below) / own.max(MIN_CLASS_SHARE)
    }
}

/// The time that nearly every request is served within: the mean and four mean deviations, as TCP
/// sets its retransmission timer (RFC 6298). It leaves a quarter of the budget for waiting unless
/// the mean itself needs more.
pub fn service_allowance(mean: f64, deviation: f64, budget: f64) -> f64 {
    (mean + ALLOWED_DEVIATIONS * deviation).min(mean.max(MAX_SERVICE_SHARE * budget))
}
