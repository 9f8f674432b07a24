use std::io::Write;

use proptest::prelude::*;

use spillway::trace::*;

fn read_with(options: &Options, bytes: &[u8]) -> Result<Trace, String> {
    let mut reader = Reader::new(options, &|method, host, path| {
        (method == "POST" && path == "/pay").then_some(host.len() as u16)
    });
    reader.read("log", bytes)?;
    reader.finish()
}

fn read(text: &str) -> Result<Trace, String> {
    read_with(&Options::default(), text.as_bytes())
}

/// Each request's arrival and service, in milliseconds.
fn millis(trace: &Trace) -> Vec<(i64, Option<u64>)> {
    trace
        .records
        .iter()
        .map(|record| {
            (
                (record.at + 500_000) / 1_000_000,
                record.service().map(|nanos| nanos / 1_000_000),
            )
        })
        .collect()
}

#[test]
fn each_json_format_gives_its_start_and_its_service_time() {
    let cases = [
        (
            "Spillway",
            r#"{"start":"2023-11-16T18:00:0#.000000Z","outcome":"served","wait_seconds":9.5,"service_seconds":#,"total_seconds":9.9}"#,
            2000,
        ),
        (
            "Caddy",
            r#"{"ts":170015760#.0,"msg":"handled request","request":{"method":"GET","uri":"/"},"duration":#}"#,
            0,
        ),
        (
            "Traefik",
            r#"{"time":"2023-11-16T18:00:09Z","StartUTC":"2023-11-16T18:00:0#.0Z","Duration":#000000000}"#,
            2000,
        ),
        (
            "Envoy",
            r#"{"start_time":"2023-11-16T18:00:0#.000Z","duration":#000,"response_flags":"-"}"#,
            2000,
        ),
        (
            "JSON lines",
            r##"{"msec":"170015760#.000","request_time":"#.000"}"##,
            0,
        ),
        (
            "JSON lines",
            r#"{"@timestamp":170015760#000,"http":{"latencyMs":#000}}"#,
            2000,
        ),
    ];
    for (name, pattern, second_start) in cases {
        let trace = read(
            &["3", "1"]
                .map(|digit| pattern.replace('#', digit))
                .join("\n"),
        )
        .unwrap();
        assert_eq!(trace.formats[0], name, "{pattern}");
        assert_eq!(
            millis(&trace),
            [(0, Some(1000)), (second_start, Some(3000))],
            "{pattern}"
        );
    }
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let tables = [
        "time,duration\n0.5,0.25\n2.0,1.5\n",
        "time,n\ntime,duration\n0.5,0.25\n2.0,1.5\n",
        "Load test, 16 November\n\nsep=;\nNote;Start time;Duration \
         (ms);\r\n\"two\r\nlines\";16.11.2023 18:00:00,5;250;\r\n;;;\r\nx;16.11.2023 \
         18:00:02,0;1.500,0;\r\n",
        "Date\tTime\tlatency\r11/16/2023\t11:59:59.5 PM\t250ms\r11/17/2023\t12:00:01.0 AM\t1.5s\r",
        "end | begin\n1700157602.0 | 1700157600.5\n1700157599.25 | 1700157599.0\n",
        "when,elapsed_us\n2023-11-16T18:00:00.5Z,250000\nwhen,elapsed_us\n2023-11-16T19:00:02.0+01:00,\"1,500,000\"",
    ];
    for table in tables {
        let trace = read(table).expect(table);
        assert_eq!(
            millis(&trace),
            [(0, Some(250)), (1500, Some(1500))],
            "{table}"
        );
        assert_eq!(trace.skipped, 0, "{table}");
    }
    let utf16: Vec<u8> = format!("\u{feff}{}", tables[2])
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(&utf16).unwrap();
    let packed = packed.finish().unwrap();
    assert_eq!(
        read_with(&Options::default(), &packed).unwrap().records,
        read(tables[0]).unwrap().records
    );
    assert!(
        read_with(&Options::default(), &packed[..packed.len() - 9])
            .unwrap_err()
            .contains("cannot read log")
    );
    assert_eq!(
        millis(&read("0,5\n2,25\n").unwrap()),
        [(0, None), (1750, None)]
    );
}

