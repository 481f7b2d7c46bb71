//! Tests of the daemon's database: locking, damage, changed models, retention, export, backup and old
//! formats.

use std::process::{Command, Stdio};

use super::{
    LEVEL_MODEL, TestDaemon, assert_same_records, constant_log, level_folder, log_slice, readings,
    replayed_records, stored_records,
};
use crate::server::{ServerProcess, eventually};
use crate::support::{TestFolder, assert_contains, json_lines};

const SERVE: &str = "serve -m level.toml --data data --listen tcp://127.0.0.1:0";

/// Asserts that the daemon refuses to start with the folder `data`, and names `cause`. The daemon runs in the
/// background, so the test fails instead of hanging if it does start.
#[track_caller]
fn assert_refused(folder: &TestFolder, cause: &str) {
    let mut server = ServerProcess::start(folder.command(SERVE));
    server.await_log(cause);
    assert_eq!(server.child.wait().unwrap().code(), Some(2));
}

/// Runs a daemon just long enough to store `log` in the folder `data`.
fn store_log(folder: &TestFolder, flags: &str, log: &str) {
    let daemon = TestDaemon::start(folder, &format!("-m level.toml --data data {flags}"));
    daemon.post("/observations", log);
    daemon.stop();
}

#[test]
fn a_second_daemon_cannot_use_the_same_data_folder() {
    let folder = level_folder();
    let daemon = TestDaemon::start(&folder, "-m level.toml --data data");
    assert_refused(&folder, "data: another daemon is using this folder");
    assert_eq!(daemon.post("/observations", &constant_log(0..5))["stored"], 5);
}

#[test]
fn a_damaged_foreign_or_newer_database_is_refused_without_being_changed() {
    let folder = level_folder();
    store_log(&folder, "", &constant_log(0..500));
    let path = folder.path("data/seqadj.db");
    let flipped = |bytes: &[u8], at: usize| {
        let mut bytes = bytes.to_vec();
        bytes[at] ^= 0x40;
        bytes
    };
    let intact = std::fs::read(&path).unwrap();
    // Rename the parameter `x` wherever it is stored. Free pages may hold old copies, so changing only the
    // first occurrence might not damage any live data.
    let mut renamed = intact.clone();
    let names = intact.windows(3).enumerate().filter(|(_, text)| text == b"\x01x\x00");
    names.for_each(|(at, _)| renamed[at + 1] = b'z');
    for (bytes, cause) in [
        (b"time,y\n1,2\n".repeat(500), "is damaged"),
        (intact[..intact.len() / 2].to_vec(), "is damaged"),
        ([&intact[..4096], &vec![0xFF; intact.len() - 4096]].concat(), "is damaged"),
        (renamed, "its checksum is wrong"),
        // These bytes of SQLite's header are in its user version and in its application id.
        (flipped(&intact, 63), "it has format version 65"),
        (flipped(&intact, 68), "another program's database"),
    ] {
        std::fs::write(&path, &bytes).unwrap();
        assert_refused(&folder, cause);
        assert!(std::fs::read(&path).unwrap() == bytes, "{cause}");
    }
}

#[test]
fn a_changed_model_needs_the_flag_restart_changed() {
    let (folder, log) = (level_folder(), readings(0..100, |time| if time < 85 { 0.0 } else { 5.0 }));
    let daemon = TestDaemon::start(&folder, "-m level.toml --data data");
    daemon.post("/observations", &log);
    daemon.await_time("default", 99);
    drop(daemon);
    let changed = LEVEL_MODEL.replace("sd = 0.1", "sd = 0.2");
    folder.write("level.toml", &changed);
    assert_refused(&folder, "have changed since the streams \"default\" were stored");
    assert_refused(&folder, "--restart-changed");

    store_log(&folder, "--restart-changed", &constant_log(100..150));
    let after = replayed_records(&folder, "level.toml", &constant_log(100..150));
    folder.write("old.toml", LEVEL_MODEL);
    assert_same_records(
        &stored_records(&folder, ""),
        &[replayed_records(&folder, "old.toml", &log), after].concat(),
    );
    folder.write("level.toml", &format!("# A remark changes nothing.\n{}", changed.replace("0.2", "2e-1")));
    let alarms = TestDaemon::start(&folder, "-m level.toml --data data").alarms();
    assert_eq!(alarms, ["+slip", "-slip"]);
}

#[test]
fn a_full_disk_stops_ingestion_without_losing_stored_records() {
    let (folder, log) = (level_folder(), constant_log(0..20_000));
    store_log(&folder, "", &log_slice(&log, 0..200));
    let mut command = Command::new("sh");
    let serve = format!("serve -m level.toml --data data {}", TestDaemon::PORTS);
    // A limit on the file size stands in for a full disk.
    command.args([
        "-c",
        &format!("trap '' XFSZ; ulimit -f 1000; exec \"$0\" {serve}"),
        env!("CARGO_BIN_EXE_seqadj"),
    ]);
    command.current_dir(folder.path("")).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut daemon = TestDaemon::spawn(command);
    let _sender = daemon.send(&log_slice(&log, 200..6000));
    daemon.server.await_log("the disk is full or failing");
    eventually(|| (daemon.request("GET /healthz", "", "").0 == 503).then_some(()));
    assert_eq!(daemon.request("POST /observations", "", &constant_log(0..1)).0, 503);
    let shown = daemon.get("/streams")[0]["records"].as_u64().unwrap() as usize;
    daemon.server.signal("TERM");
    assert_eq!(daemon.server.child.wait().unwrap().code(), Some(2));
    assert!(shown >= 200);
    assert_eq!(stored_records(&folder, "").len(), shown);
    store_log(&folder, "", &log);
    assert_same_records(&stored_records(&folder, ""), &replayed_records(&folder, "level.toml", &log));
}

