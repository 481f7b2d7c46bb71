//! The columns `gyro_clipping` and `accel_clipping`, by which a logger says that an IMU's sample has clipped.

use std::f64::consts::TAU;
use std::ops::Range;

use nalgebra::Vector3;
use seqadj::EventKind;

use crate::journey::{Journey, Path, aircraft, ins, merged};
use crate::support::{Random, Run, at, indicator};

/// The time at which the manoeuvre starts that exceeds the IMU's range, in seconds.
const START: f64 = 40.0;

/// Returns a step from 0 to 1 that takes `seconds` from [`START`] on, and has a smooth derivative.
fn smooth_step(time: f64, seconds: f64) -> f64 {
    let part = ((time - START) / seconds).clamp(0.0, 1.0);
    part - (TAU * part).sin() / TAU
}

/// Replays a flight whose IMU clips at `limit` on the `axes`, which count the gyros first. The column `flag`
/// marks the clipped samples, if it is given.
///
/// The clipped values are noisy, as after a logger's own filter, so that only the flag reveals them.
fn fly(journey: &Journey, axes: Range<usize>, limit: f64, flag: Option<&str>) -> Run {
    let (setup, mut random) = (ins(""), Random::new(6));
    let imu = journey.imu().into_iter().map(|(time, mut values)| {
        let mut has_clipped = false;
        for value in values[axes.clone()].iter_mut().filter(|value| value.abs() > limit) {
            *value = limit.copysign(*value) * (1.0 + 1e-3 * random.normal());
            has_clipped = true;
        }
        let cells = ["gx", "gy", "gz", "ax", "ay", "az"].into_iter().zip(values);
        setup.row(at(time), cells.chain(flag.map(|flag| (flag, indicator(has_clipped))))).unwrap()
    });
    Run::of_rows(&setup, merged([imu.collect(), journey.fix_rows(&setup, &journey.fixes())]))
}

/// Asserts that the fixes are blamed for the clipping without the flag, and not with it.
#[track_caller]
fn assert_flag_clears_the_fixes(path: Path, axes: Range<usize>, limit: f64, flag: &str) {
    let journey = Journey::new(path, 55);
    let blames = |run: &Run| {
        [EventKind::Outlier, EventKind::Slip, EventKind::Reset].map(|kind| run.events_of(kind).len())
    };
    assert_ne!(blames(&fly(&journey, axes.clone(), limit, None)), [0; 3]);
    let flagged = fly(&journey, axes, limit, Some(flag));
    assert_eq!(blames(&flagged), [0; 3]);
    assert!(journey.max_horizontal_error(&flagged.records, START + 5.0..55.0) < 0.5);
}

/// The aircraft spins by 180° in a second. Its rate peaks at 360°/s, and the gyros' range is 250°/s.
#[test]
fn flagged_clipping_of_the_gyros_is_not_blamed_on_the_fixes() {
    let flight = aircraft();
    let path = Box::new(move |time| {
        let (place, attitude) = flight(time);
        (place, attitude + Vector3::z() * 180.0 * smooth_step(time, 1.0))
    });
    assert_flag_clears_the_fixes(path, 0..3, 250_f64.to_radians(), "gyro_clipping");
}

/// The aircraft climbs by 3 m in half a second. That takes almost 9 g, and the accelerometers' range is 4 g.
#[test]
fn flagged_clipping_of_the_accelerometers_is_not_blamed_on_the_fixes() {
    let flight = aircraft();
    let path = Box::new(move |time| {
        let (place, attitude) = flight(time);
        (place - Vector3::z() * 3.0 * smooth_step(time, 0.5), attitude)
    });
    assert_flag_clears_the_fixes(path, 3..6, 4.0 * 9.806_65, "accel_clipping");
}
