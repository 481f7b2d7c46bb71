//! Values that a model refuses: what is refused, how that is reported, and what the record of such an epoch holds.

mod no_trace;

use seqadj::{Estimator, EventKind, Setup, Status};

use crate::inertial::drive;
use crate::journey::{ins, merged};
use crate::support::{Run, assert_near, at, formula, table, walk};
use crate::survey::adjust;

const GLOBAL_HEADER: &str = "time,lat,lon,height,sd_north,sd_east,sd_up";

fn preset(name: &str) -> Setup {
    Setup::preset(name).unwrap()
}

fn messages(run: &Run) -> Vec<&str> {
    run.events_of(EventKind::BadInput).iter().map(|event| event.message.as_str()).collect()
}

#[test]
fn a_refused_epoch_is_predicted_and_then_smoothed() {
    // The random walk adds a variance of 0.01 in each second, and each value has a variance of 1.
    let run = Run::verified(&walk(), "time,y\n0,1\n25,NaN\n100,4\n150,inf");
    let [_, between, second, last] = &run.records[..] else { panic!() };
    assert_eq!((between.status(), between.value("x")), (Status::Predicted, Some(1.0)));
    assert_near(between.sd("x"), 1.25_f64.sqrt(), 1e-12);
    assert_near(second.value("x"), 3.0, 1e-12);
    assert_near(last.sd("x"), (2.0 / 3.0 + 0.5_f64).sqrt(), 1e-12);
    assert_eq!((run.summary().epochs, run.summary().refused), (4, 2));

    // At 25 s, the two values are independent estimates with the variances 1.25 and 1.75.
    let smoothed = run.smoothed();
    assert_near(smoothed[1].value("x"), (1.75 * 1.0 + 1.25 * 4.0) / 3.0, 1e-12);
    assert_near(smoothed[1].sd("x"), (1.25 * 1.75 / 3.0_f64).sqrt(), 1e-12);
}

#[test]
fn queries_and_a_change_of_model_go_on_from_a_refused_epoch() {
    let setup = walk();
    let row = |time: f64, y: f64| [setup.row(at(time), [("y", y)]).unwrap()];
    let mut estimator = Estimator::new(&setup);
    estimator.update(&row(0.0, 1.0)).unwrap();
    estimator.update(&row(25.0, f64::NAN)).unwrap();
    assert_near(estimator.covariance("x", "x"), 1.25, 1e-12);
    assert_near(estimator.predict(at(100.0)).unwrap().sd("x"), 2_f64.sqrt(), 1e-12);
    assert!(estimator.update(&row(10.0, 1.0)).is_err());
    let mut migrated = estimator.migrate(&setup).unwrap();
    assert_near(migrated.update(&row(100.0, 4.0)).unwrap().value("x"), 3.0, 1e-12);
}

#[test]
fn smoothing_gives_no_latitude_to_the_times_before_the_first_fix() {
    for (name, first) in [("vehicle", "0,0,0"), ("vehicle", ",,"), ("station", "0,0,0")] {
        let run = Run::verified(&preset(name), format!("time,lat,lon,height\n0,{first}\n1,48,9,3\n2,48,9,3"));
        assert_eq!(run.smoothed()[0].value("lat"), None);
        assert_near(run.smoothed()[1].value("lat"), 48.0, 1e-9);
    }
}

#[test]
fn an_adjustment_warns_once_of_a_problem_in_many_rows() {
    let rows = (0..30).map(|k| format!("{k},48,9,300,{sd},{sd},{sd}", sd = k / 29));
    let warnings = adjust(&preset("static"), &table(GLOBAL_HEADER, rows)).warnings;
    assert!(matches!(&warnings[..], [warning] if warning.contains("28 more rows")), "{warnings:?}");
}

