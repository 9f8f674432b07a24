//! Buffers and header maps that one request has finished with, kept for the thread's next.
//!
//! They are too large for the allocator's quick path, and the one used last is still in the processor's cache.

use std::cell::{Cell, RefCell};

use http::HeaderMap;

use super::MAX_BATCHED_WRITE;
use super::headers::USUAL_FIELDS;

/// The most buffers that a thread keeps, which take 256 KiB. It keeps one map.
const MAX_BUFFERS: usize = 64;

thread_local! {
    static BUFFERS: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
    static MAP: Cell<Option<HeaderMap>> = const { Cell::new(None) };
}

/// Empty, with room for one batched write.
pub fn buffer() -> Vec<u8> {
    BUFFERS
        .with_borrow_mut(Vec::pop)
        .unwrap_or_else(|| Vec::with_capacity(MAX_BATCHED_WRITE))
}

/// One that has grown is freed.
pub fn keep_buffer(mut buffer: Vec<u8>) {
    buffer.clear();
    BUFFERS.with_borrow_mut(|buffers| {
        if buffer.capacity() == MAX_BATCHED_WRITE && buffers.len() < MAX_BUFFERS {
            buffers.push(buffer);
        }
    });
}

/// Empty, with room for this many `fields`.
pub fn header_map(fields: usize) -> HeaderMap {
    let spare = MAP.take().filter(|map| map.capacity() >= fields);
    spare.unwrap_or_else(|| HeaderMap::with_capacity(fields))
}

/// An unusually large one is freed.
pub fn keep_header_map(mut map: HeaderMap) {
    if map.capacity() <= USUAL_FIELDS {
        map.clear();
        MAP.set(Some(map));
    }
}

#[cfg(test)]
mod tests {
    use http::header::COOKIE;

    use super::*;

    #[test]
    fn nothing_of_one_request_is_left_for_the_next_and_only_so_much_is_kept() {
        let mut map = HeaderMap::with_capacity(20);
        map.append(COOKIE, 1.into());
        map.append(COOKIE, 2.into());
        keep_header_map(map);
        keep_header_map(HeaderMap::with_capacity(1000));
        let spare = header_map(1);
        assert!(spare.is_empty() && (20..1000).contains(&spare.capacity()));

        keep_buffer(vec![1; 2 * MAX_BATCHED_WRITE]);
        (0..2 * MAX_BUFFERS).for_each(|_| keep_buffer(vec![1; MAX_BATCHED_WRITE]));
        let kept = BUFFERS.take();
        assert!(kept.iter().all(Vec::is_empty));
        let bytes: usize = kept.iter().map(Vec::capacity).sum();
        assert_eq!(bytes, 256 << 10);
    }
}
