//! After `kill -9`, every record must be that of a replay, and be there once.

use std::io::Write;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use super::{Daemon, assert_same, folder, part, readings, replayed, steady, stored};
use crate::server::eventually;
use crate::support::Folder;

/// Kills the daemon at a random moment after each of the `cuts` has been sent. The sender then begins again
/// at a random row that is known to be stored. Returns the replay and the alarms.
fn survives(folder: &Folder, model: &str, log: &str, cuts: &[usize]) -> (Vec<Value>, Vec<String>) {
    let (expected, mut random) = (replayed(folder, model, log), Xoshiro256PlusPlus::seed_from_u64(7));
    // A silence must not close an epoch of which only a part has been sent.
    let start = || Daemon::start(folder, &format!("-m {model} --data data --silence 1000"));
    let records = |daemon: &Daemon| daemon.get("/streams")[0]["records"].as_u64().unwrap_or(0) as usize;
    let (mut shown, mut last) = (0, 0);
    for &cut in cuts {
        let daemon = start();
        assert!(records(&daemon) >= shown, "a record that was shown is gone");
        let (from, sure) = (random.random_range(0..=shown.min(last)), (last + 2 * cut) / 3);
        daemon.post("/observations", &part(log, from..sure));
        let mut socket = daemon.send(&part(log, 0..0));
        socket.write_all(part(log, sure..cut).split_once('\n').unwrap().1.as_bytes()).unwrap();
        std::thread::sleep(Duration::from_micros(random.random_range(0..20_000)));
        (shown, last) = (records(&daemon), cut);
        std::thread::sleep(Duration::from_micros(random.random_range(0..5000)));
    }
    let daemon = start();
    daemon.post("/observations", log);
    daemon.stop();
    assert_same(&stored(folder, ""), &expected);
    (expected, start().alarms())
}

fn random_cuts(count: usize, rows: usize) -> Vec<usize> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(11);
    let mut cuts = Vec::from_iter((0..count).map(|_| random.random_range(2..rows)));
    cuts.sort_unstable();
    cuts
}

fn kinds(record: &Value) -> Vec<&str> {
    record["events"].as_array().unwrap().iter().map(|event| event["kind"].as_str().unwrap()).collect()
}

#[test]
fn an_ins_stream_goes_on_through_its_alignment_and_a_slip() {
    let folder = folder();
    folder.write("ins.toml", &folder.output("init ins"));
    let log = folder.output("simulate -m ins.toml --epochs 7000 --outlier east=20@40 --slip east=15@50");
    let mut cuts = [random_cuts(10, 7000), vec![1150, 1300, 5150, 5300]].concat();
    cuts.sort_unstable();
    let (records, alarms) = survives(&folder, "ins.toml", &log, &cuts);
    let kinds = Vec::from_iter(records.iter().flat_map(kinds));
    assert!(["aligned", "outlier", "slip"].iter().all(|kind| kinds.contains(kind)), "{kinds:?}");
    assert_eq!(alarms.iter().filter(|alarm| *alarm == "+slip").count(), 1, "{alarms:?}");
}

#[test]
fn a_slip_that_began_before_a_kill_is_found_after_it() {
    let (folder, log) = (folder(), readings(0..3000, |time| if time < 1500 { 0.0 } else { 0.27 }));
    // The reordering buffer holds 8 more, so these kills fall between the onset and the finding.
    let mut cuts = [random_cuts(8, 3000), Vec::from_iter(1506..1516)].concat();
    cuts.sort_unstable();
    let (records, alarms) = survives(&folder, "level.toml", &log, &cuts);
    let found = records.iter().position(|record| kinds(record).contains(&"slip")).unwrap();
    assert!(
        found >= 1504 && records[found]["events"][0]["onset"].as_u64() <= Some(1501),
        "{}",
        records[found]
    );
    assert_eq!(alarms, ["+slip", "-slip"]);
}

#[test]
fn old_times_with_other_content_are_a_jump_of_the_clock_and_are_repeats_the_next_time() {
    let folder = folder();
    let log = steady(0..2500) + readings(600..1100, |_| 0.01).split_once('\n').unwrap().1;
    let (records, _) = survives(&folder, "level.toml", &log, &[1200, 2500, 2504, 2520, 2900]);
    assert_eq!(records.iter().flat_map(kinds).filter(|kind| *kind == "gap").count(), 1);
}

#[test]
fn an_epoch_that_a_kill_has_split_waits_for_its_sender() {
    let folder = folder();
    let log = steady(0..30).replace("\n21,", "\n20,");
    let daemon = Daemon::start(&folder, "-m level.toml --data data --silence 1000");
    daemon.post("/observations", &part(&log, 0..21));
    drop(daemon);
    let daemon = Daemon::start(&folder, "-m level.toml --data data --silence 0.02");
    std::thread::sleep(Duration::from_millis(200));
    daemon.post("/observations", &log);
    daemon.reach("default", 29);
    assert_same(&stored(&folder, ""), &replayed(&folder, "level.toml", &log));
}

#[test]
fn a_bad_line_among_repeated_rows_is_reported_once() {
    let (folder, log) = (folder(), steady(0..50).replace("\n20,", "\n20,x"));
    for _ in 0..2 {
        let daemon = Daemon::start(&folder, "-m level.toml --data data");
        assert_eq!(daemon.post("/observations", &log)["refused"], 1);
        eventually(|| (daemon.get("/events")["events"].as_array()?.len() == 1).then_some(()));
    }
}

#[test]
fn many_streams_go_on_though_several_threads_take_them() {
    let (folder, log) = (folder(), readings(0..300, |time| if time < 140 { 0.0 } else { 5.0 }));
    let rows = log.lines().skip(1).flat_map(|row| (0..20).map(move |stream| format!("s{stream},{row}\n")));
    let all = String::from_iter(["stream,time,y\n".into()].into_iter().chain(rows));
    let start = || Daemon::start(&folder, "-m level.toml --data data --silence 1000");
    for cut in random_cuts(4, 6000) {
        start().post("/observations", &part(&all, 0..cut));
    }
    let daemon = start();
    daemon.post("/observations", &all);
    assert_eq!(daemon.alarms().len(), 40);
    daemon.stop();
    let expected = replayed(&folder, "level.toml", &log);
    (0..20).for_each(|stream| assert_same(&stored(&folder, &format!("--stream s{stream}")), &expected));
}
