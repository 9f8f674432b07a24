//! While requests wait, the limit alternates between L and 1.5 L, and L moves by how much latency follows it.
//!
//! Below the worker count latency does not follow the limit at all; above it, it follows in proportion. Call the
//! ratio of the two logarithmic changes the elasticity: 0 and 1 there. Holding it a little under 1 keeps the worker
//! count between the two limits. Each comparison is of two neighbouring moments, so there is no baseline latency to drift.
//!
//! Only a request that begins and ends within one turn is counted, since on a shared CPU it feels every limit that it lives
//! through. Each turn lasts the same number of its own latencies, so both leave out the same share of slow requests.

use super::Answers;

const RAISE: f64 = 1.5;
const TARGET_ELASTICITY: f64 = 0.8;
/// A turn lasts for this many completions a slot, and at the lower limit for this many at least.
const TURN: f64 = 4.0;
const SHORTEST_TURN: f64 = 36.0;
/// The lower limit leaves workers idle, so once it has been found, the raised one is held for this many turns more.
const HOLD: u32 = 3;
/// With a smaller logarithmic difference between the two crowds, the limit was not what held requests back.
const LEAST_CONTRAST: f64 = 0.15;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// At the raised limit, for at least this many more completions, and then until requests wait.
    Resting(u32),
    Lower,
    Raised,
}

#[derive(Clone, Copy, Default)]
struct Turn {
    answers: Answers,
    faults: f64,
}

impl Turn {
    fn fault_share(&self) -> f64 {
        self.faults / (self.faults + self.answers.count).max(1.0)
    }
}

pub struct Probing {
    base: f64,
    /// The lower limit and the raised one.
    limits: (u32, u32),
    stage: Stage,
    /// Tells one turn from the next.
    serial: u8,
    completions: u32,
    lower: Turn,
    present: Turn,
    /// The recent mean of how far the elasticity fell short of its target, and whether that is more than chance.
    trend: f64,
    moving: bool,
    /// How many experiments in a row have plainly said down.
    falls: u32,
}

fn limits(base: f64) -> (u32, u32) {
    let lower = base.round() as u32;
    (lower, ((base * RAISE).round() as u32).max(lower + 1))
}

impl Probing {
    pub fn new(base: f64) -> Self {
        let (lower, present) = Default::default();
        Self {
            base,
            limits: limits(base),
            stage: Stage::Resting(0),
            serial: 0,
            completions: 0,
            lower,
            present,
            trend: 0.0,
            moving: false,
            falls: 0,
        }
    }

    pub fn serial(&self) -> u8 {
        self.serial
    }

    pub fn limit(&self) -> u32 {
        if self.stage == Stage::Lower { self.limits.0 } else { self.limits.1 }
    }

    pub fn typical(&self) -> f64 {
        f64::from(self.limits.0 + 3 * self.limits.1) / 4.0
    }

    fn turn_length(&self) -> u32 {
        (f64::from(self.limit()) * TURN.max(SHORTEST_TURN / f64::from(self.limits.0))) as u32
    }

    /// `answer` gives `None` for a fault. `bounds` are the least and the greatest limit.
    pub fn observe(
        &mut self,
        began_in: u8,
        answer: impl FnOnce() -> Option<Answers>,
        others_wait: bool,
        bounds: (u32, u32),
    ) {
        match self.stage {
            Stage::Resting(0) if others_wait => return self.begin(Stage::Lower),
            Stage::Resting(left) => return self.stage = Stage::Resting(left.saturating_sub(1)),
            Stage::Lower | Stage::Raised if began_in != self.serial => {}
            Stage::Lower | Stage::Raised => match answer() {
                Some(answer) => self.present.answers.blend(1.0, &answer),
                None => self.present.faults += 1.0,
            },
        }
        self.completions += 1;
        if self.completions < self.turn_length() {
            return;
        }
        if self.stage == Stage::Lower {
            self.lower = self.present;
            return self.begin(Stage::Raised);
        }
        // The raised limit has to fit under the greatest, or the two could not be compared.
        let (least, most) = (f64::from(bounds.0), f64::from(bounds.1) / RAISE);
        self.base = (self.base * self.conclude().exp()).clamp(least, most.max(least));
        self.limits = limits(self.base);
        self.begin(Stage::Resting(if self.moving { 0 } else { HOLD * self.turn_length() }));
    }

    fn begin(&mut self, stage: Stage) {
        (self.stage, self.serial, self.completions, self.present) =
            (stage, self.serial.wrapping_add(1), 0, Turn::default());
    }

    /// The logarithm of the factor by which to move the base.
    fn conclude(&mut self) -> f64 {
        let (trend, falls) = (std::mem::take(&mut self.trend), std::mem::take(&mut self.falls));
        self.moving = false;
        if self.present.fault_share() > self.lower.fault_share() + 0.25 {
            return -0.1;
        }
        let failing = self.lower.fault_share().max(self.present.fault_share()) > 0.5;
        let (lower, raised) = (self.lower.answers, self.present.answers);
        if failing || lower.count.min(raised.count) < 8.0 {
            return 0.0;
        }
        let contrast = ((raised.crowd / raised.count) / (lower.crowd / lower.count)).ln();
        if contrast < LEAST_CONTRAST {
            return 0.0;
        }
        let elasticity = (raised.mean_latency() / lower.mean_latency()).ln() / contrast;
        let noise = (raised.log_variance() / raised.count + lower.log_variance() / lower.count).sqrt() / contrast;
        let error = (TARGET_ELASTICITY - elasticity).clamp(-0.75, 1.0);
        self.trend = trend + 0.55 * (error - trend);
        let beyond_chance = (self.trend.abs() - noise).max(0.0).copysign(self.trend);
        self.moving = beyond_chance != 0.0 || error > 0.4;
        // A noisy experiment counts for less, and a plain trend for more. Too low a limit loses requests and too high a one
        // only delays them, so it rises more readily than it falls. The gains were found in the simulator.
        let readiness = |signal: f64| if signal > 0.0 { signal } else { signal / 3.0 };
        // Far above the worker count the elasticity is still only 1, so a fall that goes on gathers speed.
        self.falls = if beyond_chance < 0.0 { (falls + 1).min(5) } else { 0 };
        let haste = f64::from(1 << self.falls.saturating_sub(1));
        (0.3 * readiness(error) / (1.0 + noise * noise) + haste * readiness(beyond_chance)).clamp(-0.35, 0.4)
    }
}
