//! Holds the references, and every example, to the code.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::*;

fn pages() -> Vec<(PathBuf, String)> {
    let listed = ["docs", "docs/models"]
        .into_iter()
        .flat_map(|folder| std::fs::read_dir(folder).unwrap())
        .map(|entry| entry.unwrap().path());
    let paths = listed
        .chain(["README.md".into()])
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    paths
        .map(|path| (path.clone(), std::fs::read_to_string(path).unwrap()))
        .collect()
}

/// The cells of each table row that begins with code, under the heading above it.
fn rows(page: &str) -> Vec<(String, Vec<String>)> {
    let text = std::fs::read_to_string(page).unwrap();
    let mut heading = "";
    let mut rows = Vec::new();
    for line in text.lines() {
        heading = line.strip_prefix("## ").unwrap_or(heading);
        if line.starts_with("| `") {
            rows.push((
                heading.trim_matches(['`', '[', ']']).to_owned(),
                line.split('|')
                    .skip(1)
                    .map(|cell| cell.trim().replace('`', ""))
                    .collect(),
            ));
        }
    }
    rows
}

/// The anchor that Markdown renderers give a heading.
fn anchor_of(line: &str) -> Option<String> {
    let heading = line
        .strip_prefix('#')?
        .trim_start_matches('#')
        .trim()
        .to_lowercase()
        .replace(' ', "-");
    Some(
        heading
            .chars()
            .filter(|letter| letter.is_alphanumeric() || "-_".contains(*letter))
            .collect(),
    )
}

fn check(config: &str) -> Value {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    spillway(&format!("check --json --config {}", file.path().display())).json()
}

fn flatten(value: &Value, path: &str, keys: &mut Vec<(String, Value)>) {
    // The keys in these are the operator's own.
    let is_free = path.ends_with(".weights") || path.ends_with(".headers");
    match value.as_object().filter(|_| !is_free) {
        Some(table) => table.iter().for_each(|(key, inner)| {
            flatten(inner, format!("{path}.{key}").trim_start_matches('.'), keys)
        }),
        None => keys.push((path.to_owned(), value.clone())),
    }
}

#[test]
fn the_configuration_reference_has_every_key_and_its_default() {
    let certificates = Certificates::issue();
    let required = "[upstream.NAME]\nurl = 'https://x'\ntls.verify = false\n\
                    hysteresis = { onset = 2, abatement = 1 }\ntoken_bank.rate = 1\n\
                    ramp = { start = 1, end = 2 }\n\
                    early_discard = { threshold = '1B', buffer = '1B' }\nquota.rate = 1\n\
                    fair.weights = { '::1' = 2 }\nhealth.up = 2\nrefusal.body = 'busy'\n\
                    [route.NAME]\nmethods = ['GET']\n";
    let mut keys = Vec::new();
    flatten(&check(&(certificates.table() + required)), "", &mut keys);
    let documented: Vec<_> = rows("docs/configuration.md")
        .into_iter()
        .map(|(table, cells)| (format!("{table}.{}", cells[0]), cells[1].clone()))
        .collect();
    assert_eq!(
        documented
            .iter()
            .map(|(key, _)| key)
            .collect::<BTreeSet<_>>(),
        keys.iter().map(|(key, _)| key).collect()
    );
    for (key, default) in documented
        .iter()
        .filter(|(key, _)| !key.ends_with("verify"))
    {
        // A default that is put in words is not a literal, and is not compared.
        if let (Ok(default), Some((_, actual))) = (
            serde_json::from_str::<Value>(default),
            keys.iter().find(|(name, _)| name == key),
        ) {
            assert!(
                *actual == default || actual.is_null(),
                "{key} is {actual}, and not {default}"
            );
        }
    }
}

#[tokio::test]
async fn the_metrics_reference_has_every_series_and_its_type() {
    // Shadow mode holds nothing back. With one worker, a busy host lets the service fall behind,
    // and the shadow gate's cycles can then outlast the load.
    let mock = Mock::pool(8, 0.01, 0.5);
    let controls = "concurrency = 1\nhysteresis = { onset = 1, abatement = 0, throttle = 1 }";
    let shared = format!(
        "token_bank = {{ rate = 1000, bank = 99, shared = 'redis://127.0.0.1:{}' }}",
        free_port()
    );
    let enforcing = Spillway::start(&app(&mock, &format!("{controls}\n{shared}"))).await;
    let shadow = Spillway::start(&app(&mock, &format!("{controls}\nmode = 'shadow'"))).await;
    let mut exported = BTreeSet::new();
    for daemon in [enforcing, shadow] {
        Load::new(2.5, 85.0).offer(daemon.address).await;
        exported.extend(
            daemon
                .scrape()
                .await
                .0
                .lines()
                .filter_map(|line| line.strip_prefix("# TYPE "))
                .map(str::to_owned),
        );
    }
    let rows = rows("docs/metrics.md");
    let figures: Vec<_> = rows
        .iter()
        .filter(|(heading, _)| heading == "Figures")
        .map(|(_, cells)| &cells[0])
        .collect();
    let series = rows
        .iter()
        .filter(|(_, cells)| cells[0].starts_with("spillway_"))
        .map(|(_, cells)| format!("{} {}", cells[0].split('{').next().unwrap(), cells[1]));
    let documented = series.flat_map(|series| {
        figures
            .iter()
            .map(move |figure| series.replace("_X ", &format!("_{figure} ")))
    });
    assert_eq!(documented.collect::<BTreeSet<_>>(), exported);
}

#[test]
fn every_link_leads_somewhere_and_every_example_works() {
    let scratch = tempfile::tempdir().unwrap();
    for (path, text) in pages() {
        for target in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|target| !target.starts_with("http"))
        {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() {
                path.clone()
            } else {
                path.parent().unwrap().join(file)
            };
            let has_anchor = |text: String| {
                text.lines()
                    .filter_map(anchor_of)
                    .any(|heading| heading == anchor)
            };
            assert!(file.exists(), "{}: no file for {target}", path.display());
            if !anchor.is_empty() {
                let page = std::fs::read_to_string(&file).unwrap();
                assert!(
                    has_anchor(page),
                    "{}: no heading for {target}",
                    path.display()
                );
            }
        }
        let blocks = |language: &str| {
            text.split(&format!("```{language}\n"))
                .skip(1)
                .map(|rest| rest.split("```").next().unwrap().to_owned())
                .collect::<Vec<_>>()
        };
        for toml in blocks("toml") {
            check(&if toml.contains("url =") {
                toml
            } else {
                toml.replace("[upstream.app]\n", &app("x", ""))
            });
        }
        for command in blocks("sh")
            .iter()
            .filter(|block| block.starts_with("spillway predict"))
        {
            let words = command
                .split_whitespace()
                .skip(1)
                .filter(|word| *word != "\\");
            Ran::of(
                std::process::Command::new(BINARY)
                    .current_dir(&scratch)
                    .args(words),
            )
            .text();
        }
    }
}

#[test]
fn the_deployed_configurations_load() {
    check(&std::fs::read_to_string(Path::new("deploy/docker/spillway.toml")).unwrap());
    let manifest = std::fs::read_to_string("deploy/kubernetes/sidecar.yaml").unwrap();
    assert_eq!(
        check(
            manifest
                .split_once("spillway.toml: |")
                .unwrap()
                .1
                .split("---")
                .next()
                .unwrap()
        )["server"]["drain_delay"],
        "5s"
    );
}
