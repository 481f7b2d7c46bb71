//! Tests of `demo`, `replay`, `verify`, `convert` and `init`: their output, their errors and their exit
//! status.

use std::io::Read;

use crate::support::{CART_LOG, TestFolder, assert_contains, json_lines};

#[test]
fn the_demo_detects_all_planted_faults_in_a_replayable_log() {
    let folder = TestFolder::new();
    let report = folder.output("demo --save drive.csv");
    assert_contains(&report, "10 of 10");
    assert_contains(&report, "Passed");
    let replay = folder.run("replay drive.csv");
    assert!(replay.stdout.starts_with("time,lat,lon,height,vn,ve,vd,sd_north,sd_east,sd_up,sd_vn,"));
    assert_contains(&replay.stderr, "preset vehicle");
    assert_contains(&replay.stderr, "variance factor");
}

#[test]
fn replay_detects_exactly_the_planted_faults_of_each_example() {
    let folder = TestFolder::new();
    for (name, planted) in [
        ("cart", &[r#"12 "laser""#, r#"35 "radar""#][..]),
        ("boat", &[r#""2026-05-04T09:01:30Z" "range""#]),
        ("bar", &[r#"6 "length""#]),
    ] {
        folder.output(&format!("replay -m {name}.toml {name}.csv --events events.jsonl"));
        let events = json_lines(&folder.read("events.jsonl"));
        assert_eq!(
            Vec::from_iter(events.iter().map(|event| format!("{} {}", event["time"], event["id"]))),
            planted
        );
        assert_contains(
            &folder.output(&format!("verify -m {name}.toml {name}.csv --json")),
            "\"passed\": true",
        );
    }
}

#[test]
fn verify_fails_on_the_states_of_another_run() {
    let folder = TestFolder::new();
    folder.write("states.csv", &folder.output("replay -m bar.toml bar.csv"));
    folder.output("verify -m bar.toml bar.csv --states states.csv");
    folder.write("states.csv", &folder.output("replay -m bar.toml bar.csv --no-adapt"));
    let outcome = folder.run("verify -m bar.toml bar.csv --states states.csv");
    assert_eq!(outcome.status, 1);
    assert_contains(&outcome.stdout, "FAILED");
}

#[test]
fn a_pipe_split_files_and_a_converted_log_give_the_same_states() {
    let folder = TestFolder::new();
    let whole = folder.output("replay -m cart.toml cart.csv");
    assert_eq!(folder.run_with_stdin(CART_LOG, "replay -m cart.toml -").stdout, whole);

    for parity in [0, 1] {
        let lines = CART_LOG.lines().enumerate().filter(|(k, _)| *k == 0 || k % 2 == parity);
        folder.write(&format!("{parity}.log"), &String::from_iter(lines.flat_map(|(_, line)| [line, "\n"])));
    }
    assert_eq!(folder.output("replay -m cart.toml 0.log 1.log"), whole);
    assert_eq!(
        folder.run_with_stdin(&folder.output("convert cart.csv"), "replay -m cart.toml -").stdout,
        whole
    );
}

#[test]
fn named_inputs_are_estimated_as_separate_streams() {
    let records =
        json_lines(&TestFolder::new().output("replay -m cart.toml --format jsonl a=cart.csv b=cart.csv"));
    let states = |name: &str| {
        Vec::from_iter(
            records.iter().filter(|record| record["stream"] == name).map(|record| &record["state"]),
        )
    };
    assert_eq!(states("a").len(), 120);
    assert_eq!(states("a"), states("b"));
}

#[test]
fn many_bad_rows_are_all_logged_as_events_but_give_few_warnings() {
    let folder = TestFolder::new();
    folder.write("bad.csv", &(CART_LOG.to_owned() + &"60,oops,,\n".repeat(500)));
    let outcome = folder.run("replay -m cart.toml bad.csv --events events.jsonl");
    assert_eq!((outcome.status, outcome.stdout.lines().count()), (0, 121));
    assert_contains(&outcome.stderr, "bad.csv:122: column \"laser\": \"oops\" is not a number; row skipped");
    assert_contains(&outcome.stderr, "500 bad rows");
    assert!(outcome.stderr.lines().count() < 20);
    assert_eq!(folder.read("events.jsonl").matches("bad-input").count(), 500);
}

#[test]
fn strict_prints_the_states_up_to_the_first_bad_row() {
    let outcome = TestFolder::new().run_with_stdin("time,east\n1,1\n2,oops\n3,1\n", "replay --strict -");
    assert_eq!((outcome.status, outcome.stdout.lines().count()), (2, 2));
    assert_contains(&outcome.stderr, "stdin:3:");
}

#[test]
fn unusable_input_is_refused_with_advice() {
    let folder = TestFolder::new();
    folder.write("header.csv", "time,east,north,up\n");
    for (arguments, advice) in [
        ("replay absent.csv", "absent.csv"),
        ("replay cart.csv", "seqadj init formula"),
        ("replay header.csv", "no usable observation"),
        ("replay -", "no data found"),
        ("verify -m vehical cart.csv", "vehicle"),
        ("replay -m cart.csv cart.toml", "cart.csv:1:"),
        ("replay -m cart.toml cart.csv --events cart.csv", "choose another file"),
        ("serve --listen 9000", "tcp://HOST:PORT"),
    ] {
        folder.assert_refused(arguments, advice);
    }
    assert_eq!(folder.read("cart.csv"), CART_LOG);
}

#[test]
fn a_closed_output_pipe_is_not_an_error() {
    let folder = TestFolder::new();
    folder.write(
        "long.csv",
        &(0..30_000).fold("time,east\n".into(), |log: String, time| log + &format!("{time},1\n")),
    );
    for command in ["replay", "replay --format jsonl", "convert"] {
        let mut child = folder.command(&format!("{command} long.csv")).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), &*String::from_utf8_lossy(&output.stderr)),
            (Some(0), ""),
            "{command}"
        );
    }
}

#[test]
fn init_prints_usable_model_files() {
    let folder = TestFolder::new();
    folder.write("fixes.csv", "time,east,north,up\n0,1,2,3\n1,1,2,3\n");
    for (kind, log) in [("formula", "cart.csv"), ("gnss", "fixes.csv"), ("static", "fixes.csv")] {
        folder.write("new.toml", &folder.output(&format!("init {kind}")));
        assert_contains(&folder.output(&format!("verify -m new.toml {log}")), "Passed");
    }
}
