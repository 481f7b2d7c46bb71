//! Formula models, replayed one epoch at a time, and the keys of their model files.

use seqadj::{EventKind, Setup, Status};

use crate::support::{Run, assert_near, formula, table, walk, with_white_fixes};

#[test]
fn a_line_equals_the_regression_once_it_is_determined() {
    let setup = formula("equations = ['y = a + b * x']\nparameters = { a = {}, b = {} }\nobserved.y.sd = 1");
    let run = Run::verified(&setup, "x,y\n1,1\n1,2\n3,4\n3,5");
    assert!(run.records[..2].iter().all(|record| record.status() == Status::Undetermined));
    assert_eq!((run.records[1].value("a"), run.records[1].value("b")), (None, None));
    // Two readings at the same x check each other, though neither parameter is known.
    assert_near(run.records[1].overall_test().statistic, 0.5, 1e-12);
    assert_eq!((run.records[2].observations()[0].residual, run.records[2].observations()[0].w), (None, None));
    assert_near(run.last().value("a"), 0.0, 1e-12);
    assert_near(run.last().value("b"), 1.5, 1e-12);
    assert_near(run.last().sd("a"), 1.25_f64.sqrt(), 1e-12);
    assert_near(run.last().sd("b"), 0.5, 1e-12);
}

#[test]
fn a_sum_is_determined_where_its_terms_never_are() {
    let setup = formula(
        "equations = ['y = a + b']\nparameters = { a = {}, b = {} }\nobserved.y.sd = 1\nderived.sum = 'a + b'",
    );
    let run = Run::verified(&setup, table("y", (0..2500).map(|k| (k % 2).to_string())));
    assert_eq!((run.last().value("a"), run.last().status()), (None, Status::Undetermined));
    assert_near(run.last().value("sum"), 0.5, 1e-12);
    assert_near(run.last().sd("sum"), 0.02, 1e-12);
}

#[test]
fn a_long_trend_on_unix_time_keeps_its_digits() {
    let setup =
        formula("equations = ['y = a + b * time']\nparameters = { a = {}, b = {} }\nobserved.y.sd = 0.001");
    let log = table("time,y", (0..20_000).map(|k| format!("{},{}", 1_700_000_000 + k, f64::from(k) / 1e4)));
    let run = Run::verified(&setup, log);
    assert_near(run.last().value("b"), 1e-4, 1e-5 * run.last().sd("b").unwrap());
}

#[test]
fn each_kind_of_dynamics_predicts_by_its_closed_form() {
    let (dt, q): (f64, f64) = (3.0, 0.25);
    let phi = (-dt / 2.0).exp();
    for (dynamics, value, variance) in [
        ("'constant'", 5.0, 1.0),
        ("'random-walk', noise = 0.5", 5.0, 1.0 + q * dt),
        ("'constant-velocity', noise = 0.5, rate_sd = 2", 5.0, 1.0 + 4.0 * dt * dt + q * dt.powi(3) / 3.0),
        (
            "'constant-acceleration', noise = 0.5, rate_sd = 2, accel_sd = 1",
            5.0,
            1.0 + 4.0 * dt * dt + dt.powi(4) / 4.0 + q * dt.powi(5) / 20.0,
        ),
        ("'gauss-markov', tau = 2", 5.0 * phi, 1.0),
    ] {
        let parameter = format!("parameters.x = {{ start = 5, sd = 1, dynamics = {dynamics} }}");
        let run = Run::verified(
            &formula(&format!("equations = ['y = x']\nobserved.y.sd = 1\n{parameter}")),
            "time,y\n0,\n3,",
        );
        assert_near(run.last().value("x"), value, 1e-12);
        assert_near(run.last().sd("x"), variance.sqrt(), 1e-12);
    }
}

#[test]
fn a_heading_passes_through_north() {
    let setup = formula(
        "equations = ['compass = h']\nparameters.h.unit = 'deg'\nobserved.compass = { unit = 'deg', sd = 2 }",
    );
    let run = Run::verified(&setup, "compass\n359\n2\n356");
    assert_near(run.records[0].value("h"), 359.0, 1e-9);
    assert_near(run.records[1].observations()[0].residual, 3.0, 1e-9);
    assert_near(run.records[1].value("h"), 0.5, 1e-9);
    assert_near(run.last().value("h"), 359.0, 1e-9);
}

#[test]
fn angles_keep_their_own_units() {
    let setup = formula(
        "equations = ['alpha = a']
        parameters.a.unit = 'gon'
        observed.alpha = { unit = 'deg', sd = '3.24 arcsec' }
        derived.sine = 'sin(a)'",
    );
    let run = Run::verified(&setup, "alpha\n30°00'00\"\n");
    assert_near(run.last().value("a"), 100.0 / 3.0, 1e-9);
    assert_near(run.last().sd("a"), 0.001, 1e-12);
    assert_near(run.last().value("sine"), 0.5, 1e-12);
    assert_near(run.last().sd("sine"), 0.75_f64.sqrt() * 0.0009_f64.to_radians(), 1e-15);
}

