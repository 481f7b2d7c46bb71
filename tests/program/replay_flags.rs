//! Tests of `--covariance`, `--fail-on`, and `--column` for one input.

use crate::support::{LEVEL_MODEL, TestFolder, assert_contains, json_lines, readings};

/// Returns a folder with a model that has a limit at 1, a log within the limit, and one that exceeds it for a while.
fn limit_folder() -> TestFolder {
    let folder = TestFolder::new();
    folder.write("level.toml", &format!("{LEVEL_MODEL}limits.x.max = 1"));
    folder.write("low.csv", &readings(0..90, |_| 0.0));
    folder.write("high.csv", &readings(0..90, |time| if (30..60).contains(&time) { 5.0 } else { 0.0 }));
    folder
}

#[test]
fn fail_on_changes_only_the_exit_status() {
    let folder = limit_folder();
    for rest in ["high.csv", "high.csv --smooth -q", "a=low.csv b=high.csv --format jsonl --rate 0.01"] {
        let expected = folder.output(&format!("replay -m level.toml {rest} --events plain.jsonl"));
        let files = "--events events.jsonl --report page.html";
        let outcome = folder.run(&format!("replay -m level.toml {rest} {files} --fail-on gap,limit"));
        assert_eq!((outcome.status, outcome.stdout), (3, expected), "{rest}");
        assert_eq!(folder.read("events.jsonl"), folder.read("plain.jsonl"));
        assert_contains(&folder.read("page.html"), "</html>");
        // The event that clears the alarm is not counted.
        assert_eq!(outcome.stderr.contains("--fail-on matched 1 event;"), !rest.contains("-q"));
    }
    folder.output("replay -m level.toml low.csv --fail-on limit");
    folder.output("replay -m level.toml high.csv --fail-on gap --fail-on late");
}

#[test]
fn fail_on_counts_the_events_of_readers_and_leaves_errors_their_status() {
    let folder = limit_folder();
    folder.write("bad.csv", &(readings(0..20, |_| 0.0) + "20,oops\n21,0\n"));
    assert_eq!(folder.run("replay -m level.toml bad.csv --fail-on bad-input").status, 3);
    assert_eq!(folder.run("replay -m level.toml bad.csv --fail-on bad-input --strict").status, 2);
    for listed in ["no kind of event `limits`", "`outlier`", "`bad-input`"] {
        folder.assert_refused("replay -m level.toml low.csv --fail-on slip,limits", listed);
    }
}

#[cfg(unix)]
#[test]
fn fail_on_reads_the_whole_log_after_standard_output_has_closed() {
    let folder = limit_folder();
    folder.write("long.csv", &readings(0..5000, |time| if time > 4900 { 5.0 } else { 0.0 }));
    folder.shell("{ seqadj replay -m level.toml long.csv --fail-on limit; echo $? > status; } | head -1");
    assert_eq!(folder.read("status"), "3\n");
}

#[test]
fn each_stream_has_its_own_covariances() {
    let folder = TestFolder::new();
    let model =
        "kind = 'formula'\nequations = ['y = a + b']\nparameters = { a.sd = 1, b.sd = 1 }\nobserved.y.sd = 1";
    folder.write("sum.toml", model);
    folder.write("sum.csv", "time,stream,y\n0,p,0\n0,q,0\n1,p,0\n2,p,0\n");
    // After n values, the covariance is −n / (2n + 1).
    let (filtered, smoothed) = ([1.0, 2.0, 3.0, 1.0], [3.0, 3.0, 3.0, 1.0]);
    for (flag, counts) in [("", filtered), ("--smooth", smoothed)] {
        let command = format!("replay -m sum.toml sum.csv --covariance {flag}");
        let (table, json) = (folder.output(&command), folder.output(&format!("{command} --format jsonl")));
        assert!(table.lines().next().unwrap().ends_with(",critical,cov_a_b"));
        let mut lines = Vec::from_iter(table.lines().skip(1).zip(json_lines(&json)));
        lines.sort_by_key(|(_, record)| record["stream"].to_string());
        assert_eq!(lines.len(), 4);
        for ((line, record), n) in lines.into_iter().zip(counts) {
            let cell: f64 = line.rsplit(',').next().unwrap().parse().unwrap();
            assert!((cell + n / (2.0 * n + 1.0)).abs() < 1e-12, "{line}");
            assert_eq!(record["cov"]["a"]["b"].as_f64(), Some(cell));
        }
    }
}

