//! Blocks of aerial images (bundle adjustment), and constraints that hold points on lines and planes.

use nalgebra::{Matrix3, Vector3};
use seqadj::{Adjustment, Estimator, Grade};

use crate::plan::Plan;
use crate::support::{assert_near, read, table};
use crate::survey::{Site, adjust, adjuster, assert_equal_estimates, network};

/// Returns the example block with a line and two planes as constraints.
fn constrained_block() -> Plan {
    let roof = Plan::block().constrained("coplanar", "R1 R2 R3 R4 R5 R6", "");
    roof.constrained("collinear_3d", "K1 K2 K3 K4 K5 K6", ", sd = 0.01").constrained(
        "coplanar",
        "P1 P2 P3 P4 P5 P6",
        ", sd = 0.02",
    )
}

/// Returns a point's adjusted east, north and up.
fn position(adjustment: &Adjustment, id: &str) -> Vector3<f64> {
    Vector3::from(
        ["east", "north", "up"].map(|axis| adjustment.get(&format!("{id}.{axis}")).unwrap().value.unwrap()),
    )
}

/// The normal case of stereo: the height has the sd √2 σ h²/(b f), and only the parallax across the base is
/// checked.
#[test]
fn a_stereo_pair_has_its_textbook_precision() {
    let points = "id,east,north,up,omega,phi,kappa,fixed\nL,0,0,900,0,0,0,enuopk\nR,300,0,900,0,0,0,enuopk\nP,80,50,0,,,,\n";
    let rows = "type,from,to\nimage_u,L,P\nimage_v,L,P\nimage_u,R,P\nimage_v,R,P\n";
    let plan = Plan::new("camera.focal_length = 0.15\nsd.image_u = '5 um'", points, rows);
    assert_near(plan.design().sd("P.up"), 2_f64.sqrt() * 5e-6 * 900.0 * 900.0 / (300.0 * 0.15), 1e-12);
    for (r, expected) in plan.redundancies().into_iter().zip([0.0, 0.5, 0.0, 0.5]) {
        assert_near(r, expected, 1e-12);
    }
}

#[test]
fn oblique_images_determine_unlisted_points() {
    let poses = [
        [0.0, 0.0, 300.0, 12.0, -20.0, 170.0],
        [250.0, 30.0, 320.0, -8.0, 25.0, -65.0],
        [90.0, -200.0, 280.0, 35.0, -4.0, 20.0],
    ];
    let points = Vec::from_iter(
        (0..8).map(|k| Vector3::new(f64::from(k * 37 % 200), f64::from(k * 53 % 110), f64::from(k * k))),
    );
    let mut rows = Vec::new();
    for (c, pose) in poses.iter().enumerate() {
        let names = ["east", "north", "up", "omega", "phi", "kappa"];
        // The poses are observed only roughly; three fixed points determine them.
        rows.extend(names.iter().zip(pose).map(|(name, value)| format!("{name},C{c},,{},1000", value + 0.5)));
        let [(so, co), (sp, cp), (sk, ck)] = [3, 4, 5].map(|k| f64::to_radians(pose[k]).sin_cos());
        let rotation = Matrix3::new(ck, sk, 0.0, -sk, ck, 0.0, 0.0, 0.0, 1.0)
            * Matrix3::new(cp, 0.0, -sp, 0.0, 1.0, 0.0, sp, 0.0, cp)
            * Matrix3::new(1.0, 0.0, 0.0, 0.0, co, so, 0.0, -so, co);
        for (k, point) in points.iter().enumerate() {
            let seen = rotation * (point - Vector3::from_column_slice(&pose[..3]));
            rows.extend(
                ["u", "v"]
                    .iter()
                    .zip(&seen)
                    .map(|(of, side)| format!("image_{of},C{c},P{k},{},1e-6", -0.05 * side / seen.z)),
            );
        }
    }
    let fixed = table(
        "id,east,north,up,fixed",
        [0, 2, 5].map(|k| format!("P{k},{},{},{},enu", points[k].x, points[k].y, points[k].z)),
    );
    let adjustment =
        adjust(&network("camera.focal_length = 0.05", &fixed), &table("type,from,to,value,sd", rows));
    for k in [1, 3, 4, 6, 7] {
        assert!((position(&adjustment, &format!("P{k}")) - points[k]).norm() < 1e-6);
    }
    assert_near(adjustment.get("C1.phi").unwrap().value, 25.0, 1e-6);
    assert_near(adjustment.get("C0.kappa").unwrap().value, 170.0, 1e-6);
}

