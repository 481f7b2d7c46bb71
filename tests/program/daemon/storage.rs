use std::process::{Command, Stdio};

use super::{Daemon, LEVEL, assert_same, folder, part, readings, replayed, steady, stored};
use crate::server::{Server, eventually};
use crate::support::{Folder, assert_has, json_lines};

const SERVE: &str = "serve -m level.toml --data data --listen tcp://127.0.0.1:0";

/// If it starts after all, the test fails and does not hang.
#[track_caller]
fn assert_refused(folder: &Folder, cause: &str) {
    let mut server = Server::start(folder.command(SERVE));
    server.await_log(cause);
    assert_eq!(server.child.wait().unwrap().code(), Some(2));
}

fn fill(folder: &Folder, flags: &str, log: &str) {
    let daemon = Daemon::start(folder, &format!("-m level.toml --data data {flags}"));
    daemon.post("/observations", log);
    daemon.stop();
}

#[test]
fn a_second_daemon_is_refused_and_the_first_goes_on() {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-m level.toml --data data");
    assert_refused(&folder, "data: another daemon is using this folder");
    assert_eq!(daemon.post("/observations", &steady(0..5))["stored"], 5);
}

#[test]
fn a_damaged_foreign_or_newer_database_is_refused_and_left_as_it_is() {
    let folder = folder();
    fill(&folder, "", &steady(0..500));
    let (path, flipped) = (folder.path("data/seqadj.db"), |bytes: &[u8], at: usize| {
        let mut bytes = bytes.to_vec();
        bytes[at] ^= 0x40;
        bytes
    });
    let sound = std::fs::read(&path).unwrap();
    // A name in the records and the checkpoint, but also in pages that are free.
    let mut renamed = sound.clone();
    let names = sound.windows(3).enumerate().filter(|(_, text)| text == b"\x01x\x00");
    names.for_each(|(at, _)| renamed[at + 1] = b'z');
    for (bytes, cause) in [
        (b"time,y\n1,2\n".repeat(500), "is damaged"),
        (sound[..sound.len() / 2].to_vec(), "is damaged"),
        ([&sound[..4096], &vec![0xFF; sound.len() - 4096]].concat(), "is damaged"),
        (renamed, "its checksum is wrong"),
        (flipped(&sound, 63), "it has format version 65"),
        (flipped(&sound, 68), "another program's database"),
    ] {
        std::fs::write(&path, &bytes).unwrap();
        assert_refused(&folder, cause);
        assert!(std::fs::read(&path).unwrap() == bytes, "{cause}");
    }
}

#[test]
fn a_changed_model_is_refused_until_its_streams_may_begin_anew() {
    let (folder, log) = (folder(), readings(0..100, |time| if time < 85 { 0.0 } else { 5.0 }));
    let daemon = Daemon::start(&folder, "-m level.toml --data data");
    daemon.post("/observations", &log);
    daemon.reach("default", 99);
    drop(daemon);
    let changed = LEVEL.replace("sd = 0.1", "sd = 0.2");
    folder.write("level.toml", &changed);
    assert_refused(&folder, "have changed since the streams \"default\" were stored");
    assert_refused(&folder, "--restart-changed");

    fill(&folder, "--restart-changed", &steady(100..150));
    let after = replayed(&folder, "level.toml", &steady(100..150));
    folder.write("old.toml", LEVEL);
    assert_same(&stored(&folder, ""), &[replayed(&folder, "old.toml", &log), after].concat());
    folder.write("level.toml", &format!("# A remark changes nothing.\n{}", changed.replace("0.2", "2e-1")));
    let alarms = Daemon::start(&folder, "-m level.toml --data data").alarms();
    assert_eq!(alarms, ["+slip", "-slip"]);
}

#[test]
fn a_full_disk_stops_the_intake_and_destroys_nothing() {
    let (folder, log) = (folder(), steady(0..20_000));
    fill(&folder, "", &part(&log, 0..200));
    let mut command = Command::new("sh");
    let serve = format!("serve -m level.toml --data data {}", Daemon::PORTS);
    command.args([
        "-c",
        &format!("trap '' XFSZ; ulimit -f 1000; exec \"$0\" {serve}"),
        env!("CARGO_BIN_EXE_seqadj"),
    ]);
    command.current_dir(folder.path("")).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut daemon = Daemon::of(command);
    let _sender = daemon.send(&part(&log, 200..6000));
    daemon.server.await_log("the disk is full or failing");
    eventually(|| (daemon.request("GET /healthz", "", "").0 == 503).then_some(()));
    assert_eq!(daemon.request("POST /observations", "", &steady(0..1)).0, 503);
    let shown = daemon.get("/streams")[0]["records"].as_u64().unwrap() as usize;
    daemon.server.signal("TERM");
    assert_eq!(daemon.server.child.wait().unwrap().code(), Some(2));
    assert!(shown >= 200 && stored(&folder, "").len() == shown);
    fill(&folder, "", &log);
    assert_same(&stored(&folder, ""), &replayed(&folder, "level.toml", &log));
}

