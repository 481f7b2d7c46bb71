use std::io::Read;

use crate::support::{CART, Folder, assert_has, json_lines};

#[test]
fn the_demo_finds_what_it_planted_and_its_log_can_be_replayed() {
    let folder = Folder::new();
    let report = folder.output("demo --save drive.csv");
    assert_has(&report, "10 of 10");
    assert_has(&report, "Passed");
    let replay = folder.run("replay drive.csv");
    assert!(replay.stdout.starts_with("time,lat,lon,height,vn,ve,vd,sd_north,sd_east,sd_up,sd_vn,"));
    assert_has(&replay.stderr, "preset vehicle");
    assert_has(&replay.stderr, "variance factor");
}

#[test]
fn each_example_finds_its_planted_faults_and_verifies() {
    let folder = Folder::new();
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
        assert_has(&folder.output(&format!("verify -m {name}.toml {name}.csv --json")), "\"passed\": true");
    }
}

#[test]
fn verify_fails_on_the_states_of_another_run() {
    let folder = Folder::new();
    folder.write("states.csv", &folder.output("replay -m bar.toml bar.csv"));
    folder.output("verify -m bar.toml bar.csv --states states.csv");
    folder.write("states.csv", &folder.output("replay -m bar.toml bar.csv --no-adapt"));
    let outcome = folder.run("verify -m bar.toml bar.csv --states states.csv");
    assert_eq!(outcome.status, 1);
    assert_has(&outcome.stdout, "FAILED");
}

#[test]
fn a_pipe_split_files_and_a_converted_log_give_the_same_states() {
    let folder = Folder::new();
    let whole = folder.output("replay -m cart.toml cart.csv");
    assert_eq!(folder.pipe(CART, "replay -m cart.toml -").stdout, whole);

    for parity in [0, 1] {
        let lines = CART.lines().enumerate().filter(|(k, _)| *k == 0 || k % 2 == parity);
        folder.write(&format!("{parity}.log"), &String::from_iter(lines.flat_map(|(_, line)| [line, "\n"])));
    }
    assert_eq!(folder.output("replay -m cart.toml 0.log 1.log"), whole);
    assert_eq!(folder.pipe(&folder.output("convert cart.csv"), "replay -m cart.toml -").stdout, whole);
}

#[test]
fn named_inputs_are_streams_of_their_own() {
    let records =
        json_lines(&Folder::new().output("replay -m cart.toml --format jsonl a=cart.csv b=cart.csv"));
    let states =
        |name: &str| Vec::from_iter(records.iter().filter(|it| it["stream"] == name).map(|it| &it["state"]));
    assert_eq!(states("a").len(), 120);
    assert_eq!(states("a"), states("b"));
}

#[test]
fn bad_rows_are_counted_and_kept_without_flooding_the_terminal() {
    let folder = Folder::new();
    folder.write("bad.csv", &(CART.to_owned() + &"60,oops,,\n".repeat(500)));
    let outcome = folder.run("replay -m cart.toml bad.csv --events events.jsonl");
    assert_eq!((outcome.status, outcome.stdout.lines().count()), (0, 121));
    assert_has(&outcome.stderr, "bad.csv:122: column \"laser\": \"oops\" is not a number; row skipped");
    assert_has(&outcome.stderr, "500 bad rows");
    assert!(outcome.stderr.lines().count() < 20);
    assert_eq!(folder.read("events.jsonl").matches("bad-input").count(), 500);
}

#[test]
fn strict_stops_at_the_first_bad_row_and_keeps_what_came_before() {
    let outcome = Folder::new().pipe("time,east\n1,1\n2,oops\n3,1\n", "replay --strict -");
    assert_eq!((outcome.status, outcome.stdout.lines().count()), (2, 2));
    assert_has(&outcome.stderr, "stdin:3:");
}

#[test]
fn unusable_input_exits_2_and_says_what_to_do() {
    let folder = Folder::new();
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
    assert_eq!(folder.read("cart.csv"), CART);
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let folder = Folder::new();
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
fn what_init_prints_is_a_model() {
    let folder = Folder::new();
    folder.write("fixes.csv", "time,east,north,up\n0,1,2,3\n1,1,2,3\n");
    for (kind, log) in [("formula", "cart.csv"), ("gnss", "fixes.csv"), ("static", "fixes.csv")] {
        folder.write("new.toml", &folder.output(&format!("init {kind}")));
        assert_has(&folder.output(&format!("verify -m new.toml {log}")), "Passed");
    }
}
