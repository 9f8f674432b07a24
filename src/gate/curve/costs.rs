//! What each endpoint's requests cost, relative to the others', so that a change in the mix is not taken for a change
//! in the service.
//!
//! It works as a chained price index does. A round's latency is measured against the costs from before that round, and
//! the costs are then corrected in a way that leaves that round's total as it was. Such an index drifts: when a kind
//! with a wrong first guess takes over the traffic, the others' costs move to agree with it. So the cost of light
//! traffic's mix is followed too, by which a latency from that time can still be compared with today's.

/// Kinds share this many entries, by their hashes. Static files would fill them all, and so have one more to themselves.
const SHARED: usize = 61;
const ENTRIES: usize = SHARED + 1;
/// A cost is the mean of about this many of its kind's latest requests.
const MEMORY: f64 = 200.0;
/// A new endpoint is taken to cost the same as the rest, as if from `PRIOR` requests, unless its first answer is further
/// from the mean than this factor.
pub const PLAINLY_DIFFERENT: f64 = 8.0;
const PRIOR: f64 = 4.0;
/// A cost is known once it comes from this many requests.
const KNOWN: f64 = 12.0;
/// A site with this many entries in use has a long tail of rare endpoints, which are part of how its latencies always
/// vary. One is then new only if it gives the second number of a round's answers, and takes the third's share of its slot time.
const LONG_TAIL: usize = 12;
const TELLING_ANSWERS: f64 = 3.0;
const TELLING_SHARE: f64 = 0.5;
/// The mix of light traffic is that of about this many answers.
const CALM_MEMORY: f64 = 400.0;

/// Requests of one kind are taken to cost alike.
#[derive(Clone, Copy, Default)]
pub struct Kind {
    pub endpoint: u32,
    /// They are static files or health checks.
    pub is_minor: bool,
    /// They come from a client whose requests cost far more than the others'.
    pub of_costly_client: bool,
}

impl Kind {
    #[inline]
    fn entry(self) -> usize {
        if self.is_minor {
            return SHARED;
        }
        (self.endpoint ^ u32::from(self.of_costly_client)) as usize % SHARED
    }
}

/// How much of a round came from kinds whose costs are hardly known yet. Their errors are independent, so their shares
/// add as errors do. The curve forgets the service's speed by that much, so a crowd in such a round can pass unseen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Novelty {
    /// As a share of its work, and no less than the next.
    pub of_kinds: f64,
    /// As a share of its slot time, which a first answer that is quick by luck cannot shrink. Costly clients are left
    /// out: one may only seem costly, because its requests were the first to meet a slowdown.
    pub of_endpoints: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    of_costly_client: bool,
    cost: f64,
    /// How many requests have had it; 0 for an entry that was never used.
    samples: f64,
    /// How many `cost` comes from. A round with no other kind has nothing to compare it with.
    compared: f64,
    /// In the present round: answers, and the sum of their latencies.
    answers: f64,
    latency: f64,
    /// Answers in the last round, and in the latest calm ones.
    last_answers: f64,
    calm_answers: f64,
}

#[derive(Clone, Debug)]
pub struct Costs {
    entries: [Entry; ENTRIES],
    /// Of the last round: the mean latency, and the mean cost.
    latency: f64,
    cost: f64,
    /// The factor by which that round changed the cost of light traffic's mix.
    drift: f64,
}

impl Default for Costs {
    fn default() -> Self {
        Self {
            entries: [Entry::default(); ENTRIES],
            latency: 0.0,
            cost: 1.0,
            drift: 1.0,
        }
    }
}

impl Costs {
    /// The mean cost of the answers in recent rounds.
    pub fn mean(&self) -> f64 {
        self.cost
    }

    /// The factor by which the last round changed the cost of light traffic's mix.
    pub fn drift(&self) -> f64 {
        self.drift
    }

    /// The round that has just ended was of light traffic.
    pub fn note_calm(&mut self) {
        let answers: f64 = self.entries.iter().map(|entry| entry.last_answers).sum();
        let kept = (-answers / CALM_MEMORY).exp();
        for entry in &mut self.entries {
            entry.calm_answers = entry.calm_answers * kept + entry.last_answers;
        }
    }

    fn cost_of_calm(&self) -> f64 {
        let cost = |entry: &Entry| entry.calm_answers * entry.cost;
        self.entries.iter().map(cost).sum()
    }

    /// `None` until it is known.
    pub fn of(&self, kind: Kind) -> Option<f64> {
        let entry = &self.entries[kind.entry()];
        (entry.samples >= KNOWN).then_some(entry.cost)
    }

    /// The highest cost, if that is far above any that has been answered in the present round.
    pub fn unanswered_cost(&self) -> Option<f64> {
        let costliest = |counts: fn(&&Entry) -> bool| {
            let costs = self.entries.iter().filter(counts).map(|entry| entry.cost);
            costs.fold(0.0, f64::max)
        };
        let answered = costliest(|entry| entry.answers > 0.0);
        Some(costliest(|_| true)).filter(|&cost| cost > PLAINLY_DIFFERENT * answered)
    }

