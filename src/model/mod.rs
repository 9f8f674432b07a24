//! The mathematics: four queueing models, with no I/O and no clock. Times are in seconds and rates
//! are per second.
//!
//! Each solver avoids subtracting probabilities, so a result of 1e-20 is as accurate as one of 0.5.
//! A figure that is infinite, or too large for a 64-bit float, is `None`.

mod counts;
pub mod early_discard;
pub mod hysteresis;
pub mod ramp;
mod shape;
pub mod token_bank;
mod workers;

pub use shape::Shape;

/// Why a model has no answer, and what would work.
#[derive(Clone, Debug, PartialEq)]
pub struct Unsolvable(pub String);

impl std::fmt::Display for Unsolvable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<Unsolvable> for String {
    fn from(why: Unsolvable) -> Self {
        why.0
    }
}

pub type Solved<T> = Result<T, Unsolvable>;

/// Returns [`Unsolvable`] with a formatted message, unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {{
        let holds: bool = $condition;
        if !holds {
            return Err($crate::model::Unsolvable(format!($($message)+)));
        }
    }};
}
use require;

/// The most multiplications that one solution may take: a few seconds.
const MAX_WORK: f64 = 3e9;

/// Requires a quantity far enough from 0 and from overflow that products of a few stay finite.
fn positive(name: &str, value: f64) -> Solved<()> {
    require!(
        (1e-15..=1e18).contains(&value),
        "the {name} is {value}; it must be above 0, between 1e-15 and 1e18"
    );
    Ok(())
}

fn finite(value: f64) -> Option<f64> {
    value.is_finite().then_some(value)
}

/// `ln(Σ exp(term))`, without overflow.
fn log_sum(terms: impl IntoIterator<Item = f64> + Clone) -> f64 {
    let largest = terms.clone().into_iter().fold(f64::NEG_INFINITY, f64::max);
    if largest.is_infinite() {
        return largest;
    }
    largest
        + terms
            .into_iter()
            .map(|term| (term - largest).exp())
            .sum::<f64>()
            .ln()
}

/// The least index at which `probabilities` add up to `share`; `None` if that lies beyond them.
pub fn quantile(probabilities: &[f64], share: f64) -> Option<usize> {
    let mut sum = 0.0;
    probabilities.iter().position(|probability| {
        sum += probability;
        sum >= share
    })
}
