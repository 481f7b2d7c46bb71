//! What goes wrong with an IMU and its fixes.

use seqadj::{Cause, EventKind, Input, Row, Setup};

use crate::inertial::drive;
use crate::journey::{Journey, aircraft, imu_rows, ins, merged};
use crate::support::{Run, assert_near, at};

type Samples<const N: usize> = Vec<(f64, [f64; N])>;

fn spoilt(journey: &Journey, settings: &str, spoil: impl FnOnce(&mut Samples<6>, &mut Samples<3>)) -> Run {
    let (setup, mut imu, mut fixes) = (ins(settings), journey.imu(), journey.fixes());
    spoil(&mut imu, &mut fixes);
    Run::of_rows(&setup, merged([imu_rows(&setup, &imu), journey.fix_rows(&setup, &fixes)]))
}

#[track_caller]
fn assert_told_once(run: &Run, text: &str) {
    let messages = Vec::from_iter(run.events.iter().map(|event| &event.message));
    assert_eq!(
        messages.iter().filter(|message| message.contains(text)).count(),
        1,
        "{text:?} in {messages:#?}"
    );
}

#[test]
fn blunders_are_rejected_and_a_lasting_step_is_a_slip() {
    let journey = drive(60);
    let run = spoilt(&journey, "platform = 'car'", |_, fixes| {
        fixes.iter_mut().skip(5).step_by(10).for_each(|fix| fix.1[0] += 1e-4);
        fixes[100..].iter_mut().for_each(|fix| fix.1[2] += 4.0);
    });
    assert!(journey.worst(&run.records, 15.0..60.0) < 0.4);
    assert_eq!(run.changes(), ["jump of position from 50.007"]);
    // A bias would fit as well, and beside a jump nothing would determine it.
    assert_eq!(run.events_of(EventKind::Slip)[0].alternatives, ["bias of position".into()]);
    assert!(run.last().window().unwrap().detectable.iter().all(|slip| slip.cause == Cause::Jump));
}

#[test]
fn wrong_units_and_axes_are_named_and_can_be_declared() {
    let (journey, degree) = (drive(30), 1_f64.to_degrees());
    let plain = spoilt(&journey, "", |_, _| {});
    for (factors, settings) in [
        ([1.0, 1.0 / 9.80665, 1.0], "accel_unit = \"g\""),
        ([1.0, 1000.0 / 9.80665, 1.0], "accel_unit = \"mg\""),
        ([degree, 1.0, 1.0], "gyro_unit = \"deg/s\""),
        ([0.02, 0.02, 1.0], "accel_unit = \"m/s\"\ngyro_unit = \"rad\""),
        ([1.0, 1.0, -1.0], "axes = \"flu\""),
    ] {
        let convert = |imu: &mut Samples<6>, _: &mut Samples<3>| {
            for (_, values) in imu {
                (0..6).for_each(|k| values[k] *= factors[k / 3] * if k % 3 == 0 { 1.0 } else { factors[2] });
            }
        };
        let undeclared = spoilt(&journey, "platform = 'car'", convert);
        settings.lines().for_each(|setting| assert_told_once(&undeclared, setting));
        let declared = spoilt(&journey, &format!("[imu]\n{settings}"), convert);
        assert!(declared.events_of(EventKind::BadInput).is_empty());
        assert_near(declared.last().value("yaw"), plain.last().value("yaw").unwrap(), 0.2);
    }
}

#[test]
fn a_stuck_receiver_takes_the_blame() {
    let journey = drive(100);
    let run = spoilt(&journey, "", |_, fixes| {
        let stuck = fixes[80].1;
        fixes[80..170].iter_mut().for_each(|fix| fix.1 = stuck);
    });
    assert_told_once(&run, "position is stuck");
    assert_eq!(run.changes(), [""; 0]);
    // It has then gone 450 m on the IMU alone.
    assert_near(journey.worst(&run.records, 40.0..85.0), 0.0, 120.0);
    assert!(journey.worst(&run.records, 86.0..100.0) < 0.3);
}

