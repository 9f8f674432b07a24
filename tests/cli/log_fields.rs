//! No field of a log is taken for another, or dropped in silence.

use spillway::trace::{Options, Reader, Trace};

use super::replay::Folder;
use crate::support::*;

fn read_with(options: &Options, text: &str) -> Result<Trace, String> {
    let mut reader = Reader::new(options, &|_, _, _| None);
    reader.read("log", text.as_bytes())?;
    reader.finish()
}

fn read(text: &str) -> Result<Trace, String> {
    read_with(&Options::default(), text)
}

fn service_millis(trace: &Trace) -> Vec<Option<u64>> {
    trace
        .records
        .iter()
        .map(|record| Some(record.service()? / 1_000_000))
        .collect()
}

fn combined(client: &str, ending: &str) -> String {
    format!(
        "{client} - - [04/Mar/2025:10:00:00 +0000] \"GET /api HTTP/1.1\" 200 9 \"-\" \"x\" {ending}\n"
    )
}

#[test]
fn only_a_number_shaped_like_a_duration_is_taken_for_one() {
    let cases = [
        ("\"3.25\"", None),
        ("1741082400.250", None),
        ("1741082400", None),
        ("1741082400250000", None),
        ("\"192.0.2.7\" 120 5000", None),
        ("3.25 0.050", Some(50)),
        ("1741082400.250 0.050", Some(50)),
        ("0.001 0.040 0.050", Some(50)),
        ("0.020, 0.030 : - 0.050", Some(50)),
        ("0.050123", Some(50)),
        ("0/50000", Some(50)),
        ("\"192.0.2.7\" 50000", Some(50)),
        ("rt=0.050 urt=-", Some(50)),
        ("9 0.060 [app] [] [fd00::5]:80 9 0.050 200 ab", Some(50)),
        (
            "9 0.060 [app] unix:/a : [fd00::5]:80 0 : 9 0.020 : 0.030 404 : 200 ab",
            Some(50),
        ),
        ("9 0.050 [app] [] - - - - ab", Some(50)),
    ];
    for (ending, millis) in cases {
        let trace = read(&combined("192.0.2.1", ending)).expect(ending);
        assert_eq!(service_millis(&trace), [millis], "{ending}");
    }
}

#[test]
fn a_number_that_may_be_a_duration_is_a_stop_until_its_unit_is_given() {
    let in_millis = Options {
        duration_unit: Some(1e-3),
        ..Options::default()
    };
    let logs = [
        combined("192.0.2.1", "50.0"),
        combined("192.0.2.1", "50"),
        combined("192.0.2.1", "120 5000 50"),
        "#Fields: date time time-taken\n2025-03-04 00:00:00 50\n".into(),
        r#"{"time":"2025-03-04T10:00:00Z","request_time":50}"#.into(),
    ];
    for log in logs {
        assert_contains(&read(&log).unwrap_err(), "--duration-unit");
        assert_eq!(
            service_millis(&read_with(&in_millis, &log).unwrap()),
            [Some(50)],
            "{log}"
        );
    }
}

#[test]
fn times_that_count_from_zero_need_a_unit() {
    let in_millis = Options {
        time_unit: Some(1e-3),
        ..Options::default()
    };
    let table = |step: u64, fraction: &str| {
        let rows = (0..20).map(|row| format!("{}{fraction}\n", row * step));
        format!("timestamp\n{}", rows.collect::<String>())
    };
    for log in [
        table(250, ""),
        table(250, ".5"),
        table(1, ""),
        table(250_000_000, ""),
    ] {
        assert_contains(&read(&log).unwrap_err(), "--time-unit");
    }
    assert_eq!(
        read_with(&in_millis, &table(250, "")).unwrap().records[1].at,
        250_000_000
    );
    assert_eq!(read(&table(2, ".5")).unwrap().records[1].at, 2_000_000_000);
}

#[test]
fn a_client_that_sent_no_request_holds_no_slot() {
    let line = "192.0.2.1 - - [04/Mar/2025:10:00:00 +0000] \"\" 408 0 \"-\" \"-\" 60.000";
    assert_eq!(service_millis(&read(line).unwrap()), [Some(0)]);
}

#[test]
fn a_connection_of_many_hours_arrives_when_it_began() {
    let trace = read("end,duration_s,status\n100.5,1.5,200\n36100.5,36000.5,101\n").unwrap();
    assert_eq!(trace.records[1].at, 1_000_000_000);
}

