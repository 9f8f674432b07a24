//! What one endpoint's requests have shown: whether they only wait, or do work.

use super::burden::Burden;
use super::calls::Role;
use super::desertion::Desertion;
use super::durations::Durations;
use super::endings::{Endings, LONGEST_WORK};
use super::inflow::Inflow;
use super::length::Length;
use super::pile::Pile;
use super::reaction::Reaction;
use super::strain::STRAINED;
use super::streams::Streams;
use super::usual::{LONG_LATENCIES, MIN_LONG, Sums, Usual, is_next_to_nothing};
use super::wave::Wave;
use crate::gate::ages::SHORTEST_POLLS;
use crate::gate::limit::FIRST_LIMIT;
use crate::gate::{Kin, Nanos, float};

/// A long endpoint is idle once this many of its requests have been overdue, and for as long as those
/// and the idle ones outnumber the quick ones, over about the last `HISTORY`.
const MIN_OVERDUE: u32 = 3;
const HISTORY: u32 = 1 << 14;
/// An endpoint is not long if it gave this share of the answers that are usual.
const OWN_SHARE: f64 = 0.7;
/// One that has hung need only take this many times as long as another now does, to let that pass.
const HUNG_LENGTHS: f64 = 12.0;
/// The others are taken to need workers too, unless they are quicker by more than this factor, as static files are.
const ALIKE: f64 = 20.0;
/// An endpoint that has been treated as long stays so down to this share of the length that it took.
const STILL_LONG: f64 = 0.3;
/// One that is not long is merely costly if most of its requests take this share of the time to be
/// overdue. One with quicker requests may hold polls as well, and each of them is judged alone.
const COSTLY: f64 = 0.125;
/// That takes this many more costly requests than others. Either lead counts up to the second number.
const COSTLY_LEAD: i32 = 3;
const MAX_LEAD: i32 = 40;
/// A brief endpoint's requests are flooding the service if those open have lasted this many times their
/// usual length, and the second number of nanoseconds.
const FLOODED_LENGTHS: f64 = 3.0;
const FLOODED_AGE: f64 = 15e6;
/// It may have this many open, and one more for each so many quick answers. A queue of them would otherwise
/// pass all at once, before any had lasted long enough to show a flood.
const FIRST_BRIEF: u32 = 4;
const QUICK_FOR_EACH_BRIEF: u32 = 2;
/// Durations are recorded for an endpoint's first requests, and for this many after each overdue one.
const FIRST_WATCHED: u32 = 16;
const WATCHED: u32 = 256;
/// An endpoint is broken if it has never been answered, or has failed this many times since.
const BROKEN_AFTER: u8 = 16;
/// But if its open requests have lasted this many times its mean, the service is at work on those and sheds the rest.
const ACCEPTED: f64 = 4.0;
/// An endpoint that has had this many idle at once, and has not proved to do work, is judged as a wave from then on.
const IDLE_AS_A_WAVE: u32 = 16;
/// An endpoint that has given this many ordinary answers is judged alone, whatever its kin do.
pub const ESTABLISHED_AFTER: u32 = 8;
/// One that stands for others serves ordinary requests once its quick ones lead by this many.
const QUICK_LEAD: u32 = 32;
/// See [`Endpoint::presumed_room`]: a multiple of those that are open.
const PRESUMED_ROOM: f64 = 1.5;
/// A lag makes requests up to this many times as long. Past that, they are more likely waiting for each other.
pub const MOST_LAG: f64 = 5.0;

#[derive(Clone, Default)]
pub struct Endpoint {
    pub kin: Kin,
    /// Its requests in flight that are counted as idle, and those that were until it proved to do work.
    pub idle: u32,
    pub recalled: u32,
    /// Its requests that were quick, and those that were overdue. Both are halved when either is large.
    quick: u32,
    overdue: u32,
    /// Its answers that went into what is usual.
    pub usual: Sums,
    /// Its costly requests, less the others.
    costly_lead: i32,
    /// How many more of its durations are recorded.
    watched: u32,
    /// How many were open when it proved to be heavy.
    crowd: Option<u32>,
    wave: Wave,
    /// A timeout that only polls have. It holds until its requests outlast that.
    pub times_out_after: Option<Nanos>,
    /// How many more failures in a row would show that it is broken.
    credit: u8,
    pub length: Length,
    durations: Durations,
    /// It is followed while requests are let off.
    inflow: Inflow,
    pub burden: Burden,
    pub reaction: Reaction,
    pub pile: Pile,
    /// It is heavy because its requests have piled up, however long they are.
    pub is_saturated: bool,
    pub endings: Endings,
    pub streams: Streams,
    pub role: Role,
    pub desertion: Desertion,
    /// It is heavy, though no crowd of its requests has been seen to do harm.
    pub is_presumed_heavy: bool,
    /// When its first request came, and the usual answers' time in flight by then.
    debut: (Nanos, f64),
}

