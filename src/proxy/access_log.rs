//! One JSON object a request. `spillway replay` reads it back.

use std::fs::{File, OpenOptions};
use std::io;
use std::net::IpAddr;
use std::path::Path;

use http::request::Parts;
use serde::Serialize;

use crate::logging::Sink;
use crate::wire::headers;

const STANDARD_OUTPUT: &str = "-";

pub fn open(path: &Path) -> Result<Sink, String> {
    let sink = if path == Path::new(STANDARD_OUTPUT) {
        Sink::new(io::stdout())
    } else {
        append_to(path).and_then(Sink::new)
    };
    sink.map_err(|error| cannot_write(path, &error))
}

/// Moves `sink` to whatever file is at `path` now. On an error it keeps the file that it has.
pub fn reopen(sink: &Sink, path: &Path) -> Result<(), String> {
    if path != Path::new(STANDARD_OUTPUT) {
        sink.redirect(append_to(path).map_err(|error| cannot_write(path, &error))?);
    }
    Ok(())
}

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
}

fn cannot_write(path: &Path, error: &io::Error) -> String {
    format!("log.access: cannot write to {}: {error}", path.display())
}

/// What is known when the request arrives.
#[derive(Serialize)]
pub struct Arrived {
    start: String,
    client: IpAddr,
    method: String,
    host: String,
    /// Without its query, which may hold secrets.
    path: String,
}

impl Arrived {
    pub fn new(head: &Parts, client: IpAddr) -> Self {
        Self {
            start: format!("{:.6}", jiff::Timestamp::now()),
            client,
            method: head.method.to_string(),
            host: headers::host(head).to_owned(),
            path: head.uri.path().to_owned(),
        }
    }
}

#[derive(Serialize)]
pub struct Line<'a> {
    #[serde(flatten)]
    pub arrived: &'a Arrived,
    pub route: &'a str,
    pub upstream: &'a str,
    /// The label of its fairness key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// That key's weight, if it is not 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<f32>,
    /// Its priority, if that is not its route's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<&'static str>,
    pub outcome: &'static str,
    pub status: Option<u16>,
    pub wait_seconds: Option<f64>,
    /// Only for a sound answer.
    pub service_seconds: Option<f64>,
    pub total_seconds: f64,
}

impl Line<'_> {
    pub fn write(&self, sink: &Sink) {
        if let Ok(mut line) = serde_json::to_vec(self) {
            line.push(b'\n');
            sink.push(&line);
        }
    }
}