#[test]
fn what_is_ambiguous_is_named_and_a_flag_settles_it() {
    let dates = "time\n01/02/2024 23:59:59.0\n02/02/2024 00:00:01.0\n";
    let cases = [
        (
            dates,
            "--date-order",
            Options {
                date_order: Some(DateOrder::DayFirst),
                ..Options::default()
            },
            (2000, None),
        ),
        (
            "time,duration\n1.0,120\n3.0,120\n",
            "--duration-unit",
            Options {
                duration_unit: Some(0.02),
                ..Options::default()
            },
            (2000, Some(2400)),
        ),
        (
            "time\n45246.5\n45246.75\n",
            "--time-unit",
            Options {
                time_unit: Some(86_400.0),
                ..Options::default()
            },
            (21_600_000, None),
        ),
        (
            "a,b\nx,1.0\ny,3.0\n",
            "--time-column",
            Options {
                time_column: Some("b".into()),
                ..Options::default()
            },
            (2000, None),
        ),
    ];
    for (table, flag, options, second) in cases {
        assert!(read(table).unwrap_err().contains(flag), "{table}");
        assert_eq!(
            millis(&read_with(&options, table.as_bytes()).unwrap())[1],
            second
        );
    }
    let settled_late = read(&format!("{dates}02/13/2024 00:00:01.0\n")).unwrap();
    assert_eq!(millis(&settled_late)[1].0, 30 * 86_400_000 + 2000);
}

#[test]
fn bad_lines_are_counted_and_shown_and_a_file_of_them_is_refused() {
    let trace =
        read("time,note\r\n1.0,a\r\nsoon,b\r\n2.0,\"never closed\r\n3.0,c\r\n4,5,d\r\n").unwrap();
    assert_eq!(trace.records.len(), 2);
    assert_eq!(trace.skipped, 3);
    assert_eq!(trace.skipped_examples[0], "log:3: \"soon,b\"");
    for (text, words) in [
        ("", "empty"),
        ("hello\nworld\n", "known log format"),
        ("time\n", "no requests"),
        ("{\n\"time\": 1\n}", "one object"),
    ] {
        assert!(
            read(text).unwrap_err().contains(words),
            "{text}: {:?}",
            read(text)
        );
    }
}

fn combined(second: u32, millis: u32) -> String {
    format!(
        "192.0.2.1 - - [16/Nov/2023:18:{:02}:{:02} +0000] \"GET / HTTP/1.1\" 200 1 \"-\" \"x\" \
         {:.3}",
        second / 60,
        second % 60,
        f64::from(millis) / 1e3
    )
}

#[test]
fn a_spoilt_line_with_a_brace_does_not_make_a_text_log_json() {
    let trace = read(&format!("{{spoilt\n{}", combined(1, 5))).unwrap();
    assert_eq!((trace.records.len(), trace.skipped), (1, 1));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: prop::test_runner::RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_order_of_lines_and_their_endings_change_nothing(
        requests in prop::collection::vec((0..20u32, 0..3000u32), 1..60), seed: u64, ending in "\n|\r\n|\r|\n\n",
    ) {
        let mut lines: Vec<String> = requests.iter().map(|&(second, millis)| combined(second, millis)).collect();
        let sorted = read(&lines.join("\n")).unwrap();
        fastrand::Rng::with_seed(seed).shuffle(&mut lines);
        prop_assert_eq!(&read(&lines.join(&ending)).unwrap().records, &sorted.records);
        prop_assert_eq!(sorted.records.len(), requests.len());
        prop_assert!(sorted.records.is_sorted_by_key(|record| record.at), "{:?}", sorted.records);
        prop_assert!(sorted.notes.iter().any(|note| note.contains("whole seconds")));
    }

    #[test]
    fn every_line_is_a_request_or_is_counted_as_skipped(edits in prop::collection::vec((0..200usize, 0..4usize, "[ -~é\t]{0,6}"), 1..30)) {
        let spoil = |(at, cut, insert): &(usize, usize, String)| {
            let mut line = combined(1, 5);
            let at = at % (line.len() - cut);
            line.replace_range(at..at + cut, insert);
            line
        };
        let trace = read(&edits.iter().map(spoil).chain([combined(0, 0)]).collect::<Vec<_>>().join("\n")).unwrap();
        prop_assert_eq!(trace.records.len() as u64 + trace.skipped, edits.len() as u64 + 1);
    }

    #[test]
    fn no_log_format_makes_the_reader_panic(
        format in r#"(\$msec|\$request|\$status|\$host|\$uri|%t|%D|%\{|\}t|%\^|[ %$"'{}|é\\]){0,12}"#,
        line in r#"(1700000000\.5|200|GET|[ /",:|é\\-]){1,20}"#,
    ) {
        let options = Options { format: format.parse().ok(), ..Options::default() };
        if let Ok(trace) = read_with(&options, line.as_bytes()) {
            prop_assert_eq!(trace.records.len(), 1);
        }
    }

    #[test]
    fn no_table_makes_the_reader_panic(text in "(time|end|duration|[0-9]{1,20}|[-+.,;:/\"{}\\[\\] \n\teTZé]){0,60}") {
        if let Ok(trace) = read(&text) {
            prop_assert_eq!(trace.records[0].at, 0);
            prop_assert!(trace.records.is_sorted_by_key(|record| record.at), "{:?}", trace.records);
        }
    }
}
