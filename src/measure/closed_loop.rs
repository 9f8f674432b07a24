//! Recognises a fixed set of clients that each wait for an answer, as wrk and worker pools do. Their
//! arrivals follow from the answers, so a record of them says nothing about other settings.

use super::Arrival;

/// Independent arrivals make the number present vary by about its mean, or more. Under this share
/// of that, something holds it steady.
const STEADY_DISPERSION: f64 = 0.25;
/// It takes this many counts of the number present, with this mean, to tell.
const MIN_COUNTS: usize = 8;
const MIN_PRESENT: f64 = 0.7;
/// A gate that refuses more than this share holds the number steady itself.
const FEW_REFUSED: f64 = 0.02;
/// Gaps with a squared coefficient of variation under this come from a timer, as from wrk2 or vegeta.
const PACED: f64 = 0.2;
/// Clients that ask again the moment they are refused drive the share refused above this.
const SPINNING: f64 = 0.9;

/// Above this many requests a second, a generator spends so much of its loop outside the upstream
/// that the number in flight varies widely.
const FAST: f64 = 2000.0;
/// It still has a ceiling, which it meets in this share of all ticks. Independent arrivals seldom
/// peak at their highest twice.
const AT_CEILING: f64 = 0.4;

/// Whether most are one client's requests for one target.
fn is_one_request(arrivals: &[Arrival]) -> bool {
    let middle = arrivals.get(arrivals.len() / 2).map(|one| one.identity);
    let alike = arrivals.iter().filter(|one| Some(one.identity) == middle);
    2 * alike.count() > arrivals.len()
}

/// Whether one request is repeated at a high `rate`, and the number present keeps meeting a ceiling.
/// `peaks` has the most that were present in each of some ticks.
pub fn meets_a_ceiling(peaks: &[u32], arrivals: &[Arrival], rate: f64, refused: f64) -> bool {
    let ceiling = peaks.iter().max();
    let at_ceiling = peaks.iter().filter(|peak| Some(*peak) == ceiling).count();
    rate >= FAST
        && refused < FEW_REFUSED
        && peaks.len() >= MIN_COUNTS
        && at_ceiling as f64 >= AT_CEILING * peaks.len() as f64
        && is_one_request(arrivals)
}

/// The mean, and the variance.
pub(super) fn moments(values: impl ExactSizeIterator<Item = f64>) -> (f64, f64) {
    let count = values.len().max(1) as f64;
    let (sum, squares) = values.fold((0.0, 0.0), |(sum, squares), value| {
        (sum + value, squares + value * value)
    });
    (sum / count, squares / count - (sum / count).powi(2))
}

/// `present` is the number waiting or in flight at some moments, and `refused` a share of `arrivals`.
pub fn is_closed(present: &[u32], arrivals: &[Arrival], refused: f64) -> bool {
    if refused > SPINNING {
        return is_one_request(arrivals);
    }
    let (mean, variance) = moments(present.iter().map(|&count| f64::from(count)));
    let (gap, gap_variance) = moments(
        arrivals
            .windows(2)
            .map(|pair| (pair[1].at - pair[0].at) as f64),
    );
    let is_paced = gap_variance < PACED * gap * gap && variance > 0.0;
    present.len() >= MIN_COUNTS
        && refused < FEW_REFUSED
        && mean >= MIN_PRESENT
        && variance < STEADY_DISPERSION * mean
        && !is_paced
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_number_present_is_a_closed_loop_unless_a_timer_or_the_gate_holds_it() {
        let at = |at| Arrival {
            at,
            ..Arrival::default()
        };
        let uneven: Vec<Arrival> = (0..100).map(|index| at(index / 2 * 1000)).collect();
        let paced: Vec<Arrival> = (0..100).map(|index| at(index * 1000)).collect();
        let steady = [32, 31, 32, 32, 30, 32, 32, 31];
        assert!(is_closed(&steady, &uneven, 0.0));
        assert!(!is_closed(&steady, &paced, 0.0));
        assert!(!is_closed(&steady, &uneven, 0.3));
        assert!(!is_closed(&[32, 25, 40, 28, 36, 22, 33, 39], &uneven, 0.0));
    }

    #[test]
    fn a_fast_generator_shows_by_its_ceiling_and_independent_arrivals_have_none() {
        let arrivals = [Arrival::default(); 10];
        let closed = |peaks: &[u32], refused| meets_a_ceiling(peaks, &arrivals, 1e4, refused);
        let capped = [31, 31, 28, 31, 30, 31, 31, 25];
        assert!(closed(&capped, 0.0));
        assert!(!closed(&capped, 0.3), "that is the gate's");
        assert!(!closed(&[21, 24, 22, 23, 27, 22, 24, 23], 0.0));
    }
}
