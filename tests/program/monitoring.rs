//! Tests of the commands for deformation monitoring: `simulate`, `tune` and `replay --smooth`.

use crate::support::{TestFolder, assert_contains, json_lines};

/// Follows the workflow of `docs/monitoring.md`: simulate, tune, replay with smoothing, and verify.
#[test]
fn the_monitoring_workflow_recovers_the_faults_of_a_simulated_dam() {
    let folder = TestFolder::new();
    let simulate = "simulate -m dam.toml --start 2026-01-01 --step 3600 --epochs 2000 --truth truth.csv
        --slip crest=0.0006@2026-01-20 --bias prism=0.002@2026-02-10 --outlier plumb=0.01@2026-02-20
        --slip crest=0.004@2026-03-10 --gap 2026-03-01..2026-03-03";
    let log = folder.output(simulate);
    assert_ne!(log, folder.output(&format!("{simulate} --seed 2")));
    assert_eq!(log, folder.output(simulate));
    assert_eq!(log, folder.output(&simulate.replace("--step 3600", "--step 1h")));
    assert_eq!((log.lines().count(), folder.read("truth.csv").lines().count()), (1953, 2001));
    folder.write("dam.csv", &log);

    let tuned = folder.run("tune -m dam.toml dam.csv --hold prism");
    assert_contains(&tuned.stderr, "plumb: residuals are white");
    assert_contains(&tuned.stdout, "# m/√s\n\n[observed]\nplumb = { sd = 0.000");
    assert_contains(&tuned.stdout, "prism = { sd = 0.0005 }");
    folder.write("tuned.toml", &tuned.stdout);

    let smoothed = folder.run("replay -m tuned.toml dam.csv --smooth --format jsonl --events events.jsonl");
    assert_contains(&smoothed.stderr, "minimal detectable slips: jump of crest 0.000");
    let events = json_lines(&folder.read("events.jsonl"));
    let alarms = events.iter().filter(|event| event["kind"] == "slip" || event["kind"] == "limit");
    assert_eq!(
        Vec::from_iter(alarms.map(|event| format!("{} {} {}", event["kind"], event["id"], event["onset"]))),
        [
            r#""slip" "crest" "2026-01-20T00:00:00Z""#,
            r#""slip" "prism" "2026-02-10T00:00:00Z""#,
            r#""slip" "crest" "2026-03-10T00:00:00Z""#,
            r#""limit" "crest" null"#,
        ]
    );
    let truth = folder.read("truth.csv");
    for (record, line) in json_lines(&smoothed.stdout).iter().zip(truth.lines().skip(1)).take(1400) {
        let error = record["state"]["crest"].as_f64().unwrap()
            - line.split_once(',').unwrap().1.parse::<f64>().unwrap();
        assert!(error.abs() < 4.5 * record["sd"]["crest"].as_f64().unwrap(), "{line}");
    }
    assert_contains(&folder.output("verify -m tuned.toml dam.csv"), "worst smoothed");
}

#[test]
fn each_stream_is_smoothed_separately() {
    let folder = TestFolder::new();
    let log = "time,stream,east,sd_east\n0,a,1,1\n0,b,10,1\n1,a,3,1\n1,b,11,1\n";
    let rows =
        |flag: &str| {
            let records = json_lines(
                &folder.run_with_stdin(log, &format!("replay -m static - --format jsonl {flag}")).stdout,
            );
            Vec::from_iter(records.iter().map(|record| {
                format!("{} {:.1}", record["stream"], record["state"]["east"].as_f64().unwrap())
            }))
        };
    assert_eq!(rows(""), [r#""a" 1.0"#, r#""a" 2.0"#, r#""b" 10.0"#, r#""b" 10.5"#]);
    assert_eq!(rows("--smooth"), [r#""a" 2.0"#, r#""a" 2.0"#, r#""b" 10.5"#, r#""b" 10.5"#]);
}

#[test]
fn wrong_use_of_tune_and_simulate_is_refused() {
    let folder = TestFolder::new();
    folder.write("limit.toml", &folder.read("dam.toml").replace("crest = { disp", "crst = { disp"));
    for (arguments, cause) in [
        ("tune -m bar.toml bar.csv", "too little data to tune from"),
        ("tune -m cart.toml cart.csv --hold lazer", "cannot hold \"lazer\""),
        ("simulate -m limit.toml", "limit.toml:13: cannot set a limit: the model has no estimate \"crst\""),
        ("simulate -m dam.toml --step 5m", "write min for minutes"),
        ("simulate -m dam.toml --slip crest=1", "NAME=SIZE@TIME"),
        ("simulate -m dam.toml --truth dam.toml", "would write into an input"),
    ] {
        folder.assert_refused(arguments, cause);
    }
}
