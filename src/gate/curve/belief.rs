//! What is believed of one candidate curve: how probable it is, and a Kalman filter on its service time.

#[derive(Clone, Copy, Debug)]
pub struct Belief {
    pub probability: f64,
    /// The logarithm of the unloaded service time in seconds, and its variance.
    pub log_service: f64,
    pub variance: f64,
}

impl Belief {
    /// Weighs this by how well it foresaw `observed`, and moves it towards that.
    #[inline]
    pub fn given(self, observed: f64, noise: f64) -> Self {
        let spread = self.variance + noise;
        let error = observed - self.log_service;
        let exponent = -0.5 * error * error / spread;
        let density = if exponent < -30.0 {
            0.0
        } else {
            exponent.exp() / (std::f64::consts::TAU * spread).sqrt()
        };
        Self {
            probability: self.probability * density,
            log_service: self.log_service + error * self.variance / spread,
            variance: self.variance * noise / spread,
        }
    }

    /// The one belief with the same mean and variance as a mixture of these.
    #[inline]
    pub fn merged<const N: usize>(parts: [Self; N]) -> Self {
        let probability: f64 = parts.iter().map(|part| part.probability).sum();
        let mean = |values: [f64; N]| {
            let weighted = parts.iter().zip(values);
            weighted
                .map(|(part, value)| part.probability * value)
                .sum::<f64>()
                / probability
        };
        let log_service = mean(parts.map(|part| part.log_service));
        let spread = |part: Self| part.variance + (part.log_service - log_service).powi(2);
        Self {
            probability,
            log_service,
            variance: mean(parts.map(spread)),
        }
    }
}
