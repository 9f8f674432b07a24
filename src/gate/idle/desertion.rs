//! Whether clients leave before their requests are answered.
//!
//! Most polls are answered while their clients wait. Requests that are deserted as a rule may be buried in a crowd.
//! This needs no light traffic to compare with, so it shows even after a start in an overload.

/// An endpoint's idle requests are deserted as a rule from this lead. One that was waited for counts against that by the
/// second number, and the lead goes up to the third.
const LEAD: u8 = 3;
const WAITED_FOR: u8 = 2;
const MOST_LEAD: u8 = 16;
/// Ordinary requests suffer too if this share of about the second number of answers came too late.
const LATE: f64 = 0.1;
const MEMORY: f64 = 32.0;

/// Of one endpoint's idle requests.
#[derive(Clone, Default)]
pub struct Desertion {
    lead: u8,
}

impl Desertion {
    pub fn answered(&mut self, was_deserted: bool) {
        self.lead = if was_deserted {
            MOST_LEAD.min(self.lead + 1)
        } else {
            self.lead.saturating_sub(WAITED_FOR)
        };
    }

    pub fn is_the_rule(&self) -> bool {
        self.lead >= LEAD
    }
}

/// Of the ordinary requests.
#[derive(Default)]
pub struct Suffering {
    late: f64,
}

impl Suffering {
    #[inline]
    pub fn answered(&mut self, was_deserted: bool) {
        self.late += (f64::from(was_deserted) - self.late) * MEMORY.recip();
    }

    pub fn is_plain(&self) -> bool {
        self.late > LATE
    }
}
