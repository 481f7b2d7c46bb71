//! The magnetometer as an aid of inertial navigation, on a robot that is too slow to align from its fixes.

use std::ops::Range;

use nalgebra::Vector3;
use seqadj::EventKind;

use crate::inertial::drive;
use crate::journey::{Journey, bias, creeping_robot, ins, merged};
use crate::support::{Random, Run, assert_near, at, indicator};

type Vec3 = Vector3<f64>;

/// The Earth's field north, east and down in µT, much as it is in Sydney. Its declination is 12.8°.
const FIELD: Vec3 = Vec3::new(24.1, 5.5, -51.4);
/// The setting for that declination, as a user would read it from a chart.
const CHARTED: &str = "magnetometer.declination = 12.8\n";

fn robot(seconds: u32) -> Journey {
    Journey {
        gyro_bias: Vec3::new(0.2, -0.1, 0.3),
        fix_sd: 1.0,
        ..Journey::new(creeping_robot(180.0), seconds)
    }
}

/// Replays a journey with a magnetometer at 5 Hz. `field` returns the field north, east and down at a time,
/// and `distort` turns the field in the IMU's axes into the sensor's reading.
fn replay(
    journey: &Journey,
    settings: &str,
    field: impl Fn(f64) -> Vec3,
    distort: impl Fn(Vec3) -> Vec3,
) -> Run {
    let (setup, mut random) = (ins(&format!("platform = 'any'\n{settings}")), Random::new(4));
    let readings = (0..5 * journey.seconds).map(|k| {
        let time = f64::from(k) / 5.0;
        let sensed = journey.attitude(time).inverse() * field(time);
        let reading = distort(sensed.map(|part| part + 0.5 * random.normal()));
        setup.row(at(time), [("mx", reading.x), ("my", reading.y), ("mz", reading.z)]).unwrap()
    });
    Run::of_rows(&setup, merged([journey.rows(&setup), readings.collect()]))
}

/// Asserts that every record in a span of time has a heading that is within `degrees`, and within three of
/// its standard deviations, of the true one.
#[track_caller]
fn assert_heading(journey: &Journey, run: &Run, span: Range<f64>, degrees: f64) {
    for record in run.records.iter().filter(|record| span.contains(&record.time().seconds())) {
        let (error, sd) = (journey.attitude_error(record, 2).unwrap(), record.sd("yaw").unwrap());
        assert!(
            error < degrees.min(3.0 * sd),
            "at {}, the error is {error}° and the sd {sd}°",
            record.time()
        );
    }
}

fn count_messages(run: &Run, text: &str) -> usize {
    run.events.iter().filter(|event| event.message.contains(text)).count()
}

#[test]
fn a_slow_platform_aligns_only_with_a_magnetometer() {
    let (journey, setup) = (robot(60), ins("platform = 'any'"));
    assert_eq!(Run::of_rows(&setup, journey.rows(&setup)).last().value("yaw"), None);

    let run = replay(&journey, CHARTED, |_| FIELD, |sensed| sensed);
    assert_heading(&journey, &run, 10.0..60.0, 15.0);
    assert_heading(&journey, &run, 50.0..60.0, 3.0);
    assert_eq!((run.events_of(EventKind::Aligned).len(), run.changes()), (1, vec![]));
    assert_eq!(count_messages(&run, "magnet"), 0);
}

#[test]
fn the_heading_s_sd_allows_for_an_unknown_declination() {
    let journey = robot(60);
    assert_heading(&journey, &replay(&journey, "", |_| FIELD, |sensed| sensed), 10.0..60.0, 30.0);
}

#[test]
fn readings_may_have_any_unit_and_their_own_axes() {
    let journey = robot(30);
    let plain = replay(&journey, CHARTED, |_| FIELD, |sensed| sensed);
    let in_tesla = |sensed: Vec3| Vec3::new(sensed.x, -sensed.y, -sensed.z) * 1e-6;
    let other = replay(&journey, &format!("{CHARTED}magnetometer.axes = 'flu'"), |_| FIELD, in_tesla);
    assert_near(other.last().value("yaw"), plain.last().value("yaw").unwrap(), 0.01);
}

#[test]
fn the_offset_is_estimated_when_the_platform_turns() {
    let journey = robot(90);
    let run = replay(&journey, CHARTED, |_| FIELD, |sensed| sensed + Vec3::new(4.0, -3.0, 2.0));
    assert_near(bias(run.last(), "mag_offset_x"), 4.0, 0.6);
    assert_near(bias(run.last(), "mag_offset_y"), -3.0, 0.6);
    assert_heading(&journey, &run, 70.0..90.0, 3.0);
    assert_eq!(count_messages(&run, "magnet"), 0);
}

#[test]
fn a_large_offset_does_no_harm_if_it_is_stated() {
    let (journey, settings) = (robot(60), format!("{CHARTED}magnetometer.offset = [30, -25, 20]"));
    let run = replay(&journey, &settings, |_| FIELD, |sensed| sensed + Vec3::new(30.0, -25.0, 20.0));
    assert_heading(&journey, &run, 10.0..60.0, 15.0);
}

#[test]
fn a_large_offset_or_wrong_axes_are_reported_and_the_wrong_heading_is_given_up() {
    let with_offset: fn(Vec3) -> Vec3 = |sensed| sensed + Vec3::new(30.0, -25.0, 20.0);
    for distort in [with_offset, |sensed| Vec3::new(sensed.x, -sensed.y, -sensed.z)] {
        let run = replay(&robot(80), CHARTED, |_| FIELD, distort);
        assert_eq!(count_messages(&run, "readings do not fit its `offset` and `axes`"), 1);
        assert_eq!(run.last().value("yaw"), None);
    }
}

#[test]
fn an_offset_sd_that_is_too_large_for_a_heading_is_reported() {
    let run = replay(&drive(40), "magnetometer.offset_sd = 1", |_| FIELD, |sensed| sensed);
    assert_eq!(count_messages(&run, "the magnetometer is not used"), 1);
}

/// Each disturbance turns the horizontal field by more than 30°.
#[test]
fn passing_disturbances_are_left_out_and_reported_once() {
    let journey = robot(120);
    let is_disturbed = |time: f64| (60.0..75.0).contains(&time) || (90.0..95.0).contains(&time);
    let field = |time| FIELD + Vec3::y() * 20.0 * indicator(is_disturbed(time));
    let run = replay(&journey, CHARTED, field, |sensed| sensed);
    assert_heading(&journey, &run, 55.0..120.0, 3.0);
    assert_eq!((count_messages(&run, "the magnetic field is disturbed"), run.changes()), (1, vec![]));
}

#[test]
fn a_field_that_changes_for_good_is_learnt_afresh_and_does_not_turn_the_heading() {
    let journey = robot(150);
    let run =
        replay(&journey, CHARTED, |time| FIELD + Vec3::y() * 20.0 * indicator(time > 60.0), |sensed| sensed);
    assert_heading(&journey, &run, 55.0..150.0, 6.0);
    assert_near(bias(run.last(), "mag_declination"), (FIELD.y + 20.0).atan2(FIELD.x).to_degrees(), 6.0);
}
