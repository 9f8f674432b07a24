use std::path::Path;

use spillway::config::*;
use spillway::gate::Settings;

const APP: &str = "[upstream.app]\nurl = \"http://127.0.0.1:3000\"\n";

fn load(name: &str, bytes: &[u8], variables: &[(&str, &str)]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), bytes).unwrap();
    let overrides = Override::from_environment(
        variables
            .iter()
            .map(|&(name, value)| (name.into(), value.into())),
    );
    Source {
        file: Some(folder.path().join(name)),
        overrides,
    }
    .load()
}

#[track_caller]
fn assert_error_mentions(result: Result<Config, String>, words: &[&str]) {
    let message = result.unwrap_err();
    for word in words {
        assert!(message.contains(word), "{message:?} lacks {word:?}");
    }
}

fn with(rest: &str) -> Result<Config, String> {
    load("a.toml", format!("{APP}{rest}").as_bytes(), &[])
}

#[test]
fn every_example_loads_and_reads_back_from_what_check_prints() {
    let examples: Vec<_> = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("config")
        .read_dir()
        .unwrap()
        .collect();
    assert!(examples.len() >= 3, "{examples:?}");
    for example in examples {
        let config = Source {
            file: Some(example.unwrap().path()),
            overrides: Vec::new(),
        }
        .load()
        .unwrap();
        assert_eq!(
            Config::from_toml(&toml::to_string(&config).unwrap()),
            Ok(config)
        );
    }
}

