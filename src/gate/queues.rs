//! Everyone who waits: in the job buffer for a token, or in the waiting room for a slot.
//!
//! Each place has one linked list for each class and lane, in order of arrival, so that joining, leaving from
//! anywhere and finding the oldest all take constant time. Only waiters with a deadline of their
//! own go in an ordered set as well.

use std::collections::BTreeSet;

use slab::Slab;

use super::fair::Lane;
use super::{Class, Nanos, Request, Ticket};

/// The end of a linked list.
const NIL: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    /// The job buffer, where requests wait for a token.
    Buffer,
    /// The waiting room, where they wait for a slot.
    Room,
}

/// One class's one lane. Waiters leave the highest line first.
#[derive(Clone, Copy)]
pub(super) struct Line(usize);

const LINES: usize = Class::ALL.len() * Lane::COUNT;

impl Line {
    #[inline]
    pub fn of(request: &Request) -> Self {
        Self(request.class as usize * Lane::COUNT + request.standing.lane as usize)
    }
}

pub(super) struct Waiter<T> {
    pub request: Request,
    /// When it reached the gate.
    pub entered: Nanos,
    /// When it joined its present place.
    pub since: Nanos,
    pub place: Place,
    /// It has taken a token, which goes back to the bank if it is never served.
    pub has_token: bool,
    pub owner: T,
}

struct Node<T> {
    waiter: Waiter<T>,
    /// Tells this waiter from earlier ones at the same index.
    serial: u64,
    older: u32,
    newer: u32,
}

#[derive(Clone, Copy)]
struct List {
    oldest: u32,
    newest: u32,
    length: u32,
}

/// A waiter is known by its index here. The gate bounds their number, by `queue` and `buffer`.
pub(super) struct WaitQueues<T> {
    nodes: Slab<Node<T>>,
    /// By place, then by line.
    lists: [[List; LINES]; 2],
    /// By place: how many wait, and a bit for each line that has anyone.
    counts: [u32; 2],
    occupied: [u16; 2],
    /// By place: how many of them are static files or health checks.
    minor: [u32; 2],
    deadlines: BTreeSet<(Nanos, u32)>,
    serial: u64,
}

