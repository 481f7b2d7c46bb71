//! Inertial navigation with a faulty IMU or faulty aiding sensors.

use seqadj::{Cause, EventKind, Input, Row, Setup};

use crate::inertial::drive;
use crate::journey::{Journey, aircraft, imu_rows, ins, merged};
use crate::support::{Run, assert_near, at};

/// Time stamps in seconds, each with `N` values.
type Samples<const N: usize> = Vec<(f64, [f64; N])>;

/// Replays a journey after `corrupt` has changed its IMU samples and its fixes.
fn run_with_faults(
    journey: &Journey,
    settings: &str,
    corrupt: impl FnOnce(&mut Samples<6>, &mut Samples<3>),
) -> Run {
    let setup = ins(settings);
    let mut imu = journey.imu();
    let mut fixes = journey.fixes();
    corrupt(&mut imu, &mut fixes);
    Run::of_rows(&setup, merged([imu_rows(&setup, &imu), journey.fix_rows(&setup, &fixes)]))
}

/// Asserts that exactly one event's message contains the text.
#[track_caller]
fn assert_reported_once(run: &Run, text: &str) {
    let messages = Vec::from_iter(run.events.iter().map(|event| &event.message));
    assert_eq!(
        messages.iter().filter(|message| message.contains(text)).count(),
        1,
        "{text:?} in {messages:#?}"
    );
}

#[test]
fn a_lasting_step_among_blunders_is_one_slip() {
    let journey = drive(60);
    let run = run_with_faults(&journey, "platform = 'car'", |_, fixes| {
        for fix in fixes.iter_mut().skip(5).step_by(10) {
            fix.1[0] += 1e-4;
        }
        for fix in fixes[100..].iter_mut() {
            fix.1[2] += 4.0;
        }
    });
    assert!(journey.max_horizontal_error(&run.records, 15.0..60.0) < 0.4);
    assert_eq!(run.changes(), ["jump of position from 50.007"]);
    // A bias of the fixes would fit as well. It is only an alternative, because nothing could separate the
    // two.
    assert_eq!(run.events_of(EventKind::Slip)[0].alternatives, ["bias of position".into()]);
    assert!(run.last().window().unwrap().detectable.iter().all(|slip| slip.cause == Cause::Jump));
}

#[test]
fn the_warning_about_wrong_imu_units_names_the_setting_that_corrects_them() {
    let (journey, degree) = (drive(30), 1_f64.to_degrees());
    let plain = run_with_faults(&journey, "", |_, _| {});
    for (factors, settings) in [
        ([1.0, 1.0 / 9.80665, 1.0], "accel_unit = \"g\""),
        ([1.0, 1000.0 / 9.80665, 1.0], "accel_unit = \"mg\""),
        ([degree, 1.0, 1.0], "gyro_unit = \"deg/s\""),
        ([0.02, 0.02, 1.0], "accel_unit = \"m/s\"\ngyro_unit = \"rad\""),
        ([1.0, 1.0, -1.0], "axes = \"flu\""),
    ] {
        let convert = |imu: &mut Samples<6>, _: &mut Samples<3>| {
            for (_, values) in imu {
                for k in 0..6 {
                    values[k] *= factors[k / 3] * if k % 3 == 0 { 1.0 } else { factors[2] };
                }
            }
        };
        let undeclared = run_with_faults(&journey, "platform = 'car'", convert);
        for setting in settings.lines() {
            assert_reported_once(&undeclared, setting);
        }
        let declared = run_with_faults(&journey, &format!("[imu]\n{settings}"), convert);
        assert!(declared.events_of(EventKind::BadInput).is_empty());
        assert_near(declared.last().value("yaw"), plain.last().value("yaw").unwrap(), 0.5);
    }
}

