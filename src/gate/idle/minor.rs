//! Static files and health checks, beside the service's main requests.
//!
//! Such *minor* requests are known by their names. They are often most of the answers, and stay quick however crowded
//! the service is. Beside them any page looks like a poll, and a full service looks as if it had room. So while they
//! are quick, they are left out of what is usual, and of what the limit learns. They still take slots.
//!
//! The exception is a service whose main requests may all be polls: those can be told only beside quick answers. A site
//! has too many paths to judge one by one, so the main requests are judged together. Pages bring their files with them and
//! polls do not, so beside many files only a timeout raises that doubt.

use super::endings::Endings;
use super::length::Length;
use super::wave::LEAST_WAVE;
use crate::gate::ages::SHORTEST_POLLS;
use crate::gate::ewma::Ewma;
use crate::gate::{Nanos, float};

/// They are quick if their mean, of about the second number, is under this many nanoseconds.
const QUICK: f64 = 2e7;
const LATENCY_MEMORY: u32 = 32;
/// The limit leaves them out if main requests take this many times as long, and more of the slots' time in all.
const DWARFED: f64 = 8.0;
/// Once it does, those bounds are this many times as wide, so that chance does not turn it on and off.
const LEEWAY: f64 = 2.0;
/// It also leaves out a trickle, in which each takes under this share of the time since the last. Health checks
/// then do not use up the cold start that the first real traffic needs.
const TRICKLE: f64 = 0.1;
/// Their share is of about this many requests, and lengthens the queue as if it were no more than the second number.
const SHARE_MEMORY: u32 = 512;
const MAX_SHARE: f64 = 0.98;
/// Polls seldom have this many endpoints. With fewer, main requests may be polls once they last this many seconds.
const MANY_ENDPOINTS: u32 = 3;
const SOONEST_DOUBT: f64 = 0.5;
/// Main requests are pages if there are this many requests for each.
const REQUESTS_FOR_A_PAGE: f64 = 2.0;
/// A page comes before its files, so this many requests are followed before any minor one has been answered.
const FIRST_FOLLOWED: u32 = 64;

#[derive(Default)]
pub struct Minor {
    latency: Ewma,
    /// See `TRICKLE`.
    density: Ewma,
    last_answer: Option<Nanos>,
    /// Of the requests that have begun.
    share: Ewma,
    /// Of the main requests together, but for those that are idle from their start.
    main: Length,
    endings: Endings,
    have_ended_as_work: bool,
    /// A bit for each of their endpoints, by its hash.
    endpoints: u64,
    /// Minor answers are left out of what is usual, and perhaps of what the limit learns too.
    are_unusual: bool,
    are_aside: bool,
}

impl Minor {
    #[inline]
    pub fn are_unusual(&self) -> bool {
        self.are_unusual
    }

    #[inline]
    pub fn are_aside(&self) -> bool {
        self.are_aside
    }

    /// How many requests there are for each main one. A trickle is too few to count.
    pub fn requests_for_each_main(&self) -> f64 {
        let share = self.share.mean.min(MAX_SHARE);
        1.0 / (1.0 - share * f64::from(self.density.mean >= TRICKLE))
    }

    /// Whether they have been answered, and no main request is open.
    pub fn are_alone(&self) -> bool {
        self.latency.samples > 0 && self.main.open() == 0
    }

    /// Returns whether to call [`Minor::main_ended`] for this request.
    #[inline(always)]
    pub fn began(&mut self, now: Nanos, endpoint: u32, is_minor: bool) -> bool {
        if self.latency.samples == 0 && self.share.samples >= FIRST_FOLLOWED {
            return false;
        }
        self.share.add(f64::from(is_minor), SHARE_MEMORY);
        if !is_minor {
            self.main.began(now);
            self.endings.began(now);
            self.endpoints |= 1 << (endpoint % u64::BITS);
        }
        !is_minor
    }

    pub fn main_ended(&mut self, now: Nanos, duration: Nanos) {
        self.main.ended(now, duration);
        self.endings.ended(now, duration);
        let endings = &self.endings;
        self.have_ended_as_work = (self.have_ended_as_work || endings.are_of_work())
            && !endings.timeout.is_plain()
            && !endings.are_of_polls();
    }