#[test]
fn gaps_repeats_and_a_frozen_imu_are_survived_and_reported() {
    let journey = drive(90);
    let run = spoilt(&journey, "platform = 'car'", |imu, _| {
        (1..1000).step_by(10).for_each(|k| imu[k].1 = imu[k - 1].1);
        (2000..2100).for_each(|k| imu[k].1 = imu[k - 1].1);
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
        assert_told_once(&run, text);
    }
    assert_eq!((run.summary().stale, run.events_of(EventKind::Aligned).len()), (100 + 12, 2));
    assert!(journey.worst(&run.records, 15.0..50.0) < 1.0);
    assert_near(journey.twist(run.last(), 2), 0.0, 1.5);
}

#[test]
fn a_faulty_heading_or_wheel_does_not_overrule_the_fixes() {
    let (journey, setup) = (drive(70), ins("platform = 'car'"));
    let flipped = |time: f64| {
        ("heading", (journey.path)(time).1.z + if (30.0..50.0).contains(&time) { 180.0 } else { 0.0 })
    };
    let in_kilometres = |time: f64| ("wheel_speed", 3.6 * journey.speed(time));
    let aids: [&dyn Fn(f64) -> (&'static str, f64); 2] = [&flipped, &in_kilometres];
    let [_, wheel] = aids.map(|aid| {
        let rows =
            (0..700).map(|k| f64::from(k) / 10.0).map(|time| setup.row(at(time), [aid(time)]).unwrap());
        let run = Run::of_rows(&setup, merged([journey.rows(&setup), rows.collect()]));
        assert_near(journey.worst(&run.records, 25.0..70.0), 0.0, 1.0);
        run
    });
    assert!(wheel.events.iter().any(|event| event.message.contains("km/h")));
}

#[test]
fn a_clipping_imu_is_trusted_less() {
    let journey = drive(60);
    let run = spoilt(&journey, "", |imu, _| {
        imu.iter_mut().for_each(|sample| sample.1[4] = sample.1[4].clamp(-1.0, 1.0))
    });
    assert_told_once(&run, "column \"ay\" clips");
    assert!(run.summary().rejected < 10 && journey.worst(&run.records, 15.0..60.0) < 0.6);
}

#[test]
fn coarse_values_at_rest_are_no_clipping_when_a_jolt_comes() {
    let run = spoilt(&drive(8), "", |imu, _| {
        imu.iter_mut().for_each(|sample| sample.1[5] = (sample.1[5] * 10.0).round() / 10.0);
        imu[300].1[5] -= 15.0;
    });
    assert!(run.events.is_empty(), "{:?}", run.events);
}

#[test]
fn after_a_long_outage_good_fixes_are_taken_back() {
    let journey = Journey { fix_sd: 0.5, ..Journey::new(aircraft(), 400) };
    // The bias that sets in meanwhile puts it kilometres further off than it knows.
    let run = spoilt(&journey, "", |imu, fixes| {
        imu[3000..].iter_mut().for_each(|sample| sample.1[0] += 0.01);
        fixes.retain(|fix| !(50.0..320.0).contains(&fix.0));
    });
    assert_told_once(&run, "no fix for 270.5 s");
    assert!(
        journey.worst(&run.records, 310.0..320.0) > 5000.0 && journey.worst(&run.records, 350.0..400.0) < 5.0
    );
    assert_near(journey.twist(run.last(), 2), 0.0, 2.0);
}

#[test]
fn an_attitude_that_goes_wrong_unseen_is_soon_given_up() {
    let journey = Journey { fix_sd: 1.0, ..Journey::new(aircraft(), 120) };
    // A smooth false turn of 50°, which no single row gives away.
    let run =
        spoilt(&journey, "", |imu, _| imu[3000..3050].iter_mut().for_each(|sample| sample.1[0] += 0.87));
    assert_told_once(&run, "the fixes keep contradicting it");
    assert_near(journey.worst(&run.records, 75.0..120.0), 0.0, 10.0);
    assert_near(journey.twist(run.last(), 2), 0.0, 3.0);
}

#[test]
fn late_fixes_are_used_at_their_own_time_and_a_stalled_input_moves_no_clock() {
    let (journey, setup) = (drive(30), ins(""));
    let read = |name: &str, header: &str, lines: Vec<(f64, Vec<f64>)>| {
        let line = |(time, values): (f64, Vec<f64>)| {
            format!("{time},{}\n", Vec::from_iter(values.iter().map(f64::to_string)).join(","))
        };
        let (text, mut inputs) =
            (format!("{header}\n{}", String::from_iter(lines.into_iter().map(line))), Vec::new());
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
fn a_model_file_says_what_is_wrong_and_where() {
    for (settings, cause) in [
        ("imu.axes = 'fru'", "left-handed"),
        ("imu.axes = 'xyz'", "three letters"),
        ("imu.gyro_unit = 'dps'", "the nearest is"),
        ("imu.gyro_bias = [1, 2]", "a list of three"),
        ("imu.bias_time = 0", "a positive number"),
        ("lever_arm = 0.5", "a list of three numbers"),
        ("delays.position = 200", "shift the input's times"),
        ("delays.wheel = { sigma = 1 }", "{ start = 0, sd = 0.1 }"),
        ("car.axle = 1", "needs platform"),
    ] {
        let message = Setup::from_toml(&format!("kind = 'ins'\n{settings}")).unwrap_err().to_string();
        assert!(message.starts_with("model:2: ") && message.contains(cause), "{message}");
    }
}
