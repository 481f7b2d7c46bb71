//! Tests of crash recovery. After any number of `kill -9`, the stored records must equal those of a replay,
//! with none missing and none repeated.

use std::io::Write;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use super::{
    TestDaemon, assert_same_records, constant_log, level_folder, log_slice, readings, replayed_records,
    stored_records,
};
use crate::server::eventually;
use crate::support::TestFolder;

/// Sends `log` to a daemon that is killed repeatedly, and asserts that it stores the records of a replay.
///
/// For each of the `cuts`, the rows up to that index are sent, and the daemon is killed at a random moment.
/// The sender then resumes from a random row that is known to be stored. Returns the records and the alarms.
fn assert_recovers_from_crashes(
    folder: &TestFolder,
    model: &str,
    log: &str,
    cuts: &[usize],
) -> (Vec<Value>, Vec<String>) {
    let (expected, mut random) = (replayed_records(folder, model, log), Xoshiro256PlusPlus::seed_from_u64(7));
    // A silence must not close an epoch of which only a part has been sent.
    let start = || TestDaemon::start(folder, &format!("-m {model} --data data --silence 1000"));
    let records = |daemon: &TestDaemon| daemon.get("/streams")[0]["records"].as_u64().unwrap_or(0) as usize;
    let (mut visible_records, mut previous_cut) = (0, 0);
    for &cut in cuts {
        let daemon = start();
        assert!(records(&daemon) >= visible_records, "a record that was shown is gone");
        let (from, acknowledged) =
            (random.random_range(0..=visible_records.min(previous_cut)), (previous_cut + 2 * cut) / 3);
        // The first rows are posted, so they are acknowledged. The others go over TCP, and may be lost.
        daemon.post("/observations", &log_slice(log, from..acknowledged));
        let mut socket = daemon.send(&log_slice(log, 0..0));
        socket.write_all(log_slice(log, acknowledged..cut).split_once('\n').unwrap().1.as_bytes()).unwrap();
        std::thread::sleep(Duration::from_micros(random.random_range(0..20_000)));
        visible_records = records(&daemon);
        previous_cut = cut;
        std::thread::sleep(Duration::from_micros(random.random_range(0..5000)));
    }
    let daemon = start();
    daemon.post("/observations", log);
    daemon.stop();
    assert_same_records(&stored_records(folder, ""), &expected);
    (expected, start().alarms())
}

/// Draws `count` row indices below `rows`, in ascending order.
fn random_cuts(count: usize, rows: usize) -> Vec<usize> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(11);
    let mut cuts = Vec::from_iter((0..count).map(|_| random.random_range(2..rows)));
    cuts.sort_unstable();
    cuts
}

fn event_kinds(record: &Value) -> Vec<&str> {
    record["events"].as_array().unwrap().iter().map(|event| event["kind"].as_str().unwrap()).collect()
}

#[test]
fn an_ins_stream_recovers_from_crashes_during_alignment_and_a_slip() {
    let folder = level_folder();
    folder.write("ins.toml", &folder.output("init ins"));
    let log = folder.output("simulate -m ins.toml --epochs 7000 --outlier east=20@40 --slip east=15@50");
    let mut cuts = [random_cuts(10, 7000), vec![1150, 1300, 5150, 5300]].concat();
    cuts.sort_unstable();
    let (records, alarms) = assert_recovers_from_crashes(&folder, "ins.toml", &log, &cuts);
    let kinds = Vec::from_iter(records.iter().flat_map(event_kinds));
    assert!(["aligned", "outlier", "slip"].iter().all(|kind| kinds.contains(kind)), "{kinds:?}");
    assert_eq!(alarms.iter().filter(|alarm| *alarm == "+slip").count(), 1, "{alarms:?}");
}

#[test]
fn a_slip_that_began_before_a_kill_is_found_after_it() {
    let (folder, log) = (level_folder(), readings(0..3000, |time| if time < 1500 { 0.0 } else { 0.27 }));
    // The reorder buffer delays the estimator by 8 rows, so these kills fall between the slip's onset and its
    // detection.
    let mut cuts = [random_cuts(8, 3000), Vec::from_iter(1506..1516)].concat();
    cuts.sort_unstable();
    let (records, alarms) = assert_recovers_from_crashes(&folder, "level.toml", &log, &cuts);
    let found = records.iter().position(|record| event_kinds(record).contains(&"slip")).unwrap();
    assert!(found >= 1504, "{}", records[found]);
    assert!(records[found]["events"][0]["onset"].as_u64() <= Some(1501), "{}", records[found]);
    assert_eq!(alarms, ["+slip", "-slip"]);
}

#[test]
fn a_backward_clock_jump_is_applied_once_although_its_rows_are_resent() {
    let folder = level_folder();
    let log = constant_log(0..2500) + readings(600..1100, |_| 0.01).split_once('\n').unwrap().1;
    let (records, _) =
        assert_recovers_from_crashes(&folder, "level.toml", &log, &[1200, 2500, 2504, 2520, 2900]);
    assert_eq!(records.iter().flat_map(event_kinds).filter(|kind| *kind == "gap").count(), 1);
}

#[test]
fn an_epoch_that_a_crash_has_split_is_completed_after_the_restart() {
    let folder = level_folder();
    let log = constant_log(0..30).replace("\n21,", "\n20,");
    let daemon = TestDaemon::start(&folder, "-m level.toml --data data --silence 1000");
    daemon.post("/observations", &log_slice(&log, 0..21));
    drop(daemon);
    let daemon = TestDaemon::start(&folder, "-m level.toml --data data --silence 0.02");
    std::thread::sleep(Duration::from_millis(200));
    daemon.post("/observations", &log);
    daemon.await_time("default", 29);
    assert_same_records(&stored_records(&folder, ""), &replayed_records(&folder, "level.toml", &log));
}

#[test]
fn a_bad_line_among_repeated_rows_is_reported_once() {
    let (folder, log) = (level_folder(), constant_log(0..50).replace("\n20,", "\n20,x"));
    for _ in 0..2 {
        let daemon = TestDaemon::start(&folder, "-m level.toml --data data");
        assert_eq!(daemon.post("/observations", &log)["refused"], 1);
        eventually(|| (daemon.get("/events")["events"].as_array()?.len() == 1).then_some(()));
    }
}

#[test]
fn many_streams_on_several_threads_recover_from_crashes() {
    let (folder, log) = (level_folder(), readings(0..300, |time| if time < 140 { 0.0 } else { 5.0 }));
    let rows = log.lines().skip(1).flat_map(|row| (0..20).map(move |stream| format!("s{stream},{row}\n")));
    let all = String::from_iter(["stream,time,y\n".into()].into_iter().chain(rows));
    let start = || TestDaemon::start(&folder, "-m level.toml --data data --silence 1000");
    for cut in random_cuts(4, 6000) {
        start().post("/observations", &log_slice(&all, 0..cut));
    }
    let daemon = start();
    daemon.post("/observations", &all);
    assert_eq!(daemon.alarms().len(), 40);
    daemon.stop();
    let expected = replayed_records(&folder, "level.toml", &log);
    (0..20).for_each(|stream| {
        assert_same_records(&stored_records(&folder, &format!("--stream s{stream}")), &expected)
    });
}