    /// Records an answer, and returns its cost.
    #[inline]
    pub fn answered(&mut self, kind: Kind, latency: f64) -> f64 {
        let entry = &mut self.entries[kind.entry()];
        if entry.samples == 0.0 {
            entry.of_costly_client = kind.of_costly_client;
            if self.latency == 0.0 {
                self.latency = latency;
            }
            let ratio = latency / self.latency;
            let alike = (1.0 / PLAINLY_DIFFERENT..PLAINLY_DIFFERENT).contains(&ratio);
            entry.cost = if alike { self.cost } else { self.cost * ratio };
            entry.samples = if alike { PRIOR } else { 1.0 };
            entry.compared = entry.samples;
        }
        entry.answers += 1.0;
        entry.latency += latency;
        entry.cost
    }

    /// Of the present round. Nothing is new until something is known.
    pub fn novelty(&self) -> Novelty {
        if self.entries.iter().all(|entry| entry.samples < KNOWN) {
            return Novelty::default();
        }
        let used = self.entries.iter().filter(|entry| entry.samples > 0.0);
        let has_tail = used.count() >= LONG_TAIL;
        let time: f64 = self.entries.iter().map(|entry| entry.latency).sum();
        let is_new = |entry: &Entry| {
            let tells = entry.answers >= TELLING_ANSWERS && entry.latency >= TELLING_SHARE * time;
            entry.samples < KNOWN && (tells || !has_tail)
        };
        let new_part = |amount: fn(&Entry) -> f64, counts: fn(&Entry) -> bool| {
            let new = (self.entries.iter()).filter(|entry| is_new(entry) && counts(entry));
            new.map(|entry| amount(entry).powi(2)).sum::<f64>().sqrt()
        };
        let of_endpoints = new_part(|entry| entry.latency, |entry| !entry.of_costly_client) / time;
        let work = |entry: &Entry| entry.answers * entry.cost;
        let of_kinds = new_part(work, |_| true) / self.entries.iter().map(work).sum::<f64>();
        Novelty {
            of_kinds: of_kinds.max(of_endpoints),
            of_endpoints,
        }
    }

    pub fn end_round(&mut self) {
        for entry in &mut self.entries {
            entry.last_answers = entry.answers;
        }
        let before = self.cost_of_calm();
        self.correct();
        self.drift = if before > 0.0 {
            self.cost_of_calm() / before
        } else {
            1.0
        };
    }

    fn correct(&mut self) {
        let total =
            |entries: &[Entry], term: fn(&Entry) -> f64| entries.iter().map(term).sum::<f64>();
        let answers = total(&self.entries, |entry| entry.answers);
        let latency = total(&self.entries, |entry| entry.latency);
        let work = total(&self.entries, |entry| entry.answers * entry.cost);
        if answers == 0.0 {
            return;
        }
        for entry in self.entries.iter_mut().filter(|entry| entry.answers > 0.0) {
            let seen = entry.latency / entry.answers * work / latency;
            let compared = entry.answers * (2.0 * (1.0 - entry.answers / answers)).min(1.0);
            entry.cost += (seen - entry.cost) * compared / (entry.compared + compared);
            entry.compared = (entry.compared + compared).min(MEMORY);
            entry.samples = (entry.samples + entry.answers).min(MEMORY);
        }
        let correction = work / total(&self.entries, |entry| entry.answers * entry.cost);
        for entry in self.entries.iter_mut().filter(|entry| entry.answers > 0.0) {
            *entry = Entry {
                cost: entry.cost * correction,
                answers: 0.0,
                latency: 0.0,
                ..*entry
            };
        }
        let weight = answers / (answers + 30.0);
        self.cost += weight * (work / answers - self.cost);
        self.latency = self.cost * latency / work;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_drift_keeps_a_calms_latency_true_when_a_new_kind_takes_over_from_a_wrong_guess() {
        let [old, new] = [1, 2].map(|endpoint| Kind {
            endpoint,
            ..Kind::default()
        });
        let mut costs = Costs::default();
        let mut unloaded = 10.0 / costs.answered(old, 10.0);
        costs.end_round();
        costs.note_calm();
        for _ in 0..100 {
            for (kind, latency) in [&[(old, 10.0)], &[(new, 30.0); 20][..]].concat() {
                costs.answered(kind, latency);
            }
            costs.end_round();
            unloaded /= costs.drift();
        }
        let cost = costs.of(old).unwrap();
        assert!(cost < 0.5, "{cost}");
        assert!((unloaded * cost - 10.0).abs() < 1e-6, "{unloaded}");
    }

    #[test]
    fn rounds_of_one_kind_alone_do_not_fix_a_wrong_first_guess() {
        let [file, page] = [1, 2].map(|endpoint| Kind {
            endpoint,
            ..Kind::default()
        });
        let mut costs = Costs::default();
        let mut round = |answers: &[(Kind, f64)]| {
            for (kind, latency) in answers.repeat(20) {
                costs.answered(kind, latency);
            }
            costs.end_round();
        };
        round(&[(file, 2.0)]);
        round(&[(page, 10.0)]);
        for _ in 0..10 {
            round(&[(file, 2.0)]);
            round(&[(page, 100.0)]);
        }
        round(&[(file, 2.0), (page, 100.0)]);
        let ratio = costs.of(page).unwrap() / costs.of(file).unwrap();
        assert!(ratio > 8.0, "{ratio}");
    }
}