    pub fn answered(&mut self, now: Nanos, duration: Nanos) {
        self.latency.add(float(duration), LATENCY_MEMORY);
        let gap = self.last_answer.replace(now).map(|last| now - last);
        let density = gap.map_or(0.0, |gap| float(duration) / float(gap.max(duration).max(1)));
        self.density.add(density, LATENCY_MEMORY);
        self.review(now);
    }

    /// Call it every so often.
    pub fn review(&mut self, now: Nanos) {
        if self.latency.samples == 0 {
            return;
        }
        self.main.pass_time(now);
        let latency = self.latency.mean / if self.are_aside { LEEWAY } else { 1.0 };
        let (main, share) = (self.main.mean(), self.share.mean);
        let are_dwarfed = if self.main.is_sampled() {
            DWARFED * latency < main && share * latency < (1.0 - share) * main
        } else {
            self.main.open() > 0
        };
        self.are_unusual = latency < QUICK && !self.may_be_beside_polls(now);
        self.are_aside = self.are_unusual && (are_dwarfed || self.density.mean < TRICKLE);
    }

    fn has_many_endpoints(&self) -> bool {
        self.endpoints.count_ones() >= MANY_ENDPOINTS
    }

    fn may_be_beside_polls(&self, now: Nanos) -> bool {
        let length = self.main.unloaded() / 1e9;
        let are_long = if self.has_many_endpoints() {
            // A crowd's mean length passes that well before any one request has lasted so long.
            length >= SHORTEST_POLLS && self.main.mean_age(now) / 1e9 >= SHORTEST_POLLS / 2.0
        } else {
            length >= SOONEST_DOUBT
        };
        let are_pages = self.requests_for_each_main() > REQUESTS_FOR_A_PAGE
            && !self.endings.timeout.is_likely();
        are_long && !self.have_ended_as_work && !are_pages
    }

    /// Their mean latency, if what may be a wave of polls is to be compared with it.
    pub fn latency_beside_polls(&self, now: Nanos) -> Option<Nanos> {
        let is_needed = self.latency.samples > 0
            && self.main.open() >= LEAST_WAVE
            && !self.has_many_endpoints()
            && self.may_be_beside_polls(now);
        is_needed.then_some(self.latency.mean as Nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::SECOND;

    const MS: Nanos = SECOND / 1000;

    /// Ten pages to each of ten endpoints, one after another. Each brings this many `files`.
    fn site(page: Nanos, files: u32, file: Nanos) -> Minor {
        let (mut minor, mut now) = (Minor::default(), 0);
        for nth in 0..100 {
            if minor.began(now, nth % 10, false) {
                now += page;
                minor.main_ended(now, page);
            }
            for _ in 0..files {
                assert!(!minor.began(now, 99, true));
                minor.answered(now, file);
            }
        }
        minor
    }

    #[test]
    fn files_are_set_aside_only_while_they_are_quick_and_little_of_the_work() {
        assert!(site(100 * MS, 10, 2 * MS).are_aside());
        assert!(!site(5 * MS, 1, 2 * MS).are_aside());
        assert!(!site(100 * MS, 400, 2 * MS).are_aside());
        let thumbnails = site(SECOND, 3, 60 * MS);
        assert!(!thumbnails.are_aside() && !thumbnails.are_unusual());
    }

    #[test]
    fn requests_to_one_endpoint_are_doubted_sooner_than_those_to_many() {
        let silence = |endpoints: u32, until: Nanos| {
            let mut minor = Minor::default();
            (0..9).for_each(|nth| _ = minor.began(0, nth % endpoints, false));
            minor.answered(MS, MS);
            minor.review(until);
            (minor.are_aside(), minor.latency_beside_polls(until))
        };
        assert_eq!(silence(1, 10 * MS), (true, None));
        assert_eq!(silence(1, 200 * MS), (false, Some(MS)));
        assert_eq!(silence(9, SECOND), (true, None));
        assert_eq!(silence(9, 3 * SECOND), (false, None));
    }
}
