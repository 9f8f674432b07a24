//! Starts nginx, HAProxy and Envoy from the files in this folder, in which `@PORT@`, `@UPSTREAM@`,
//! `@ROOT@` and `@SETTING@` are filled in.

use std::net::SocketAddr;
use std::process::Command;

use crate::support::*;

pub struct Peer {
    #[allow(dead_code, reason = "the storm only keeps it running")]
    pub process: Process,
    pub address: SocketAddr,
    _folder: tempfile::TempDir,
}

/// The program is the first word of the file's name. `cores` is a list for `taskset`.
pub async fn start(file: &str, upstream: u16, setting: &str, cores: &str) -> Peer {
    let folder = tempfile::tempdir().unwrap();
    let port = free_port();
    let root = folder.path().to_str().unwrap();
    let path = folder.path().join(file);
    let blanks = [
        ("@PORT@", &port.to_string()[..]),
        ("@UPSTREAM@", &upstream.to_string()),
        ("@ROOT@", root),
        ("@SETTING@", setting),
    ];
    let template = std::fs::read_to_string(format!(
        "{}/benches/peers/{file}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap();
    std::fs::write(
        &path,
        blanks
            .iter()
            .fold(template, |text, (blank, value)| text.replace(blank, value)),
    )
    .unwrap();
    let program: &[&str] = match file.split('-').next().unwrap() {
        "nginx" => &[
            "nginx",
            "-g",
            "daemon off; master_process off; pid pid;",
            "-e",
            "stderr",
            "-p",
            root,
            "-c",
        ],
        "haproxy" => &["haproxy", "-db", "-f"],
        "envoy" => &[
            "envoy",
            "--concurrency",
            "1",
            "--disable-hot-restart",
            "--log-level",
            "error",
            "-c",
        ],
        _ => &[BINARY, "run", "--admin-listen", "127.0.0.1:0", "--config"],
    };
    let process = Process::serving(
        Command::new("taskset")
            .args(["-c", cores])
            .args(program)
            .arg(path),
        port,
    )
    .await;
    Peer {
        process,
        address: ([127, 0, 0, 1], port).into(),
        _folder: folder,
    }
}

/// The words after `cargo bench --bench NAME --` pick what runs. With none, everything does.
pub fn wanted(name: &str) -> bool {
    let words: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with("--"))
        .collect();
    words.is_empty() || words.iter().any(|word| name.to_lowercase().contains(word))
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
