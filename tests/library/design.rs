//! Design studies of planned networks. Results are compared with closed forms, with adjustments, with
//! numerical differences, and with a new study of each proposed plan.

use std::collections::HashSet;

use seqadj::{Grade, ProposalKind};

use crate::plan::{LAMBDA, Plan, designer};
use crate::support::{Random, assert_near, formula, table};
use crate::survey::{Site, adjust, network};

/// Returns a closed loop of five height differences, with sds of 1 to 5 mm.
fn levelling_loop(datum: &str, fixed: &str) -> Plan {
    let rows = table(
        "type,from,to,sd",
        (0..5).map(|k| format!("height_difference,{k},{},0.00{}", (k + 1) % 5, k + 1)),
    );
    Plan::new(datum, &format!("id,up,fixed\n0,10,{fixed}\n"), &rows)
}

/// Returns a three-dimensional network whose sds depend on the lengths of the lines. P1, P4 and P7 lie on a
/// line, and P0, P2, P6 and P8 in a plane.
fn spatial(datum: &str, fixed: &str) -> Plan {
    let points = format!(
        "id,east,north,up,fixed\nP0,0,0,1,{fixed}\nP1,-5,95,4,\nP2,10,200,5,\nP3,90,8,-7,\nP4,100,100,9,\n\
         P5,111,190,20,\nP6,200,-10,2.8,\nP7,205,105,14,\nP8,190,210,7.1,{fixed}\n"
    );
    let site = Site::grid(3, &["direction", "zenith", "slope_distance"]);
    let rows =
        site.rows.iter().step_by(2).map(|row| Vec::from_iter(row.split(',').skip(1).take(3)).join(","));
    let sds = "sd = { distance = '1 mm + 5 ppm', direction = '2 arcsec', zenith = '3 arcsec', centring = '0.5 mm' }";
    Plan::new(&format!("{datum}\n{sds}"), &points, &table("type,from,to", rows))
}

#[test]
fn a_loop_shares_its_redundancy_in_proportion_to_the_variances_in_any_datum() {
    for (plan, defect) in [(levelling_loop("", "u"), 0), (levelling_loop("datum = 'free'", ""), 1)] {
        let design = plan.design();
        assert_eq!((design.redundancy, design.defect, design.weakest[0].observation), (1, defect, 0));
        for (k, it) in design.observations.iter().enumerate() {
            let r = (k as f64 + 1.0).powi(2) / 55.0;
            assert_near(it.redundancy, r, 1e-12);
            assert_near(it.mdb, (LAMBDA * 55e-6).sqrt(), 1e-8);
            assert_near(it.bnr, (LAMBDA * (1.0 - r) / r).sqrt(), 1e-5);
        }
        let grades = Vec::from_iter(design.observations.iter().flat_map(|it| it.grade));
        assert_eq!(grades, [Grade::Weak, Grade::Weak, Grade::Fair, Grade::Fair, Grade::Good]);
        assert_eq!((design.verdict.passed, design.verdict.weak), (false, 2));
    }
}

#[test]
fn the_weakest_observation_names_the_parameter_that_its_fault_shifts() {
    // A fault in the first line shifts point 1 by its full size, less that line's redundancy of 1/55.
    let weakest = &levelling_loop("", "u").design().weakest[0];
    assert_eq!(weakest.parameter.as_deref(), Some("1.up"));
    assert_near(weakest.shift, (LAMBDA * 55e-6).sqrt() * 54.0 / 55.0, 1e-8);
}

#[test]
fn a_planned_line_has_the_leverages_of_regression() {
    let setup =
        formula("equations = ['y = a + b * x']\nparameters = { a = {}, b = {} }\nobserved.y.sd = 0.1");
    let design = designer(&setup, "x\n0\n1\n2\n9\n").unwrap().solve().unwrap();
    let r = |x: f64| 0.75 - (x - 3.0).powi(2) / 50.0;
    for (it, x) in design.observations.iter().zip([0.0, 1.0, 2.0, 9.0]) {
        assert_near(it.redundancy, r(x), 1e-12);
    }
    assert_near(design.sd("b"), 0.1 / 50_f64.sqrt(), 1e-12);

    let again = designer(&setup, "x\n0\n1\n2\n9\n9\n").unwrap().solve().unwrap();
    let gain = &design.proposals[0].gains[0];
    assert_eq!((design.proposals[0].add[0].like, gain.observation), (Some(3), 3));
    assert_near(again.observations[3].redundancy, gain.redundancy, 1e-12);
}

