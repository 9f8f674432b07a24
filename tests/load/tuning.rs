//! What-if and `tune --from`, on a running daemon.

use super::checks::assert_simulation_is_valid_unless_it_missed;
use crate::support::*;

/// A daemon whose window holds enough traffic to predict from.
async fn measured(mock: &Mock) -> Spillway {
    let keys = "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.5 }";
    let proxy = Spillway::start(&app(mock, keys)).await;
    let load = Load {
        paths: &["/"],
        ..Load::new(1.0, 300.0)
    };
    load.offer(proxy.address).await;
    assert_simulation_is_valid_unless_it_missed(&proxy).await;
    proxy
}

#[tokio::test]
async fn what_if_answers_for_the_settings_and_the_load_that_it_is_asked_about() {
    let mock = Mock::start();
    let proxy = measured(&mock).await;
    let answer = proxy
        .api("/api/what-if?upstream=app&onset=16&abatement=4&throttle=0.8&load=2")
        .await;
    // One stall of the machine widens the range, so whether it is valid is tested in virtual time.
    assert_eq!(answer["valid"], answer["doubt"].is_null(), "{answer}");
    assert_eq!(answer["load"], 2.0);
    assert!(answer["blocking_ratio"].is_f64(), "{answer}");
    assert_contains(answer["toml"].as_str().unwrap(), "onset = 16");

    // This bank has one token for the whole window, which holds at least 100 requests.
    let starved = proxy.api("/api/what-if?rate=0.001&bank=1").await;
    assert!(starved["blocking_ratio"].as_f64() > Some(0.9), "{starved}");
}

#[tokio::test]
async fn tune_reads_the_settings_and_the_traffic_of_a_running_daemon() {
    let mock = Mock::start();
    let proxy = measured(&mock).await;
    let from = format!("http://{}", proxy.admin);
    // No request can wait for as long as this, so the goal is within reach on any machine.
    let arguments = ["tune", "--from", &from, "--max-wait-p99", "60s", "--json"];
    let tuned = run(BINARY, &arguments).await.json();
    assert_eq!(tuned["settings"]["concurrency"], 4, "{tuned}");
    assert!(tuned["present"]["blocking_ratio"].is_f64(), "{tuned}");
    assert_eq!(tuned["goals_met"], true, "{tuned}");
}

#[tokio::test]
async fn tune_warns_if_the_daemon_has_found_that_its_service_calls_itself() {
    let mock = Mock::start();
    let mut recording = measured(&mock).await.api("/api/traffic").await;
    for has_calls in [false, true] {
        recording["traffic"]["passers"]["has_calls"] = has_calls.into();
        let body = recording.to_string();
        let reply = format!(
            "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        );
        let daemon = scripted(move |mut wire| {
            let reply = reply.clone();
            async move {
                wire.line().await.unwrap();
                wire.fields().await.unwrap();
                wire.send(reply).await;
            }
        });
        let from = daemon.await.to_string();
        let tuned = run(BINARY, &["tune", "--from", &from, "--max-wait-p99", "60s"]).await;
        assert_eq!(tuned.err.contains("to itself"), has_calls, "{}", tuned.err);
    }
}

#[tokio::test]
async fn what_if_names_the_fault_in_a_bad_question() {
    let mock = Mock::start();
    let proxy = measured(&mock).await;
    let bad = [
        ("onsett=1", 400, "`onset`"),
        ("abatement=13", 400, "above onset"),
        ("load=0", 400, "load"),
        ("upstream=x", 404, "app"),
        ("queue=1e99", 400, "queue"),
    ];
    for (query, status, words) in bad {
        let reply = get(proxy.admin, &format!("/api/what-if?{query}")).await;
        assert_eq!(reply.status, status, "{query}: {}", reply.text());
        assert_contains(&reply.text(), words);
    }
}

#[tokio::test]
async fn what_if_turns_away_a_flood_of_questions_and_holds_up_nothing_else() {
    let mock = Mock::start();
    let proxy = measured(&mock).await;
    let heavy = "GET /api/what-if?queue=100000&onset=9000&abatement=0&rate=9&bank=999999\
                 &buffer=99999&load=100 HTTP/1.1\r\nhost: a\r\n\r\n";
    let mut askers = Vec::new();
    for _ in 0..40 {
        askers.push(Wire::asking(proxy.admin, heavy).await);
    }
    assert_eq!(get(proxy.admin, "/healthz").await.status, 200);
    assert_eq!(proxy.get("/").await.status, 200);
    let mut statuses = std::collections::BTreeSet::new();
    for asker in &mut askers {
        statuses.insert(asker.reply().await.status);
    }
    assert_eq!(statuses, [200, 429].into());
}
