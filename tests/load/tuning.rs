//! What-if and `tune --from`, on a running daemon.

use crate::support::*;

#[test]
fn a_what_if_answer_comes_true_after_the_reload() {
    unless_stalled(async || {
        // Slow enough that the machine's own delays do not change the service between the question and the reload.
        let mock = Mock::pool(16, 0.040, 0.8);
        let config = |levels| {
            app(
                &mock,
                &format!("concurrency = 16\nwindow = '30s'\nhysteresis = {{ {levels} }}"),
            )
        };
        let proxy = Spillway::start(&config("onset = 60, abatement = 50, throttle = 0.5")).await;
        Load::new(30.0, 300.0).offer(proxy.address).await;
        let answer = proxy
            .api("/api/what-if?upstream=app&onset=16&abatement=4&throttle=0.8&load=2")
            .await;
        assert!(
            answer["valid"] == true && answer["toml"].as_str().unwrap().contains("onset = 16"),
            "{answer}"
        );

        proxy
            .reload(&config("onset = 16, abatement = 4, throttle = 0.8"))
            .await;
        let shots = Load {
            seed: 2,
            ..Load::new(30.0, 600.0)
        }
        .offer(proxy.address)
        .await;
        let cycle = proxy.scrape().await.get("observed_cycle_seconds");
        assert_near(
            "blocking",
            answer["blocking_ratio"].as_f64().unwrap(),
            share(&shots, Shot::refused),
            0.025,
        );
        assert_near(
            "cycle",
            answer["cycle_seconds"].as_f64().unwrap(),
            cycle,
            0.15 * cycle,
        );

        let tuned = run(
            BINARY,
            &[
                "tune",
                "--from",
                &format!("http://{}", proxy.admin),
                "--max-wait-p99",
                "200ms",
                "--min-cycle",
                "500ms",
                "--json",
            ],
        )
        .await
        .json();
        assert_near(
            "present",
            tuned["present"]["blocking_ratio"].as_f64().unwrap(),
            share(&shots, Shot::refused),
            0.025,
        );
        assert!(
            tuned["goals_met"] == true && tuned["settings"]["concurrency"] == 16,
            "{tuned}"
        );
    });
}

#[tokio::test]
async fn what_if_names_a_bad_question_and_turns_away_a_flood_of_good_ones() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(
        &mock,
        "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.5 }",
    ))
    .await;
    Load {
        paths: &["/"],
        ..Load::new(1.0, 300.0)
    }
    .offer(proxy.address)
    .await;
    let bad = [
        ("onsett=1", 400, "`onset`"),
        ("abatement=13", 400, "above onset"),
        ("load=0", 400, "load"),
        ("upstream=x", 404, "app"),
        ("queue=1e99", 400, "queue"),
    ];
    for (query, status, words) in bad {
        let reply = get(proxy.admin, &format!("/api/what-if?{query}")).await;
        assert!(
            reply.status == status && reply.text().contains(words),
            "{query}: {}",
            reply.text()
        );
    }
    let heavy = "GET /api/what-if?queue=100000&onset=9000&abatement=0&rate=9&bank=999999&buffer=99999&load=100 HTTP/1.1\r\nhost: a\r\n\r\n";
    let mut askers = Vec::new();
    for _ in 0..40 {
        askers.push(Wire::asking(proxy.admin, heavy).await);
    }
    assert_eq!(
        [
            get(proxy.admin, "/healthz").await.status,
            proxy.get("/").await.status
        ],
        [200, 200]
    );
    let mut statuses = std::collections::BTreeSet::new();
    for asker in &mut askers {
        statuses.insert(asker.reply().await.status);
    }
    assert_eq!(statuses, [200, 429].into());
}
