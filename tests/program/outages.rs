//! Tests of `replay --outage` and `--outage-every`, which withhold the fixes.

use crate::navigation::drive;
use crate::support::{TestFolder, assert_contains};

/// Creates a folder with `fixes.csv`, which has a fix in each second from 100 to 129.
fn folder_with_fixes() -> TestFolder {
    let folder = TestFolder::new();
    let rows = (100..130).map(|time| format!("{time},{},0,0\n", 2 * time));
    folder.write("fixes.csv", &String::from_iter(["time,east,north,up\n".into()].into_iter().chain(rows)));
    folder
}

/// Replays `fixes.csv`, and returns the times of the states that no fix has updated.
fn predicted_times(flags: &str) -> Vec<u32> {
    let states = folder_with_fixes().output(&format!("replay fixes.csv {flags}"));
    assert_eq!(states.lines().count(), 31);
    let predicted = states.lines().filter(|line| line.contains(",predicted,"));
    predicted.map(|line| line.split(',').next().unwrap().parse().unwrap()).collect()
}

#[test]
fn an_outage_includes_its_start_and_not_its_end() {
    assert_eq!(predicted_times("--outage 110..113"), [110, 111, 112]);
    assert_eq!(predicted_times("--outage +10..+13 --outage 120..121"), [110, 111, 112, 120]);
}

#[test]
fn an_outage_repeats_only_after_its_first_time() {
    assert_eq!(predicted_times("--outage +15..+17 --outage-every 0.1min"), [115, 116, 121, 122, 127, 128]);
}

#[test]
fn with_an_imu_an_outage_gives_the_states_of_a_log_without_those_fixes() {
    let folder = drive();
    let is_withheld = |line: &&str| line.starts_with("2019-04-08T00:00:2");
    let fixes = folder.read("gnss.csv");
    folder.write("fewer.csv", &Vec::from_iter(fixes.lines().filter(|line| !is_withheld(line))).join("\n"));
    let expected = folder.output("replay -m car.toml imu.csv@gps-week fewer.csv");
    assert!(folder.output("replay -m car.toml imu.csv@gps-week gnss.csv --outage +20..+30") == expected);
    assert!(folder.output("replay -m car.toml both.csv --outage 86438..86448") == expected);
}

#[test]
fn an_outage_outside_the_log_gives_a_warning_with_the_log_s_start() {
    let outcome = folder_with_fixes().run("replay fixes.csv --outage 10..20");
    assert_eq!(outcome.status, 0);
    assert_contains(&outcome.stderr, "--outage withheld no fix; the log starts at 100");
}

#[test]
fn an_outage_over_the_whole_log_is_named_as_the_cause() {
    let outcome = folder_with_fixes().run("replay fixes.csv --outage 0..1000");
    assert_eq!(outcome.status, 2);
    assert_contains(&outcome.stderr, "--outage withheld the fixes that the estimator needs");
}

#[test]
fn impossible_outages_are_refused() {
    let folder = folder_with_fixes();
    for (arguments, cause) in [
        ("fixes.csv --outage 115..110", "expected a time and a later one"),
        ("fixes.csv --outage 110", "expected a time and a later one"),
        ("fixes.csv --outage 110..+115", "expected a time and a later one"),
        ("fixes.csv --outage 110..120 --outage-every 10", "must be longer than each --outage"),
        ("fixes.csv --outage-every 10", "--outage <FROM..TO>"),
        ("-m cart.toml cart.csv --outage 10..20", "needs a model of kind gnss or ins"),
    ] {
        folder.assert_refused(&format!("replay {arguments}"), cause);
    }
}
