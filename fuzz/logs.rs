//! Any bytes, read as a log, give a sorted trace or an error.
#![no_main]

use spillway::trace;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let options = trace::Options::default();
    let mut reader = trace::Reader::new(&options, &|_, _, _| None);
    if let Ok(trace) = reader.read("log", bytes).and_then(|()| reader.finish()) {
        assert!(trace.records[0].at == 0 && trace.records.is_sorted_by_key(|record| record.at));
    }
});
