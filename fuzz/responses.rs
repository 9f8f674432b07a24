//! Any bytes that we take for an HTTP/1.1 response mean the same to hyper, however they are cut up.
#![no_main]

use spillway::upstream::http1::{read_all, read_by_hyper};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = read_all(std::iter::once(bytes), false).ok();
    assert_eq!(read_all(bytes.chunks(3), false).ok(), whole);
    if whole.is_some() {
        assert_eq!(read_by_hyper(bytes, false), whole);
    }
});