#[test]
fn expiry_of_history_does_not_affect_the_estimate() {
    let log = constant_log(0..30_000);
    for flags in ["--keep 100ms", "--max-size 1MB"] {
        let folder = level_folder();
        let start = || TestDaemon::start(&folder, &format!("-m level.toml --data data {flags}"));
        let daemon = start();
        daemon.post("/observations", &log_slice(&log, 0..29_000));
        eventually(|| daemon.metric("stored_bytes").filter(|bytes| *bytes <= 1e6));
        let oldest = daemon.get("/streams/default/history?after=0&limit=1")["first"].as_u64();
        assert!(oldest.is_none_or(|oldest| oldest > 20_000), "{oldest:?}");
        drop(daemon);
        // The sender starts again from its first row, which has expired from the history.
        let daemon = start();
        let receipt = daemon.post("/observations", &log);
        assert_eq!(receipt["stored"], 1000, "{receipt}");
        assert_eq!(receipt["repeated"], 29_000, "{receipt}");
        assert_same_records(
            &[daemon.await_time("default", 29_999)],
            &replayed_records(&folder, "level.toml", &log)[29_999..],
        );
    }
}

#[test]
fn exported_input_replays_to_the_stored_records_though_rows_came_late() {
    let folder = level_folder();
    let daemon = TestDaemon::start(&folder, "-m cart.toml --data data --silence 0.05");
    let log = folder.read("cart.csv");
    daemon.post("/streams/a%2Fb/observations", &log_slice(&log, 0..60));
    daemon.await_time("a%2Fb", 29.5);
    // This row is late for the daemon, whereas a replay of the received rows would sort it into place.
    daemon.post("/streams/a%2Fb/observations", "time,laser\n29.25,15\n");
    daemon.post("/streams/a%2Fb/observations", &log_slice(&log, 60..120));
    daemon.await_time("a%2Fb", 59.5);
    let (input, mut records) = (folder.output("export --data data"), stored_records(&folder, "--stream a/b"));
    assert_eq!(records[60]["events"].as_array_mut().unwrap().remove(0)["kind"], "late");
    assert_same_records(&records, &replayed_records(&folder, "cart.toml", &input));
    assert_contains(&folder.output("export --data data --received"), "\n29.25,a/b,15");
    assert_eq!(folder.output("export --data data --from 10 --to 11").lines().count(), 4);
    assert_eq!(stored_records(&folder, "--from 59"), records[118..]);
    folder.assert_refused("export --data data --stream ab", "the nearest is \"a/b\"");
    folder.assert_refused("export --data nowhere", "there is no such database");
}

#[test]
fn a_daemon_resumes_from_the_backup_of_a_running_daemon() {
    let (folder, log) = (level_folder(), constant_log(0..1500));
    let daemon = TestDaemon::start(&folder, "-m level.toml --data first --silence 1000");
    for rows in [0..1100, 1100..1200] {
        daemon.post("/observations", &log_slice(&log, rows));
    }
    folder.output("backup --data first data");
    folder.assert_refused("backup --data first data", "it is there already");
    store_log(&folder, "", &log_slice(&log, 1200..1500));
    assert_same_records(&stored_records(&folder, ""), &replayed_records(&folder, "level.toml", &log));
}

#[test]
fn the_database_and_the_settings_of_version_1_still_open() {
    let folder = level_folder();
    let samples = format!("{}/tests/samples", env!("CARGO_MANIFEST_DIR"));
    std::fs::create_dir(folder.path("data")).unwrap();
    std::fs::copy(format!("{samples}/daemon-v1.db"), folder.path("data/seqadj.db")).unwrap();
    std::fs::copy(format!("{samples}/daemon-v1.toml"), folder.path("daemon.toml")).unwrap();
    // The daemon that wrote the sample was killed after 90 rows of this log in the stream "gauge", while an
    // alarm was raised.
    let log = readings(0..130, |time| if time < 70 { 0.0 } else { 5.0 });
    let daemon = TestDaemon::spawn(folder.command("serve --config daemon.toml"));
    assert_eq!(daemon.post("/streams/gauge/observations", &log)["repeated"], 90);
    daemon.await_time("gauge", 129);
    assert_eq!(daemon.alarms(), ["+slip", "-slip"]);
    assert_eq!(daemon.get("/events")["events"].as_array().unwrap().last().unwrap()["kind"], "slip");
    let records = json_lines(&folder.output("export --data data --stream gauge --records jsonl"));
    let expected = replayed_records(&folder, "level.toml", &log);
    // Rounding may differ from the release that wrote the sample.
    let level = |record: &serde_json::Value| record["state"]["x"].as_f64().unwrap();
    assert_eq!(records.len(), 130);
    assert!(records.iter().zip(&expected).all(|(a, b)| (level(a) - level(b)).abs() < 1e-9));
    assert_eq!(folder.output("export --data data --stream gauge").lines().count(), 131);
}
