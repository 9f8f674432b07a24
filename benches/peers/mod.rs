//! Starts nginx, HAProxy and Envoy from the files in this folder, in which blanks such as `@PORT@` are
//! filled in. One that is given no text is left empty.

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
pub async fn start(file: &str, upstream: u16, given: &[(&str, &str)], cores: &str) -> Peer {
    let folder = tempfile::tempdir().unwrap();
    let port = free_port();
    let root = folder.path().to_str().unwrap();
    let path = folder.path().join(file);
    let [port_text, upstream] = [port, upstream].map(|port| port.to_string());
    let usual = [
        ("PORT", &port_text[..]),
        ("UPSTREAM", &upstream),
        ("ROOT", root),
    ];
    let blanks = [&usual, given].concat();
    let template = std::fs::read_to_string(format!(
        "{}/benches/peers/{file}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap();
    // Envoy's files have an `@` of their own, so only a word in capitals is a blank.
    let is_blank = |piece: &str| piece.bytes().all(|byte| byte.is_ascii_uppercase());
    let names = template.split('@').filter(|piece| is_blank(piece));
    let filled = names.fold(template.clone(), |text, name| {
        let value = blanks.iter().find(|(blank, _)| *blank == name);
        text.replace(&format!("@{name}@"), value.map_or("", |(_, value)| value))
    });
    std::fs::write(&path, filled).unwrap();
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

/// The names that the words after `cargo bench --bench NAME --` pick. With no words, all of them.
/// A word that picks nothing is an error, since a run of nothing would miss no target.
pub fn picked<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut names: Vec<&str> = names.into_iter().collect();
    let words: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with("--"))
        .collect();
    let picks = |word: &str, name: &str| name.to_lowercase().contains(&word.to_lowercase());
    for word in &words {
        assert!(
            names.iter().any(|name| picks(word, name)),
            "{word:?} is in none of these names: {names:?}"
        );
    }
    names.retain(|name| words.is_empty() || words.iter().any(|word| picks(word, name)));
    names
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