#[test]
fn a_condition_equation_is_studied_without_values() {
    let angles = formula("equations = ['a + b + c = 3']\nobserved = { a.sd = 1, b.sd = 2, c.sd = 2 }");
    let design = seqadj::Designer::new(&angles).solve().unwrap();
    for (it, share) in design.observations.iter().zip([1.0, 4.0, 4.0]) {
        assert_near(it.redundancy, share / 9.0, 1e-12);
    }
}

#[test]
fn a_formula_constraint_is_studied_without_values() {
    for (constraint, gain) in [("'a = b'", 0.5), ("{ formula = 'a = b', sd = 2 }", 1.0 / 6.0)] {
        let setup = formula(&format!(
            "equations = ['y = a', 'z = b']\nconstraints = [{constraint}]\nparameters = {{ a = {{}}, b = {{}} }}\nobserved = {{ y.sd = 1, z.sd = 1 }}"
        ));
        let design = seqadj::Designer::new(&setup).solve().unwrap();
        for it in &design.observations {
            assert_near(it.redundancy_gain, gain, 1e-9);
        }
    }
}

#[test]
fn a_design_predicts_the_adjustment() {
    let site = Site::grid(4, &["direction", "slope_distance", "zenith"]);
    for (datum, fixed) in [("", &[("P0", "enu"), ("P15", "en")][..]), ("datum = 'free'", &[])] {
        let setup = network(datum, &site.listed(fixed, true));
        let adjustment = adjust(&setup, &site.data());
        let rows =
            table("time,type,from,to,sd", site.rows.iter().map(|row| row.rsplit_once(',').unwrap().0.into()));
        let design = designer(&setup, &rows).unwrap().solve().unwrap();
        assert_eq!((design.redundancy, design.defect), (adjustment.redundancy, adjustment.defect));
        // The planned coordinates are some centimetres off.
        for (planned, adjusted) in design.observations.iter().zip(&adjustment.observations) {
            assert_near(planned.redundancy, adjusted.redundancy.unwrap(), 1e-3);
            assert_near(planned.mdb.unwrap() / adjusted.mdb.unwrap(), 1.0, 2e-3);
        }
        for (name, found) in &adjustment.parameters {
            assert_near(design.sd(name).unwrap() / found.sd.unwrap(), 1.0, 2e-3);
        }
    }
}

#[test]
fn the_redundancy_gain_is_what_the_constraints_add() {
    let unconstrained = spatial("datum = 'free'", "");
    let before = unconstrained.redundancies();
    for (of, points, count) in [
        ("distance", "P0 P8", 1.0),
        ("collinear", "P1 P4 P7", 1.0),
        ("collinear_3d", "P1 P4 P7", 2.0),
        ("coplanar", "P0 P2 P6 P8", 1.0),
    ] {
        let sums = ["", ", sd = 0.001"].map(|sd| {
            let design = unconstrained.clone().constrained(of, points, sd).design();
            for (it, before) in design.observations.iter().zip(&before) {
                assert_near(it.redundancy_gain, it.redundancy.unwrap() - before, 1e-9);
                assert!(it.redundancy_gain.unwrap() > -1e-9);
            }
            let gains: f64 = design.observations.iter().flat_map(|it| it.redundancy_gain).sum();
            assert_near(
                gains + design.constraints.iter().flat_map(|it| it.redundancy).sum::<f64>(),
                count,
                1e-8,
            );
            gains
        });
        assert!(0.0 < sums[1], "{of}");
        assert!(sums[1] < sums[0], "{of}");
    }
}