#[test]
fn a_global_fix_at_zero_is_no_fix_but_a_local_one_is_real() {
    let global = Run::verified(&preset("vehicle"), "time,lat,lon,height,vn\n0,0,0,47,3\n1,0,9,300,");
    assert_eq!((global.records[0].value("height"), global.records[0].value("vn")), (None, None));
    assert_eq!((global.last().value("height"), global.last().value("vn")), (Some(300.0), None));
    assert!(matches!(messages(&global)[..], [message] if message.contains("no fix")));

    let header = "time,east,north,up,sd_north,sd_east,sd_up";
    let local =
        Run::verified(&preset("static"), format!("{header}\n0,0,0,0,1,1,1\n1,0,0,0,0,0,0\n2,2,2,2,1,1,1"));
    assert_near(local.last().value("east"), 1.0, 1e-12);
    assert!(matches!(messages(&local)[..], [message] if message.contains("no fix")));
}

#[test]
fn sds_that_are_all_zero_are_refused_with_the_setting_that_replaces_them() {
    let log = format!("{GLOBAL_HEADER}\n0,0,0,0,0,0,0\n1,48,9,300,0,0,0");
    let refused = Run::verified(&preset("static"), &log);
    assert!(messages(&refused)[1].contains("ignore_zero_sds = true"));

    let setup = Setup::from_toml(
        "kind = 'gnss'\nfixes = { ignore_zero_sds = true, horizontal_sd = 2, correlated_share = 0 }",
    )
    .unwrap();
    let run = Run::verified(&setup, log);
    assert_near(run.last().value("lat"), 48.0, 1e-12);
    assert_near(run.last().sd("north"), 2.0, 1e-9);
    assert_eq!(run.summary().refused, 1);
}

#[test]
fn a_height_or_a_velocity_before_the_first_position_is_reported() {
    let log = "time,lat,lon,height,vn\n0,,,300,\n1,,,,2\n2,48,9,,\n3,,,310,";
    for setup in [preset("vehicle"), ins("")] {
        let run = Run::verified(&setup, log);
        assert!(messages(&run).iter().all(|message| message.contains("before the first fix")));
        assert_eq!(run.summary().refused, 2);
        assert_near(run.last().value("height"), 310.0, 0.1);
    }
}

#[test]
fn ranges_of_too_few_satellites_to_start_are_counted() {
    let setup = preset("vehicle");
    let rows = drive(4).ranges(&setup, |time, satellite| (time > 1.0 || satellite < 3).then_some(0.0));
    let early = rows.iter().filter(|row| row.time().unwrap().seconds() <= 1.0).count();
    let summary = Run::of_rows(&setup, rows).summary();
    assert!(early > 0 && summary.unused == early as u64);
    assert!(summary.to_string().contains(&format!("{early} readings not used")), "{summary}");
}

#[test]
fn wheel_speeds_before_the_alignment_are_counted() {
    let setup = ins("");
    let wheel = (0..3).map(|time| setup.row(at(0.3 + f64::from(time)), [("wheel_speed", 0.0)]).unwrap());
    let run = Run::of_rows(&setup, merged([drive(4).rows(&setup), wheel.collect()]));
    assert_eq!((run.summary().unused, run.summary().refused), (3, 0));
}

#[test]
fn a_value_whose_condition_lacks_another_is_reported() {
    let setup = formula("equations = ['y = a * x']\nparameters.a = {}\nobserved = { x.sd = 1, y.sd = 1 }");
    let run = Run::verified(&setup, "x,y\n1,2\n,3\nNaN,3");
    let [empty, not_finite] = messages(&run)[..] else { panic!("{:?}", messages(&run)) };
    assert!(empty.contains("needs \"x\"") && not_finite.contains("NaN"));
    assert_near(run.last().value("a"), 2.0, 1e-6);
}

#[test]
fn a_checkpoint_at_a_refused_epoch_gives_the_same_records() {
    let setup = walk();
    let mut estimator = Estimator::new(&setup);
    for (time, y) in [(0.0, f64::NAN), (1.0, 1.0), (25.0, f64::NAN), (30.0, f64::NAN), (100.0, 4.0)] {
        let mut restored = Estimator::restore(&setup, &estimator.save()).unwrap();
        let rows = [setup.row(at(time), [("y", y)]).unwrap()];
        assert_eq!(restored.record(), estimator.record());
        assert_eq!(restored.update(&rows).unwrap(), estimator.update(&rows).unwrap());
        assert_eq!(restored.summary(), estimator.summary());
    }
}
