//! The real binary, mock upstreams and plain clients, all on loopback. Shared by the tests and the
//! benchmarks.
#![allow(dead_code, unused_imports, reason = "each test program uses a part")]

mod client;
mod daemon;
mod load;
mod mock;
mod tls;
mod wire;

pub use client::*;
pub use daemon::*;
pub use load::*;
pub use mock::*;
pub use tls::*;
pub use wire::*;

use std::time::{Duration, Instant};

pub async fn pause(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}

/// Waits up to 15 seconds for `holds`.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let give_up = Instant::now() + Duration::from_secs(15);
    while !holds().await {
        assert!(Instant::now() < give_up, "it never came true that {what}");
        pause(10).await;
    }
}

/// A port that was free a moment ago, for a program that cannot pick its own.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

#[track_caller]
pub fn assert_near(what: &str, found: f64, expected: f64, tolerance: f64) {
    println!("{what}: {found:.4} against {expected:.4}");
    assert!(
        (found - expected).abs() <= tolerance,
        "{what}: {found} is not within {tolerance} of {expected}"
    );
}

#[track_caller]
pub fn assert_contains(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in: {text}");
}

/// What a run of the binary printed.
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut std::process::Command) -> Self {
        let output = command
            .output()
            .unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn text(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// It exited 2, with every one of `words` in its message.
    #[track_caller]
    pub fn refused(self, words: &[&str]) {
        assert_eq!(self.code, 2, "{}", self.err);
        for word in words {
            assert_contains(&self.err, word);
        }
    }
}

/// Runs the binary with arguments split at spaces.
pub fn spillway(arguments: &str) -> Ran {
    Ran::of(std::process::Command::new(BINARY).args(arguments.split_whitespace()))
}

/// Runs a program without holding up the mocks on this thread.
pub async fn run(program: &str, arguments: &[&str]) -> Ran {
    let mut command = std::process::Command::new(program);
    command.args(arguments);
    tokio::task::spawn_blocking(move || Ran::of(&mut command))
        .await
        .unwrap()
}
