//! Image blocks, and points on lines and planes.

use nalgebra::{Matrix3, Vector3};
use seqadj::{Adjustment, Estimator, Grade};

use crate::plan::Plan;
use crate::support::{assert_near, read, table};
use crate::survey::{Site, adjust, adjuster, assert_equal_estimates, network};

fn held_block() -> Plan {
    let roof = Plan::block().held("coplanar", "R1 R2 R3 R4 R5 R6", "");
    roof.held("collinear_3d", "K1 K2 K3 K4 K5 K6", ", sd = 0.01").held(
        "coplanar",
        "P1 P2 P3 P4 P5 P6",
        ", sd = 0.02",
    )
}

fn place(adjustment: &Adjustment, id: &str) -> Vector3<f64> {
    Vector3::from(
        ["east", "north", "up"].map(|axis| adjustment.get(&format!("{id}.{axis}")).unwrap().value.unwrap()),
    )
}

/// The normal case of stereo: the height has the sd √2 σ h²/(b f), and only the parallax across the base is checked.
#[test]
fn a_stereo_pair_has_its_textbook_precision() {
    let points = "id,east,north,up,omega,phi,kappa,fixed\nL,0,0,900,0,0,0,enuopk\nR,300,0,900,0,0,0,enuopk\nP,80,50,0,,,,\n";
    let rows = "type,from,to\nimage_u,L,P\nimage_v,L,P\nimage_u,R,P\nimage_v,R,P\n";
    let plan = Plan::new("camera.focal_length = 0.15\nsd.image_u = '5 um'", points, rows);
    assert_near(plan.design().sd("P.up"), 2_f64.sqrt() * 5e-6 * 900.0 * 900.0 / (300.0 * 0.15), 1e-12);
    plan.redundancies()
        .into_iter()
        .zip([0.0, 0.5, 0.0, 0.5])
        .for_each(|(r, expected)| assert_near(r, expected, 1e-12));
}

#[test]
fn oblique_images_give_back_points_and_poses_that_are_not_listed() {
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
        // The poses are observed badly, and three fixed points set them right.
        rows.extend(names.iter().zip(pose).map(|(name, value)| format!("{name},C{c},,{},1000", value + 0.5)));
        let [(so, co), (sp, cp), (sk, ck)] = [3, 4, 5].map(|k| f64::to_radians(pose[k]).sin_cos());
        let turn = Matrix3::new(ck, sk, 0.0, -sk, ck, 0.0, 0.0, 0.0, 1.0)
            * Matrix3::new(cp, 0.0, -sp, 0.0, 1.0, 0.0, sp, 0.0, cp)
            * Matrix3::new(1.0, 0.0, 0.0, 0.0, co, so, 0.0, -so, co);
        for (k, point) in points.iter().enumerate() {
            let seen = turn * (point - Vector3::from_column_slice(&pose[..3]));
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
    [1, 3, 4, 6, 7]
        .into_iter()
        .for_each(|k| assert!((place(&adjustment, &format!("P{k}")) - points[k]).norm() < 1e-6));
    assert_near(adjustment.get("C1.phi").unwrap().value, 25.0, 1e-6);
    assert_near(adjustment.get("C0.kappa").unwrap().value, 170.0, 1e-6);
}

#[test]
fn constraints_make_the_image_coordinates_of_twofold_points_checkable() {
    let [bare, held] = [Plan::block(), held_block()].map(|plan| plan.design());
    let along_the_base =
        bare.observations.iter().zip(&held.observations).filter(|pair| pair.0.id.starts_with("image_u"));
    assert_eq!(along_the_base.clone().count(), 36);
    for (bare, held) in along_the_base {
        assert_eq!(bare.grade, Some(Grade::Unchecked));
        assert!(held.grade >= Some(Grade::Fair) && held.mdb.unwrap() < 40e-6, "{held:?}");
    }

    // So the example's fault shows only with them.
    let [bare, held] = [Plan::block(), held_block()]
        .map(|plan| adjuster(&plan.setup().unwrap(), &plan.rows).with_snooping(true).solve().unwrap());
    assert!(bare.verdict.passed == Some(true) && bare.observations.iter().all(|it| !it.rejected));
    assert!(bare.to_string().contains("(39 unchecked)"), "{bare}");
    let rejected = Vec::from_iter(held.observations.iter().filter(|it| it.rejected));
    assert!(
        rejected.len() == 1
            && rejected[0].alternatives.iter().chain([&rejected[0].id]).any(|id| id == "image_u C1-R2")
    );
    assert!((place(&bare, "R2").z - 13.6).abs() > 3.0 * (place(&held, "R2").z - 13.6).abs());
}

#[test]
fn fixed_shapes_hold_exactly_and_are_tested_even_where_a_slope_is_nearly_zero() {
    let plan = Plan::block().held("coplanar", "R1 R3 R4 R5 R6", "").held("collinear_3d", "K1 K2 K3", "");
    let adjustment = adjust(&plan.setup().unwrap(), &plan.rows);
    let from = |base: &str, id: &str| place(&adjustment, id) - place(&adjustment, base);
    assert_near(from("R1", "R3").cross(&from("R1", "R4")).normalize().dot(&from("R1", "R5")), 0.0, 1e-8);
    assert_near(from("K1", "K3").normalize().cross(&from("K1", "K2")).norm(), 0.0, 1e-8);
    assert!(adjustment.constraints.iter().all(|it| it.w.is_some()));

    let (points, rows) = (
        "id,east,north\nA,0,0\nB,1e-7,50\n",
        "type,from,value,sd\neast,A,0,1\nnorth,A,0,1\neast,B,1e-7,1\nnorth,B,50,1\n",
    );
    let setup = Plan::new("", points, rows).held("distance", "A B", ", value = 48").setup().unwrap();
    assert_near(adjust(&setup, rows).constraints[0].w, -(2_f64.sqrt()), 1e-9);
}

#[test]
fn rounds_with_shapes_and_images_equal_their_adjustment() {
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
    let line = |sd: &str| Plan::new("", &points, &site.data()).held("collinear_3d", "A B C", sd);
    let block = Plan::block();
    for plan in [line(""), line(", sd = 0.001"), block] {
        let setup = plan.setup().unwrap().with_adaptation(false);
        let (mut estimator, rows) = (Estimator::new(&setup), read(&setup, &plan.rows).0);
        rows.chunk_by(|a, b| a.time() == b.time()).for_each(|round| _ = estimator.update(round).unwrap());
        let record = estimator.record().unwrap();
        assert_equal_estimates(record, &adjust(&setup, &plan.rows), 1e-2);
    }
}
