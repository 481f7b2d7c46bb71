//! The barometer as an aid of inertial navigation, on a simulated flight with an outage of the fixes.

use seqadj::{EventKind, Record};

use crate::journey::{Journey, aircraft, bias, imu_rows, ins, merged};
use crate::support::{Random, Run, assert_near, at};

/// The time at which the fixes end, in seconds. The flight goes on for another minute.
const OUTAGE_START: f64 = 60.0;

fn flight() -> Journey {
    Journey { fix_sd: 0.5, ..Journey::new(aircraft(), 120) }
}

/// Returns the pressure in Pa at a height in the troposphere of the standard atmosphere (ISO 2533).
fn standard_pressure(metres: f64) -> f64 {
    101_325.0 * (1.0 - 2.255_77e-5 * metres).powf(5.255_88)
}

/// Replays the flight with a barometer at 5 Hz. `reading` gets the time and a noisy height, and returns the
/// value of `column`.
fn fly(column: &str, reading: impl Fn(f64, f64) -> Option<f64>) -> Run {
    let (journey, setup, mut random) = (flight(), ins(""), Random::new(3));
    let mut fixes = journey.fixes();
    fixes.retain(|&(time, _)| time < OUTAGE_START);
    let barometer = (0..5 * journey.seconds).filter_map(|k| {
        let time = f64::from(k) / 5.0;
        let value = reading(time, journey.height(time) + random.normal())?;
        Some(setup.row(at(time), [(column, value)]).unwrap())
    });
    let rows = [imu_rows(&setup, &journey.imu()), journey.fix_rows(&setup, &fixes), barometer.collect()];
    Run::of_rows(&setup, merged(rows))
}

fn height_error(record: &Record) -> f64 {
    (record.value("height").unwrap() - flight().height(record.time().seconds())).abs()
}

fn record_at(run: &Run, seconds: f64) -> &Record {
    run.records.iter().find(|record| record.time().seconds() >= seconds).unwrap()
}

#[test]
fn a_barometer_holds_the_height_through_an_outage() {
    let aided = fly("baro_height", |_, height| Some(height - 40.0));
    for record in aided.records.iter().filter(|record| record.time().seconds() > OUTAGE_START) {
        assert!(height_error(record) < 1.5_f64.min(3.0 * record.sd("up").unwrap()), "at {}", record.time());
    }
    assert!(aided.last().sd("up").unwrap() < 2.5);
    assert!(aided.changes().is_empty());
    assert!(fly("baro_height", |_, _| None).last().sd("up").unwrap() > 10.0);
}

#[test]
fn a_drifting_bias_is_followed_without_a_slip() {
    let true_bias = |time: f64| 25.0 + 0.05 * time;
    let run = fly("baro_height", |time, height| Some(height + true_bias(time)));
    for time in [20.0, OUTAGE_START] {
        assert_near(bias(record_at(&run, time), "baro_bias"), true_bias(time), 0.7);
    }
    // Without fixes, the drift goes into the height, and the stated sd must allow for that.
    assert!(height_error(run.last()) < 2.5 * run.last().sd("up").unwrap());
    assert!(run.changes().is_empty());
}

#[test]
fn a_pressure_in_pa_hpa_or_kpa_gives_the_same_states_as_its_standard_height() {
    let by_height = fly("baro_height", |_, height| Some(height + 150.0));
    for unit in [1.0, 100.0, 1000.0] {
        let run = fly("baro_pressure", |_, height| Some(standard_pressure(height + 150.0) / unit));
        assert_near(bias(run.last(), "baro_bias"), 150.0, 1.0);
        assert_near(run.last().value("height"), by_height.last().value("height").unwrap(), 0.01);
    }
}

#[test]
fn a_pressure_of_zero_is_refused_and_does_not_start_the_bias() {
    let run =
        fly("baro_pressure", |time, height| Some(if time < 1.0 { 0.0 } else { standard_pressure(height) }));
    assert!(run.events_of(EventKind::BadInput)[0].message.contains("a pressure must be above 0"));
    assert_near(bias(run.last(), "baro_bias"), 0.0, 1.0);
}
