//! Saving and restoring an `Engine` or an `Estimator`. `golden.rs` tests the checkpoints that release 0.1.0
//! wrote.

use seqadj::model::ColumnId;
use seqadj::{Engine, Error, Estimator, Input, Limit, Output, Row, Scenario, Setup};

use crate::drifting_sensors::{detections, radars};
use crate::inertial::drive;
use crate::journey::{imu_rows, ins, merged};
use crate::rounds::wall;
use crate::support::{Random, at, formula, outlier, read, scenario, simulated, slip, walk};
use crate::survey::network;

/// Returns a name, a model and a log for each kind of model. Each log has faults around its middle.
fn cases() -> Vec<(&'static str, Setup, Vec<Row>)> {
    let faulty = |setup: &Setup, id: &str, size: f64| {
        let mut rows = simulated(setup, &scenario([outlier(id, size, 20.0), slip(id, size, 49.0)]), 120, 1);
        for k in [10, 58, 90] {
            rows.swap(k, k + 3);
        }
        rows
    };
    let limited = walk().with_limit(Limit::on("x").displacement(4.0)).unwrap().with_window(8).unwrap();
    let vehicle = Setup::preset("vehicle").unwrap();
    let station = Setup::preset("station").unwrap();
    let coupled = ins("platform = 'car'").with_window(3).unwrap();
    let journey = drive(24);
    let ranges = journey.ranges(&coupled, |time, sat| Some(if time > 11.0 && sat == 2 { 50.0 } else { 0.0 }));
    let (points, _, site) = wall(Some(("W3", [0.006, -0.008, 0.003])));
    let rounds = network("", &points).with_window(6).unwrap();
    let days = Scenario::new(at(0.0), 86_400.0).fault(slip("east", 0.1, 49.0 * 86_400.0));
    // With 33 parameters and 34 sensors, the slip tests are screened.
    let equations =
        Vec::from_iter((0..34).map(|k| format!("y{k} = x{} - 0.5 * x{}", k % 33, (k * k + 1) % 33)));
    let parameters = String::from_iter(
        (0..33).map(|i| format!("parameters.x{i} = {{ dynamics = 'random-walk', noise = 0.1 }}\n")),
    );
    let observed = String::from_iter((0..34).map(|k| format!("observed.y{k}.sd = 1\n")));
    let large =
        formula(&format!("equations = {equations:?}\n{parameters}{observed}")).with_window(8).unwrap();
    let driven = formula(
        "sample_time = 0.7\nequations = ['y = x + z']\ninputs.u.sd = 0.1\nobserved.y.sd = 1
         parameters = { x = { sd = 1, derivative = 'u - sin(x)', noise = 0.1 }, z = { sd = 1, next = 'z / 2 + u' } }",
    );
    let commands = scenario([slip("y", 9.0, 49.0)]).column("u", [0.3, -0.2, 0.1]);
    let mut driven_rows = simulated(&driven, &commands, 120, 1);
    for (index, row) in driven_rows.iter_mut().enumerate() {
        let (y, u) = (ColumnId::at(0), ColumnId::at(1));
        row.set_number(y, row.number(y).filter(|_| index % 3 > 0));
        row.set_number(u, row.number(u).filter(|_| !(70..90).contains(&index)));
    }
    vec![
        ("driven", driven, driven_rows),
        ("rivals", radars(), detections(1)),
        ("large", large.clone(), faulty(&large, "y3", 9.0)),
        ("formula", limited.clone(), faulty(&limited, "y", 9.0)),
        ("shadow", limited.clone().with_adaptation(false), faulty(&limited, "y", 9.0)),
        ("vehicle", vehicle.clone(), faulty(&vehicle, "east", 80.0)),
        ("station", station.clone().with_window(4).unwrap(), simulated(&station, &days, 120, 1)),
        ("ins", coupled.clone(), merged([imu_rows(&coupled, &journey.imu()), ranges])),
        ("network", rounds.clone(), read(&rounds, site.data()).0),
    ]
}

/// Pushes one row, and returns all that comes out as text, with every bit of each number.
fn outputs(engine: &mut Engine, row: &Row) -> String {
    let mut text = String::new();
    engine.push(Input::Row(row.clone()), |output: Output| text += &format!("{output:?}"));
    text
}

#[test]
fn every_kind_goes_on_with_the_same_bits_from_any_row() {
    let mut random = Random::new(3);
    for (name, setup, rows) in cases() {
        let mut unbroken = Engine::new(&setup);
        let mut broken = Engine::new(&setup);
        for row in rows.iter().chain(&rows[..30]) {
            assert!(outputs(&mut unbroken, row) == outputs(&mut broken, row), "{name}");
            if random.below(rows.len()) < 150 {
                broken = Engine::restore(&setup, &broken.save()).unwrap();
            }
        }
        assert!(unbroken.summaries().eq(broken.summaries()), "{name}");
    }
}