#[test]
fn a_stuck_receiver_is_rejected_instead_of_followed() {
    let journey = drive(100);
    let run = run_with_faults(&journey, "", |_, fixes| {
        let stuck = fixes[80].1;
        for fix in fixes[80..170].iter_mut() {
            fix.1 = stuck;
        }
    });
    assert_reported_once(&run, "position is stuck");
    assert_eq!(run.changes(), [""; 0]);
    // By the end of the fault, the car has gone 450 m on the IMU alone.
    assert_near(journey.max_horizontal_error(&run.records, 40.0..85.0), 0.0, 120.0);
    assert!(journey.max_horizontal_error(&run.records, 86.0..100.0) < 0.3);
}

#[test]
fn each_dropout_of_the_imu_is_reported_once() {
    let journey = drive(90);
    let run = run_with_faults(&journey, "platform = 'car'", |imu, _| {
        for k in (1..1000).step_by(10) {
            imu[k].1 = imu[k - 1].1;
        }
        for k in 2000..2100 {
            imu[k].1 = imu[k - 1].1;
        }
        imu[1200].1[4] = f64::NAN;
        imu.retain(|sample| !(30.0..30.39).contains(&sample.0) && !(50.0..75.0).contains(&sample.0));
    });
    for text in [
        "no IMU row for 0.42 s",
        "has frozen",
        "column \"ay\": NaN",
        "no IMU row for 25.02 s",
        "the attitude is given up",
    ] {
        assert_reported_once(&run, text);
    }
    assert_eq!((run.summary().stale, run.events_of(EventKind::Aligned).len()), (100 + 12, 2));
    assert!(journey.max_horizontal_error(&run.records, 15.0..50.0) < 1.0);
    assert_near(journey.attitude_error(run.last(), 2), 0.0, 1.5);
}

