//! Saving and restoring. `golden.rs` tests the checkpoints that the release wrote.

use seqadj::{Engine, Error, Estimator, Input, Limit, Output, Row, Scenario, Setup};

use crate::inertial::drive;
use crate::journey::{imu_rows, ins, merged};
use crate::rounds::wall;
use crate::support::{Random, at, formula, outlier, read, scenario, simulated, slip, walk};
use crate::survey::network;

/// A log for each kind of model, with a name for failure messages. Each has faults around its middle.
fn cases() -> Vec<(&'static str, Setup, Vec<Row>)> {
    let faulty = |setup: &Setup, id: &str, size: f64| {
        let mut rows = simulated(setup, &scenario([outlier(id, size, 20.0), slip(id, size, 49.0)]), 120, 1);
        [10, 58, 90].into_iter().for_each(|k| rows.swap(k, k + 3));
        rows
    };
    let limited = walk().with_limit(Limit::on("x").displacement(4.0)).unwrap().with_window(8).unwrap();
    let (vehicle, station) = (Setup::preset("vehicle").unwrap(), Setup::preset("station").unwrap());
    let (coupled, journey) = (ins("platform = 'car'").with_window(3).unwrap(), drive(24));
    let ranges = journey.ranges(&coupled, |time, sat| Some(if time > 11.0 && sat == 2 { 50.0 } else { 0.0 }));
    let (points, _, site) = wall(Some(("W3", [0.006, -0.008, 0.003])));
    let rounds = network("", &points).with_window(6).unwrap();
    let days = Scenario::new(at(0.0), 86_400.0).fault(slip("east", 0.1, 49.0 * 86_400.0));
    vec![
        ("formula", limited.clone(), faulty(&limited, "y", 9.0)),
        ("shadow", limited.clone().with_adaptation(false), faulty(&limited, "y", 9.0)),
        ("vehicle", vehicle.clone(), faulty(&vehicle, "east", 80.0)),
        ("station", station.clone().with_window(4).unwrap(), simulated(&station, &days, 120, 1)),
        ("ins", coupled.clone(), merged([imu_rows(&coupled, &journey.imu()), ranges])),
        ("network", rounds.clone(), read(&rounds, site.data()).0),
    ]
}

fn outputs(engine: &mut Engine, row: &Row) -> String {
    let mut text = String::new();
    engine.push(Input::Row(row.clone()), |output: Output| text += &format!("{output:?}"));
    text
}

#[test]
fn every_kind_goes_on_with_the_same_bits_from_any_row() {
    let mut random = Random::new(3);
    for (name, setup, rows) in cases() {
        let (mut unbroken, mut broken) = (Engine::new(&setup), Engine::new(&setup));
        for row in rows.iter().chain(&rows[..30]) {
            assert!(outputs(&mut unbroken, row) == outputs(&mut broken, row), "{name}");
            if random.below(rows.len()) < 150 {
                broken = Engine::restore(&setup, &broken.save()).unwrap();
            }
        }
        assert!(unbroken.summaries().eq(broken.summaries()), "{name}");
    }
}

/// They share their scratch space, which no checkpoint holds either.
#[test]
fn streams_that_take_turns_do_not_feel_each_other() {
    for (name, setup, rows) in cases() {
        let (mut alone, mut together) = (Engine::new(&setup), Engine::new(&setup));
        let others = rows[rows.len() / 3..].iter().step_by(2).cycle();
        for (row, other) in rows.iter().zip(others) {
            outputs(&mut together, &other.clone().in_stream("other"));
            assert!(outputs(&mut alone, row) == outputs(&mut together, row), "{name}");
        }
    }
}

#[test]
fn only_what_bears_on_the_results_is_another_model() {
    let mut estimator = Estimator::new(&walk());
    estimator.update(&[walk().row(at(0.0), [("y", 1.0)]).unwrap()]).unwrap();
    let (saved, retyped) = (
        estimator.save(),
        "version = 1 # remark\nequations = ['y = x']\nobserved.y.sd = 1.0\ntest.alpha = 0.001\n[parameters.x]\nnoise = 1e-1\ndynamics = 'random-walk'",
    );
    let restored = Estimator::restore(&formula(retyped), &saved).unwrap();
    assert_eq!((restored.record(), restored.covariance("x", "x")), (estimator.record(), Some(1.0)));
    for other in [
        formula(&retyped.replace("1.0", "1.1")),
        formula(&retyped.replace("y = x", "y = 2 * x")),
        walk().with_tests(0.01, 0.8).unwrap(),
        walk().with_window(10).unwrap(),
        walk().with_adaptation(false),
        walk().with_limit(Limit::on("x").max(1.0)).unwrap(),
        walk().with_step(at(5.0), None).unwrap(),
        walk().with_revision("2"),
    ] {
        assert!(matches!(Estimator::restore(&other, &saved), Err(Error::ModelChanged(_))));
    }
    let points = wall(None).0;
    let saved = Estimator::new(&network("", &points)).save();
    assert!(Estimator::restore(&network("", &points), &saved).is_ok());
    assert!(Estimator::restore(&network("", &points.replacen("120", "121", 1)), &saved).is_err());
}

#[test]
fn a_damaged_checkpoint_is_refused() {
    let mut estimator = Estimator::new(&walk());
    simulated(&walk(), &scenario([]), 4, 1).chunks(1).for_each(|rows| _ = estimator.update(rows).unwrap());
    let saved = estimator.save();
    let is_refused = |bytes: &[u8]| matches!(Estimator::restore(&walk(), bytes), Err(Error::Checkpoint(_)));
    for at in 0..saved.len() {
        let mut flipped = saved.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(is_refused(&flipped) && is_refused(&saved[..at]));
    }
    assert!(is_refused(&Engine::new(&walk()).save()));
    assert!(Estimator::restore(&walk().with_journal(true), &saved).is_err());
}
