//! What a gate is told to do. `config` validates these before a gate sees them.

/// A time or a duration, in nanoseconds. Times count from any origin that the driver likes.
pub type Nanos = u64;

pub const SECOND: Nanos = 1_000_000_000;

/// For a span under 292 years. The processor converts a signed number in one step, and an unsigned one in five.
#[inline]
pub(super) fn float(span: Nanos) -> f64 {
    span as i64 as f64
}

/// The other way, for a span that is not negative.
#[inline]
pub(super) fn whole(span: f64) -> Nanos {
    span as i64 as Nanos
}

/// `f64::min` for numbers that cannot be NaN, which makes it one instruction instead of six.
#[inline]
pub(super) fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

pub fn seconds(nanos: Nanos) -> f64 {
    nanos as f64 / 1e9
}

/// Saturates: a negative or undefined time is 0.
pub fn nanos(seconds: f64) -> Nanos {
    (seconds * 1e9).round() as Nanos
}

/// One upstream's controls. Those that are `None` are off.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub concurrency: Concurrency,
    /// The most requests in flight, counting those that an automatic limit takes to be idle.
    pub max_in_flight: u32,
    /// The most requests in the waiting room.
    pub queue: u32,
    /// The longest stay in the waiting room, whatever the patience.
    pub queue_timeout: Nanos,
    /// How long clients wait for an answer. A request that cannot be answered by then is refused.
    pub patience: Option<Nanos>,
    pub order: Order,
    pub hysteresis: Hysteresis,
    pub token_bank: Option<TokenBank>,
    pub ramp: Option<Ramp>,
    pub early_discard: Option<EarlyDiscard>,
    pub quota: Option<Quota>,
    pub fair: Option<Fair>,
}

impl Settings {
    /// More slots than there can be requests.
    pub const UNLIMITED: u32 = 1 << 30;

    /// The gate of an upstream that is given no numbers.
    pub fn automatic() -> Self {
        Self {
            concurrency: Concurrency::Auto { min: 1, max: 2048 },
            queue: 10_000,
            queue_timeout: 60 * SECOND,
            order: Order::Automatic,
            hysteresis: Hysteresis::FollowLimit,
            fair: Some(Fair::default()),
            ..Self::open()
        }
    }

    /// Whether the limit is automatic, and the operator has not said at what backlog to refuse.
    pub(crate) fn spares_the_unaffected(&self) -> bool {
        self.concurrency.fixed().is_none()
            && self.hysteresis == Hysteresis::FollowLimit
            && self.ramp.is_none()
    }

    /// A gate that refuses and delays nothing.
    pub fn open() -> Self {
        Self {
            concurrency: Concurrency::Fixed(Self::UNLIMITED),
            max_in_flight: Self::UNLIMITED,
            queue: 0,
            queue_timeout: Nanos::MAX,
            patience: None,
            order: Order::Fifo,
            hysteresis: Hysteresis::Levels(Vec::new()),
            token_bank: None,
            ramp: None,
            early_discard: None,
            quota: None,
            fair: None,
        }
    }
}

/// How many requests may hold a slot at once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Concurrency {
    Fixed(u32),
    Auto { min: u32, max: u32 },
}

impl Concurrency {
    /// The limit, if it is a fixed one.
    pub fn fixed(self) -> Option<u32> {
        match self {
            Concurrency::Fixed(limit) => Some(limit),
            Concurrency::Auto { .. } => None,
        }
    }
}

/// Who leaves the waiting room first, within a class.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Fifo,
    /// Newest first, but only while the oldest waiter has stood for long.
    AdaptiveLifo,
    /// Newest first, but only while the queue grows or an overload lasts.
    Automatic,
}

/// Refuses a share of requests from when the backlog passes one threshold until it falls to
/// another.
#[derive(Clone, Debug, PartialEq)]
pub enum Hysteresis {
    /// In rising order. With none, the gate is never congested.
    Levels(Vec<Level>),
    /// One level, whose thresholds follow the concurrency limit. It acts only in a lasting
    /// overload.
    FollowLimit,
}

/// It begins when the backlog is above `onset`, and ends when it is at or under `abatement`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Level {
    pub onset: u32,
    pub abatement: u32,
    pub throttle: Throttle,
}

/// The share of requests that a congested gate refuses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Throttle {
    Fixed(f64),
    Auto,
}

/// A rate limit: a token bucket, with a queue for requests that find it empty.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TokenBank {
    /// Tokens a second.
    pub rate: f64,
    /// The most tokens saved up, and so the largest burst.
    pub bank: u32,
    /// The most requests that wait for a token.
    pub buffer: u32,
    /// Set when the bank is on only while the gate is congested.
    pub standby: Option<Standby>,
}

/// Berger's section IV-B: a bank that an onset turns on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Standby {
    /// Tokens in the bank at the onset.
    pub initial: u32,
    /// How long congestion lasts before the buffer's capacity moves into the bank.
    pub shift_after: Nanos,
}

/// Refuses a share that rises in a line, from none at a backlog of `start` to all at `end`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ramp {
    pub start: u32,
    pub end: u32,
}

impl Ramp {
    /// The share to refuse at `backlog`.
    pub fn refusal(self, backlog: u32) -> f64 {
        (f64::from(backlog.saturating_sub(self.start)) / f64::from(self.end - self.start)).min(1.0)
    }
}

/// Refuses new uploads while `threshold` bytes of request bodies are held, and never holds more
/// than `buffer`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EarlyDiscard {
    pub threshold: u64,
    pub buffer: u64,
    /// An upload that meets a full buffer is cut off, instead of waiting for room.
    pub abort_on_full: bool,
}

/// Shares slot time among the requests' keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fair {
    /// Among keys with equal claims, each has its turn at least this often.
    pub rotation: Nanos,
}

impl Fair {
    /// What a key's weight may be.
    pub(crate) const WEIGHTS: std::ops::RangeInclusive<f64> = 0.001..=1000.0;
}

impl Default for Fair {
    fn default() -> Self {
        Self {
            rotation: 35 * SECOND,
        }
    }
}

/// A rate limit for each client, in requests a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quota {
    pub rate: f64,
    pub burst: u32,
    /// The most clients remembered.
    pub max_keys: u32,
    /// A fleet shares it: see [`Gate::share_quota`](super::Gate::share_quota).
    pub is_shared: bool,
}
