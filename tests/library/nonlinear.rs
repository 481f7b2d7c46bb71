//! Nonlinear models: the iterated update, and what must not happen when the point of linearisation changes.

use seqadj::Status;

use crate::support::{Random, Run, assert_near, formula, indicator, table};

#[test]
fn a_nonlinear_update_converges_from_far_away() {
    let setup = formula(
        "equations = ['d = hypot(x - bx, y - by)']
        parameters = { x.start = 900, y.start = -700 }
        observed.d.sd = 0.01",
    );
    let run = Run::verified(&setup, "time,bx,by,d\n0,0,0,5\n0,6,0,5\n0,0,8,5\n0,6,8,5");
    assert_near(run.last().value("x"), 3.0, 1e-7);
    assert_near(run.last().value("y"), 4.0, 1e-7);
    assert_near(run.last().sd("x"), 0.01 / (4.0 * 0.36_f64).sqrt(), 1e-8);
}

#[test]
fn a_step_that_would_overshoot_or_leave_the_domain_is_damped() {
    for (function, start, y, x) in
        [("atan(x)", 5.0, 0.0, 0.0), ("ln(x)", 100.0, 0.0, 1.0), ("exp(x)", -3.0, 1.0, 0.0)]
    {
        let setup = formula(&format!(
            "equations = ['y = {function}']\nparameters.x.start = {start}\nobserved.y.sd = 0.01"
        ));
        assert_near(Run::verified(&setup, format!("y\n{y}")).last().value("x"), x, 1e-7);
    }
}

#[test]
fn the_free_rotation_of_a_triangle_stays_undetermined() {
    let setup = formula(
        "equations = ['a = hypot(x1, y1)', 'b = hypot(x2, y2)', 'c = hypot(x1 - x2, y1 - y2)']
        parameters = { x1.start = 38, y1.start = 1, x2.start = 2, y2.start = 33 }
        observed = { a.sd = 0.01, b.sd = 0.01, c.sd = 0.01 }
        derived.side = 'hypot(x1, y1)'",
    );
    let mut random = Random::new(11);
    let cells = |_| [40.0, 30.0, 50.0].map(|side| (side + random.between(-0.015, 0.015)).to_string());
    let rows: Vec<[String; 3]> = (0..200).map(cells).collect();
    let together = rows.iter().map(|row| row.join(","));
    let in_turn = rows.iter().flat_map(|[a, b, c]| [format!("{a},,"), format!(",{b},"), format!(",,{c}")]);
    for log in [table("a,b,c", together), table("a,b,c", in_turn)] {
        let run = Run::verified(&setup, log);
        assert!(run.records.iter().all(|record| record.value("y1").is_none()));
        assert_eq!((run.summary().redundancy, run.summary().rejected), (597, 0));
        assert_near(run.last().value("side"), 40.0, 0.002);
        assert_near(run.last().sd("side"), 0.01 / 200_f64.sqrt(), 1e-9);
    }
}

#[test]
fn a_product_determines_neither_factor_until_one_is_observed() {
    let setup = formula(
        "equations = ['product = x * y', 'direct = x']
        parameters = { x.start = 1, y.start = 3 }
        observed = { product.sd = 0.05, direct.sd = 0.01 }",
    );
    let rows = (0..50).map(|k| format!("{},", [9.95, 10.05][k % 2])).chain([",2".into()]);
    let run = Run::verified(&setup, table("product,direct", rows));
    assert_eq!(run.records[49].status(), Status::Undetermined);
    assert_near(run.last().value("y"), 5.0, 1e-6);
}

#[test]
fn a_curve_is_fitted_row_by_row_from_a_rough_start() {
    let setup = formula(
        "equations = ['y = a * exp(-k * time) + c']
        parameters = { a.start = 1, k.start = 0.2, c = {} }
        observed.y.sd = 0.01",
    );
    for seed in 0..8 {
        let mut random = Random::new(seed);
        let row =
            |t: u32| format!("{t},{}", 5.0 * (-0.1 * f64::from(t)).exp() + 1.0 + random.between(-0.01, 0.01));
        let run = Run::verified(&setup, table("time,y", (0..80).map(row)));
        assert_eq!(run.summary().rejected, 0);
        for (name, truth) in [("a", 5.0), ("k", 0.1), ("c", 1.0)] {
            assert_near(run.last().value(name), truth, 3.0 * run.last().sd(name).unwrap());
        }
    }
}

#[test]
fn first_angles_may_lie_on_both_sides_of_the_wrap_point() {
    let setup = formula(
        "equations = ['direction = azimuth - orientation']
        parameters.orientation = { unit = 'gon', range = 'positive' }
        observed.direction = { unit = 'gon', sd = 1 }
        exact.azimuth.unit = 'gon'",
    );
    let run = Run::verified(&setup, "time,azimuth,direction\n0,0,199.5\n0,100,300.5");
    assert_near(run.last().overall_test().statistic, 0.5, 1e-9);
    assert_near(run.last().value("orientation"), 200.0, 1e-9);
}

#[test]
fn a_gross_error_causes_no_good_value_to_be_rejected() {
    let setup = formula(
        "equations = ['d = hypot(x - bx, y - by)']
        parameters = { x.start = 50, y.start = 50 }
        observed.d.sd = 0.05",
    );
    let beacons: [(f64, f64); 5] = [(0.0, 0.0), (100.0, 0.0), (0.0, 100.0), (100.0, 100.0), (50.0, -40.0)];
    for (faulty, error) in (0..5).flat_map(|faulty| [50.0, 100.0, 200.0, 400.0].map(|error| (faulty, error)))
    {
        let row = |(k, (x, y)): (usize, (f64, f64))| {
            format!("0,{x},{y},{}", (x - 30.0).hypot(y - 40.0) + error * indicator(k == faulty))
        };
        let run = Run::verified(&setup, table("time,bx,by,d", beacons.into_iter().enumerate().map(row)));
        assert_eq!(run.summary().rejected, 1, "{error} m in range {faulty}");
        assert_near(run.last().value("x"), 30.0, 1e-6);
    }
}
