//! Tests of `replay --reference`, which compares the positions with a true trajectory.
//!
//! The fixes are exact and lie on a straight line, so the estimates lie on it too. A reference that is
//! shifted from that line then has errors that are known in closed form.

use crate::support::{TestFolder, assert_contains};

/// Returns a log of 30 s at `hertz` on a line to the east, at 2 m/s. It starts at `first` seconds, and
/// `shift` returns the metres that it lies north of and above that line at a time.
fn line(first: f64, hertz: u32, shift: impl Fn(f64) -> [f64; 2]) -> String {
    let row = |k: u32| {
        let time = first + f64::from(k) / f64::from(hertz);
        let [north, up] = shift(time);
        format!("{time},{},{north},{up}\n", 2.0 * time)
    };
    ["time,east,north,up\n".into()].into_iter().chain((0..30 * hertz).map(row)).collect()
}

/// Creates a folder with `fixes.csv`, which has the line at `hertz`, and with `truth.csv`.
fn folder_with(hertz: u32, truth: &str) -> TestFolder {
    let folder = TestFolder::new();
    folder.write("fixes.csv", &line(0.0, hertz, |_| [0.0; 2]));
    folder.write("truth.csv", truth);
    folder
}

/// Replays `fixes.csv` against `truth.csv`, and returns the warnings and the summary.
fn compare(folder: &TestFolder, flags: &str) -> String {
    let outcome = folder.run(&format!("replay fixes.csv --reference truth.csv {flags}"));
    assert_eq!(outcome.status, 0, "{}", outcome.stderr);
    outcome.stderr
}