impl Endpoint {
    pub fn new(now: Nanos, kin: Kin, usual: &Usual) -> Self {
        Self {
            kin,
            wave: Wave::new(usual),
            inflow: Inflow::new(now),
            watched: FIRST_WATCHED,
            debut: (now, usual.sums.time_in_flight),
            ..Self::default()
        }
    }

    pub fn open(&self) -> u32 {
        self.length.open()
    }

    /// The mean length of its requests at their best, in nanoseconds, once one has been answered.
    pub fn usual_length(&self) -> Option<f64> {
        let so_far = self.usual.time_in_flight / self.usual.answers;
        let calm = self.reaction.calm().map_or(0.0, |calm| calm.mean());
        let lengths = [so_far, calm, self.length.least()].into_iter();
        lengths.filter(|&it| it > 0.0).reduce(f64::min)
    }

    /// Those that are open and not idle.
    pub fn held(&self) -> u32 {
        self.open() - self.idle
    }

    /// Whether it has lately had a request overdue.
    fn is_suspect(&self) -> bool {
        self.overdue > 0 && self.watched > 0
    }

    /// The endpoint with the least of this is the first to lose its place.
    pub fn claim(&self) -> impl Ord + use<> {
        let uses = u64::from(self.quick + self.overdue) + self.usual.answers as u64;
        (self.open() > 0, self.is_suspect(), uses)
    }

    /// Whether another endpoint may have its place. A suspect one gives way only after as many tries as it is watched for.
    pub fn gives_way(&mut self) -> bool {
        if self.open() > 0 {
            return false;
        }
        let is_suspect = self.is_suspect();
        self.watched -= u32::from(is_suspect);
        !is_suspect
    }

    /// Whether it is known to serve ordinary requests, and too soon for polls.
    pub fn stands_alone(&self) -> bool {
        self.is_established() && !self.lasts_as_polls_do()
    }

    #[inline]
    fn lasts_as_polls_do(&self) -> bool {
        self.length.unloaded() >= 1e9 * SHORTEST_POLLS
    }

    /// Whether it is known to serve ordinary requests.
    pub fn is_established(&self) -> bool {
        self.quick.max(self.usual.answers as u32) >= ESTABLISHED_AFTER && !self.is_mostly_let_off()
    }

    /// Whether a group that it stands for is still one of long requests.
    pub fn can_stand_in(&self) -> bool {
        let are_long = self.quick < self.overdue + self.open() + QUICK_LEAD;
        self.open() > 0 && (are_long || self.only_waits())
    }

    /// Whether its requests are being let off as a rule, and not one here and there.
    #[inline]
    pub fn is_mostly_let_off(&self) -> bool {
        self.is_wave() || (self.overdue >= MIN_OVERDUE && self.overdue + self.idle > self.quick)
    }

    /// Whether its requests have shown by themselves that they do no work, so that they need not be compared with others.
    #[inline]
    pub fn only_waits(&self) -> bool {
        let are_polls = |after| self.endings.timeout.is_met_by(after) && self.lasts_as_polls_do();
        self.streams.are_subscriptions() || self.times_out_after.is_some_and(are_polls)
    }

    /// Whether it came as a wave or only waits, and has not proved to do work.
    #[inline]
    pub fn is_wave(&self) -> bool {
        (self.wave.holds() || self.only_waits()) && !self.is_heavy()
    }

    /// Returns whether it has just proved to be a wave of polls. See [`Wave::look`].
    pub fn look_for_wave(&mut self, usual: &mut Usual, is_throng: bool) -> bool {
        let so_far = (self.usual, self.held());
        self.wave
            .look(so_far, self.length.unloaded(), is_throng, usual)
    }

    /// Counts one more of its requests as idle.
    pub fn let_off(&mut self, usual: &Usual) {
        self.idle += 1;
        (self.inflow).follow(self.length.tally(), self.length.slowing() < STRAINED);
        if self.idle >= IDLE_AS_A_WAVE && self.is_idle(usual) && !self.only_waits() {
            self.wave.begin();
        }
    }