#[test]
fn history_expires_by_age_and_by_size_and_the_stream_goes_on() {
    let log = steady(0..30_000);
    for flags in ["--keep 100ms", "--max-size 1MB"] {
        let folder = folder();
        let start = || Daemon::start(&folder, &format!("-m level.toml --data data {flags}"));
        let daemon = start();
        daemon.post("/observations", &part(&log, 0..29_000));
        eventually(|| daemon.metric("stored_bytes").filter(|bytes| *bytes <= 1e6));
        let oldest = daemon.get("/streams/default/history?after=0&limit=1")["first"].as_u64();
        assert!(oldest.is_none_or(|oldest| oldest > 20_000), "{oldest:?}");
        drop(daemon);
        // The sender begins again with rows that are long gone.
        let daemon = start();
        let receipt = daemon.post("/observations", &log);
        assert!(receipt["stored"] == 1000 && receipt["repeated"] == 29_000, "{receipt}");
        assert_same(&[daemon.reach("default", 29_999)], &replayed(&folder, "level.toml", &log)[29_999..]);
    }
}

#[test]
fn exported_input_replays_to_the_stored_records_though_rows_came_late() {
    let folder = folder();
    let daemon = Daemon::start(&folder, "-m cart.toml --data data --silence 0.05");
    let log = folder.read("cart.csv");
    daemon.post("/streams/a%2Fb/observations", &part(&log, 0..60));
    daemon.reach("a%2Fb", 29.5);
    // A replay of all that came would sort it in.
    daemon.post("/streams/a%2Fb/observations", "time,laser\n29.25,15\n");
    daemon.post("/streams/a%2Fb/observations", &part(&log, 60..120));
    daemon.reach("a%2Fb", 59.5);
    let (input, mut records) = (folder.output("export --data data"), stored(&folder, "--stream a/b"));
    assert_eq!(records[60]["events"].as_array_mut().unwrap().remove(0)["kind"], "late");
    assert_same(&records, &replayed(&folder, "cart.toml", &input));
    assert_has(&folder.output("export --data data --received"), "\n29.25,a/b,15");
    assert_eq!(folder.output("export --data data --from 10 --to 11").lines().count(), 4);
    assert_eq!(stored(&folder, "--from 59"), records[118..]);
    folder.assert_refused("export --data data --stream ab", "the nearest is \"a/b\"");
    folder.assert_refused("export --data nowhere", "there is no such database");
}

#[test]
fn a_backup_of_a_running_daemon_can_be_started_from() {
    let (folder, log) = (folder(), steady(0..1500));
    let daemon = Daemon::start(&folder, "-m level.toml --data first --silence 1000");
    [0..1100, 1100..1200].into_iter().for_each(|rows| _ = daemon.post("/observations", &part(&log, rows)));
    folder.output("backup --data first data");
    folder.assert_refused("backup --data first data", "it is there already");
    fill(&folder, "", &part(&log, 1200..1500));
    assert_same(&stored(&folder, ""), &replayed(&folder, "level.toml", &log));
}

#[test]
fn the_database_and_the_settings_of_version_1_still_open() {
    let folder = folder();
    let samples = format!("{}/tests/samples", env!("CARGO_MANIFEST_DIR"));
    std::fs::create_dir(folder.path("data")).unwrap();
    std::fs::copy(format!("{samples}/daemon-v1.db"), folder.path("data/seqadj.db")).unwrap();
    std::fs::copy(format!("{samples}/daemon-v1.toml"), folder.path("daemon.toml")).unwrap();
    // It was killed after 90 rows of this log in the stream "gauge", with an alarm raised.
    let log = readings(0..130, |time| if time < 70 { 0.0 } else { 5.0 });
    let daemon = Daemon::of(folder.command("serve --config daemon.toml"));
    assert_eq!(daemon.post("/streams/gauge/observations", &log)["repeated"], 90);
    daemon.reach("gauge", 129);
    assert_eq!(daemon.alarms(), ["+slip", "-slip"]);
    assert_eq!(daemon.get("/events")["events"].as_array().unwrap().last().unwrap()["kind"], "slip");
    let records = json_lines(&folder.output("export --data data --stream gauge --records jsonl"));
    let expected = replayed(&folder, "level.toml", &log);
    // A later release may round in another way.
    let level = |record: &serde_json::Value| record["state"]["x"].as_f64().unwrap();
    assert!(
        records.len() == 130
            && records.iter().zip(&expected).all(|(a, b)| (level(a) - level(b)).abs() < 1e-9)
    );
    assert_eq!(folder.output("export --data data --stream gauge").lines().count(), 131);
}