#[test]
fn a_faulty_heading_or_wheel_does_not_overrule_the_fixes() {
    let journey = drive(70);
    let setup = ins("platform = 'car'");
    let flipped = |time: f64| {
        ("heading", (journey.path)(time).1.z + if (30.0..50.0).contains(&time) { 180.0 } else { 0.0 })
    };
    let in_kilometres = |time: f64| ("wheel_speed", 3.6 * journey.speed(time));
    let aids: [&dyn Fn(f64) -> (&'static str, f64); 2] = [&flipped, &in_kilometres];
    let [_, wheel] = aids.map(|aid| {
        let rows =
            (0..700).map(|k| f64::from(k) / 10.0).map(|time| setup.row(at(time), [aid(time)]).unwrap());
        let run = Run::of_rows(&setup, merged([journey.rows(&setup), rows.collect()]));
        assert_near(journey.max_horizontal_error(&run.records, 25.0..70.0), 0.0, 1.0);
        run
    });
    assert!(wheel.events.iter().any(|event| event.message.contains("km/h")));
}

#[test]
fn a_saturated_imu_is_trusted_less() {
    let journey = drive(60);
    let run = run_with_faults(&journey, "", |imu, _| {
        imu.iter_mut().for_each(|sample| sample.1[4] = sample.1[4].clamp(-1.0, 1.0))
    });
    assert_reported_once(&run, "column \"ay\" clips");
    assert!(run.summary().rejected < 10);
    assert!(journey.max_horizontal_error(&run.records, 15.0..60.0) < 0.6);
}

#[test]
fn quantised_values_before_a_jolt_are_not_mistaken_for_saturation() {
    let run = run_with_faults(&drive(8), "", |imu, _| {
        for sample in imu.iter_mut() {
            sample.1[5] = (sample.1[5] * 10.0).round() / 10.0;
        }
        imu[300].1[5] -= 15.0;
    });
    assert!(run.events.is_empty(), "{:?}", run.events);
}

#[test]
fn good_fixes_are_accepted_again_after_a_long_outage() {
    let journey = Journey { fix_sd: 0.5, ..Journey::new(aircraft(), 400) };
    // A gyro bias sets in during the outage, so the position ends kilometres further off than its sd says.
    let run = run_with_faults(&journey, "", |imu, fixes| {
        for sample in imu[3000..].iter_mut() {
            sample.1[0] += 0.01;
        }
        fixes.retain(|fix| !(50.0..320.0).contains(&fix.0));
    });
    assert_reported_once(&run, "no fix for 270.5 s");
    assert!(journey.max_horizontal_error(&run.records, 310.0..320.0) > 5000.0);
    assert!(journey.max_horizontal_error(&run.records, 350.0..400.0) < 5.0);
    assert_near(journey.attitude_error(run.last(), 2), 0.0, 2.0);
}

#[test]
fn an_attitude_that_the_fixes_contradict_is_found_anew() {
    let journey = Journey { fix_sd: 1.0, ..Journey::new(aircraft(), 120) };
    // A smooth false turn of 50°, which no single row reveals.
    let run = run_with_faults(&journey, "", |imu, _| {
        imu[3000..3050].iter_mut().for_each(|sample| sample.1[0] += 0.87)
    });
    assert_reported_once(&run, "the fixes keep contradicting it");
    assert_near(journey.max_horizontal_error(&run.records, 77.0..120.0), 0.0, 10.0);
    assert_near(journey.attitude_error(run.last(), 2), 0.0, 3.0);
}

#[test]
fn delayed_fixes_are_used_only_at_their_own_time() {
    let (journey, setup) = (drive(30), ins(""));
    let read = |name: &str, header: &str, lines: Vec<(f64, Vec<f64>)>| {
        let line = |(time, values): (f64, Vec<f64>)| {
            format!("{time},{}\n", Vec::from_iter(values.iter().map(f64::to_string)).join(","))
        };
        let text = format!("{header}\n{}", String::from_iter(lines.into_iter().map(line)));
        let mut inputs = Vec::new();
        seqadj::Decoder::new(name, &setup).push(text.as_bytes(), &mut inputs).unwrap();
        Vec::from_iter(
            inputs.into_iter().filter_map(|input| if let Input::Row(row) = input { Some(row) } else { None }),
        )
    };
    let imu = read(
        "imu",
        "time,gx,gy,gz,ax,ay,az",
        journey.imu().into_iter().map(|(time, values)| (time, values.into())).collect(),
    );
    let fixes = read(
        "gnss",
        "time,lat,lon,height",
        journey.fixes().into_iter().map(|(time, values)| (time, values.into())).collect(),
    );
    let arriving = |arrival: fn(f64) -> f64| {
        let mut rows = merged([imu.clone(), fixes.clone()]);
        let key = |row: &Row| {
            row.time()
                .map(|time| time.seconds())
                .map(|time| if row.value("lat").is_some() { arrival(time) } else { time })
        };
        rows.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap());
        Run::of_rows(&setup, rows)
    };
    assert_eq!(arriving(|time| time + 0.7).records, arriving(|time| time).records);
    let stalled = arriving(|time| if (10.0..20.0).contains(&time) { 20.0 } else { time });
    assert!(stalled.times().is_sorted());
    assert_eq!(stalled.summary().late, 18);
}

#[test]
fn a_mistake_in_an_ins_file_is_reported_with_its_line() {
    for (settings, cause) in [
        ("imu.axes = 'fru'", "left-handed"),
        ("imu.axes = 'xyz'", "three letters"),
        ("imu.gyro_unit = 'dps'", "write \"deg/s\" instead"),
        ("delays.position = '3 m'", "not a unit of time"),
        ("imu.gyro_bias = [1, 2]", "a list of three"),
        ("imu.bias_time = 0", "a positive number"),
        ("lever_arm = 0.5", "a list of three numbers"),
        ("delays.position = 200", "shift the input's times"),
        ("delays.wheel = { sigma = 1 }", "{ start = 0, sd = 0.1 }"),
        ("car.axle = 1", "needs platform"),
    ] {
        let message = Setup::from_toml(&format!("kind = 'ins'\n{settings}")).unwrap_err().to_string();
        assert!(message.starts_with("model:2: "), "{message}");
        assert!(message.contains(cause), "{message}");
    }
}
