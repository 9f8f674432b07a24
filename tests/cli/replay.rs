//! `spillway replay` and `spillway tune` on logs.

use std::fmt::Write;
use std::process::Command;

use crate::support::*;

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        files
            .iter()
            .for_each(|(name, text)| folder.write(name, text));
        folder
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.0.path().join(name), text).unwrap();
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(&self.0).args(arguments.split(' '));
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::of(&mut self.command(arguments))
    }
}

fn poisson_table(rate: f64, requests: usize) -> String {
    let mut random = fastrand::Rng::with_seed(4);
    let mut at = 0.0;
    let mut table = "time,duration_ms\n".to_owned();
    for _ in 0..requests {
        at += exponential(&mut random) / rate;
        writeln!(table, "{at:.6},{:.3}", 10.0 * lognormal(&mut random, 0.8)).unwrap();
    }
    table
}

#[test]
fn the_token_grid_starts_at_the_first_arrival_and_waits_are_exact() {
    let config = app(
        "x",
        "concurrency = 9\ntoken_bank = { rate = 1, bank = 1, buffer = 1 }",
    );
    let folder = Folder::with(&[
        ("c.toml", &config),
        ("a.csv", "time\n100.3\n100.5\nlater\n"),
        ("b.csv", "time\n100.4\n103.0\n"),
    ]);
    let ran = folder.run("replay a.csv b.csv --config c.toml --service-time 10ms --json");
    assert!(ran.err.contains("a.csv:4: \"later\""), "{}", ran.err);
    let result = ran.json();
    assert_eq!(result["requests"], 4);
    assert_eq!(result["skipped_lines"], 1);
    assert_eq!(result["outcomes"]["served"], 3);
    assert_eq!(result["outcomes"]["no_token"], 1);
    assert_near(
        "the longest wait",
        result["wait_p99_seconds"].as_f64().unwrap(),
        0.9,
        1e-9,
    );
    assert_eq!(result["blocking_ratio"], 0.25);
    assert!(result["cycle_seconds"].is_null(), "{result}");
    let faster = folder
        .run("replay a.csv b.csv --config c.toml --speed 10 --json")
        .json();
    assert_eq!(faster["outcomes"]["no_token"], 2);
}

#[test]
fn a_replay_reads_standard_input_agrees_with_the_formulas_and_plots() {
    let config = app(
        "x",
        "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.5 }",
    );
    let folder = Folder::with(&[("c.toml", &config), ("log", &poisson_table(480.0, 50_000))]);
    let log = std::fs::File::open(folder.0.path().join("log")).unwrap();
    let result = Ran::of(
        folder
            .command("replay - --config c.toml --json --plot p.svg")
            .stdin(log),
    )
    .json();
    let formulas = &result["upstreams"]["app"]["analytic"];
    assert_near(
        "blocking",
        result["blocking_ratio"].as_f64().unwrap(),
        formulas["blocking_ratio"].as_f64().unwrap(),
        0.02,
    );
    assert_contains(
        &std::fs::read_to_string(folder.0.path().join("p.svg")).unwrap(),
        "backlog (requests)",
    );
    assert_contains(
        &folder.run("replay log --config c.toml").text(),
        "throttled",
    );
    folder
        .run("replay c.toml --config c.toml")
        .refused(&["c.toml", "known log format"]);
}

#[test]
fn replay_and_tune_warn_of_a_service_that_calls_itself() {
    let pages = poisson_table(20.0, 600);
    let mut with_calls = pages.clone();
    for (at, ms) in pages.lines().skip(1).filter_map(|it| it.split_once(',')) {
        let (at, ms): (f64, f64) = (at.parse().unwrap(), ms.parse().unwrap());
        writeln!(with_calls, "{:.6},{:.3}", at + ms / 1e4, 0.8 * ms).unwrap();
    }
    let config = app("x", "concurrency = 2");
    let folder = Folder::with(&[
        ("pages", &pages),
        ("calls", &with_calls),
        ("a.toml", &config),
    ]);
    for command in ["replay -c a.toml", "tune"] {
        let warns = |log| (folder.run(&format!("{command} {log}")).err).contains("to itself");
        assert!(warns("calls") && !warns("pages"), "{command}");
    }
}

#[test]
fn a_log_that_spans_decades_replays() {
    let folder = Folder::with(&[
        ("c.toml", &app("x", "concurrency = 1")),
        (
            "log",
            "time,duration\n1990-01-01 00:00:01,1s\n2060-01-01 00:00:01,1s\n",
        ),
    ]);
    assert_eq!(
        folder.run("replay log --config c.toml --json").json()["outcomes"]["served"],
        2
    );
    folder
        .run("replay log --config c.toml --speed 0.01")
        .refused(&["century"]);
}