#[test]
fn an_unusable_value_does_not_spoil_the_rest_of_its_row() {
    let setup =
        formula("equations = ['a = x', 'b = x']\nparameters.x = {}\nobserved = { a.sd = 'sd', b.sd = 1 }");
    let run = Run::verified(&setup, "a,sd,b\nNaN,1,1\ninf,1,2\n9,0,3\n9,-1,2\n9,,2\n1e300,1,2");
    let refusals = run.events_of(EventKind::BadInput);
    assert_eq!(Vec::from_iter(refusals.iter().map(|event| event.line.unwrap())), [2, 3, 4, 5, 6, 7]);
    assert!(refusals.iter().all(|event| event.message.contains("\"a\"")));
    assert_near(run.last().value("x"), 2.0, 1e-12);
}

#[test]
fn verification_fails_for_a_stored_state_that_is_off_by_a_hundredth_of_an_sd() {
    let run = Run::verified(&walk(), "y\n1\n2\n3");
    let (_, estimator) = run.engine.estimators().next().unwrap();
    let x = run.last().value("x").unwrap();
    let sd = run.last().sd("x").unwrap();
    let passes =
        |x, sd| estimator.verify_stored(|name| if name == "x" { x } else { Some(sd) }).unwrap().passed;
    assert!(passes(Some(x), sd));
    assert!(!passes(Some(x + sd / 100.0), sd));
    assert!(!passes(Some(x), sd * 1.01));
    assert!(!passes(None, sd));
    assert!(!passes(Some(f64::NAN), sd));
}

#[test]
fn a_mistake_in_a_model_file_is_reported_with_its_line() {
    let sound = "kind = 'formula'\nequations = ['y = x']\n[parameters]\nx = {}\n[observed]\ny = { sd = 1 }\n";
    for (from, to, line, cause) in [
        ("x = {}", "x = { strat = 1 }", 4, "the nearest is \"start\""),
        ("x = {}", "x = { dynamics = 'random_walk' }", 4, "the nearest is \"random-walk\""),
        ("x = {}", "x = { dynamics = 'random-walk' }", 4, "noise"),
        ("sd = 1", "sd = 0", 6, "positive"),
        ("y = x", "y = sine(x)", 2, "\"sin\""),
        ("y = x", "y = (x", 2, ")"),
        ("y = x", "2 = x", 2, "constraints"),
        ("[parameters]", "constraints = ['z = 1']\n[parameters]", 3, "(known: \"x\")"),
        ("'formula'", "'kalman'", 1, "\"gnss\""),
        ("[observed]", "[test]\nalpha = 2\n[observed]", 5, "alpha"),
        ("kind", "version = 2\nkind", 1, "version 2"),
    ] {
        let message = Setup::from_toml(&sound.replace(from, to)).unwrap_err().to_string();
        assert!(message.starts_with(&format!("model:{line}: ")), "{message}");
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_formula_file_of_version_1_keeps_its_meaning() {
    let setup = Setup::from_toml(include_str!("../samples/formula-v1.toml")).unwrap();
    let run =
        Run::verified(&setup, "time,offset,level,sd_level,bearing,mount,height,cov\n2,4,7,0.4,0,90,1,0.1");
    let expected = [
        ("a", 3.0, 0.0425_f64.sqrt()),
        ("c", 7.0, 0.5),
        ("turn", -90.0, 0.01),
        ("heading", 300.0, 0.01 / 0.9),
    ];
    for (name, value, sd) in expected.into_iter().chain([("c_rate", 0.0, 2.0), ("z_accel", 0.0, 4.0)]) {
        assert_near(run.last().value(name), value, 1e-9);
        assert_near(run.last().sd(name), sd, 1e-9);
    }
    let (_, estimator) = run.engine.estimators().next().unwrap();
    assert_near(estimator.covariance("twice", "c"), 0.02, 1e-9);
    assert_near(estimator.covariance("z", "c"), 0.1, 1e-9);
}

#[test]
fn a_gnss_file_of_version_1_keeps_its_meaning() {
    let setup = Setup::from_toml(&with_white_fixes(include_str!("../samples/gnss-v1.toml"))).unwrap();
    let run =
        Run::verified(&setup, "time,east,north,up,sd_east,vn,ve,vd,sd_vd\n0,0,0,0,1,0,0,0,1\n1,,,,,,,,");
    for (name, sd) in [("east", 2.0), ("north", 4.0), ("up", 7.0), ("vn", 0.25), ("vd", 3.0)] {
        assert_near(run.records[0].sd(name), sd, 1e-12);
    }
    assert_near(run.last().sd("vn"), 0.25_f64.hypot(3.0), 1e-12);
    assert_near(run.last().sd("vd"), 3.0, 1e-12);
}

/// A random walk's variance grows by noise²·dt, and each value adds its weight to the inverse.
#[test]
fn each_epoch_gets_the_noise_of_its_own_time_step() {
    let setup = formula(
        "equations = ['fast = x', 'slow = x']
        parameters.x = { dynamics = 'random-walk', noise = 0.5, sd = 1 }
        observed = { fast.sd = 2, slow.sd = 1 }",
    );
    let run = Run::verified(&setup, "time,fast,slow\n0,0.1,0.2\n0.1,0.3,\n0.2,,\n60.2,,0.4");
    let mut variance: f64 = 1.0;
    for (record, (dt, weight, dof)) in
        run.records.iter().zip([(0.0, 1.25, 2), (0.1, 0.25, 1), (0.1, 0.0, 0), (60.0, 1.0, 1)])
    {
        variance = 1.0 / (1.0 / (variance + 0.25 * dt) + weight);
        assert_near(record.sd("x"), variance.sqrt(), 1e-12);
        assert_eq!(record.overall_test().dof, dof);
    }
    assert_eq!(run.records.len(), 4);
}
