use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Reply, Wire, eventually, get};

pub const BINARY: &str = env!("CARGO_BIN_EXE_spillway");

/// A process that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(
            command.spawn().unwrap_or_else(|error| {
                panic!("cannot start {:?}: {error}", command.get_program())
            }),
        )
    }

    /// Starts a server with its output thrown away, and waits for it to listen.
    pub async fn serving(command: &mut Command, port: u16) -> Self {
        let process = Self::start(command.stdout(Stdio::null()).stderr(Stdio::null()));
        let what = format!("{:?} listens", command.get_program());
        eventually(&what, async || {
            tokio::net::TcpStream::connect(("127.0.0.1", port))
                .await
                .is_ok()
        })
        .await;
        process
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// A line of `/proc/PID/status`, such as `VmRSS` or `VmHWM`.
    pub fn kibibytes(&self, field: &str) -> f64 {
        self.try_kibibytes(field).unwrap()
    }

    /// `None` once the process has ended.
    pub fn try_kibibytes(&self, field: &str) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        status
            .lines()
            .find(|line| line.starts_with(field))?
            .split_whitespace()
            .nth(1)?
            .parse()
            .ok()
    }

    /// Of all its threads.
    pub fn cpu_seconds(&self) -> f64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        let stats = threads.filter_map(|thread| {
            std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()
        });
        stats
            .map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9)
            .sum()
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        eventually("the process exits", async || {
            self.0.try_wait().unwrap().is_some()
        })
        .await;
        self.0.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Spillway {
    pub process: Process,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub folder: tempfile::TempDir,
    lines: Arc<Mutex<Vec<String>>>,
}

/// `keys` go under `[upstream.app]`, and may open other tables after it.
pub fn app(upstream: impl std::fmt::Display, keys: &str) -> String {
    format!("[upstream.app]\nurl = \"http://{upstream}\"\n{keys}\n")
}

impl Spillway {
    pub async fn start(config: &str) -> Self {
        Self::launch(config, &[], &[]).await
    }

    /// `wrapper` is a command that ends by running its further arguments.
    pub async fn launch(config: &str, wrapper: &[&str], flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("spillway.toml");
        std::fs::write(&file, config).unwrap();
        let ours = [
            BINARY,
            "run",
            "--listen",
            "127.0.0.1:0",
            "--admin-listen",
            "127.0.0.1:0",
            "--log-format",
            "json",
            "--config",
        ];
        let words = [wrapper, &ours, &[file.to_str().unwrap()], flags].concat();
        Self::adopt(Command::new(words[0]).args(&words[1..]), folder).await
    }

    /// `command` must log in JSON.
    pub async fn adopt(command: &mut Command, folder: tempfile::TempDir) -> Self {
        let mut process = Process::start(command.stderr(Stdio::piped()));
        let log = BufReader::new(process.0.stderr.take().unwrap());
        let lines = Arc::new(Mutex::new(Vec::new()));
        let written = lines.clone();
        std::thread::spawn(move || {
            log.lines()
                .map_while(Result::ok)
                .for_each(|line| written.lock().unwrap().push(line))
        });
        let unknown = SocketAddr::from(([127, 0, 0, 1], 0));
        let mut daemon = Self {
            process,
            address: unknown,
            admin: unknown,
            folder,
            lines,
        };
        let listening = daemon.await_line("listening").await;
        [daemon.address, daemon.admin] =
            ["listen", "admin"].map(|key| listening[key].as_str().unwrap().parse().unwrap());
        daemon
    }

    pub fn file(&self) -> PathBuf {
        self.folder.path().join("spillway.toml")
    }

    pub fn log(&self) -> String {
        self.lines.lock().unwrap().join("\n")
    }

    /// The log's lines whose message holds `words`.
    pub fn logged(&self, words: &str) -> Vec<Value> {
        let lines = self.lines.lock().unwrap();
        let parsed = lines
            .iter()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok());
        parsed
            .filter(|line| {
                line["message"]
                    .as_str()
                    .is_some_and(|message| message.contains(words))
            })
            .collect()
    }

    pub async fn await_line(&self, words: &str) -> Value {
        eventually(&format!("the log says {words:?}"), async || {
            !self.logged(words).is_empty()
        })
        .await;
        self.logged(words).remove(0)
    }

    pub async fn get(&self, path: &str) -> Reply {
        get(self.address, path).await
    }

    /// Sends a GET, and leaves its response to be read.
    pub async fn send(&self, path: &str) -> Wire {
        Wire::asking(
            self.address,
            &format!("GET {path} HTTP/1.1\r\nhost: test\r\n\r\n"),
        )
        .await
    }

    pub async fn api(&self, path: &str) -> Value {
        serde_json::from_str(&get(self.admin, path).await.text()).unwrap()
    }

    pub async fn scrape(&self) -> Scrape {
        Scrape(get(self.admin, "/metrics").await.text())
    }

    /// Waits for a series, as [`Scrape::find`] takes it, to have this value.
    pub async fn reaches(&self, series: &str, value: impl Into<f64>) {
        let value = value.into();
        eventually(&format!("{series} is {value}"), async || {
            self.scrape().await.find(series) == Some(value)
        })
        .await;
    }

    pub async fn comes_to_rest(&self) {
        for gauge in ["in_flight", "waiting", "buffered_jobs", "buffered_bytes"] {
            self.reaches(gauge, 0).await;
        }
    }

    /// Returns once the daemon has tried it.
    pub async fn reload(&self, config: &str) {
        let before = self.scrape().await.get("config_reloads_total");
        std::fs::write(self.file(), config).unwrap();
        self.process.signal(Signal::HUP);
        self.reaches("config_reloads_total", before + 1.0).await;
    }
}

impl Drop for Spillway {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "{}",
                self.log().lines().take(12).collect::<Vec<_>>().join("\n")
            );
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

pub struct Scrape(pub String);

impl Scrape {
    pub fn samples(&self) -> impl Iterator<Item = (&str, f64)> {
        let lines = self.0.lines().filter(|line| !line.starts_with('#'));
        lines
            .map(|line| line.rsplit_once(' ').unwrap())
            .map(|(series, value)| (series, value.parse().unwrap()))
    }

    /// The sum of the series that `query` picks: a name without its prefix, then label values, as
    /// in `requests_total served`.
    pub fn find(&self, query: &str) -> Option<f64> {
        let mut words = query.split(' ');
        let name = format!("spillway_{}", words.next().unwrap());
        let picked = |series: &str| {
            series.split('{').next() == Some(&name)
                && words
                    .clone()
                    .all(|value| series.contains(&format!("=\"{value}\"")))
        };
        self.samples()
            .filter(|(series, _)| picked(series))
            .map(|(_, value)| value)
            .reduce(|a, b| a + b)
    }

    #[track_caller]
    pub fn get(&self, query: &str) -> f64 {
        self.find(query)
            .unwrap_or_else(|| panic!("no series {query}"))
    }
}
