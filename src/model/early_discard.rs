//! Dube and Altman's fluid buffer: one on/off source, whose bursts are refused whole at or above a
//! threshold.
//!
//! Solved by level crossing, not by the paper's equation 8, which gives probabilities outside the
//! range of 0 to 1. With mass p0 at empty, the density while filling starts at λ1 p0 / (h − c). It
//! decays at λ2/(h − c) − λ1/c below the threshold and at λ2/(h − c) above. Every level is crossed
//! downward as often as upward, so the whole density is h/c times that.

use super::{Solved, positive, require};

/// Past this many decay lengths, a piece's integral equals that to infinity within a float's
/// precision.
const ENDLESS_DECAYS: f64 = 60.0;
/// Enough for the series to converge up to [`ENDLESS_DECAYS`].
const SERIES_TERMS: i32 = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnFull {
    /// What does not fit is lost, and the burst goes on.
    Lose,
    /// The burst ends.
    Abort,
    /// The sender is slowed to the drain rate.
    Wait,
}

#[derive(Clone, Copy, Debug)]
pub struct System {
    pub upload_rate: f64,
    pub drain_rate: f64,
    pub mean_pause: f64,
    pub mean_size: f64,
    pub threshold: f64,
    /// `None` is unbounded.
    pub buffer: Option<f64>,
    pub on_full: OnFull,
}

pub struct Solution {
    /// Over bursts offered.
    pub blocking: f64,
    /// Over bursts admitted.
    pub reaches_full: f64,
    pub empty: f64,
    pub below_threshold: f64,
    pub full: f64,
    /// The first three moments of the level.
    pub moments: [f64; 3],
    pieces: Vec<Piece>,
}

/// A stretch of the density that decays exponentially away from one of its ends.
#[derive(Clone, Copy)]
struct Piece {
    /// The level at which the density is greatest.
    anchor: f64,
    /// +1 if the piece lies above its anchor, −1 if below.
    direction: f64,
    length: f64,
    peak: f64,
    decay: f64,
}

impl Piece {
    /// ∫ yⁿ exp(−decay y) dy over the piece's length.
    fn integral(&self, n: i32) -> f64 {
        let x = self.decay * self.length;
        let order = f64::from(n + 1);
        if x > ENDLESS_DECAYS {
            return (1..=n).map(f64::from).product::<f64>() / self.decay.powi(n + 1);
        }
        // The series of the incomplete gamma function has positive terms only, and holds at a decay
        // of 0.
        let terms = (1..SERIES_TERMS).scan(1.0 / order, |term, k| {
            Some(std::mem::replace(term, *term * x / (order + f64::from(k))))
        });
        self.length.powi(n + 1) * (-x).exp() * terms.sum::<f64>()
    }

    /// The piece's part of the level's nth moment, for n up to 3, by the binomial theorem.
    fn moment(&self, n: i32) -> f64 {
        let choose = |k: i32| {
            if n == 3 && (k == 1 || k == 2) {
                3.0
            } else if n == 2 && k == 1 {
                2.0
            } else {
                1.0
            }
        };
        let term =
            |k| choose(k) * self.anchor.powi(n - k) * self.direction.powi(k) * self.integral(k);
        self.peak * (0..=n).map(term).sum::<f64>()
    }
}

impl System {
    pub fn solve(&self) -> Solved<Solution> {
        self.check()?;
        let h = self.upload_rate;
        let c = self.drain_rate;
        let threshold = self.threshold;
        if h <= c {
            return Ok(Solution {
                blocking: 0.0,
                reaches_full: 0.0,
                empty: 1.0,
                below_threshold: 1.0,
                full: 0.0,
                moments: [0.0; 3],
                pieces: Vec::new(),
            });
        }
        let starts = 1.0 / self.mean_pause;
        let ends = h / self.mean_size;
        let decay_above = ends / (h - c);
        let decay_below = decay_above - starts / c;
        // Everything is scaled by the larger of the densities at 0 and at the threshold, so that
        // nothing overflows.
        let growth = -decay_below * threshold;
        let at_zero = (-growth.max(0.0)).exp();
        let at_threshold = growth.min(0.0).exp();
        let (anchor, direction) = if growth > 0.0 {
            (threshold, -1.0)
        } else {
            (0.0, 1.0)
        };
        let below = Piece {
            anchor,
            direction,
            length: threshold,
            peak: h / c,
            decay: decay_below.abs(),
        };
        let length = self
            .buffer
            .map_or(f64::INFINITY, |buffer| buffer - threshold);
        let above = Piece {
            anchor: threshold,
            direction: 1.0,
            length,
            peak: at_threshold * h / c,
            decay: decay_above,
        };

        let empty = at_zero * (h - c) / starts;
        let hits_full = at_threshold * (-decay_above * length).exp() * (h - c);
        let full = hits_full / ends
            * match self.on_full {
                OnFull::Lose => 1.0,
                OnFull::Abort => 0.0,
                OnFull::Wait => h / c,
            };
        let total = empty + below.moment(0) + above.moment(0) + full;
        let paused = (h - c) / h;
        let admitting = empty + paused * below.moment(0);
        let refusing = paused * above.moment(0);
        let moment = |n| {
            (below.moment(n) + above.moment(n) + full * self.buffer.unwrap_or(0.0).powi(n)) / total
        };
        Ok(Solution {
            blocking: refusing / (admitting + refusing),
            reaches_full: (hits_full / (starts * admitting)).min(1.0),
            empty: empty / total,
            below_threshold: (empty + below.moment(0)) / total,
            full: full / total,
            moments: [1, 2, 3].map(moment),
            pieces: [below, above]
                .map(|piece| Piece {
                    peak: piece.peak / total,
                    ..piece
                })
                .to_vec(),
        })
    }

    fn check(&self) -> Solved<()> {
        positive("upload rate", self.upload_rate)?;
        positive("drain rate", self.drain_rate)?;
        positive("mean pause", self.mean_pause)?;
        positive("mean size", self.mean_size)?;
        positive("threshold", self.threshold)?;
        if let Some(buffer) = self.buffer {
            positive("buffer", buffer)?;
            let threshold = self.threshold;
            require!(
                threshold <= buffer,
                "the threshold, {threshold}, is above the buffer, {buffer}; lower it"
            );
        }
        Ok(())
    }
}

impl Solution {
    /// The probability per byte at `level`, apart from the masses at empty and at full.
    pub fn density(&self, level: f64) -> f64 {
        let within = |piece: &Piece| {
            let distance = (level - piece.anchor) * piece.direction;
            (0.0..=piece.length)
                .contains(&distance)
                .then(|| piece.peak * (-piece.decay * distance).exp())
        };
        self.pieces.iter().find_map(within).unwrap_or(0.0)
    }

    pub fn standard_deviation(&self) -> f64 {
        (self.moments[1] - self.moments[0].powi(2)).max(0.0).sqrt()
    }
}