/// The engine also holds 8 open epochs, and four bytes for each row that it can recognise as a duplicate. The test has
/// as many rows as a daemon with a data folder remembers.
#[test]
fn a_vehicle_with_a_full_window_takes_at_most_13_kilobytes() {
    let setup = Setup::preset("vehicle").unwrap();
    let mut random = Random::new(5);
    let mut local = String::from("time,east,north,up,sd_east,sd_north,sd_up\n");
    let mut global = String::from("time,lat,lon,height,sd_east,sd_north,sd_up,vn,ve,vd,sd_vn,sd_ve,sd_vd\n");
    for k in 0..256 {
        let [east, north, up, vn, ve, vd] =
            [(0.0, 3.0), (10.0 * f64::from(k), 3.0), (50.0, 3.0), (10.0, 0.2), (0.0, 0.2), (0.0, 0.2)]
                .map(|(mean, sd)| mean + sd * random.normal());
        let [sds, velocity_sds] =
            [3.0, 0.2].map(|sd| [(); 3].map(|()| (sd * random.between(0.9, 1.1)).to_string()).join(","));
        let (time, lat, lon) = (
            format!("2026-03-01T10:{:02}:{:02}Z", k / 60, k % 60),
            52.0 + north / 111_267.0,
            4.0 + east / 68_678.0,
        );
        local += &format!("{time},{east},{north},{up},{sds}\n");
        global += &format!("{time},{lat},{lon},{up},{sds},{vn},{ve},{vd},{velocity_sds}\n");
    }
    for (log, values) in [(local, 3), (global, 6)] {
        let mut engine = Engine::new(&setup);
        for row in read(&setup, &log).0 {
            engine.push(Input::Row(row), |_| {});
        }
        let record = engine.estimators().next().unwrap().1.record().unwrap();
        assert_eq!((record.window().unwrap().epochs, record.observations().len()), (20, values));
        let bytes = engine.save().len();
        assert!(bytes <= 13_000, "{bytes} bytes with {values} values in a row");
    }
}

/// Streams share scratch buffers, so nothing may carry over in those from one epoch to the next.
#[test]
fn interleaved_streams_do_not_affect_each_other() {
    for (name, setup, rows) in cases() {
        let mut alone = Engine::new(&setup);
        let mut together = Engine::new(&setup);
        let others = rows[rows.len() / 3..].iter().step_by(2).cycle();
        for (row, other) in rows.iter().zip(others) {
            outputs(&mut together, &other.clone().in_stream("other"));
            assert!(outputs(&mut alone, row) == outputs(&mut together, row), "{name}");
        }
    }
}

#[test]
fn only_a_change_that_affects_results_counts_as_another_model() {
    let mut estimator = Estimator::new(&walk());
    estimator.update(&[walk().row(at(0.0), [("y", 1.0)]).unwrap()]).unwrap();
    let saved = estimator.save();
    let retyped = "version = 1 # remark\nequations = ['y = x']\nobserved.y.sd = 1.0\ntest.alpha = 0.001\n[parameters.x]\nnoise = 1e-1\ndynamics = 'random-walk'";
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
}

#[test]
fn a_refusal_says_whether_the_structure_or_a_setting_has_changed() {
    let saved = Estimator::new(&walk()).save();
    let refusal = |setup: &Setup| Estimator::restore(setup, &saved).unwrap_err().to_string();
    assert!(refusal(&walk().with_window(10).unwrap()).contains("the same variables and columns"));
    assert!(refusal(&Setup::preset("static").unwrap()).contains("other variables or columns"));
}

#[test]
fn a_checkpoint_of_a_later_version_is_refused_by_its_number() {
    let mut saved = Estimator::new(&walk()).save();
    saved.truncate(saved.len() - 4);
    saved[0] = 3;
    saved.extend(crc32fast::hash(&saved).to_le_bytes());
    let refusal = Estimator::restore(&walk(), &saved).unwrap_err().to_string();
    assert!(refusal.contains("format version 3, and this seqadj reads up to 2"), "{refusal}");
}

#[test]
fn a_changed_point_counts_as_another_model() {
    let points = wall(None).0;
    let saved = Estimator::new(&network("", &points)).save();
    assert!(Estimator::restore(&network("", &points), &saved).is_ok());
    assert!(Estimator::restore(&network("", &points.replacen("120", "121", 1)), &saved).is_err());
}

#[test]
fn a_damaged_checkpoint_is_refused() {
    let mut estimator = Estimator::new(&walk());
    for rows in simulated(&walk(), &scenario([]), 4, 1).chunks(1) {
        estimator.update(rows).unwrap();
    }
    let saved = estimator.save();
    let is_refused = |bytes: &[u8]| matches!(Estimator::restore(&walk(), bytes), Err(Error::Checkpoint(_)));
    for at in 0..saved.len() {
        let mut flipped = saved.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(is_refused(&flipped));
        assert!(is_refused(&saved[..at]));
    }
}

#[test]
fn an_engine_checkpoint_does_not_restore_an_estimator() {
    assert!(matches!(Estimator::restore(&walk(), &Engine::new(&walk()).save()), Err(Error::Checkpoint(_))));
}

#[test]
fn a_checkpoint_cannot_be_restored_with_a_journal() {
    let mut estimator = Estimator::new(&walk());
    estimator.update(&[walk().row(at(0.0), [("y", 1.0)]).unwrap()]).unwrap();
    let saved = estimator.save();
    assert!(Estimator::restore(&walk().with_journal(true), &saved).is_err());
}
