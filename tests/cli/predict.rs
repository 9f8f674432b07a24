//! `spillway predict`. `reference/` holds answers from each system's plain Markov chain, with no
//! formula from the papers.

use serde_json::Value;

use crate::support::*;

const HYSTERESIS: &str =
    "predict hysteresis --service-time 1s --onset 62 --abatement 50 --throttle 0.5";

#[test]
fn every_reference_case_and_published_figure_is_reproduced() {
    let files = [
        include_str!("reference/hysteresis.jsonl"),
        include_str!("reference/token-bank.jsonl"),
        include_str!("reference/early-discard.jsonl"),
        include_str!("reference/ramp.jsonl"),
    ];
    let mut cases = 0;
    let mut published = 0;
    for case in files
        .iter()
        .flat_map(|file| file.lines())
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
    {
        let arguments = case["args"].as_str().unwrap();
        let answer = spillway(&format!("predict {arguments} --json")).json();
        for (key, expected) in case["expect"].as_object().unwrap() {
            let found = answer[key].as_f64().unwrap_or(f64::NAN);
            let expected = expected.as_f64().unwrap();
            let tolerance = if expected == 0.0 {
                1e-12
            } else {
                1e-6 * expected
            };
            assert!(
                (found - expected).abs() <= tolerance,
                "{arguments}: {key} is {found}, not {expected}"
            );
        }
        if let Some(printed) = case["published"].as_f64() {
            // Table II, with control, is right to its sixth and last digit. Table I has an unstated
            // cut-off.
            let tolerance = if arguments.contains("--start") {
                1e-6
            } else {
                1.05e-4
            };
            assert_near(
                arguments,
                4.0 * answer["goodput_per_second"].as_f64().unwrap(),
                printed,
                tolerance,
            );
            published += 1;
        }
        cases += 1;
    }
    assert_eq!(cases, 106);
    assert_eq!(published, 42);
}

#[test]
fn a_sweep_prints_as_a_table_csv_and_json_and_marks_points_with_no_answer() {
    let sweep = format!("{HYSTERESIS} --sweep rate=1.6:2.2:0.2");
    let rows = spillway(&format!("{sweep} --json")).json()["rows"]
        .as_array()
        .unwrap()
        .clone();
    assert_eq!(
        rows.iter()
            .map(|row| row["rate"].as_f64().unwrap())
            .collect::<Vec<_>>(),
        [1.6, 1.8, 2.0, 2.2]
    );
    assert_near(
        "cycle",
        rows[1]["cycle_seconds"].as_f64().unwrap(),
        166.5,
        1e-6,
    );
    assert_contains(rows[2]["error"].as_str().unwrap(), "no steady state");
    let csv = spillway(&format!("{sweep} --csv --show cycle_seconds")).text();
    assert!(csv.starts_with("rate,cycle_seconds\n1.6,97.33"), "{csv}");
    assert!(csv.ends_with("\n2,\n2.2,\n"), "{csv}");
    let table = spillway(&sweep);
    assert_contains(&table.out, "37.5%");
    assert_contains(&table.err, "No answer at rate 2:");
}

#[test]
fn plots_have_labelled_axes_with_units() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("plot.svg");
    let drawn = |arguments: &str| {
        spillway(&format!(
            "{HYSTERESIS} --rate 1.2 {arguments} --plot {}",
            file.display()
        ))
        .text();
        std::fs::read_to_string(&file).unwrap()
    };
    let sweep = drawn("--sweep abatement=10:60 --sweep service=exp,det");
    for label in ["abatement (count)", "cycle time (seconds)", "service det"] {
        assert_contains(&sweep, label);
    }
    assert!(!sweep.contains("NaN"), "{sweep}");
    assert_contains(&drawn("--log-y"), "(requests)");
}

#[test]
fn impossible_input_names_the_cause_and_what_would_work() {
    let cases: [(&str, &[&str]); 10] = [
        ("--rate 4", &["no steady state", "above 0.7500"]),
        ("--rate 1 --abatement 70", &["above onset", "62 or less"]),
        ("--rate 1 --queue 62", &["reach", "63 or more"]),
        ("--rate 1 --service pareto:1", &["--service", "no mean"]),
        ("--rate 1 --onset 4000000000", &["100000"]),
        (
            "--rate 1 --onset 90000 --service pareto:1.5",
            &["too large", "35000"],
        ),
        ("--rate -1", &["--rate"]),
        ("--rate NaN", &["--rate"]),
        ("", &["--rate is needed"]),
        ("--sweep rate=0:1:1e-9", &["5000 points"]),
    ];
    for (arguments, words) in cases {
        spillway(&format!("{HYSTERESIS} {arguments}")).refused(words);
    }
    spillway("predict token-bank --rate 1 --token-rate 1 --bank 0")
        .refused(&["no bank and no buffer"]);
    let ramp = "predict ramp --service-time 1s --min-phases 4 --max-phases 8 --sure-from 5 \
                --min-completion 0.1 --patience 24s";
    spillway(&format!("{ramp} --rate 0.3")).refused(&["no steady state", "under 0.25"]);
}

#[test]
fn files_of_samples_and_matrices_read_the_same_however_they_were_saved() {
    let folder = tempfile::tempdir().unwrap();
    let with = |arguments: &str, contents: &str| {
        std::fs::write(folder.path().join("file"), contents).unwrap();
        spillway(&format!(
            "{arguments}:{} --json",
            folder.path().join("file").display()
        ))
    };
    let samples = format!("{HYSTERESIS} --rate 1.2 --service samples");
    let clean = with(&samples, "0.5\n1.25\n4\n").json();
    for contents in [
        "\u{feff}Export of 2026\r\n\r\nseconds\r\n0,5\r\n1,25\r\n4\r\n",
        "500ms\n\"1.25\",,\n,,\n4s",
    ] {
        assert_eq!(with(&samples, contents).json(), clean, "{contents}");
    }
    with(&samples, "1,250\n4\n").refused(&["1,250", "decimal mark"]);
    with(&samples, "id,ms\n1,25\n2,40\n").refused(&["several columns"]);
    with(&samples, "1\nsoon\n").refused(&["file:2", "soon"]);

    let map = "predict token-bank --token-rate 100 --bank 20 --buffer 10 --arrivals map";
    let forms = [
        "-255 5\n1.25 -51.25\n\n250 0\n0 50\n",
        "C\n-255;5\n1,25;-51,25\nD\n250;0\n0;50",
        r#"{"D1":[[250,0],[0,50]],"D0":[[-255,5],[1.25,-51.25]]}"#,
    ];
    for contents in forms {
        assert_near(
            "blocking",
            with(map, contents).json()["blocking_ratio"]
                .as_f64()
                .unwrap(),
            0.164_685_333_1,
            1e-9,
        );
    }
    with(map, "-2 1\n1 -1\n5 0\n0 0\n").refused(&["row 1", "add up to 0"]);
}
