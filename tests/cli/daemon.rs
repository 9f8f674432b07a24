//! `check`, `run`, `demo` and `completions`.

use crate::support::*;

#[test]
fn check_prints_the_settings_in_force_or_exits_2() {
    assert_eq!(
        spillway("check --config config/minimal.toml --json").json()["upstream"]["app"]["concurrency"],
        "auto"
    );
    let mut overridden = std::process::Command::new(BINARY);
    overridden
        .args(["check", "--config", "config/spillway.toml"])
        .env("SPILLWAY__UPSTREAM__APP__QUEUE", "150");
    assert_contains(&Ran::of(&mut overridden).text(), "queue = 150");
    Ran::of(overridden.env("SPILLWAY__UPSTREAM__APP__QUEUE", "50")).refused(&[
        "config/spillway.toml:",
        "onset",
        "out of reach",
    ]);
    Ran::of(
        overridden
            .env_clear()
            .env("SPILLWAY__LOG__ACCESS", "absent/a.log"),
    )
    .refused(&["log.access", "absent"]);
    spillway("check --config missing.toml").refused(&["missing.toml"]);
}

#[test]
fn run_names_what_stops_it() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap();
    spillway(&format!(
        "run --upstream http://127.0.0.1:1 --listen {taken}"
    ))
    .refused(&["server.listen", "already in use", "--listen"]);
    spillway(&format!(
        "run --upstream http://127.0.0.1:1 --listen 127.0.0.1:0 --admin-listen {taken}"
    ))
    .refused(&["--admin-listen"]);
    spillway("run --upstream localhost:3000").refused(&["--upstream", "http://HOST:PORT"]);
    for upstream in ["127.0.0.1", "localhost"] {
        let port = free_port();
        spillway(&format!(
            "run --upstream http://{upstream}:{port} --listen 127.0.0.1:{port} --admin-listen \
             127.0.0.1:0"
        ))
        .refused(&["own listener", "--listen"]);
    }
    spillway("run").refused(&["--upstream"]);
}

fn overloading_demo(flags: &str) -> serde_json::Value {
    let result = spillway(&format!("demo {flags} --json")).json();
    assert!(result["clients"]["refused"].as_u64() > Some(50), "{result}");
    assert_eq!(result["clients"]["failed"], 0, "{result}");
    assert!(result["observed"]["blocking_ratio"].is_f64(), "{result}");
    let predicted = &result["predicted"]["analytic"];
    assert!(predicted["blocking_ratio"].is_f64(), "{result}");
    result
}

#[test]
fn the_demo_of_thresholds_overloads_its_service_and_ends_by_itself() {
    overloading_demo("--thresholds --seconds 5");
    let text = spillway("demo --thresholds --seconds 1").text();
    assert_contains(&text, "observed  predicted");
}

#[test]
fn the_demo_of_a_surge_overloads_its_service_and_ends_by_itself() {
    // The surge is the second half. Twice the capacity is only a burst for its first three seconds.
    let surge = overloading_demo("--seconds 9");
    assert!(surge["foreseen"]["blocking_ratio"].is_f64(), "{surge}");
    // A surge this short leaves the numbers served close on a machine that stalls.
    let gave_up = |side: &str| surge["surge"][side]["gave_up"].as_u64().unwrap();
    assert!(gave_up("protected") < gave_up("unprotected"), "{surge}");
    assert_contains(&spillway("demo --seconds 1").text(), "unprotected");
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert_contains(
            &spillway(&format!("completions {shell}")).text(),
            "admin-listen",
        );
    }
}