#[test]
fn json_is_read_whatever_has_carried_it() {
    let object = r#"{"time":"2025-03-04T10:00:00Z","duration_ms":9000.0,"status":101.0}"#;
    for log in [
        format!("2025-03-04T10:00:09Z stdout F {object}"),
        format!("web-1  | {object}"),
        format!("[pod/web/proxy] {object}"),
        format!("// Saved on Tuesday\n[\n{object}\n]"),
    ] {
        assert_eq!(service_millis(&read(&log).expect(&log)), [Some(0)], "{log}");
    }
}

#[test]
fn a_w3c_log_may_change_its_fields() {
    let log = "#Software: Microsoft Internet Information Services 10.0\n\
               #Fields: date time time-taken sc-status\n2025-03-04 00:00:00 50 200\n\
               #Fields: date time sc-status time-taken\n2025-03-04 00:00:05 200 70\n\
               2025-03-04 00:00:06 200\n";
    let trace = read(log).unwrap();
    assert_eq!(service_millis(&trace), [Some(50), Some(70)]);
    assert_eq!(trace.skipped, 1);
}

#[test]
fn a_quota_tells_clients_apart_as_the_daemon_does() {
    let quota = app("x", "concurrency = 9\nquota = { rate = 0.001, burst = 1 }");
    let config = format!("{quota}\n[server]\ntrusted_proxies = ['10.0.0.0/8']");
    let cases = [
        ([("2001:db8::1", "-"), ("2001:db8::2", "-")], 1),
        ([("2001:db8:1::1", "-"), ("2001:db8:2::1", "-")], 2),
        ([("192.0.2.1", "-"), ("::ffff:192.0.2.1", "-")], 1),
        ([("192.0.2.1:4711", "-"), ("192.0.2.1:4712", "-")], 1),
        (
            [
                ("10.0.0.1", "192.0.2.1"),
                ("10.0.0.1", "192.0.2.2, 10.0.0.2"),
            ],
            2,
        ),
        ([("192.0.2.9", "192.0.2.1"), ("192.0.2.9", "192.0.2.2")], 1),
    ];
    for (requests, served) in cases {
        let log = requests
            .map(|(peer, forwarded)| combined(peer, &format!("\"{forwarded}\"")))
            .concat();
        let folder = Folder::with(&[("c.toml", &config), ("log", &log)]);
        let result = folder.run("replay log --config c.toml --json").json();
        assert_eq!(result["outcomes"]["served"], served, "{log}");
    }
}

#[test]
fn replay_and_tune_say_which_field_they_took_and_which_they_lack() {
    let needy = "quota.rate = 9\n[route]\nrest = {}\n\
                 api = { prefix = '/api', host = 'shop.example', methods = ['GET'] }";
    let folder = Folder::with(&[
        ("needy.toml", &app("x", needy)),
        ("plain.toml", &app("x", "")),
        ("log", "began,time,took_ms\nx,0.5,20\nx,1.5,20\n"),
    ]);
    for command in ["replay", "tune"] {
        let said = folder
            .run(&format!("{command} log --config needy.toml"))
            .err;
        assert_contains(&said, "service time from \"took_ms\", in milliseconds");
        for field in ["path", "host", "method", "client address"] {
            assert_contains(&said, &format!("no {field} was found for 2 of 2 requests"));
        }
        let said = folder
            .run(&format!("{command} log --config plain.toml"))
            .err;
        assert!(!said.contains("Warning"), "{said}");
    }
}

#[test]
fn a_format_is_reported_and_one_that_does_not_fit_is_refused() {
    let folder = Folder::with(&[
        ("c.toml", &app("x", "")),
        ("log", "1741082400.250|200|soon|0.050\n"),
    ]);
    let run = |format: &str| folder.run(&format!("replay log --config c.toml --format {format}"));
    let ran = run("$msec|$status|$note|$request_time");
    assert_contains(&ran.err, "time from $msec; duration from $request_time");
    assert_contains(&ran.text(), "served");
    run("$msec|$status|$request_time|$note").refused(&["stops fitting at $request_time"]);
    run("$msec|$status$request_time").refused(&["between $status and $request_time"]);
    run("$status|$request_time").refused(&["$time_local", "%t"]);
}
