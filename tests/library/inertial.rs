//! Inertial navigation with its aiding sensors, on simulated paths. The batch solver confirms every run.

use nalgebra::Vector3;
use seqadj::{Cadence, Engine, EventKind, Input, Record, Scenario, Setup, Status, Tuner};

use crate::journey::{Journey, aircraft, bias, car, imu_rows, ins, merged, pulling_away};
use crate::support::{Random, Run, assert_near, at, simulated, slip};

const CAR: &str = "platform = 'car'\n";

/// Returns the journey of a car that stands for 8 s, and then drives along a winding road.
pub fn drive(seconds: u32) -> Journey {
    Journey::new(car(130.0, [0.0; 2], pulling_away), seconds)
}

/// Replays a journey, and asserts that it aligns once, that no angle is ever further off than its sd allows,
/// and that all angles are known at the end.
#[track_caller]
fn assert_aligns(journey: &Journey, setup: &Setup) -> Run {
    let run = Run::of_rows(setup, journey.rows(setup));
    for (k, name) in ["roll", "pitch", "yaw"].into_iter().enumerate() {
        for record in run.records.iter().filter(|record| record.value(name).is_some()) {
            let off = journey.attitude_error(record, k).unwrap();
            let sd = record.sd(name).unwrap();
            assert!(off < 4.5 * sd + 0.2, "at {}, {name} is off by {off}, with an sd of {sd}", record.time());
        }
        assert!(run.last().sd(name).unwrap() < 2.5);
    }
    assert_eq!((run.events_of(EventKind::Aligned).len(), run.changes()), (1, vec![]));
    run
}

#[test]
fn a_car_aligns_from_rest_at_any_heading_despite_large_gyro_biases() {
    for (heading, platform) in [(0.0, CAR), (112.0, ""), (180.0, CAR), (203.0, ""), (295.0, CAR)] {
        let journey = Journey {
            gyro_bias: Vector3::new(3.0, -2.0, 4.0),
            ..Journey::new(car(heading, [0.0; 2], pulling_away), 40)
        };
        let run = assert_aligns(&journey, &ins(platform));
        assert_near(run.last().value("gyro_bias_z").map(f64::to_degrees), 4.0, 0.05);
        let resting = &run.records[350];
        assert_eq!((resting.status(), resting.value("yaw")), (Status::Undetermined, None));
        assert_near(journey.attitude_error(resting, 1), 0.0, 1.0);
    }
}

#[test]
fn a_car_aligns_when_its_first_move_is_in_reverse() {
    assert_aligns(&Journey::new(car(40.0, [0.0; 2], |time| -0.4 * pulling_away(time)), 50), &ins(CAR));
}

#[test]
fn a_car_aligns_while_it_is_moving() {
    let gyro_bias = Vector3::new(-2.0, 1.0, 3.0);
    let moving = Journey::new(car(250.0, [0.0; 2], |time| pulling_away(time + 30.0)), 40);
    assert_aligns(&Journey { gyro_bias, fix_sd: 1.0, ..moving }, &ins(CAR));
}

#[test]
fn an_aircraft_aligns_although_its_heading_differs_from_its_course() {
    let gyro_bias = Vector3::new(-2.0, 1.0, 3.0);
    assert_aligns(&Journey { gyro_bias, fix_sd: 0.5, ..Journey::new(aircraft(), 50) }, &ins(""));
}

#[test]
fn rough_fixes_leave_no_attitude_overconfident() {
    for seed in 0..6 {
        let path = car(
            60.0 * seed as f64,
            [0.0; 2],
            if seed % 2 == 0 { pulling_away } else { |time| pulling_away(time + 30.0) },
        );
        assert_aligns(&Journey { fix_sd: 4.0, seed, ..Journey::new(path, 80) }, &ins(CAR));
    }
}

#[test]
fn a_steady_acceleration_is_not_mistaken_for_a_tilt() {
    let journey = Journey { fix_sd: 3.0, ..Journey::new(car(0.0, [0.0; 2], |time| time * time), 5) };
    let setup = ins("");
    let run = Run::of_rows(
        &setup,
        merged([imu_rows(&setup, &journey.imu()), journey.fix_rows(&setup, &journey.fixes()[3..])]),
    );
    assert!(run.records.iter().all(|record| record.value("pitch").is_none()));
    assert!(
        run.smoothed().iter().all(|record| journey.horizontal_error(record).is_none_or(|miss| miss < 50.0))
    );
}

