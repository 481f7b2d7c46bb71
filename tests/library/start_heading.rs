//! The setting `start_heading`, which lets an inertial model align before the fixes show its heading.

use seqadj::EventKind;

use crate::inertial::drive;
use crate::journey::{Journey, creeping_robot, imu_rows, ins, merged};
use crate::support::{Run, assert_near};

fn replay(journey: &Journey, settings: &str) -> Run {
    let setup = ins(settings);
    Run::of_rows(&setup, journey.rows(&setup))
}

#[test]
fn a_standing_car_has_the_stated_heading_and_its_sd() {
    let journey = drive(8);
    assert_eq!(replay(&journey, "").last().value("yaw"), None);
    let run = replay(&journey, "start_heading = { start = 127, sd = 4 }");
    assert_near(run.last().value("yaw"), 127.0, 1.0);
    assert_near(run.last().sd("yaw"), 4.0, 1.0);
}

#[test]
fn the_gyros_carry_the_start_heading_through_a_turn_before_the_alignment() {
    // The first fix comes when the robot has turned by 90°, and is about to turn back.
    let journey = Journey::new(creeping_robot(90.0), 32);
    let setup = ins("start_heading = 130\nimu.gyro_bias_at_start = 1000");
    let mut fixes = journey.fixes();
    fixes.retain(|&(time, _)| time > 25.0);
    let run =
        Run::of_rows(&setup, merged([imu_rows(&setup, &journey.imu()), journey.fix_rows(&setup, &fixes)]));
    let aligned = run.records.iter().find(|record| record.value("yaw").is_some()).unwrap();
    let sd = aligned.sd("yaw").unwrap();
    assert!(sd < 10.0, "{sd}");
    assert_near(journey.attitude_error(aligned, 2), 0.0, 2.0 * sd);
}

#[test]
fn the_fixes_overrule_a_start_heading_that_is_the_wrong_way_round() {
    let journey = drive(60);
    let run = replay(&journey, "start_heading = 310");
    assert!(!run.events_of(EventKind::Aligned).is_empty());
    assert_near(journey.attitude_error(run.last(), 2), 0.0, 2.0);
}