impl<T> WaitQueues<T> {
    pub fn new() -> Self {
        let empty = List {
            oldest: NIL,
            newest: NIL,
            length: 0,
        };
        Self {
            nodes: Slab::new(),
            lists: [[empty; LINES]; 2],
            counts: [0; 2],
            occupied: [0; 2],
            minor: [0; 2],
            deadlines: BTreeSet::new(),
            serial: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub fn count(&self, place: Place) -> u32 {
        self.counts[place as usize]
    }

    pub fn count_minor(&self, place: Place) -> u32 {
        self.minor[place as usize]
    }

    /// How many leave `place` before a newcomer in `line` does, in arrival order.
    pub fn ahead_of(&self, place: Place, line: Line) -> u32 {
        self.lists[place as usize][line.0..]
            .iter()
            .map(|list| list.length)
            .sum()
    }

    /// How many wait for a slot in the upper lanes of `class` and of those above it.
    pub fn favoured(&self, class: Class) -> u32 {
        let lists = self.lists[Place::Room as usize].iter().enumerate();
        let counts =
            |line: usize| line / Lane::COUNT >= class as usize && !line.is_multiple_of(Lane::COUNT);
        lists
            .map(|(line, list)| u32::from(counts(line)) * list.length)
            .sum()
    }

    pub fn oldest(&self, place: Place, line: Line) -> Option<u32> {
        Some(self.lists[place as usize][line.0].oldest).filter(|&index| index != NIL)
    }

    pub fn newest(&self, place: Place, line: Line) -> Option<u32> {
        Some(self.lists[place as usize][line.0].newest).filter(|&index| index != NIL)
    }

    /// The oldest waiter of the highest line.
    pub fn first(&self, place: Place) -> Option<u32> {
        let highest = self.occupied[place as usize].checked_ilog2()?;
        self.oldest(place, Line(highest as usize))
    }

    /// The newest waiter of the lowest line below `line`.
    pub fn last_below(&self, place: Place, line: Line) -> Option<u32> {
        let lowest = self.occupied[place as usize].trailing_zeros() as usize;
        (lowest < line.0).then(|| self.lists[place as usize][lowest].newest)
    }

    /// Those who may be the next to run out of time.
    pub fn most_urgent(&self) -> impl Iterator<Item = u32> {
        let oldest = self
            .lists
            .as_flattened()
            .iter()
            .map(|list| list.oldest)
            .filter(|&index| index != NIL);
        oldest.chain(self.deadlines.first().map(|&(_, index)| index))
    }

    /// Those of all waiters, in no order.
    pub fn requests(&self) -> impl Iterator<Item = &Request> + Clone {
        self.nodes.iter().map(|(_, node)| &node.waiter.request)
    }

    /// The indices of those in `place`, in no order.
    pub fn indices(&self, place: Place) -> impl Iterator<Item = u32> {
        let there = (self.nodes.iter()).filter(move |(_, node)| node.waiter.place == place);
        there.map(|(index, _)| index as u32)
    }

    pub fn get(&self, index: u32) -> &Waiter<T> {
        &self.nodes[index as usize].waiter
    }

    /// `None` once the waiter has gone, even if another has taken its index.
    pub fn find(&self, ticket: Ticket) -> Option<u32> {
        self.nodes
            .get(ticket.index as usize)
            .filter(|node| node.serial == ticket.serial)
            .map(|_| ticket.index)
    }

    #[inline(always)]
    pub fn join(&mut self, waiter: Waiter<T>) -> Ticket {
        self.serial += 1;
        let deadline = waiter.request.deadline;
        let index = self.nodes.vacant_key() as u32;
        let older = self.link(index, waiter.place, &waiter.request);
        self.nodes.insert(Node {
            waiter,
            serial: self.serial,
            older,
            newer: NIL,
        });
        if let Some(deadline) = deadline {
            self.deadlines.insert((deadline, index));
        }
        Ticket {
            index,
            serial: self.serial,
        }
    }

    /// Moves a job from the buffer to the waiting room. Its ticket stays good.
    pub fn promote(&mut self, index: u32, now: Nanos, has_token: bool) {
        self.unlink(index);
        let request = self.get(index).request;
        let older = self.link(index, Place::Room, &request);
        let node = &mut self.nodes[index as usize];
        (node.older, node.newer) = (older, NIL);
        node.waiter.place = Place::Room;
        node.waiter.since = now;
        node.waiter.has_token = has_token;
    }

    #[inline(always)]
    pub fn remove(&mut self, index: u32) -> Waiter<T> {
        self.unlink(index);
        let waiter = self.nodes.remove(index as usize).waiter;
        if let Some(deadline) = waiter.request.deadline {
            self.deadlines.remove(&(deadline, index));
        }
        waiter
    }

    /// Makes `index` the newest of its list, and returns the one that was.
    #[inline(always)]
    fn link(&mut self, index: u32, place: Place, request: &Request) -> u32 {
        let place = place as usize;
        let Line(line) = Line::of(request);
        self.minor[place] += u32::from(request.kin.is_minor);
        let list = &mut self.lists[place][line];
        let older = std::mem::replace(&mut list.newest, index);
        match older {
            NIL => list.oldest = index,
            _ => self.nodes[older as usize].newer = index,
        }
        list.length += 1;
        self.counts[place] += 1;
        self.occupied[place] |= 1 << line;
        older
    }

    #[inline(always)]
    fn unlink(&mut self, index: u32) {
        let &Node {
            older,
            newer,
            ref waiter,
            ..
        } = &self.nodes[index as usize];
        let place = waiter.place as usize;
        let Line(line) = Line::of(&waiter.request);
        self.minor[place] -= u32::from(waiter.request.kin.is_minor);
        let list = &mut self.lists[place][line];
        match older {
            NIL => list.oldest = newer,
            _ => self.nodes[older as usize].newer = newer,
        }
        match newer {
            NIL => list.newest = older,
            _ => self.nodes[newer as usize].older = older,
        }
        list.length -= 1;
        self.counts[place] -= 1;
        self.occupied[place] &= !(u16::from(list.length == 0) << line);
    }
}