/// Returns the numbers in one row of the summary's table: the count, the RMS error, the largest error, the
/// ratio to the stated sd, and the percentage within the protection level.
#[track_caller]
fn figures(summary: &str, positions: &str, direction: &str) -> Vec<f64> {
    let row =
        summary.lines().find(|line| line.trim_start().starts_with(positions) && line.contains(direction));
    let row = row.unwrap_or_else(|| panic!("no row for {positions} in:\n{summary}"));
    row.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

#[test]
fn the_figures_are_those_of_a_known_shift() {
    let folder = folder_with(1, &line(0.0, 1, |time| if time < 27.0 { [3.0, -4.0] } else { [103.0, -4.0] }));
    let summary = compare(&folder, "");
    // The RMS of 27 errors of 3 m and 3 errors of 103 m is 32.7 m.
    assert_eq!(figures(&summary, "with fixes", "horizontal")[..3], [30.0, 32.7, 103.0]);
    let vertical = figures(&summary, "with fixes", "vertical");
    assert_eq!(vertical[..3], [30.0, 4.0, 4.0]);

    let states = folder.output("replay fixes.csv");
    let column = states.lines().next().unwrap().split(',').position(|title| title == "sd_up").unwrap();
    let sds = states.lines().skip(1).map(|line| line.split(',').nth(column).unwrap().parse::<f64>().unwrap());
    let rms_sd = (sds.map(|sd| sd * sd).sum::<f64>() / 30.0).sqrt();
    assert!((vertical[3] - 4.0 / rms_sd).abs() < 0.006, "{summary}");
}

/// A degree of latitude at the equator is 110,574 m long.
#[test]
fn global_errors_are_in_metres_and_count_against_the_protection_level() {
    let log = |lat: fn(u32) -> f64| {
        let rows = (0..40).map(|time| format!("{time},{},11,{}\n", lat(time), 500 + time));
        String::from_iter(["time,lat,lon,height\n".into()].into_iter().chain(rows))
    };
    let folder = folder_with(1, &log(|time| if time < 30 { 0.0 } else { 0.005 }));
    folder.write("fixes.csv", &log(|_| 0.0));
    let summary = compare(&folder, "");
    let horizontal = figures(&summary, "with fixes", "horizontal");
    assert_eq!(horizontal[..3], [40.0, 276.0, 553.0]);
    // The first few states may have no protection level.
    assert!((72.0..=75.0).contains(&horizontal[4]), "{summary}");
    assert_eq!(figures(&summary, "with fixes", "vertical").last(), Some(&100.0));
}

#[test]
fn outages_and_their_ends_have_their_own_figures_in_the_summary_and_the_report() {
    let folder = folder_with(1, &line(0.0, 1, |time| [time, 0.0]));
    let summary = compare(&folder, "--outage +10..+13 --outage-every 10 --report report.html");
    assert_eq!(figures(&summary, "with fixes", "horizontal")[0], 24.0);
    // The outages hold the seconds 10 to 12 and 20 to 22, and the error in metres equals the time.
    assert_eq!(figures(&summary, "in outages", "horizontal")[..3], [6.0, 16.8, 22.0]);
    assert_eq!(figures(&summary, "at outage ends", "horizontal")[..3], [2.0, 17.7, 22.0]);
    let report = folder.read("report.html");
    for part in ["Error against truth.csv", "at outage ends", ">17.7<", "horizontal error (m)"] {
        assert!(report.contains(part), "{part}");
    }
}

#[test]
fn time_stamps_may_differ_if_either_side_has_short_steps() {
    for (fix_hertz, true_hertz) in [(1, 5), (5, 1)] {
        let folder = folder_with(fix_hertz, &line(1.1, true_hertz, |_| [0.05, 0.0]));
        let horizontal = figures(&compare(&folder, ""), "with fixes", "horizontal");
        assert!(horizontal[0] >= 28.0);
        assert_eq!(horizontal[1..3], [0.05, 0.05]);
    }
}

#[test]
fn a_reference_with_one_row_is_a_point_that_stands_still() {
    let summary = compare(&folder_with(1, "east,north,up\n0,0,1.5\n"), "");
    assert_eq!(figures(&summary, "with fixes", "horizontal")[2], 58.0);
    assert_eq!(figures(&summary, "with fixes", "vertical")[..2], [30.0, 1.5]);
}

#[test]
fn bad_rows_are_skipped_with_one_warning_that_names_the_first() {
    for (row, cause) in [("3,six,1,0", "is not a number"), ("3,6,1,1e308", "too large to be in metres")] {
        let truth = line(0.0, 1, |_| [1.0, 0.0]).replace("\n3,6,1,0", &format!("\n{row}"));
        let summary = compare(&folder_with(1, &truth.replace("\n9,18,", "\n9,?!,")), "");
        assert_contains(&summary, "truth.csv:5: ");
        assert_contains(&summary, cause);
        assert_eq!(summary.matches("row skipped").count(), 1);
        assert_eq!(figures(&summary, "with fixes", "horizontal")[..3], [28.0, 1.0, 1.0]);
    }
}

#[test]
fn a_reference_that_is_no_trajectory_is_refused_with_the_cause_and_the_remedy() {
    for (truth, cause) in [
        ("", "truth.csv: no data found"),
        ("time,east,north\n", "truth.csv: the reference holds no position; it needs lat and lon"),
        ("time,lat,lon\n0,151.2,-33.4\n", "truth.csv:2: lat must lie within ±90 degrees"),
        ("time,a,b\n0,1,2\n", "Give them to `seqadj convert`"),
        ("east,north\n0,0\n2,0\n", "truth.csv:3: a reference with several positions needs a time for each"),
        ("time,east,north\n9,0,0\n1,2,0\n", "truth.csv:3: the time 1 follows 9; sort the reference by time"),
        ("time,stream,east,north\n0,a,0,0\n0,b,5,5\n", "truth.csv:3: the reference holds several streams"),
    ] {
        folder_with(1, truth).assert_refused("replay fixes.csv --reference truth.csv", cause);
    }
    let folder = folder_with(1, &line(0.0, 1, |_| [0.0; 2]));
    folder.assert_refused("replay fixes.csv --reference missing.csv", "missing.csv: ");
    folder.assert_refused(
        "replay fixes.csv --reference truth.csv --events truth.csv",
        "would write into an input",
    );
}

#[test]
fn a_reference_that_matches_no_estimate_is_explained() {
    let global = compare(&folder_with(1, "time,lat,lon\n0,48,11\n1,48,11\n"), "");
    assert_contains(&global, "it has lat and lon, but the states have east and north");

    let folder = folder_with(1, &line(0.5, 1, |_| [0.0; 2]));
    let summary = compare(&folder, "--report report.html");
    assert_contains(&summary, "its times start at 0.5, and those of the states at 0.");
    assert_contains(&folder.read("report.html"), "no estimate could be compared with truth.csv");
    assert_contains(&summary, "truth.csv@-0.5");
    let shifted = folder.run("replay fixes.csv --reference truth.csv@-0.5").stderr;
    assert_eq!(figures(&shifted, "with fixes", "horizontal")[..2], [30.0, 1.0]);

    let unrelated = folder.run("replay -m cart.toml cart.csv --reference truth.csv");
    assert_contains(&unrelated.stderr, "the states hold no position");
}