#[test]
fn a_replay_follows_the_routes() {
    let line = |path| {
        format!("192.0.2.1 - - [16/Nov/2023:18:00:00 +0000] \"GET {path} HTTP/1.1\" 200 1\n")
    };
    let routes = "token_bank.rate = 0.001\n[upstream.b]\nurl = 'http://x'\n[route]\n\
                  a = { prefix = '/a', upstream = 'app' }\n\
                  up = { prefix = '/a/up', upstream = 'app', priority = 'exempt' }\n\
                  b = { prefix = '/b', upstream = 'b' }";
    let folder = Folder::with(&[
        ("c.toml", &app("x", routes)),
        ("log", &["/a", "/a", "/a/up", "/b", "/c"].map(line).concat()),
    ]);
    let result = folder.run("replay log --config c.toml --json").json();
    assert_eq!(result["requests"], 5);
    assert_eq!(result["unrouted"], 1);
    assert_eq!(result["outcomes"]["served"], 3);
    assert_eq!(result["upstreams"]["app"]["outcomes"]["no_token"], 1);
}

#[test]
fn what_tune_prints_is_a_configuration_that_does_what_it_says() {
    let folder = Folder::with(&[("log", &poisson_table(520.0, 8000))]);
    let toml = folder
        .run("tune log --concurrency 4 --max-wait-p99 100ms --min-cycle 400ms")
        .text();
    assert_contains(&toml, "recommended");
    assert!(!toml.contains("NOT met"), "{toml}");
    folder.write(
        "c.toml",
        &toml.replace("[upstream.app]\n", "[upstream.app]\nurl = 'http://x'\n"),
    );
    let result = folder.run("replay log --config c.toml --json").json();
    assert!(
        result["wait_p99_seconds"].as_f64().unwrap() <= 0.1,
        "{result}"
    );
    let cycle = result["cycle_seconds"].as_f64();
    assert!(cycle.is_none_or(|cycle| cycle >= 0.4), "{result}");
    let impossible = folder
        .run("tune log --config c.toml --max-wait-p99 100ms --max-blocking 1%")
        .text();
    assert_contains(&impossible, "--max-blocking 1% is NOT met");
    assert_contains(&impossible, "conflicts with capacity");
    folder.write("short", &poisson_table(1.0, 5));
    folder.run("tune short").refused(&["too few"]);
}

/// As a proxy with no limit logs 6 workers of 10 ms: calm, then far too much, then calm again.
fn overloaded_pool_table() -> String {
    let mut random = fastrand::Rng::with_seed(5);
    let (mut at, mut free_at) = (0.0, [0.0f64; 6]);
    let mut table = "time,duration_ms\n".to_owned();
    while at < 40.0 {
        at += exponential(&mut random)
            / if (10.0..20.0).contains(&at) {
                900.0
            } else {
                300.0
            };
        free_at.sort_by(f64::total_cmp);
        free_at[0] = free_at[0].max(at) + 0.010 * lognormal(&mut random, 0.5);
        writeln!(table, "{at:.6},{:.3}", 1e3 * (free_at[0] - at)).unwrap();
    }
    table
}

#[test]
fn tune_finds_the_service_behind_an_overloaded_log_and_prints_what_replay_gives() {
    let folder = Folder::with(&[("log.csv", &overloaded_pool_table())]);
    let world = "--tries 2 --leave-after 1s --json";
    let advice = folder
        .run(&format!(
            "tune log.csv --max-wait-p99 100ms --max-recovery 1s {world}"
        ))
        .json();
    assert_eq!(advice["settings"]["concurrency"], 6, "{advice}");
    assert_eq!(advice["goals_met"], true, "{advice}");
    let toml = advice["toml"].as_str().unwrap();
    assert!(!toml.contains("token_bank"), "{toml}");

    folder.write("tuned.toml", toml);
    let url = "--set upstream.app.url=http://x";
    let ran = folder.run(&format!("replay log.csv -c tuned.toml {url} {world}"));
    assert!(ran.err.contains("is full at 6 requests"), "{}", ran.err);
    let summary = ran.json();
    let replayed = &summary["upstreams"]["app"];
    for figure in [
        "outcomes",
        "blocking_ratio",
        "cycle_seconds",
        "utilization_ratio",
        "wait_p99_seconds",
    ] {
        assert_eq!(advice["recommended"][figure], replayed[figure], "{figure}");
    }
    assert_eq!(summary["unrouted"], 0);
}

