//! Cuts a window where its arrival rate changes.
//!
//! A steady-state model fed the mean of a calm half and a surge would predict neither. So the
//! window is split, again and again, at the point where two Poisson rates explain the counts so
//! much better than one that chance is ruled out.

use crate::gate::Nanos;

/// Each stretch is solved alone, so this bounds a prediction's cost.
const MAX_STRETCHES: usize = 6;
/// Twice the log-likelihood that a cut must gain. Over 120 points, chance gains this about once in
/// 10,000 windows.
const EVIDENCE: f64 = 24.0;

/// `points` are times with the arrivals so far. Returns the first and last index of each stretch,
/// in order.
pub(super) fn split(points: &[(Nanos, u64)]) -> Vec<(usize, usize)> {
    if points.len() < 2 {
        return Vec::new();
    }
    let needed = EVIDENCE * dispersion(points);
    let mut stretches = vec![(0, points.len() - 1)];
    while stretches.len() < MAX_STRETCHES {
        let best = stretches
            .iter()
            .enumerate()
            .flat_map(|(index, &(first, last))| cuts(points, index, first, last))
            .filter(|cut| cut.gain > needed)
            .max_by(|a, b| a.gain.total_cmp(&b.gain));
        let Some(Cut {
            index, point: cut, ..
        }) = best
        else {
            break;
        };
        let (first, last) = stretches[index];
        stretches.splice(index..=index, [(first, cut), (cut, last)]);
    }
    stretches
}

/// One way to cut the stretch at `index` in two.
struct Cut {
    index: usize,
    point: usize,
    /// Twice the log-likelihood that it gains.
    gain: f64,
}

/// Every way to cut the stretch at `index`, which runs from point `first` to point `last`.
fn cuts(
    points: &[(Nanos, u64)],
    index: usize,
    first: usize,
    last: usize,
) -> impl Iterator<Item = Cut> {
    let whole = fit(points[first], points[last]);
    (first + 1..last).map(move |point| {
        let parts = fit(points[first], points[point]) + fit(points[point], points[last]);
        Cut {
            index,
            point,
            gain: parts - whole,
        }
    })
}

/// Twice the log-likelihood of one Poisson rate between two points, less terms that no cut changes.
fn fit((from, before): (Nanos, u64), (to, after): (Nanos, u64)) -> f64 {
    let count = (after - before) as f64;
    let span = (to - from).max(1) as f64;
    if count > 0.0 {
        2.0 * count * (count / span).ln()
    } else {
        0.0
    }
}

/// How much more neighbouring steps differ than Poisson counts would, so that mere bursts are not
/// taken for changes. The median is not moved by the few real changes.
fn dispersion(points: &[(Nanos, u64)]) -> f64 {
    /// Of a chi-squared variable with one degree of freedom.
    const MEDIAN: f64 = 0.455;
    let difference = |three: &[(Nanos, u64)]| {
        let first = (three[1].1 - three[0].1) as f64;
        let both = (three[2].1 - three[0].1) as f64;
        let share = (three[1].0 - three[0].0) as f64 / (three[2].0 - three[0].0) as f64;
        Some((first - both * share).powi(2) / (both * share * (1.0 - share)))
            .filter(|score| score.is_finite())
    };
    let mut scores: Vec<f64> = points.windows(3).filter_map(difference).collect();
    scores.sort_by(f64::total_cmp);
    scores
        .get(scores.len() / 2)
        .map_or(1.0, |median| (median / MEDIAN).max(1.0))
}
