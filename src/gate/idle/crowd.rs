//! How much slower than in light traffic some endpoints' answers are, taken together.

/// The squared coefficient of variation is at least the first of these, and higher by the second over the number of answers.
const DOUBT: (f64, f64) = (0.05, 2.0);

/// The latencies of some answers, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Times {
    pub count: f64,
    sum: f64,
    squares: f64,
}

impl Times {
    #[inline]
    pub fn add(&mut self, time: f64) {
        self.count += 1.0;
        self.sum += time;
        self.squares += time * time;
    }

    /// Keeps this share of them, and adds `others` that count for `weight` each.
    pub fn blend(&mut self, kept: f64, others: Self, weight: f64) {
        self.count = kept * self.count + weight * others.count;
        self.sum = kept * self.sum + weight * others.sum;
        self.squares = kept * self.squares + weight * others.squares;
    }

    pub fn mean(&self) -> f64 {
        self.sum / self.count
    }

    /// Whether the mean is under this `time`.
    #[inline]
    pub fn is_exceeded_by(&self, time: f64) -> bool {
        time * self.count > self.sum
    }

    /// Of such requests as are open at any moment.
    pub fn mean_age(&self) -> f64 {
        self.mean() * (1.0 + self.variability()) / 2.0
    }

    /// The squared coefficient of variation, with an allowance for what few answers have yet to show.
    pub fn variability(&self) -> f64 {
        let seen = (self.squares / self.sum / self.mean() - 1.0).max(0.0);
        seen + DOUBT.0 + DOUBT.1 / self.count
    }
}

/// Sums over endpoints, each of which counts by the time that its answers would have taken in light traffic.
#[derive(Clone, Copy, Default)]
pub struct Crowd {
    answers: f64,
    calm_time: f64,
    time: f64,
    /// Of the difference between those two.
    variance: f64,
    log_latencies: f64,
}

impl Crowd {
    /// With an endpoint's `answers`, beside its `calm` ones.
    pub fn with(self, times: (Times, Times)) -> Self {
        self.changed(times, 1.0)
    }

    pub fn without(self, times: (Times, Times)) -> Self {
        self.changed(times, -1.0)
    }

    fn changed(self, (answers, calm): (Times, Times), sign: f64) -> Self {
        if answers.count == 0.0 {
            return self;
        }
        let calm_time = answers.count * calm.mean();
        let noise = calm.variability() * (answers.count.recip() + calm.count.recip());
        Self {
            answers: self.answers + sign * answers.count,
            calm_time: self.calm_time + sign * calm_time,
            time: self.time + sign * answers.sum,
            variance: self.variance + sign * calm_time * calm_time * noise,
            log_latencies: self.log_latencies + sign * calm_time * calm.mean().ln(),
        }
    }

    /// `None` with no answers.
    pub fn crowding(self) -> Option<Crowding> {
        (self.answers > 0.0 && self.calm_time > 0.0).then(|| {
            let error = self.variance.max(0.0).sqrt() / self.calm_time;
            let slowing = self.time / self.calm_time;
            Crowding {
                slowing: (slowing.ln() - error).max(0.0),
                // Answers that are now quicker than in what passed for light traffic were crowded then.
                calm_latency: (self.log_latencies / self.calm_time).exp() * slowing.min(1.0),
            }
        })
    }
}

#[derive(Clone, Copy, Default)]
pub struct Crowding {
    /// As a logarithm, less a standard error.
    pub slowing: f64,
    /// That of the requests which take most of the time, in nanoseconds.
    calm_latency: f64,
}

impl Crowding {
    pub fn latency(self) -> f64 {
        self.calm_latency * self.slowing.exp()
    }

    /// The least by which it would slow requests of this `latency`, as a logarithm. Shared cores stretch all alike, but
    /// a pool adds one wait to all, and that is little to a long request.
    pub fn would_slow(self, latency: f64) -> f64 {
        let wait = self.latency() - self.calm_latency;
        self.slowing.min((wait / latency).ln_1p())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_is_never_taken_to_be_slower_than_it_now_is() {
        let [now, guessed] = [10.0, 80.0].map(|time| {
            let mut times = Times::default();
            (0..20).for_each(|_| times.add(time));
            times
        });
        let crowding = Crowd::default().with((now, guessed)).crowding();
        assert!((crowding.unwrap().latency() - 10.0).abs() < 1e-6);
    }
}