#[test]
fn the_heading_stays_undetermined_without_acceleration() {
    for (speed, platform) in [(0.0, CAR), (0.0, ""), (30.0, "")] {
        let journey = Journey::new(
            Box::new(move |time| (Vector3::x() * speed * time, Vector3::new(0.0, 0.0, 25.0))),
            70,
        );
        let setup = ins(platform);
        let run = Run::of_rows(&setup, journey.rows(&setup));
        assert!(run.records.iter().all(|record| record.value("yaw").is_none()));
        assert!(run.changes().is_empty());
        assert!(journey.max_horizontal_error(&run.records, 2.0..70.0) < 0.6);
    }
}

#[test]
fn a_car_calibrates_its_installation_while_driving_to_a_stop() {
    // The car comes to a stop after 50 s.
    let path = car(10.0, [6.0, -10.0], |time| pulling_away(58.0) - pulling_away(58.0 - time));
    let journey = Journey { lever_arm: Vector3::new(0.7, -0.4, 0.0), ..Journey::new(path, 56) };
    let setup = ins("platform = 'car'\nlever_arm_sd = [1, 1, 0]\ncar.axle = 0");
    let run = assert_aligns(&journey, &setup);
    for (name, truth, tolerance) in [
        ("mounting_pitch", 6.0, 0.3),
        ("mounting_yaw", -10.0, 0.5),
        ("lever_arm_x", 0.7, 0.3),
        ("lever_arm_y", -0.4, 0.3),
    ] {
        assert_near(run.last().value(name), truth, f64::min(tolerance, 3.0 * run.last().sd(name).unwrap()));
    }
    let times_of = |id: &'static str| {
        let has = move |record: &&Record| {
            record.observations().iter().any(|found| &*found.id == id && found.w.is_some() && !found.rejected)
        };
        run.records.iter().filter(has).map(|record| record.time().seconds())
    };
    assert!((48.5..53.0).contains(&times_of("stop_vn").next().unwrap()));
    assert!(times_of("sideslip").count() > 100);
}

#[test]
fn the_delay_of_fixes_can_be_set_or_estimated() {
    let journey = Journey { delay: 0.2, ..drive(50) };
    let run = |delay: &str| {
        let setup = ins(&format!("delays.position = {delay}"));
        Run::of_rows(&setup, journey.rows(&setup))
    };
    assert!(journey.max_horizontal_error(&run("0").records, 40.0..50.0) > 1.5);
    assert!(journey.max_horizontal_error(&run("0.2").records, 40.0..50.0) < 0.2);
    assert_near(bias(run("{ sd = 0.3 }").last(), "position_delay"), 0.2, 0.03);
}

#[test]
fn a_longer_delay_of_velocities_does_not_bias_the_delay_of_positions() {
    let journey = Journey { delay: 0.2, fix_sd: 0.01, ..drive(80) };
    let setup = ins("delays = { position.sd = 0.3, velocity.sd = 0.3 }");
    let velocity = |time: f64| {
        let way = ((journey.path)(time - 0.39).0 - (journey.path)(time - 0.41).0) / 0.02;
        setup.row(at(time), [("vn", way.x), ("ve", way.y), ("sd_vn", 0.03), ("sd_ve", 0.03)]).unwrap()
    };
    let run = Run::of_rows(&setup, merged([journey.rows(&setup), journey.times().map(velocity).collect()]));
    assert_near(bias(run.last(), "position_delay"), 0.2, 0.025);
    assert_near(bias(run.last(), "velocity_delay"), 0.4, 0.025);
}

#[test]
fn a_dual_antenna_heading_aligns_a_car_at_rest() {
    let journey = Journey::new(car(359.9, [0.0; 2], |_| 0.0), 10);
    let setup = ins("heading.offset = 90");
    let heading = |time| setup.row(at(time), [("heading", 89.9), ("sd_heading", 0.2)]).unwrap();
    let run = Run::of_rows(&setup, merged([journey.rows(&setup), journey.times().map(heading).collect()]));
    assert_near(journey.attitude_error(run.last(), 2), 0.0, 0.1);
}