#[test]
fn a_replay_says_who_would_have_been_refused_by_each_kind_of_key() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut at = 0.0;
    let mut table = "time,duration_ms,client,method,path\n".to_owned();
    for id in 0..20_000 {
        at += exponential(&mut random) / 1000.0;
        let who = match random.u32(..100) {
            light @ ..5 => format!("192.0.2.{light},GET,/users/{id}"),
            ..55 => "198.51.100.1,GET,/search".into(),
            _ => "2001:db8::1,POST,/search".into(),
        };
        writeln!(table, "{at:.6},20,{who}").unwrap();
    }
    let folder = Folder::with(&[("a.csv", &table)]);
    for (fair, most, second) in [
        (
            "weights = { '198.51.100.0/24' = 3 }",
            "2001:db8::/64",
            "198.51.100.1",
        ),
        (
            "key = 'endpoint'\nweights = { 'post /search' = 3 }",
            "GET /search",
            "POST /search",
        ),
    ] {
        let keys = "concurrency = 8\nhysteresis = { onset = 20, abatement = 5 }";
        folder.write(
            "c.toml",
            &app("x", &format!("{keys}\n[upstream.app.fair]\n{fair}")),
        );
        let command = "replay a.csv --config c.toml --workers 8";
        let result = folder.run(&format!("{command} --json")).json();
        let keys = &result["upstreams"]["app"]["keys"];
        assert_eq!([&keys[0]["key"], &keys[1]["key"]], [most, second], "{keys}");
        let share = |index: usize| keys[index]["slot_time_ratio"].as_f64().unwrap();
        assert!(share(1) > 2.0 * share(0), "{keys}");
        // The log begins in the overload, where a client's first requests cannot be told from a hog's.
        assert!(keys[2]["refused"].as_u64() <= Some(3), "{keys}");
        assert_contains(&folder.run(command).text(), most);
    }
}

#[test]
fn a_header_gives_a_replay_its_keys_weights_and_priorities() {
    // Each of three tenants asks for all of the capacity, and one sends a tenth of its requests as `high`.
    let lines = |line: fn(f64, usize, bool) -> String| -> String {
        let (mut random, mut at) = (fastrand::Rng::with_seed(4), 1.7e9);
        let mut next = || {
            at += exponential(&mut random) / 1200.0;
            let tenant = random.usize(..3);
            line(at, tenant, tenant == 2 && random.u32(..10) == 0) + "\n"
        };
        (0..20_000).map(|_| next()).collect()
    };
    const TENANTS: [&str; 3] = ["gold", "blue", "grey"];
    let table = lines(|at, tenant, high| {
        let priority = if high { "HIGH" } else { "-" };
        format!("{at:.6},20,{},{priority}", TENANTS[tenant])
    });
    let own = lines(|at, tenant, high| {
        let mut line = serde_json::json!({
            "start": jiff::Timestamp::from_microsecond((at * 1e6) as i64).unwrap().to_string(),
            "client": "192.0.2.1", "method": "GET", "host": "x", "path": "/", "route": "default", "upstream": "app",
            "key": format!("label-{}", TENANTS[tenant]), "outcome": "served", "status": 200,
            "wait_seconds": 0.0, "service_seconds": 0.02, "total_seconds": 0.02,
        });
        if tenant == 0 {
            line["weight"] = 3.into();
        } else if high {
            line["priority"] = "high".into();
        }
        line.to_string()
    });
    let table = format!("time,duration_ms,http_x_tenant,X-Priority\n{table}");
    let folder = Folder::with(&[("a.csv", &table), ("own.log", &own)]);
    for file in ["a.csv", "own.log"] {
        let shares = |fair: &str| {
            let keys = "concurrency = 8\nhysteresis = { onset = 20, abatement = 5 }";
            let fair = format!("[upstream.app.fair]\nkey = 'header:X-Tenant'\n{fair}");
            folder.write("c.toml", &app("x", &format!("{keys}\n{fair}")));
            let command = format!("replay {file} --config c.toml --workers 8 --json");
            let result = folder.run(&command).json();
            let app = &result["upstreams"]["app"];
            // An onset of 20 is a wait of 50 ms.
            assert!(app["wait_seconds"].as_f64() < Some(0.125), "{file}: {app}");
            // Among large keys congestion seldom abates, which no formula allows for.
            assert_eq!(app["analytic"]["valid"], false, "{file}: {app}");
            let keys = app["keys"].as_array().unwrap();
            TENANTS.map(|tenant| {
                let is_named =
                    |key: &&serde_json::Value| key["key"].as_str().unwrap().ends_with(tenant);
                keys.iter().find(is_named).unwrap()["slot_time_ratio"]
                    .as_f64()
                    .unwrap()
            })
        };
        let [gold, blue, grey] = shares("");
        assert!(
            gold < 1.2 * blue && grey < 1.1 * blue,
            "{file}: {gold} {blue} {grey}"
        );
        let [gold, blue, plain] = shares("weights = { gold = 3 }");
        assert!(gold > 1.8 * blue, "{file}: {gold} {blue}");
        let [.., favoured] = shares("weights = { gold = 3 }\npriority_header = 'X-Priority'");
        assert!(favoured > plain + 0.02, "{file}: {favoured} {plain}");
    }
}
