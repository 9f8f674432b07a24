//! The daemon's time, and ways to wait for it that cost a request nothing.

use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use tokio::time::Sleep;

use crate::gate::Nanos;

/// The clock is the wall clock's time modulo this, about 20 hours, as of the start. So instances agree on where the
/// windows of the automatic limit's probes lie, and a step of the wall clock changes nothing.
const WALL_PERIOD: u128 = 1 << 46;

/// When the process first asked for the time, and what the time was then.
static ORIGIN: LazyLock<(Instant, Nanos)> = LazyLock::new(|| {
    let wall = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    (Instant::now(), (wall.as_nanos() % WALL_PERIOD) as Nanos)
});

pub fn now() -> Nanos {
    let (began, offset) = *ORIGIN;
    let elapsed = began.elapsed();
    offset + elapsed.as_secs() * 1_000_000_000 + u64::from(elapsed.subsec_nanos())
}

pub fn instant(at: Nanos) -> tokio::time::Instant {
    let (began, offset) = *ORIGIN;
    (began + Duration::from_nanos(at.saturating_sub(offset))).into()
}

/// A deadline that is free to postpone. The timer is left alone until it rings, and is then set again if it rang early,
/// so a kept connection sets one timer in many requests.
#[derive(Default)]
pub struct Alarm {
    timer: Option<(Nanos, Pin<Box<Sleep>>)>,
}

impl Alarm {
    pub fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Nanos) -> Poll<()> {
        if deadline == Nanos::MAX {
            return Poll::Pending;
        }
        let (set_for, timer) = self.timer.get_or_insert_with(|| {
            (
                deadline,
                Box::pin(tokio::time::sleep_until(instant(deadline))),
            )
        });
        if *set_for <= deadline {
            std::task::ready!(timer.as_mut().poll(cx));
            if *set_for == deadline {
                return Poll::Ready(());
            }
        }
        *set_for = deadline;
        timer.as_mut().reset(instant(deadline));
        timer.as_mut().poll(cx)
    }
}
