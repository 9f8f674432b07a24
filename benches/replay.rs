//! The speed and memory of `replay`, and the speed of `tune`. `cargo bench --bench replay`
//!
//! It writes a log of 2 GB under `target/`, and removes it.

#[path = "../tests/support/mod.rs"]
mod support;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use support::*;

/// nginx's combined format with request times, at 500 a second.
fn write_log(path: &Path, lines: u64) {
    let mut file = std::io::BufWriter::new(std::fs::File::create(path).unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    let mut at = 0.0;
    for _ in 0..lines {
        at += exponential(&mut random) / 500.0;
        let second = at as u64;
        let took = 0.01 * lognormal(&mut random, 0.8);
        let client = random.u8(..);
        let item = random.u32(..99_999);
        let clock = format!(
            "{:02}:{:02}:{:02}",
            second / 3600,
            second / 60 % 60,
            second % 60
        );
        let agent = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0";
        writeln!(file, r#"192.0.2.{client} - - [16/Nov/2023:{clock} +0000] "GET /items/{item}?view=full HTTP/1.1" 200 5123 "https://example.com/" "{agent}" {took:.3}"#).unwrap();
    }
}

/// Seconds, and the most bytes resident.
fn measure(folder: &Path, arguments: &str) -> (f64, f64) {
    let began = Instant::now();
    let mut process = Process::start(
        Command::new(BINARY)
            .current_dir(folder)
            .args(arguments.split(' '))
            .stdout(Stdio::null())
            .stderr(Stdio::null()),
    );
    let mut peak = 0.0;
    while process.0.try_wait().unwrap().is_none() {
        peak = process.try_kibibytes("VmHWM").unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(5));
    }
    let status = process.0.wait().unwrap();
    assert!(status.success(), "{status}");
    (began.elapsed().as_secs_f64(), peak * 1024.0)
}

fn main() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let controls = "concurrency = 4\n\
                    hysteresis = { onset = 12, abatement = 4, throttle = 0.5 }\n\
                    token_bank = { rate = 450, bank = 20, buffer = 10 }";
    std::fs::write(folder.path().join("c.toml"), app("x", controls)).unwrap();
    let [(small, _), (large, memory)] = [1_000_000, 10_000_000].map(|lines| {
        write_log(&folder.path().join("log"), lines);
        let (seconds, bytes) = measure(folder.path(), "replay log --config c.toml");
        println!(
            "replay of {lines} lines: {seconds:.2} s, {:.2} million a second, {:.0} bytes a \
             request",
            lines as f64 / seconds / 1e6,
            bytes / lines as f64
        );
        (seconds, bytes / lines as f64)
    });
    println!(
        "ten times the lines take {:.1} times as long",
        large / small
    );
    write_log(&folder.path().join("log"), 100_000);
    let tuning = [
        ("can", "--min-cycle 300ms --surge 3"),
        ("cannot", "--min-cycle 60s --max-blocking 0.01 --surge 3"),
    ]
    .map(|(can, goals)| {
        let (seconds, _) = measure(
            folder.path(),
            &format!("tune log --config c.toml --max-wait-p99 100ms {goals}"),
        );
        println!("tune on 100000 requests, with goals that {can} be met: {seconds:.2} s");
        seconds
    });
    assert!(large <= 10.0, "the large log took {large:.2} s");
    assert!(
        large / small < 12.0,
        "the large log took {large:.2} s, and the small one {small:.2} s"
    );
    assert!(memory < 100.0, "the replay held {memory:.0} MiB");
    for seconds in tuning {
        assert!(seconds < 5.0, "tuning took {seconds:.2} s");
    }
}