#[test]
fn a_weighted_shape_does_not_depend_on_the_order_of_its_points() {
    let points = "id,east,north,up\nA,0,0,0\nB,10,0,0\nC,20,0,0\nD,30,0,0\n";
    let rows =
        ["A", "B", "C", "D"].into_iter().flat_map(|id| ["east", "north"].map(|of| format!("{of},{id},1")));
    let plan =
        Plan::new("", points, &table("type,from,sd", rows)).constrained("collinear", "B D A C", ", sd = 1");
    // A line through four points, each with a variance of 2, of which half is the observation's.
    let expected = [0.0, 0.15, 0.0, 0.35, 0.0, 0.35, 0.0, 0.15];
    for (r, expected) in plan.redundancies().into_iter().zip(expected) {
        assert_near(r, expected, 1e-12);
    }
}

#[test]
fn sensitivities_equal_numerical_differences() {
    Plan::bridge().assert_sensitivity("P1", 2);
    Plan::bridge().constrained("distance", "A P2", "").assert_sensitivity("A", 2);
    for plan in [spatial("", "enu"), spatial("datum = 'free'", "")] {
        plan.assert_sensitivity("P4", 3);
        for sd in ["", ", sd = 0.001"] {
            let held = |of: &str, points: &str| plan.clone().constrained(of, points, sd);
            held("distance", "P4 P6").assert_sensitivity("P4", 3);
            held("collinear", "P1 P4 P7").assert_sensitivity("P7", 3);
            held("collinear_3d", "P1 P4 P7").assert_sensitivity("P4", 3);
            held("coplanar", "P0 P2 P6 P8")
                .constrained("collinear_3d", "P1 P4 P7", sd)
                .assert_sensitivity("P2", 3);
        }
    }
    // In an exact rectangle, the smallest move would change which three points define the plane.
    let block = Plan::block()
        .moved("R3.north", 11.0)
        .moved("R6.north", 7.0)
        .constrained("coplanar", "R1 R2 R3 R4 R5 R6", ", sd = 0.05")
        .constrained("collinear_3d", "K1 K2 K3 K4", "");
    for point in ["R1", "R5", "K2", "C2"] {
        block.assert_sensitivity(point, 3);
    }
}

#[test]
fn the_sensitivity_of_a_formula_equals_numerical_differences() {
    let study = |x: f64| {
        let setup = formula(&format!(
            "equations = ['range = hypot(x - bx, y - by)']\nparameters = {{ x.start = {x}, y.start = 40 }}\nobserved.range.sd = 0.1"
        ));
        designer(&setup, "bx,by\n0,0\n100,0\n90,120\n-20,70\n")
            .unwrap()
            .with_sensitivity("x")
            .solve()
            .unwrap()
            .observations
    };
    for ((it, ahead), behind) in study(30.0).iter().zip(study(30.001)).zip(study(29.999)) {
        assert_near(
            it.redundancy_gradient[0].1,
            (ahead.redundancy.unwrap() - behind.redundancy.unwrap()) / 0.002,
            1e-9,
        );
        assert!(it.redundancy_gradient[0].1.abs() > 1e-5);
    }
}

#[test]
fn the_reported_direction_of_a_group_fault_is_the_least_detectable() {
    // A point with two baselines, whose errors differ in shape.
    let header = "type,from,to,sd_east,sd_north,sd_up,cov_north_east,d_east,d_north,d_up";
    let rows = |[east, north, up]: [f64; 3]| {
        format!("{header}\nbaseline,A,P,2,1,3,1.2,{east},{north},{up}\nbaseline,B,P,1,4,2,-1,0,0,0\n")
    };
    let plan = Plan::new("", "id,east,north,up,fixed\nA,0,0,0,enu\nB,0,0,0,enu\nP,0,0,0,\n", &rows([0.0; 3]));
    let group = plan.design().groups.into_iter().find(|group| group.id == "baseline A-P").unwrap();
    // The part of a fault that shows in the residuals, and the part that goes into the point, both as
    // squares.
    let parts = |fault: [f64; 3]| {
        let weighed = (fault[0].powi(2) - 2.4 * fault[0] * fault[1] + 4.0 * fault[1].powi(2)) / 2.56
            + fault[2].powi(2) / 9.0;
        let shown = adjust(&plan.setup().unwrap(), &rows(fault)).weighted_ssr;
        [shown, weighed - shown]
    };
    let [shown, hidden] = parts([0, 1, 2].map(|k| group.direction[k].1 * group.mdb.unwrap()));
    assert_near(shown, LAMBDA, 1e-5);
    assert_near(group.bnr, hidden.sqrt(), 1e-6);
    assert_near(group.redundancy, shown / (shown + hidden), 1e-9);
    let mut random = Random::new(3);
    for [shown, hidden] in (0..40).map(|_| parts([(); 3].map(|()| random.normal()))) {
        assert!(shown / (shown + hidden) > group.redundancy);
    }
}

