//! Which endpoints are remembered, of a site that may have any number of them.
//!
//! An endpoint's hash gives it a few places to choose from, as in a set-associative cache. A newcomer takes that of
//! the least used at once, since polls must be watched from their first request.

use super::IdleDetector;
use super::endpoint::Endpoint;
use crate::gate::{Kin, Nanos};

/// The most endpoints remembered. One that finds no place is judged request by request.
pub const ENDPOINTS: usize = 256;
const CHOICES: u8 = 8;

/// The first is where it is most likely to be.
#[inline]
fn choices(key: u32) -> impl Iterator<Item = u8> {
    (0..CHOICES).map(move |choice| key as u8 ^ choice)
}

impl IdleDetector {
    #[inline]
    fn place_of(&self, key: u32) -> Option<u8> {
        choices(key).find(|&index| self.keys[usize::from(index)] == Some(key))
    }

    #[inline]
    pub(super) fn remembered(&self, key: u32) -> Option<&Endpoint> {
        Some(&self.endpoints[usize::from(self.place_of(key)?)])
    }

    /// The index of the endpoint, which is given one if it has none and another gives way.
    #[inline]
    pub(super) fn remember(&mut self, now: Nanos, key: u32, kin: Kin) -> Option<u8> {
        self.place_of(key)
            .or_else(|| self.make_place(now, key, kin))
    }

    #[inline(never)]
    fn make_place(&mut self, now: Nanos, key: u32, kin: Kin) -> Option<u8> {
        let index = choices(key).min_by_key(|&it| self.endpoints[usize::from(it)].claim())?;
        let endpoint = &mut self.endpoints[usize::from(index)];
        endpoint.gives_way().then(|| {
            *endpoint = Endpoint::new(now, kin, &self.usual);
            if self.keys[usize::from(index)].replace(key).is_none() {
                self.used.push(index);
            }
            self.heavy.retain(|&heavy| heavy != index);
            index
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::Request;

    #[test]
    fn endpoints_that_share_a_place_are_remembered_side_by_side_while_they_have_requests_open() {
        let mut detector = IdleDetector::new(0);
        let keys = (0..10).map(|nth| nth * ENDPOINTS as u32);
        for endpoint in keys.clone() {
            let request = Request {
                endpoint,
                ..Request::default()
            };
            detector.start(0, &request, None);
        }
        let open = keys.map(|key| detector.remembered(key).map_or(0, Endpoint::open));
        assert_eq!(open.collect::<Vec<_>>(), [1, 1, 1, 1, 1, 1, 1, 1, 0, 0]);
    }
}