#[test]
fn a_file_loads_however_it_was_saved() {
    let text = format!("# caf\u{e9}\n{APP}[route.Checkout]\nprefix = \"/checkout\"\n")
        .replace('\n', "\r\n");
    let utf16 = |mark: &str, order: fn(u16) -> [u8; 2]| {
        format!("{mark}{text}")
            .encode_utf16()
            .flat_map(order)
            .collect::<Vec<u8>>()
    };
    let latin1 = text.chars().map(|c| c as u8).collect();
    for bytes in [
        format!("\u{feff}{text}").into_bytes(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("", u16::to_be_bytes),
        latin1,
    ] {
        assert_eq!(
            load("a.toml", &bytes, &[])
                .unwrap()
                .route
                .keys()
                .collect::<Vec<_>>(),
            ["Checkout"]
        );
    }
}

#[test]
fn a_value_of_the_wrong_kind_names_the_file_the_line_and_the_key() {
    for value in [
        "0.4",
        "-1",
        "true",
        "\"0.4\"",
        "\"-1\"",
        "\"1,000\"",
        "\"nan\"",
        "99999999999",
    ] {
        let toml = with(&format!(
            "[upstream.app.token_bank]\nrate = 5\nbuffer = {value}\n"
        ));
        assert_error_mentions(
            toml,
            &[
                "a.toml:5:",
                "upstream.app.token_bank.buffer",
                "whole number",
            ],
        );
        let yaml = format!(
            "upstream:\n  app:\n    url: http://x\n    token_bank:\n      rate: 5\n      buffer: \
             {value}\n"
        );
        assert_error_mentions(
            load("a.yaml", yaml.as_bytes(), &[]),
            &["a.yaml:6:", "token_bank.buffer"],
        );
    }
    assert_error_mentions(with("patience = 5\n"), &["a.toml:3:", "unit"]);
    assert_error_mentions(
        with("qeueu = 5\n"),
        &["a.toml:3:", "qeueu", "did you mean `queue`?"],
    );
    assert_error_mentions(with("[upstream.app]\n"), &["a.toml:3:", "given twice"]);
    assert_error_mentions(
        load("a.toml", b"[upstream]\nurl = 'http://x'", &[]),
        &["a.toml:2:", "[upstream.app]"],
    );
    assert_error_mentions(with("queue = = 5\n"), &["a.toml:3:", "not valid TOML"]);
}

#[test]
fn keys_that_disagree_name_the_cause_and_the_fix() {
    assert_error_mentions(
        with("hysteresis = { onset = 5, abatement = 9 }"),
        &["a.toml:3:", "above onset", "5 or less"],
    );
    assert_error_mentions(
        with("queue = 50\n[upstream.app.hysteresis]\nonset = 50\nabatement = 9"),
        &[":5:", "out of reach", "51 or more"],
    );
    let levels =
        "hysteresis.levels = [\n{ onset = 9, abatement = 1 },\n{ onset = 9, abatement = 2 }]";
    assert_error_mentions(with(levels), &["a.toml:5:", "levels.1.onset", "raise it"]);
    assert_error_mentions(
        with("token_bank = { rate = 0 }"),
        &["token_bank.rate", "out of range"],
    );
    assert_error_mentions(with("token_bank = { rate = nan }"), &["token_bank.rate"]);
    assert_error_mentions(
        with("[route.a]\nupstream = \"apq\""),
        &["a.toml:4:", "did you mean `app`?"],
    );
    assert_error_mentions(
        with("[route.a]\n[route.b]\n"),
        &["route.b", "same requests as route a"],
    );
    assert_error_mentions(
        with("[upstream.b]\nurl = \"http://x\""),
        &["several upstreams", "route"],
    );
    assert_error_mentions(load("a.toml", b"", &[]), &["--upstream"]);
    for url in [
        "127.0.0.1:3000",
        "ftp://x",
        "http://x/path",
        "http://x:0",
        "http://x:99999",
        "unix:",
    ] {
        assert_error_mentions(
            load(
                "a.toml",
                format!("upstream.app.url = \"{url}\"").as_bytes(),
                &[],
            ),
            &["a.toml:1:", "upstream.app.url"],
        );
    }
}

#[test]
fn variables_override_the_file_and_are_blamed_for_their_own_faults() {
    let file = b"[upstream.My-App]\nurl = \"http://x\"\nqueue = 7\n";
    let set = |name, value| {
        load(
            "a.toml",
            file,
            &[(name, value), ("SPILLWAY_PORT", "tcp://x"), ("HOME", "/")],
        )
    };
    assert_eq!(
        set("SPILLWAY__UPSTREAM__MY_APP__QUEUE", "50")
            .unwrap()
            .upstream["My-App"]
            .queue(),
        50
    );
    assert_eq!(
        set("SPILLWAY__UPSTREAM__MY_APP__PATIENCE", "2s")
            .unwrap()
            .upstream["My-App"]
            .patience,
        Some(Span::seconds(2))
    );
    let faulty = [
        ("SPILLWAY__UPSTREAM__MY_APP__QUEU", "5"),
        ("SPILLWAY__UPSTREAM__MY_AP__QUEUE", "5"),
        ("SPILLWAY__SERVR__THREADS", "5"),
        ("SPILLWAY__UPSTREAM__MY_APP__QUEUE", "0.4"),
        ("SPILLWAY__UPSTREAM__MY_APP__URL__X", "1"),
        ("SPILLWAY__UPSTREAM__MY_APP__TOKEN_BANK__BANK", "1"),
    ];
    for (name, value) in faulty {
        assert_error_mentions(set(name, value), &[name]);
    }
    assert_error_mentions(
        load(
            "a.toml",
            b"[server]\nthreads = 0",
            &[("SPILLWAY__SERVER__LISTEN", "127.0.0.1:1")],
        ),
        &["a.toml:2:"],
    );
}

/// `keys` go under `upstream.app`, on line 4.
fn yaml(keys: &str) -> Result<Config, String> {
    let text = format!("upstream:\n  app:\n    url: http://127.0.0.1:3000\n    {keys}\n");
    load("a.yaml", text.as_bytes(), &[])
}

#[test]
fn what_a_template_writes_means_the_same_as_the_plain_value() {
    let pairs = [
        ("concurrency: '8'", "concurrency = 8"),
        ("concurrency: AUTO", "concurrency = 'auto'"),
        ("queue: ' 50 '", "queue = 50"),
        (
            "quota: { rate: 1, max_keys: 1e+06 }",
            "quota = { rate = 1, max_keys = 1000000 }",
        ),
        ("queue: '50.0'", "queue = 50"),
        ("mode: Shadow", "mode = 'shadow'"),
        ("order: ADAPTIVE_LIFO", "order = 'adaptive-lifo'"),
        ("preserve_host: 'False'", "preserve_host = false"),
        ("preserve_host: no", "preserve_host = false"),
        ("patience: 1m30s", "patience = '90s'"),
        ("status: { quota: '503' }", "status.quota = 503"),
        ("quota: { rate: '0.5', key: IP }", "quota.rate = 0.5"),
        (
            "quota: { rate: 1, key: 'Header:X-Id' }",
            "quota = { rate = 1, key = 'header:x-id' }",
        ),
        (
            "early_discard: { threshold: '1.048576e+06', buffer: 8Mi }",
            "early_discard = { threshold = '1MiB', buffer = '8MiB' }",
        ),
        (
            "hysteresis: { levels: [{ onset: '9', abatement: '1', throttle: Auto }] }",
            "hysteresis.levels = [{ onset = 9, abatement = 1 }]",
        ),
        (
            "<<: { queue: 5, window: 9s }\n    queue: 7",
            "queue = 7\nwindow = '9s'",
        ),
        (
            "concurrency:\n    mode: ''\n    token_bank:\nserver:\nroute:",
            "",
        ),
        (
            "\nroute: { a: { methods: [GET PUT] } }",
            "[route.a]\nmethods = ['GET', 'PUT']",
        ),
    ];
    for (written, plain) in pairs {
        assert_eq!(yaml(written), Ok(with(plain).unwrap()), "{written}");
    }
}

#[test]
fn a_value_that_would_have_to_be_guessed_names_its_line_and_key() {
    let faulty = [
        "concurrency: '0.4'",
        "concurrency: ${LIMIT}",
        "mode: Shadows",
        "mode: 1",
        "preserve_host: '2'",
        "patience: '5'",
        "patience: 1m30",
        "qeueu: ''",
    ];
    for keys in faulty {
        let key = keys.split(':').next().unwrap();
        assert_error_mentions(yaml(keys), &["a.yaml:4:", key]);
    }
    assert_error_mentions(yaml("token_bank: { rate: '' }"), &["a.yaml:4:", "`rate`"]);
    assert_error_mentions(with("queue = inf"), &["a.toml:3:", "queue", "inf"]);
    let quota = (
        "SPILLWAY__UPSTREAM__APP__QUOTA",
        "{ rate = 1, burst = nan }",
    );
    assert_error_mentions(
        load("a.toml", APP.as_bytes(), &[quota]),
        &[quota.0, "burst"],
    );
    assert_error_mentions(with("queue =\u{a0}5"), &["line 3 has a no-break space"]);
    assert_error_mentions(
        yaml("queue:\u{a0}5\n    mode: shadow"),
        &["line 4 has a no-break space"],
    );
    assert_error_mentions(with("[route.a]\nprefix = ''"), &["a.toml:4:", "prefix"]);
}

#[test]
fn a_variable_is_read_as_its_keys_type() {
    let proxies = "[server]\ntrusted_proxies = ['10.0.0.0/8', '::1']";
    let cases = [
        ("SERVER__TRUSTED_PROXIES", "10.0.0.0/8,::1", proxies),
        ("SERVER__TRUSTED_PROXIES", "10.0.0.0/8, ::1,", proxies),
        ("SERVER__TRUSTED_PROXIES", "[10.0.0.0/8 ::1]", proxies),
        ("UPSTREAM__APP__QUEUE", "10_000\n", "queue = 10000"),
        ("UPSTREAM__APP__QUEUE", "\"50\"", "queue = 50"),
        ("UPSTREAM__APP__PRESERVE_HOST", "0", "preserve_host = false"),
        ("UPSTREAM__APP__QUOTA", "{\"rate\": 5}", "quota.rate = 5"),
        ("UPSTREAM__APP__TOKEN_BANK__SHARED", "", ""),
        ("UPSTREAM__APP__URL", "", ""),
        ("ROUTE__A__HOST", "1.10", "[route.a]\nhost = '1.10'"),
        ("ROUTE__A__METHODS", "GET", "[route.a]\nmethods = ['GET']"),
    ];
    for (name, value, plain) in cases {
        let variable = format!("SPILLWAY__{name}");
        let config = load("a.toml", APP.as_bytes(), &[(&variable, value)]);
        assert_eq!(config, Ok(with(plain).unwrap()), "{name}={value}");
    }
}

#[test]
fn urls_are_split_at_commas_but_a_sockets_path_is_not() {
    let urls = |value| {
        let config = load("a.toml", b"", &[("SPILLWAY__UPSTREAM__APP__URL", value)]).unwrap();
        let endpoints = config.upstream["app"].url.0.iter();
        endpoints.map(Endpoint::to_string).collect::<Vec<_>>()
    };
    assert_eq!(
        urls("http://a:1, http://[::1]:2"),
        ["http://a:1", "http://[::1]:2"]
    );
    assert_eq!(urls("unix:/a,unix:/b"), ["unix:/a", "unix:/b"]);
    assert_eq!(urls("unix:/my app/a,b"), ["unix:/my app/a,b"]);
}

#[test]
fn a_password_is_never_printed() {
    let bank = |shared: &str| {
        with(&format!(
            "[upstream.app.token_bank]\nrate = 1\nshared = {shared}"
        ))
    };
    let config = bank("\"redis://me:hunter2@127.0.0.1/\"").unwrap();
    let mut printed = vec![
        toml::to_string(&config).unwrap(),
        format!("{config:?}"),
        config.upstream["app"].gate_toml("app"),
    ];
    printed.extend(
        [
            "\"redis://:hunter2@x",
            "\"http://:hunter2@x\"",
            "[\"redis://:hunter2@x\"]",
        ]
        .map(|shared| bank(shared).unwrap_err()),
    );
    printed.push(load("a.toml", b"upstream.app.url = \"http://me:hunter2@x\"", &[]).unwrap_err());
    for text in printed {
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[test]
fn a_lone_upstream_takes_what_no_route_matches() {
    let names = |rest| {
        with(rest)
            .unwrap()
            .routes()
            .into_iter()
            .map(|(name, ..)| name)
            .collect::<Vec<_>>()
    };
    assert_eq!(names("[route.a]\nprefix = \"/a\""), ["a", "default"]);
    assert_eq!(names("[route.all]"), ["all"]);
}

#[test]
fn a_bad_fairness_key_or_weight_names_its_line_and_cause() {
    for (keys, cause) in [
        ("show_keys = true\nkey = 'user'", "is not a key"),
        ("show_keys = true\nkey = 'header:'", "is not a key"),
        ("key = 'ip'\nweights = { '10.0.0.1' = 0 }", "out of range"),
        ("key = 'ip'\nweights = { '10.0.0.1' = 'nan' }", "nan"),
        (
            "key = 'ip'\nweights = { gold = 2 }",
            "an address or a network",
        ),
        ("key = 'route'\nweights = { defalt = 2 }", "default"),
        (
            "key = 'endpoint'\nweights = { '/a' = 2 }",
            "a method and a path",
        ),
        ("key = 'none'\nweights = { a = 2 }", "nothing to weigh"),
        ("key = 'ip'\nrotation = '1s'", "2s to 1h"),
    ] {
        let config = with(&format!("[upstream.app.fair]\n{keys}\n"));
        assert_error_mentions(config, &["a.toml:5", cause]);
    }
}

#[test]
fn a_bad_refusal_health_check_or_store_names_its_line_and_cause() {
    for (table, keys, cause) in [
        ("refusal", "cors_origins = ['https://a.test/']", "no path"),
        ("refusal", "cors_origins = ['*', 'https://a.test']", "alone"),
        ("refusal", "headers = { 'a b' = 'c' }", "not a header name"),
        ("refusal", r#"headers = { a = "b\r\nc: d" }"#, "one line"),
        ("refusal", "headers = { Content-Length = '1' }", "itself"),
        ("refusal", "content_type = 'text/html'", "only with `body`"),
        ("refusal", "body = 'occup\u{FFFD}'", "as UTF-8"),
        ("health", "path = 'healthz'", "starts with `/`"),
        ("health", "interval = '1ms'", "at least 10ms"),
        ("health", "down = 0", "out of range"),
        ("quota", "instances = 2\nrate = 1", "only with `shared`"),
        ("quota", "shared = 'redis+sentinel://a'\nrate = 1", "MASTER"),
    ] {
        let config = with(&format!("[upstream.app.{table}]\n{keys}\n"));
        assert_error_mentions(config, &["a.toml:4", cause]);
    }
    let untrusting = with("[server]\nproxy_protocol = true\n");
    assert_error_mentions(untrusting, &["a.toml:4", "trusted_proxies"]);
}

#[test]
fn the_automatic_settings_are_those_of_a_bare_url() {
    assert_eq!(super::sim::settings(""), Settings::automatic());
}