#[test]
fn a_wheel_speed_limits_the_drift_in_an_outage() {
    let journey = Journey { fix_sd: 0.3, ..drive(130) };
    let setup = ins(CAR);
    let rows = merged([imu_rows(&setup, &journey.imu()), journey.fix_rows(&setup, &journey.fixes()[..140])]);
    let wheel = (0..1300).map(|k| f64::from(k) / 10.0 + 0.013);
    let wheel = wheel.map(|time| {
        setup.row(at(time), [("wheel_speed", 1.02 * journey.speed(time)), ("sd_wheel_speed", 0.03)]).unwrap()
    });
    let [plain, aided] =
        [rows.clone(), merged([rows, wheel.collect()])].map(|rows| Run::of_rows(&setup, rows));
    assert_near(bias(aided.last(), "wheel_scale"), 1.02, 0.002);
    assert!(aided.last().sd("north") < plain.last().sd("north"));
    assert!(journey.max_horizontal_error(&aided.records, 70.0..130.0) < 3.0);
}

#[test]
fn the_stated_uncertainty_bounds_the_true_error() {
    let journey = Journey { fix_sd: 1.0, ..Journey::new(aircraft(), 200) };
    let setup = ins("");
    let fixes = Vec::from_iter(journey.fixes().into_iter().filter(|fix| !(120.0..140.0).contains(&fix.0)));
    let run =
        Run::of_rows(&setup, merged([imu_rows(&setup, &journey.imu()), journey.fix_rows(&setup, &fixes)]));
    assert_near(run.summary().variance_factor(), 1.0, 0.12);
    let records = &run.records[2000..];
    let mut squares = 0.0;
    for record in records {
        let miss = journey.horizontal_error(record).unwrap();
        let sd = record.sd("north").unwrap().hypot(record.sd("east").unwrap());
        let level = record.protection().unwrap().hpl.unwrap();
        // The first fixes after the outage have little redundancy, so their protection level may be large.
        let most = if (140.0..143.0).contains(&record.time().seconds()) { f64::MAX } else { 8.0 * sd };
        assert!((miss.max(2.0 * sd)..most).contains(&level), "at {}: {miss}, {sd}, {level}", record.time());
        squares += (miss / sd).powi(2);
    }
    assert_near(squares / records.len() as f64, 0.9, 0.5);
}

#[test]
fn smoothing_bridges_an_outage_at_every_imu_row() {
    let (journey, setup) = (drive(70), ins(""));
    let fixes = Vec::from_iter(journey.fixes().into_iter().filter(|fix| !(40.0..60.0).contains(&fix.0)));
    let run =
        Run::of_rows(&setup, merged([imu_rows(&setup, &journey.imu()), journey.fix_rows(&setup, &fixes)]));
    let smoothed = run.smoothed();
    assert!(
        journey.max_horizontal_error(&smoothed, 40.0..60.0)
            < journey.max_horizontal_error(&run.records, 40.0..60.0) / 3.0
    );
    let misses =
        Vec::from_iter(smoothed[1000..].iter().map(|record| journey.horizontal_error(record).unwrap()));
    assert!(misses.windows(2).all(|pair| (pair[1] - pair[0]).abs() < 0.01));
    // The filter had no heading yet at this time.
    assert_near(journey.attitude_error(&smoothed[380], 2), 0.0, 1.5);
}

#[test]
fn the_cadence_gives_a_record_for_each_row_of_the_imu_or_at_a_rate() {
    let (journey, setup) = (drive(30), ins(""));
    let mut fixes = journey.fixes();
    fixes[51].1[2] += 5.0;
    let run =
        Run::of_rows(&setup, merged([imu_rows(&setup, &journey.imu()), journey.fix_rows(&setup, &fixes)]));
    for (mut cadence, step, adapted) in
        [(Cadence::new(), 0.02, 25.52), (Cadence::new().with_rate(1.0), 1.0, 26.0)]
    {
        let mut records = Vec::new();
        for record in &run.records {
            cadence.push(record, |record| records.push(record.clone()));
        }
        // The first fix comes before the IMU has shown its rate.
        records.retain(|record| record.time() != at(0.007));
        assert!(
            records
                .iter()
                .zip(0..)
                .all(|(record, k)| (record.time().seconds() - f64::from(k) * step).abs() < 1e-9)
        );
        let found = records.iter().find(|record| record.time() == at(adapted)).unwrap();
        assert_eq!(found.status(), Status::Adapted);
        assert!(found.overall_test().failed());
        assert_eq!(found.events().len(), 1);
    }
}