#[test]
fn constraints_make_points_in_only_two_images_checkable() {
    let [unconstrained, held] = [Plan::block(), constrained_block()].map(|plan| plan.design());
    let along_the_base = unconstrained
        .observations
        .iter()
        .zip(&held.observations)
        .filter(|pair| pair.0.id.starts_with("image_u"));
    assert_eq!(along_the_base.clone().count(), 36);
    for (unconstrained, held) in along_the_base {
        assert_eq!(unconstrained.grade, Some(Grade::Unchecked));
        assert!(held.grade >= Some(Grade::Fair), "{held:?}");
        assert!(held.mdb.unwrap() < 40e-6, "{held:?}");
    }
}

#[test]
fn the_blunder_of_the_example_block_is_found_only_with_constraints() {
    let [unconstrained, held] = [Plan::block(), constrained_block()]
        .map(|plan| adjuster(&plan.setup().unwrap(), &plan.rows).with_snooping(true).solve().unwrap());
    assert_eq!(unconstrained.verdict.passed, Some(true));
    assert!(unconstrained.observations.iter().all(|it| !it.rejected));
    assert!(unconstrained.to_string().contains("(39 unchecked)"), "{unconstrained}");
    let rejected = Vec::from_iter(held.observations.iter().filter(|it| it.rejected));
    assert_eq!(rejected.len(), 1);
    assert!(rejected[0].alternatives.iter().chain([&rejected[0].id]).any(|id| id == "image_u C1-R2"));
    assert!((position(&unconstrained, "R2").z - 13.6).abs() > 3.0 * (position(&held, "R2").z - 13.6).abs());
}

#[test]
fn exact_shapes_hold_exactly() {
    let plan = Plan::block().constrained("coplanar", "R1 R3 R4 R5 R6", "").constrained(
        "collinear_3d",
        "K1 K2 K3",
        "",
    );
    let adjustment = adjust(&plan.setup().unwrap(), &plan.rows);
    let from = |base: &str, id: &str| position(&adjustment, id) - position(&adjustment, base);
    assert_near(from("R1", "R3").cross(&from("R1", "R4")).normalize().dot(&from("R1", "R5")), 0.0, 1e-8);
    assert_near(from("K1", "K3").normalize().cross(&from("K1", "K2")).norm(), 0.0, 1e-8);
    assert!(adjustment.constraints.iter().all(|it| it.w.is_some()));
}

#[test]
fn a_constraint_is_tested_even_where_a_derivative_is_nearly_zero() {
    let points = "id,east,north\nA,0,0\nB,1e-7,50\n";
    let rows = "type,from,value,sd\neast,A,0,1\nnorth,A,0,1\neast,B,1e-7,1\nnorth,B,50,1\n";
    let setup = Plan::new("", points, rows).constrained("distance", "A B", ", value = 48").setup().unwrap();
    assert_near(adjust(&setup, rows).constraints[0].w, -(2_f64.sqrt()), 1e-9);
}

#[test]
fn the_recursion_with_shapes_or_images_equals_the_batch_adjustment() {
    let mut site = Site::new(&[
        ("S", [0.0; 3]),
        ("T", [60.0, 5.0, 1.0]),
        ("A", [0.0, 40.0, 2.0]),
        ("B", [20.0, 45.0, 3.0]),
        ("C", [60.0, 55.0, 5.0]),
    ]);
    for time in 0..3 {
        site.time = time;
        site.observe(&["direction", "slope_distance", "zenith"], "S", "T A B C");
    }
    let points = site.listed(&[("S", "enu"), ("T", "enu")], true);
    let line = |sd: &str| Plan::new("", &points, &site.data()).constrained("collinear_3d", "A B C", sd);
    let block = Plan::block();
    for plan in [line(""), line(", sd = 0.001"), block] {
        let setup = plan.setup().unwrap().with_adaptation(false);
        let mut estimator = Estimator::new(&setup);
        let rows = read(&setup, &plan.rows).0;
        for round in rows.chunk_by(|a, b| a.time() == b.time()) {
            estimator.update(round).unwrap();
        }
        let record = estimator.record().unwrap();
        assert_equal_estimates(record, &adjust(&setup, &plan.rows), 1e-2);
    }
}