    /// Whether its requests would be long if the `other`'s were the usual ones, or have hung while those have not.
    pub fn dwarfs(&self, now: Nanos, other: &Self) -> bool {
        self.length.unloaded() >= LONG_LATENCIES * other.length.unloaded()
            || self.length.if_hung(now) >= HUNG_LENGTHS * other.length.mean()
    }

    /// Whether its requests have hung, and a crowd of them would show in another way. That is by its [`Pile`] if it was
    /// ordinary in light traffic, or by its [`Burden`] if the others need workers too.
    pub fn has_hung_alone(&self, now: Nanos, usual: &Usual) -> bool {
        let others_are_alike = self.length.least() < ALIKE * usual.best_latency;
        self.has_hung(now) && (self.reaction.calm().is_some() || others_are_alike)
    }

    /// Whether its requests last far longer than the others.
    #[inline]
    pub fn is_long(&self, usual: &Usual) -> bool {
        if self.only_waits() {
            return true;
        }
        if self.is_presumed_heavy {
            return self.length.unloaded() >= STILL_LONG * MIN_LONG;
        }
        if self.is_wave() {
            return self.length.unloaded() >= STILL_LONG * usual.wave_from();
        }
        // Otherwise a crowd would look long beside its own first answers.
        let is_the_usual = self.usual.answers >= OWN_SHARE * usual.sums.answers;
        if is_the_usual || self.quick > self.overdue + self.open() {
            return false;
        }
        let was_long = self.is_heavy() || (self.is_mostly_let_off() && self.idle > 0);
        let share = if was_long { STILL_LONG } else { 1.0 };
        self.length.unloaded() >= share * usual.long_from()
    }

    /// Whether the other endpoints have had next to nothing to do since its first request.
    pub fn is_nearly_alone(&self, now: Nanos, usual: &Usual) -> bool {
        let (since, before) = self.debut;
        let others = usual.sums.time_in_flight - before - self.usual.time_in_flight;
        is_next_to_nothing(others, now - since)
    }

    /// Whether it is long and has proved to do work, or is saturated.
    pub fn is_heavy(&self) -> bool {
        self.crowd.is_some() || self.is_saturated
    }

    /// Whether its requests are nothing beside a heavy endpoint's, and are not piling up.
    pub fn is_brief(&self, now: Nanos, usual: &Usual) -> bool {
        let flooded = (FLOODED_LENGTHS * self.length.least()).max(FLOODED_AGE);
        self.quick > self.overdue
            && !self.is_heavy()
            && !self.is_long(usual)
            && (self.open() < 2 || self.length.mean_age(now) < flooded)
    }

    pub fn has_room_for_brief(&self) -> bool {
        self.open() < FIRST_BRIEF + self.quick.div_ceil(QUICK_FOR_EACH_BRIEF)
    }

    /// Whether being overdue is no sign that a request here is idle.
    pub fn does_work(&self, now: Nanos, usual: &Usual) -> bool {
        let is_costly = self.costly_lead >= COSTLY_LEAD && !self.is_long(usual);
        self.is_heavy() || (is_costly && !self.has_hung(now))
    }

    pub fn has_hung(&self, now: Nanos) -> bool {
        self.length.if_hung(now) > 0.0
    }

    /// Whether it is long, and has not proved to do work.
    #[inline]
    pub fn may_be_polls(&self, usual: &Usual) -> bool {
        self.is_long(usual) && !self.is_heavy()
    }

    #[inline]
    pub fn is_idle(&self, usual: &Usual) -> bool {
        self.is_mostly_let_off() && self.may_be_polls(usual)
    }

    /// With every slot taken nothing can overtake a request, but here that proof is not needed.
    pub fn is_unlike_the_rest(&self, usual: &Usual) -> bool {
        self.open() > 1 && (self.quick == 0 || self.is_long(usual))
    }

    /// Returns how many are now open.
    #[inline]
    pub fn request_began(&mut self, now: Nanos) -> u32 {
        self.endings.began(now);
        self.length.began(now);
        self.durations.began(self.open());
        self.open()
    }

    #[inline]
    pub fn request_ended(
        &mut self,
        now: Nanos,
        duration: Nanos,
        open_at_start: u32,
        usual: &Usual,
    ) {
        self.endings.ended(now, duration);
        self.length.ended(now, duration);
        self.durations.ended(open_at_start);
        self.wave.request_ended(duration, &self.length);
        self.costly_lead = if float(duration) > COSTLY * float(usual.overdue_after()) {
            MAX_LEAD.min(self.costly_lead + 1)
        } else {
            // Polls among the quick requests may all end together, and must not take the lead.
            (-MAX_LEAD - 2 * self.open() as i32).max(self.costly_lead - 1)
        };
    }

