//! Inertial navigation with logs as real computers write them, and with an IMU that is noisier than its settings say.

use seqadj::{EventKind, Row, Setup};

use crate::inertial::drive;
use crate::journey::{Journey, imu_rows, ins, merged};
use crate::support::{Random, Run, assert_near, at};

/// Replays a drive whose IMU rows get the stamps that `stamp` gives for their sampling times.
fn run_with_stamps(stamp: impl Fn(f64) -> f64) -> (Journey, Run) {
    let (journey, setup) = (drive(60), ins("platform = 'car'"));
    let imu = Vec::from_iter(journey.imu().into_iter().map(|(time, values)| (stamp(time), values)));
    let run =
        Run::of_rows(&setup, merged([imu_rows(&setup, &imu), journey.fix_rows(&setup, &journey.fixes())]));
    (journey, run)
}

/// Returns the time at which a sample arrives, if five are sent together.
fn arrival(time: f64) -> f64 {
    (time * 10.0 - 1e-6).ceil() / 10.0
}

#[test]
fn imu_rows_that_are_stamped_in_bursts_or_share_a_stamp_are_given_their_times() {
    for spread in [0.005, 0.0] {
        let (journey, run) = run_with_stamps(|time| arrival(time) + spread * (time - arrival(time)));
        assert_eq!(run.events_of(EventKind::Aligned).len(), 1);
        assert_eq!((run.events_of(EventKind::BadInput).len(), run.events_of(EventKind::Slip).len()), (1, 0));
        assert_near(journey.attitude_error(run.last(), 2), 0.0, 1.5);
        assert_near(journey.max_horizontal_error(&run.records, 30.0..60.0), 0.0, 0.4);
    }
}

/// Returns IMU rows that each hold the latest fix, or only a fix that is new.
fn rows_with_fixes(journey: &Journey, setup: &Setup, repeats: bool) -> Vec<Row> {
    let fixes = Journey { delay: 0.007, ..drive(journey.seconds) }.fixes();
    let row = |(k, (time, imu)): (usize, (f64, [f64; 6]))| {
        let fix =
            ["lat", "lon", "height"].into_iter().zip(fixes[k / 25].1).filter(|_| repeats || k % 25 == 0);
        setup.row(at(time), ["gx", "gy", "gz", "ax", "ay", "az"].into_iter().zip(imu).chain(fix)).unwrap()
    };
    journey.imu().into_iter().enumerate().map(row).collect()
}

#[test]
fn a_fix_that_is_repeated_on_every_imu_row_is_used_once() {
    let (journey, setup) = (drive(40), ins("fixes = { horizontal_sd = 0.05, vertical_sd = 0.05 }"));
    let [once, repeated] =
        [false, true].map(|repeats| Run::of_rows(&setup, rows_with_fixes(&journey, &setup, repeats)));
    assert_eq!(repeated.summary().observations, once.summary().observations);
    assert_near(repeated.last().sd("north"), once.last().sd("north").unwrap(), 1e-6);
    assert_near(journey.max_horizontal_error(&repeated.records, 25.0..40.0), 0.0, 0.4);
}

#[test]
fn vibration_beyond_the_stated_noise_raises_the_sds_and_no_alarms() {
    let journey = drive(90);
    let mut random = Random::new(4);
    let mut imu = journey.imu();
    // The noise is about 15 times that of the default settings.
    for (_, values) in &mut imu {
        values
            .iter_mut()
            .enumerate()
            .for_each(|(k, value)| *value += random.normal() * if k < 3 { 0.03 } else { 0.9 });
    }
    let [adapted, stated] = ["", "imu.adapt = false"].map(|settings| {
        let setup = ins(settings);
        Run::of_rows(&setup, merged([imu_rows(&setup, &imu), journey.fix_rows(&setup, &journey.fixes())]))
            .summary()
    });
    assert_eq!((adapted.slips, adapted.resets), (0, 0));
    assert_near(adapted.variance_factor(), 1.0, 0.3);
    assert!(stated.slips + stated.resets + stated.outliers > 5, "{stated}");
}