#[test]
fn slips_in_a_simulated_log_are_found() {
    let setup =
        ins("platform = 'car'\nfixes = { horizontal_sd = 0.05, vertical_sd = 0.05, correlated_share = 0 }");
    let faults = [slip("east", 2.0, 40.0), slip("accel_bias_x", 0.5, 60.0), slip("gyro_bias_z", 0.02, 80.0)];
    let scenario = faults.into_iter().fold(Scenario::new(at(0.0), 0.02).fix_step(0.5), Scenario::fault);
    let run = Run::of_rows(&setup, simulated(&setup, &scenario, 6000, 1));
    let slips = run.events_of(EventKind::Slip);
    assert_eq!(
        Vec::from_iter(slips.iter().map(|slip| slip.id.as_deref().unwrap())),
        ["position", "accel_bias", "gyro_bias"]
    );
    assert_near(slips[0].size[1].1, 2.0, 0.2);
    assert_near(run.summary().variance_factor(), 1.0, 0.2);
}

#[test]
fn tuning_finds_the_noise_of_each_gyro() {
    let file = |noise: &str| {
        format!(
            "fixes = {{ horizontal_sd = 0.02, vertical_sd = 0.02, correlated_share = 0 }}\n[imu]\nangle_random_walk = {noise}\ngyro_scale_error = 0\naccel_scale_error = 0"
        )
    };
    let rows = simulated(&ins(&file("[20, 5, 1]")), &Scenario::new(at(0.0), 0.05).fix_step(0.25), 3000, 1);
    let tuner = ["ranges", "wheel", "heading", "gyro_bias", "accel_bias", "velocity_random_walk", "z"]
        .iter()
        .try_fold(Tuner::new(&ins(&file("[10, 10, 1]"))).unwrap(), |tuner, name| tuner.hold(name))
        .unwrap();
    let mut engine = Engine::new(&tuner.setup());
    for row in rows {
        engine.push(Input::Row(row), |_| {});
    }
    engine.finish(|_| {});
    let tuning = tuner.tune(&engine).unwrap();
    assert_near(tuning.settings[0].value, 20.0, 4.0);
    assert_near(tuning.settings[1].value, 5.0, 1.5);
    assert_near(tuning.settings[2].value, 1.0, 0.1);
    assert!(tuning.converged);
    assert!(tuning.to_string().contains("after 15 s without fixes"), "{tuning}");
    assert!(
        tuning.text.contains(&format!("[{:?}, {:?}, 1]", tuning.settings[0].value, tuning.settings[1].value))
    );
}

#[test]
fn a_car_aligns_from_fixes_without_a_height() {
    let journey = drive(40);
    let setup = ins(CAR);
    let mut random = Random::new(1);
    let row = |(time, fix): (f64, [f64; 3])| {
        setup
            .row(
                at(time + 1e-3 * random.normal()),
                [("lat", fix[0]), ("lon", fix[1]), ("sd_north", 0.1), ("sd_east", 0.1)],
            )
            .unwrap()
    };
    let run = Run::of_rows(
        &setup,
        merged([imu_rows(&setup, &journey.imu()), journey.fixes().into_iter().map(row).collect()]),
    );
    assert_near(journey.attitude_error(run.last(), 2), 0.0, 1.0);
    assert_eq!(run.last().value("height"), None);
}

#[test]
fn an_ins_file_of_version_1_keeps_its_meaning() {
    let setup = Setup::from_toml(include_str!("../samples/ins-v1.toml")).unwrap();
    let journey = Journey {
        lever_arm: Vector3::new(0.5, 0.2, -1.0),
        delay: 0.1,
        ..Journey::new(car(70.0, [0.0, 20.0], pulling_away), 40)
    };
    let own_units = |(time, v): (f64, [f64; 6])| {
        let [gx, gy, gz] = [v[0], -v[1], -v[2]].map(f64::to_degrees);
        (time, [gx, gy, gz, v[3] / 9.80665, -v[4] / 9.80665, -v[5] / 9.80665])
    };
    let imu = Vec::from_iter(journey.imu().into_iter().map(own_units));
    let run =
        Run::of_rows(&setup, merged([imu_rows(&setup, &imu), journey.fix_rows(&setup, &journey.fixes())]));
    assert!(journey.max_horizontal_error(&run.records, 30.0..40.0) < 0.2);
    assert_near(run.last().value("mounting_yaw"), 20.0, 0.7);
}