    /// Learns from a request's duration, if the endpoint is being watched. Returns whether it did.
    #[inline]
    pub fn record(&mut self, open_at_start: u32, duration: Nanos) -> bool {
        let is_watched = self.watched > 0 || self.is_heavy();
        if is_watched {
            self.watched = self.watched.saturating_sub(1);
            self.durations.record(open_at_start, self.open(), duration);
        }
        is_watched
    }

    /// About how many of its requests the service bears, if they have been seen to slow when more are open.
    pub fn slows_above(&self, now: Nanos) -> Option<u32> {
        let by_age = self.length.crowded_from(now).map(|open| 2 * open);
        by_age.or_else(|| Some(self.durations.slowed_among()? / 2))
    }

    /// Whether its requests come as they did while the service kept up, and last no longer than a lag explains.
    pub fn may_only_lag(&self) -> bool {
        self.inflow.is_borne(self.length.least()) && self.length.slowing() < MOST_LAG
    }

    /// How many of its requests the service is taken to bear, when they prove to be work that has done no harm yet.
    pub fn presumed_room(&self) -> u32 {
        (PRESUMED_ROOM * f64::from(self.open())).max(FIRST_LIMIT) as u32
    }

    pub fn set_heavy(&mut self, is_presumed: bool) {
        self.is_presumed_heavy = is_presumed;
        self.crowd = Some(self.open());
        self.length.unsettle();
    }

    /// It stays heavy until fewer requests prove no quicker, or until it is no longer long.
    pub fn review_heaviness(&mut self, usual: &Usual) {
        let (is_long, durations) = (self.is_long(usual), &self.durations);
        let cleared = self
            .crowd
            .take_if(|crowd| !is_long || durations.are_alike_up_to(*crowd));
        self.is_presumed_heavy &= cleared.is_none();
        if cleared.is_some() && !is_long {
            self.wave = Wave::default();
        }
    }

    /// Ends a saturation that is over, and returns whether it did.
    pub fn has_left_saturation(&mut self, now: Nanos) -> bool {
        let is_over = self.is_saturated
            && self.recalled == 0
            && (self.reaction.calm()).is_none_or(|calm| self.pile.is_over(now, calm));
        self.is_saturated &= !is_over;
        is_over
    }

    /// Its idle requests hold slots from now on. Returns how many there are.
    pub fn recall(&mut self) -> u32 {
        self.recalled += self.idle;
        std::mem::take(&mut self.idle)
    }

    /// It was found heavy in error, and `overdue` of its requests have just lost their slots. Returns how many
    /// more had been recalled, and are idle again.
    pub fn acquit(&mut self, overdue: u32) -> u32 {
        (self.crowd, self.burden) = (None, Burden::default());
        (self.desertion, self.is_saturated) = (Desertion::default(), false);
        if std::mem::take(&mut self.is_presumed_heavy) {
            self.wave.begin();
        }
        self.idle += overdue + self.recalled;
        std::mem::take(&mut self.recalled)
    }

    #[inline]
    pub fn count_answer(&mut self, now: Nanos, duration: Nanos) {
        if let Some(calm) = self.reaction.calm() {
            self.pile.answered(now, duration, calm);
        }
        self.credit = BROKEN_AFTER;
    }

    /// Counts an answer against its streams. Returns whether they were taken for subscriptions until now.
    #[inline]
    pub fn disproves_subscriptions(&mut self, duration: Nanos) -> bool {
        let is_timeout = duration > LONGEST_WORK && self.endings.timeout.is_possible();
        !is_timeout && self.streams.answered(duration, self.open())
    }

    /// Returns whether it was broken already.
    pub fn count_failure(&mut self, now: Nanos) -> bool {
        let has_accepted =
            self.open() > 0 && self.length.mean_age(now) > ACCEPTED * self.length.unloaded();
        let is_broken = self.credit == 0 && !has_accepted;
        self.credit = self.credit.saturating_sub(1);
        is_broken
    }

    #[inline]
    pub fn count_quick(&mut self) {
        self.quick += 1;
        self.forget();
    }

    pub fn count_overdue(&mut self) {
        self.overdue += 1;
        self.watched = WATCHED;
        self.forget();
    }

    fn forget(&mut self) {
        if self.quick.max(self.overdue) >= HISTORY {
            self.quick /= 2;
            self.overdue /= 2;
        }
    }
}
