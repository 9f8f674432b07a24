//! Files from version 1 still open whole.
//!
//! `samples/v1.toml` is that version's example configuration, and `samples/v1-access.jsonl` is an
//! access log that its binary wrote. They stand for files that operators have kept, so never edit
//! them.

use serde_json::Value;

use crate::support::*;

const CONFIG: &str = "tests/cli/samples/v1.toml";
const ACCESS_LOG: &str = "tests/cli/samples/v1-access.jsonl";

/// Every value in `written` stands at the same key in `loaded`. Returns how many there were.
fn assert_kept(key: &str, written: &Value, loaded: &Value) -> usize {
    match written {
        Value::Object(table) => {
            let values = table
                .iter()
                .map(|(name, value)| assert_kept(&format!("{key}.{name}"), value, &loaded[name]));
            return values.sum();
        }
        // A rate that is written as 400 is printed as 400.0.
        Value::Number(number) => assert_eq!(loaded.as_f64(), number.as_f64(), "{key}"),
        _ => assert_eq!(loaded, written, "{key}"),
    }
    1
}

#[test]
fn a_version_1_configuration_keeps_every_value() {
    let written: Value = toml::from_str(&std::fs::read_to_string(CONFIG).unwrap()).unwrap();
    let loaded = spillway(&format!("check --config {CONFIG} --json")).json();
    assert_eq!(assert_kept("", &written, &loaded), 29, "values compared");
}

#[test]
fn a_version_1_access_log_replays_with_every_line_and_its_time() {
    let result = spillway(&format!("replay {ACCESS_LOG} --config {CONFIG} --json")).json();
    assert_eq!(result["formats"], serde_json::json!(["Spillway"]));
    assert_eq!(result["requests"], 11);
    assert_eq!(result["skipped_lines"], 0);
    assert_eq!(result["outcomes"]["served"], 11);
    // The first request began at 37.701258 s past the minute, and the last at 38.819276 s.
    assert_near("span", result["seconds"].as_f64().unwrap(), 1.118018, 1e-9);
    // The exempt request, the failed one and the two refused ones have no service time.
    assert_contains(&result["notes"].to_string(), "no duration (4)");
}

#[test]
fn a_version_1_access_log_keeps_its_paths_and_clients() {
    let mut replay = std::process::Command::new(BINARY);
    replay
        .args(["replay", ACCESS_LOG, "--config", CONFIG, "--json"])
        .env("SPILLWAY__UPSTREAM__APP__QUOTA__RATE", "0.1")
        .env("SPILLWAY__UPSTREAM__APP__QUOTA__BURST", "8");
    // The log was written under this quota. Its one client sent ten requests, and one more to an
    // exempt path.
    assert_eq!(Ran::of(&mut replay).json()["outcomes"]["quota"], 2);
}
