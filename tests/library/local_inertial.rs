//! Inertial navigation with fixes in local coordinates, which needs the setting `latitude`.

use seqadj::{EventKind, Input, Row, Setup};

use crate::inertial::drive;
use crate::journey::{Journey, ORIGIN, imu_rows, ins, merged};
use crate::support::{Random, Run, assert_near, at};

/// Returns the rows of the IMU and of local fixes. The fixes end at `last_fix` seconds.
fn local_rows(journey: &Journey, setup: &Setup, last_fix: f64) -> Vec<Row> {
    let mut random = Random::new(5);
    let fixes = journey.times().filter(|&time| time < last_fix).map(|time| {
        let place = (journey.path)(time).0.map(|metres| metres + journey.fix_sd * random.normal());
        let sds = ["sd_north", "sd_east", "sd_up"].map(|name| (name, journey.fix_sd));
        setup
            .row(at(time), [("north", place.x), ("east", place.y), ("up", -place.z)].into_iter().chain(sds))
            .unwrap()
    });
    merged([imu_rows(setup, &journey.imu()), fixes.collect()])
}

#[test]
fn local_fixes_give_local_positions_and_the_true_attitude() {
    let (journey, setup) = (drive(50), ins(&format!("latitude = {}", ORIGIN[0])));
    let run = Run::of_rows(&setup, local_rows(&journey, &setup, 47.0));
    // The last record lies 3 s into an outage.
    let (last, truth) = (run.last(), (journey.path)(run.last().time().seconds()).0);
    for (name, expected) in [("north", truth.x), ("east", truth.y), ("up", -truth.z)] {
        assert_near(last.value(name), expected, 0.5);
    }
    assert_near(journey.attitude_error(last, 2), 0.0, 1.5);
    assert_eq!((last.value("lat"), run.changes()), (None, vec![]));
}

#[test]
fn local_fixes_without_a_latitude_are_refused_with_the_remedy() {
    let setup = ins("");
    let run = Run::of_inputs(&setup, local_rows(&drive(3), &setup, 3.0).into_iter().map(Input::Row));
    let refusal = &run.events_of(EventKind::BadInput)[0].message;
    assert!(refusal.contains("add a line such as latitude = "), "{refusal}");
    assert!(run.records.iter().all(|record| record.value("north").is_none()));
}

#[test]
fn global_fixes_with_a_latitude_are_refused_with_the_remedy() {
    let setup = ins("latitude = -33.4");
    let run = Run::of_inputs(&setup, drive(3).rows(&setup).into_iter().map(Input::Row));
    let refusal = &run.events_of(EventKind::BadInput)[0].message;
    assert!(refusal.contains("remove that setting for global fixes"), "{refusal}");
}

#[test]
fn a_latitude_beyond_a_pole_is_an_error_of_the_model_file() {
    let error = Setup::from_toml("kind = 'ins'\nlatitude = 151.2").unwrap_err().to_string();
    assert!(error.contains("a latitude lies from -90 to 90 degrees"), "{error}");
}