#[test]
fn a_network_that_outgrows_the_covariances_stops_with_an_error() {
    let folder = TestFolder::new();
    folder.write("points.csv", "id,up,fixed\nA,0,u\n");
    folder.write("net.toml", "kind = 'network'\npoints = 'points.csv'");
    let rows = (1..=101).map(|k| format!("{k},height_difference,A,P{k},1,0.01\n"));
    folder.write("net.csv", &format!("time,type,from,to,value,sd\n{}", String::from_iter(rows)));
    let outcome = folder.run("replay -m net.toml net.csv --covariance");
    assert_eq!(outcome.status, 2);
    assert_contains(&outcome.stdout, ",cov_P1.up_P2.up");
    assert_contains(&outcome.stderr, "at most 100 estimates");
}

/// Returns a folder with a model of two gauges, and a log of each. The logs have the same header.
fn gauge_folder() -> TestFolder {
    let folder = TestFolder::new();
    folder.write(
        "two.toml",
        "kind = 'formula'\nequations = ['a = x', 'b = z']\nparameters = { x = {}, z = {} }\nobserved = { a.sd = 1, b.sd = 1 }",
    );
    folder.write("a.csv", "time,level\n0,2\n");
    folder.write("b.csv", "time,level\n1,300\n");
    folder
}

#[test]
fn a_numbered_mapping_applies_to_its_input_alone() {
    let folder = gauge_folder();
    for mappings in [
        "--column 1:a=level --column 2:b=level:cm",
        "--column a=level --column 2:a= --column 2:b=level --column b:cm",
        "--column 2:b:cm --column b=level:mm --column 1:b= --column 1:a=level",
    ] {
        let states = folder.output(&format!("replay -m two.toml a.csv b.csv {mappings}"));
        assert_contains(&states, "\n1,2.0,3.0,");
    }
    let mappings = "--column 1:a=level --column 2:b=level:cm";
    assert_contains(&folder.output(&format!("convert a.csv b.csv {mappings}")), "b\n1,");
    assert_contains(&folder.output(&format!("adjust -m two.toml a.csv b.csv {mappings}")), "3.0");
    folder.write("numbered.csv", "time,1\n0,2000\n");
    assert_contains(&folder.output("convert numbered.csv --column 1:mm"), "0,2.0");
}

#[test]
fn ambiguous_mappings_and_missing_inputs_are_refused() {
    let folder = gauge_folder();
    for command in ["replay", "adjust", "verify", "convert"] {
        let refused = |flags: &str, cause| {
            folder.assert_refused(&format!("{command} -m two.toml a.csv b.csv {flags}"), cause)
        };
        refused("--column a=level --column b=level", "--column 1:a=level --column 2:b=level");
        refused("--column a=level --column 2:b=level", "mapped to both \"a\" and \"b\"");
        refused("--column 3:a=level", "there is no input 3");
        refused("--column 0:a=level", "counted from 1");
    }
    let serve = "serve -m two.toml --listen tcp://127.0.0.1:0";
    folder.assert_refused(&format!("{serve} --column 1:a=level"), "senders have no numbers");
    folder.assert_refused(&format!("{serve} --column a=level --column b=level"), "mapped to both");
    let respelt = folder.run("replay -m two.toml a.csv --column a=level --column b=Level");
    assert_contains(&respelt.stderr, "\"level\" is mapped to two names, and is not read as b");
}
