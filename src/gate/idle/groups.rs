//! Long requests whose paths differ by a name, as `/poll/lobby` and `/poll/kitchen` do.
//!
//! A name cannot be told from a path's fixed words by its spelling. So each is an endpoint of its own, with too few
//! requests to show anything. Once several that are kin have lasted long, the rest count as requests to one of those.

use std::collections::HashSet;

use super::IdleDetector;
use super::endpoint::Endpoint;
use super::usual::{Sums, is_next_to_nothing};
use crate::gate::endpoint::{Kin, Likeness};
use crate::gate::{Nanos, Request, SECOND, float};

/// A group forms when this many endpoints that are kin have requests that have lasted for the second number.
const OLD_MEMBERS: usize = 2;
const OLD: Nanos = SECOND / 2;
/// With those whose requests are younger or still waiting, there must be this many. A few are more likely routes.
const MEMBERS: usize = 8;
/// The most groups at once. Further kin are judged path by path.
const MAX_GROUPS: usize = 8;

pub struct Group {
    likeness: Likeness,
    /// The endpoint that stands for the rest, and its index.
    key: u32,
    index: u8,
}

impl IdleDetector {
    #[inline]
    fn group_of(&self, kin: Kin) -> Option<&Group> {
        self.groups.iter().find(|group| kin.has(group.likeness))
    }

    fn stands_alone(&self, key: u32) -> bool {
        self.remembered(key).is_some_and(Endpoint::stands_alone)
    }

    /// The endpoint that a request counts as.
    #[inline]
    pub(super) fn key_of(&self, request: &Request) -> u32 {
        if self.groups.is_empty() {
            request.endpoint
        } else {
            self.key_among_groups(request)
        }
    }

    #[inline(never)]
    fn key_among_groups(&self, request: &Request) -> u32 {
        match self.group_of(request.kin) {
            Some(group) if !self.stands_alone(request.endpoint) => group.key,
            _ => request.endpoint,
        }
    }

    /// The same by index, for a request that began before its group formed.
    #[inline]
    pub(super) fn stand_in(&self, index: u8) -> u8 {
        let endpoint = &self.endpoints[usize::from(index)];
        match self.group_of(endpoint.kin) {
            Some(group) if !endpoint.stands_alone() => group.index,
            _ => index,
        }
    }

    /// How many slots are held by an endpoint, and by those that it stands for.
    pub(super) fn held_with_group(&self, index: u8) -> u32 {
        if self.groups.iter().all(|group| group.index != index) {
            return self.endpoints[usize::from(index)].held();
        }
        let members = (0..=u8::MAX).filter(|&other| self.stand_in(other) == index);
        members
            .map(|it| self.endpoints[usize::from(it)].held())
            .sum()
    }

    /// Call it every so often, with some of the requests that wait.
    pub(in crate::gate) fn review_groups<'a>(
        &mut self,
        now: Nanos,
        waiting: impl Iterator<Item = &'a Request> + Clone,
    ) {
        self.groups.retain(|group| {
            let index = usize::from(group.index);
            self.keys[index] == Some(group.key) && self.endpoints[index].can_stand_in()
        });
        let oldest = self.holders.oldest().filter(|it| now - it.started >= OLD);
        let suspect = (self.last_let_off.take()).or(oldest.and_then(|it| it.endpoint));
        let Some(index) = suspect.filter(|_| self.groups.len() < MAX_GROUPS) else {
            return;
        };
        let endpoint = &self.endpoints[usize::from(index)];
        if endpoint.stands_alone() || self.group_of(endpoint.kin).is_some() {
            return;
        }
        let mut likenesses = endpoint.kin.likenesses();
        let is_sure = endpoint.only_waits() || self.polls.share_a_timeout(now);
        if let Some(likeness) =
            likenesses.find(|&it| self.is_group(now, it, is_sure, waiting.clone()))
            && let Some(key) = self.keys[usize::from(index)]
        {
            self.groups.push(Group {
                likeness,
                key,
                index,
            });
        }
    }

    /// Kin that have given many ordinary answers are the routes of an API, some of which are slow. And beside nothing
    /// but health checks they may be the service's main work, whose burden could not show, unless one `is_sure` to be idle.
    fn is_group<'a>(
        &self,
        now: Nanos,
        likeness: Likeness,
        is_sure: bool,
        waiting: impl Iterator<Item = &'a Request>,
    ) -> bool {
        let kin = (self.endpoints.iter().zip(*self.keys)).filter(|(it, _)| it.kin.has(likeness));
        let own: Sums = kin.clone().map(|(it, _)| it.usual).sum();
        let others = self.usual.apart_from(own);
        let open = kin.filter(|(it, _)| it.open() > 0 && !it.stands_alone());
        let old = (open.clone()).filter(|(it, _)| it.length.mean_age(now) >= float(OLD));
        let may_be_work = own.answers >= others.answers
            || is_next_to_nothing(others.time_in_flight, now - self.began);
        if (may_be_work && !is_sure) || old.count() < OLD_MEMBERS {
            return false;
        }
        let waiting = waiting
            .filter(|it| it.kin.has(likeness) && !self.stands_alone(it.endpoint))
            .map(|it| it.endpoint);
        let members: HashSet<u32> = open.filter_map(|(_, key)| key).chain(waiting).collect();
        members.len() >= MEMBERS && (is_sure || members.len() as f64 > own.answers)
    }
}