#[test]
fn every_proposal_brings_the_gain_that_it_promises() {
    let mut kinds = HashSet::new();
    let held = Plan::block().constrained("coplanar", "R1 R2 R3 R4 R5 R6", "").constrained(
        "collinear_3d",
        "K1 K2 K3 K4 K5 K6",
        ", sd = 0.01",
    );
    for plan in [Plan::bridge(), Plan::block(), held, spatial("datum = 'free'", "")] {
        let design = plan.design();
        assert!(!design.proposals.is_empty());
        for proposal in &design.proposals {
            let after = plan.clone().with_proposal(proposal).design();
            assert!(proposal.gains.iter().any(|gain| gain.gain >= 0.02), "{}", proposal.text);
            for gain in &proposal.gains {
                let [before, after] = [&design, &after].map(|design| &design.observations[gain.observation]);
                assert_near(after.redundancy, gain.redundancy, 1e-7);
                assert_near(after.redundancy.unwrap() - before.redundancy.unwrap(), gain.gain, 1e-7);
                assert_near(after.mdb.unwrap() / gain.mdb, 1.0, 1e-5);
            }
            kinds.insert(proposal.kind);
        }
    }
    assert_eq!(
        kinds,
        HashSet::from([ProposalKind::Observation, ProposalKind::Constraint, ProposalKind::Move])
    );
}

#[test]
fn following_the_first_proposal_twice_makes_the_bridge_plan_pass() {
    let mut plan = Plan::bridge();
    assert_eq!(plan.design().verdict.unchecked, 2);
    for _ in 0..2 {
        plan = plan.clone().with_proposal(&plan.design().proposals[0]);
    }
    assert!(plan.design().verdict.passed);
}

#[test]
fn a_plan_that_cannot_be_studied_is_refused_with_its_cause() {
    let bridge = Plan::bridge;
    let alone = |rows: &str| Plan { rows: format!("type,from,to\n{rows}"), ..bridge() };
    let plane = |plan: Plan, points: &str| plan.constrained("coplanar", points, "");
    let cases = [
        (alone("distance,A,B"), &["determines nothing", "\"A\"", "\"B\""][..]),
        (alone("distance,A,C"), &["\"C\""]),
        (alone("distance,A,Z"), &["plan:2", "\"Z\""]),
        (
            bridge().constrained("distance", "C D", "").constrained("distance", "D C", ""),
            &["distance D-C", "repeats", "distance C-D"],
        ),
        (
            bridge().constrained("distance", "C D", ", sd = 1").constrained("distance", "C D", ", sd = 2"),
            &["distance C-D", "repeats"],
        ),
        (
            bridge().constrained("distance", "C D", ", value = 371").constrained(
                "distance",
                "C D",
                ", value = 372",
            ),
            &["contradicts", "distance C-D"],
        ),
        (bridge().constrained("distance", "A B", ""), &["distance A-B"]),
        (plane(plane(Plan::block(), "R1 R2 R3 R4 R5"), "R2 R3 R4 R5"), &["repeats", "coplanar R"]),
        (plane(Plan::block(), "K1 K2 K3 K4"), &["span no plane"]),
        (bridge().constrained("colinear", "A B C", ""), &["model.toml:3", "\"collinear\""]),
    ];
    for (plan, parts) in cases {
        let error = plan.error();
        assert!(parts.iter().all(|part| error.contains(part)), "{parts:?}: {error}");
    }
}

