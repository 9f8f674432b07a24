//! A statistical test needs its arrivals and service times to keep to their schedule, which a stalling machine breaks.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A nap of a millisecond that takes longer than this was a stall.
const STALL: Duration = Duration::from_millis(5);
/// A run is void if stalls took more than this share of it.
const MOST_STALLED: f64 = 0.01;
/// No run begins later than this.
const LAST_START: Duration = Duration::from_secs(120);

/// A failure stands, unless the machine is seen to have stalled during it. Then the test is run again, to the same tolerances.
pub fn unless_stalled(test: impl AsyncFn()) {
    let began = Instant::now();
    loop {
        let over = AtomicBool::new(false);
        let (outcome, stalled) = std::thread::scope(|scope| {
            let watching = scope.spawn(|| stalled_share(&over));
            let run = || {
                tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()
                    .unwrap()
                    .block_on(test())
            };
            let outcome = catch_unwind(AssertUnwindSafe(run));
            over.store(true, Relaxed);
            (outcome, watching.join().unwrap())
        });
        println!(
            "the machine stalled for {:.1}% of this run",
            100.0 * stalled
        );
        match outcome {
            Ok(()) => return,
            Err(failure) if stalled <= MOST_STALLED || began.elapsed() > LAST_START => {
                resume_unwind(failure)
            }
            Err(_) => {}
        }
    }
}

fn stalled_share(over: &AtomicBool) -> f64 {
    let (began, mut stalled) = (Instant::now(), Duration::ZERO);
    while !over.load(Relaxed) {
        let nap = Instant::now();
        std::thread::sleep(Duration::from_millis(1));
        stalled += Some(nap.elapsed())
            .filter(|&took| took > STALL)
            .unwrap_or_default();
    }
    stalled.div_duration_f64(began.elapsed())
}
