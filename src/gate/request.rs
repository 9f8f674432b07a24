//! What goes into a gate for one request, and what comes out.

use super::Nanos;
use super::endpoint::Kin;
use super::fair::{KeyIndex, Standing};
use super::idle::Tracked;

/// Refusals fall on the lowest class first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Low,
    #[default]
    Normal,
    High,
}

impl Class {
    pub const ALL: [Class; 3] = [Class::Low, Class::Normal, Class::High];

    /// As a header or a log spells it.
    pub fn word(self) -> &'static str {
        ["low", "normal", "high"][self as usize]
    }

    pub fn from_word(word: &[u8]) -> Option<Self> {
        let word = word.trim_ascii();
        (Self::ALL.into_iter()).find(|class| class.word().as_bytes().eq_ignore_ascii_case(word))
    }
}

/// As much of a request as the gate looks at.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub class: Class,
    /// A hash of whatever the quota is keyed by.
    pub client: u64,
    /// A hash of whatever slot time is shared by. It is the same on every instance.
    pub key: u32,
    /// The key's share, as a multiple of an ordinary one.
    pub weight: f32,
    /// A hash of the method and the path, with identifiers left out.
    pub endpoint: u32,
    pub kin: Kin,
    /// A hash of the client, the method and the whole target, by which a retry is recognised.
    pub identity: u32,
    /// How many tries came before this one, as far as is known.
    pub retries: u8,
    pub has_body: bool,
    /// When the client said that it will give up. Patience applies as well.
    pub deadline: Option<Nanos>,
    /// A streaming request meets the controls, but stays out of every estimate.
    pub streaming: bool,
    /// A browser's CORS preflight. Only its own quota and a full queue refuse it.
    pub is_preflight: bool,
    /// Set by [`Gate::screen`](super::Gate::screen).
    pub standing: Standing,
}

impl Default for Request {
    fn default() -> Self {
        Self {
            class: Class::default(),
            client: 0,
            key: 0,
            weight: 1.0,
            endpoint: 0,
            kin: Kin::default(),
            identity: 0,
            retries: 0,
            has_body: false,
            deadline: None,
            streaming: false,
            is_preflight: false,
            standing: Standing::default(),
        }
    }
}

/// Every request ends in exactly one of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The upstream answered.
    Served,
    /// It was admitted, and the upstream failed it.
    Failed,
    /// The client left first.
    Abandoned,
    /// Refused: its client is over its quota.
    Quota,
    /// Refused or cut off: too many bytes of request bodies are held.
    Discarded,
    /// Refused by the ramp.
    Ramp,
    /// Refused by the hysteresis, during congestion.
    Throttled,
    /// Refused: the token bank is empty and its buffer full.
    NoToken,
    /// Refused: the waiting room is full.
    QueueFull,
    /// Refused: it waited too long, or would have.
    Expired,
}

impl Outcome {
    pub const COUNT: usize = 10;
    pub const ALL: [Outcome; Self::COUNT] = [
        Outcome::Served,
        Outcome::Failed,
        Outcome::Abandoned,
        Outcome::Quota,
        Outcome::Discarded,
        Outcome::Ramp,
        Outcome::Throttled,
        Outcome::NoToken,
        Outcome::QueueFull,
        Outcome::Expired,
    ];

    pub fn is_refusal(self) -> bool {
        !matches!(self, Outcome::Served | Outcome::Failed | Outcome::Abandoned)
    }

    /// As it appears in logs and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Outcome::Served => "served",
            Outcome::Failed => "failed",
            Outcome::Abandoned => "abandoned",
            Outcome::Quota => "quota",
            Outcome::Discarded => "discarded",
            Outcome::Ramp => "ramp",
            Outcome::Throttled => "throttled",
            Outcome::NoToken => "no_token",
            Outcome::QueueFull => "queue_full",
            Outcome::Expired => "expired",
        }
    }
}

/// Why the gate turned a request away.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Refusal {
    pub outcome: Outcome,
    /// When trying again might work, before jitter.
    pub retry_after: Nanos,
}

/// One slot. Give it back with [`Gate::finish`](super::Gate::finish).
#[derive(Debug, PartialEq)]
#[must_use]
pub struct Slot {
    /// When the request reached the gate.
    pub entered: Nanos,
    /// When it was admitted.
    pub started: Nanos,
    /// When the answer stops being useful, by patience or by the client's own word.
    pub deadline: Option<Nanos>,
    /// The congestion level at admission.
    pub level: u8,
    pub streaming: bool,
    pub key: u32,
    pub(super) key_index: KeyIndex,
    /// Requests in flight at admission, this one included.
    pub(super) in_flight: u32,
    pub(super) endpoint: u32,
    pub(super) is_minor: bool,
    /// Set under an automatic limit, where a request that only waits stops counting against it.
    pub(super) tracked: Option<Tracked>,
}

impl Slot {
    /// Whether its time with the upstream was that of a whole answer.
    #[inline]
    pub(super) fn is_answered_by(&self, ending: Ending) -> bool {
        ending.is_sound() && !self.streaming
    }
}

/// A place in the job buffer or the waiting room.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ticket {
    pub(super) index: u32,
    pub(super) serial: u64,
}

pub type Verdict = Result<Slot, Refusal>;

/// The gate's first word on a request.
#[derive(Debug, PartialEq)]
pub enum Entry {
    Decided(Verdict),
    /// The verdict comes later, from [`Gate::next_verdict`](super::Gate::next_verdict).
    Waiting(Ticket),
}

/// What a response has shown since its headers came, while its body goes on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    /// It now waits only for its client to read it.
    WaitsForClient,
    /// A stream of events has sent few of them or none in its first seconds, or has sent many then or by its end.
    Quiet,
    Busy,
    /// It has gone on for longer than most work takes.
    Lasting,
}

/// How a slot's work ended. Only a sound answer says anything about the upstream's speed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Answered,
    /// A sound answer, for a client that had left.
    Unwanted,
    /// The upstream refused it, with a 503 or a 429.
    Shed,
    /// Any other 5xx, a timeout or a broken connection.
    Faulty,
    /// Cut short by the client, which is no fault of the upstream.
    Cancelled,
    /// The upstream never saw the request, so its token is given back.
    Unused,
}

impl Ending {
    /// Whether the upstream gave a proper answer, wanted or not.
    pub fn is_sound(self) -> bool {
        matches!(self, Ending::Answered | Ending::Unwanted)
    }
}