#[test]
fn a_sensitivity_to_an_unknown_point_is_refused() {
    let error = Plan::bridge().designer().unwrap().with_sensitivity("P3").solve().unwrap_err().to_string();
    assert!(error.contains("no point \"P3\""), "{error}");
}

#[test]
fn a_formula_plan_that_determines_nothing_is_refused() {
    let sum = formula("equations = ['y = a + b']\nparameters = { a = {}, b = {} }\nobserved.y.sd = 1");
    let error = seqadj::Designer::new(&sum).solve().unwrap_err().to_string();
    assert!(error.contains("determines none of \"a\", \"b\""), "{error}");
}

#[test]
fn constraints_that_nearly_repeat_each_other_get_a_warning() {
    let line = spatial("datum = 'free'", "").moved("P4.north", 0.05);
    let taped = ["P1 P4", "P4 P7", "P1 P7"]
        .into_iter()
        .fold(line.clone(), |plan, ends| plan.constrained("distance", ends, ""));
    let warnings = taped.design().warnings;
    assert!(warnings.concat().contains("\"distance P1-P7\" nearly repeats"), "{warnings:?}");
}

#[test]
fn a_plane_through_nearly_collinear_points_gets_a_warning() {
    let ridge =
        Plan::block().moved("K2.up", 0.02).moved("K3.north", 0.03).constrained("coplanar", "K1 K2 K3 K4", "");
    assert!(ridge.design().warnings[0].contains("nearly on one line"));
}

#[test]
fn weighted_constraints_that_check_each_other_get_no_warning() {
    let points = "id,east,north,fixed\nA,0,0,en\nB,100,0,en\nX,30,0,\n";
    let plan = Plan::new("", points, "type,from,sd\neast,X,1\nnorth,X,1\n");
    let design =
        plan.constrained("distance", "A X", ", sd = 1").constrained("distance", "X B", ", sd = 1").design();
    assert_near(design.observations[0].redundancy, 2.0 / 3.0, 1e-12);
    assert!(design.warnings.is_empty());
    assert!(design.proposals.iter().all(|it| !it.text.contains("hold distance")));
}

#[test]
fn missing_a_shape_by_a_centimetre_changes_no_group_redundancy() {
    let exact = spatial("", "enu").constrained("coplanar", "P0 P2 P6 P8 P4", "").moved("P4.up", -5.1);
    let rough = exact.clone().moved("P4.up", 0.01).moved("P2.up", -0.01);
    for (exact, rough) in exact.design().groups.into_iter().zip(rough.design().groups) {
        assert_eq!(exact.dof, rough.dof, "{}", exact.id);
        assert_near(rough.redundancy, exact.redundancy, 1e-3);
    }
}

#[test]
fn no_corrupted_plan_causes_a_panic() {
    let (mut random, mut solved) = (Random::new(5), 0);
    let cells = [
        "", "0", "-1", "1e300", "1e-300", "C1", "R1", "A", "P1", "zenith", "image_u", "angle", "baseline",
        "600",
    ];
    let mut corrupt = |text: &str| {
        let mut rows = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split(','))));
        for _ in 0..random.below(4) {
            let row = 1 + random.below(rows.len() - 1);
            let column = random.below(rows[row].len());
            rows[row][column] = cells[random.below(cells.len())];
        }
        rows.iter().map(|row| row.join(",") + "\n").collect()
    };
    let block = Plan::block().constrained("coplanar", "R1 R2 R3 R4 R5", ", sd = 0.01").constrained(
        "collinear_3d",
        "K1 K2 K3",
        "",
    );
    for (plan, point) in
        [(Plan::bridge().constrained("distance", "A P2", ""), "P1"), (block, "R1")].iter().cycle().take(400)
    {
        let plan = Plan { points: corrupt(&plan.points), rows: corrupt(&plan.rows), ..plan.clone() };
        if let Ok(design) = plan.designer().and_then(|designer| designer.with_sensitivity(point).solve()) {
            solved += 1;
            assert!(!format!("{design:#}").contains("NaN"), "{design:#}");
            #[cfg(feature = "report")]
            assert!(!design.page("").contains("NaN "));
        }
    }
    assert!(solved > 40, "{solved}");
}
