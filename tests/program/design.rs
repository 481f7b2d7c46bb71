//! Tests of `seqadj design`.

use crate::support::{TestFolder, assert_contains, json_lines};

#[test]
fn the_text_begins_with_the_verdict_and_proposes_a_measurement() {
    let folder = TestFolder::new();
    let text = folder.output("design -m bridge.toml bridge.csv --sensitivity P1");
    assert!(text.starts_with("WEAK: a fault would go unnoticed in 2 observations"), "{text}");
    assert_contains(&text, "measure distance P1-P2");
}

#[test]
fn the_json_has_precision_and_reliability_but_no_test_statistics() {
    let folder = TestFolder::new();
    let found = &json_lines(&folder.output("design -m block-held.toml block.csv --json --sensitivity R2"))[0];
    // 90 observations and 14 constraints on 3 cameras and 18 points.
    assert_eq!(found["redundancy"], 90 + 14 - 3 * 6 - 18 * 3);
    let image = &found["observations"][22];
    assert_eq!((&image["id"], image.get("w")), (&"image_u C1-R2".into(), None));
    assert!(image["redundancy_gain"].as_f64() > Some(0.1));
    assert!(image["redundancy_gradient"]["R2.up"].is_f64());
    assert!(found["ellipses"]["R2"]["a"].is_f64());
    assert!(found["parameters"]["C1.kappa"]["sd"].is_f64());
}

#[test]
fn a_height_that_the_plan_does_not_give_is_not_printed() {
    let folder = TestFolder::new();
    folder.write("m.toml", "kind = 'network'\npoints = 'p.csv'");
    folder.write("p.csv", "id,up,fixed\nA,7,u\n");
    folder.write("plan.csv", "type,from,to,sd\nheight_difference,A,B,0.002\n");
    let text = folder.output("design -m m.toml plan.csv");
    let point = text.lines().find(|line| line.trim_start().starts_with("B ")).unwrap();
    assert_eq!(Vec::from_iter(point.split_whitespace()), ["B", "2.00"]);
}

#[test]
fn a_model_with_dynamics_needs_no_plan() {
    let folder = TestFolder::new();
    let sd = |rate: u32| {
        let found = &json_lines(&folder.output(&format!("design -m vehicle --json --rate {rate}")))[0];
        assert_eq!(
            (found["steady_state"]["rate"].as_f64(), &found["parameters"]["vn"]["unit"]),
            (Some(rate.into()), &"m/s".into())
        );
        found["parameters"]["north"]["sd"].as_f64().unwrap()
    };
    assert!(sd(10) < sd(1));
    assert_contains(&folder.output("design -m wall.toml wall.csv --duration 1e6"), "still falling");
}

#[test]
fn unusable_plans_and_flags_are_refused() {
    let folder = TestFolder::new();
    folder.write("empty.csv", "type,from,to\n");
    folder.write(
        "open.toml",
        &folder
            .read("bridge.toml")
            .replace("angles", "constraints = [{ type = 'distance', points = ['C', 'D'] }]\nangles"),
    );
    folder.assert_refused("design -m bridge.toml empty.csv", "no usable row");
    folder.assert_refused("design -m bridge.toml", "needs a plan");
    folder.assert_refused("design -m bridge.toml bridge.csv --rate 1", "[[motion]]");
    folder.assert_refused("design -m bridge.toml bridge.csv --sensitivity Q", "no point \"Q\"");
    folder.write("sky.csv", "sat,x,y,z,sd\nG05,2e6,26e6,3e6,2\n");
    folder.assert_refused("design -m vehicle sky.csv", "sky.csv:2: a satellite needs its range");
    folder.assert_refused("design -m cart.toml --duration 1e11", "shorter duration");
    folder.assert_refused("adjust -m open.toml bridge.csv", "needs its `value`");
    assert_contains(&folder.output("design -m open.toml bridge.csv"), "constraints 1");
    assert_contains(&folder.run("design -m line.toml line.csv").stderr, "`start` of 0");
}
