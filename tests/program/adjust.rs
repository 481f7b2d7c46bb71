//! Tests of `seqadj adjust`, and of the recursive commands on the adjustment examples.

use serde_json::Value;

use crate::support::{TestFolder, assert_contains, json_lines};

#[test]
fn the_adjustment_examples_pass_and_verify() {
    let folder = TestFolder::new();
    for name in ["levelling", "free", "line", "transformation"] {
        assert!(folder.output(&format!("adjust -m {name}.toml {name}.csv")).starts_with("PASSED"), "{name}");
        assert_contains(&folder.output(&format!("verify -m {name}.toml {name}.csv")), "Passed");
    }
}

#[test]
fn replay_detects_the_moved_point_of_the_wall_example() {
    let folder = TestFolder::new();
    folder.output("verify -m wall.toml wall.csv");
    folder.output("replay -m wall.toml wall.csv --events events.jsonl");
    let events = json_lines(&folder.read("events.jsonl"));
    let slips = Vec::from_iter(events.iter().filter(|event| event["kind"] == "slip"));
    assert_eq!((slips.len(), &slips[0]["id"]), (1, &Value::from("W2")));
    assert!((slips[0]["size"]["north"].as_f64().unwrap() + 0.004).abs() < 0.001);
}

#[test]
fn the_blunder_is_listed_as_the_worst_observation() {
    let folder = TestFolder::new();
    let tables = folder.output("adjust -m traverse.toml traverse.csv");
    assert!(tables.starts_with("FAILED"));
    assert_contains(
        tables.lines().skip_while(|line| !line.starts_with("Worst observations")).nth(2).unwrap(),
        "distance T2-T3",
    );
}

#[test]
fn the_points_file_written_after_snooping_can_start_another_adjustment() {
    let folder = TestFolder::new();
    assert!(
        folder.output("adjust -m traverse.toml traverse.csv --snoop --points new.csv").starts_with("PASSED")
    );
    assert_contains(&folder.read("new.csv"), "\nT2,1398.");
    folder.write("traverse-points.csv", &folder.read("new.csv"));
    assert!(folder.output("adjust -m traverse.toml traverse.csv --snoop").starts_with("PASSED"));
    folder.assert_refused(
        "adjust -m traverse.toml traverse.csv --points traverse-points.csv",
        "would write into an input",
    );
}

#[test]
fn an_adjustment_that_does_not_converge_exits_with_status_1() {
    let folder = TestFolder::new();
    folder.write(
        "kink.toml",
        "kind = 'formula'\nequations = ['y = abs(a)']\nparameters.a.start = 1\nobserved.y.sd = 1",
    );
    let outcome = folder.run_with_stdin("y\n-1\n-2\n", "adjust -m kink.toml - --json");
    assert_eq!((outcome.status, &json_lines(&outcome.stdout)[0]["converged"]), (1, &Value::from(false)));
    assert_contains(&outcome.stderr, "does not converge");
}

#[test]
fn the_template_adjusts_a_survey_without_any_coordinates() {
    let folder = TestFolder::new();
    folder.write("net.toml", &folder.output("init network").replace("\"deg\"", "\"gon\""));
    assert_eq!(json_lines(&folder.output("adjust -m net.toml free.csv --json"))[0]["redundancy"], 18);
}

#[test]
fn unsuitable_input_is_refused_with_advice() {
    let folder = TestFolder::new();
    folder.write("net.gkf", "<gama-local>\n<network>\n</gama-local>");
    folder.write("two.csv", "stream,x,y,sd_y\na,1,2,1\nb,1,2,1\n");
    folder.write("bad.csv", "type,from,to,value\ndistance,P1,P2,1x\n");
    for (arguments, cause) in [
        ("adjust free.csv", "init network"),
        ("adjust net.gkf", "net.gkf:3: "),
        ("adjust -m free.toml net.gkf", "stands alone"),
        ("replay net.gkf", "seqadj adjust"),
        ("adjust -m line.toml two.csv", "--stream"),
        ("adjust -m line.toml line.csv --points out.csv", "needs a network"),
        ("adjust -m free.toml free.csv bad.csv --strict", "bad.csv:2: "),
        ("simulate -m line.toml", "only observation equations"),
        ("tune -m wall.toml wall.csv", "variance components"),
    ] {
        folder.assert_refused(arguments, cause);
    }
}
