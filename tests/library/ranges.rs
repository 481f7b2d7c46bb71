//! Positioning from pseudoranges, alone and tightly coupled with an IMU.

use seqadj::{EventKind, Record, Setup};

use crate::inertial::drive;
use crate::journey::{Journey, MILLISECOND, bias, imu_rows, ins, merged};
use crate::support::{Random, Run, assert_near, at, indicator};

/// Replays a journey's pseudoranges twice: with the preset `vehicle`, and tightly coupled with the IMU.
fn alone_and_coupled(journey: &Journey, fault: impl Fn(f64, usize) -> Option<f64>) -> [Run; 2] {
    let alone = Setup::preset("vehicle").unwrap();
    let coupled = ins("platform = 'car'");
    let rows = merged([imu_rows(&coupled, &journey.imu()), journey.ranges(&coupled, &fault)]);
    [Run::of_rows(&alone, journey.ranges(&alone, &fault)), Run::of_rows(&coupled, rows)]
}

fn record_at(run: &Run, time: f64) -> &Record {
    run.records.iter().find(|record| record.time() == at(time)).unwrap()
}

#[test]
fn two_satellite_systems_are_combined_with_a_clock_each() {
    let journey = drive(60);
    for run in alone_and_coupled(&journey, |_, _| Some(0.0)) {
        let record = record_at(&run, 59.507);
        assert!(journey.max_horizontal_error(&run.records, 5.0..60.0) < 3.0);
        assert!(run.changes().is_empty());
        assert_near(bias(record, "clock_G"), 5e4 + 60.0 * 59.507, 2.5);
        assert_near(bias(record, "clock_E").unwrap() - bias(record, "clock_G").unwrap(), 25.0, 0.3);
        let tested = record.observations().iter().filter(|found| found.w.is_some() && found.mdb > Some(4.13));
        assert_eq!(
            Vec::from_iter(tested.map(|found| &*found.id).take(12)).join(" "),
            "G0 G1 G2 G3 G4 G5 G6 E7 E8 E9 E10 E11"
        );
        assert_near(run.summary().variance_factor(), 1.0, 0.15);
    }
}

#[test]
fn clock_jumps_of_whole_milliseconds_change_nothing() {
    let journey = drive(30);
    let jumps = |time: f64, _| Some(MILLISECOND * [0.0, 1.0, -2.0, -1.0][time as usize / 8]);
    for (plain, jumping) in
        alone_and_coupled(&journey, |_, _| Some(0.0)).iter().zip(alone_and_coupled(&journey, jumps))
    {
        assert_near(jumping.last().value("lat"), plain.last().value("lat").unwrap(), 1e-10);
        assert_eq!(jumping.events.len(), plain.events.len());
    }
}

#[test]
fn no_other_jump_of_the_clock_moves_the_position() {
    let journey = drive(40);
    for size in [-700.0, -15.0, 15.0, 100.0] {
        for run in alone_and_coupled(&journey, |time, _| Some(if time > 30.0 { size } else { 0.0 })) {
            assert_near(journey.max_horizontal_error(&run.records, 33.0..40.0), 0.0, 3.0);
            assert_near(bias(run.last(), "clock_G"), 5e4 + 60.0 * 39.6 + size, 12.0);
        }
    }
}

#[test]
fn one_faulty_satellite_does_not_prevent_alignment() {
    let journey = drive(40);
    let [_, run] = alone_and_coupled(&journey, |_, k| Some(if k == 4 { -15.0 } else { 0.0 }));
    assert_near(journey.attitude_error(run.last(), 2), 0.0, 2.0);
}

#[test]
fn several_faults_in_one_epoch_are_each_found() {
    let fault = |time: f64, k: usize| {
        Some(if time == 20.007 || time == 0.007 {
            [0.0, 40.0, 0.0, -90.0, 0.0, 0.0, 0.0, 0.0, 2e5, 0.0, 0.0, 0.0][k]
        } else {
            0.0
        })
    };
    for run in alone_and_coupled(&drive(21), fault) {
        for time in [0.007, 20.007] {
            let rejected = record_at(&run, time).observations().iter().filter(|found| found.rejected);
            assert_eq!(Vec::from_iter(rejected.map(|found| &*found.id)), ["G1", "G3", "E8"], "{time}");
        }
    }
}

#[test]
fn fewer_than_four_satellites_still_improve_the_position() {
    let journey = drive(70);
    let [few, none] = [3, 0].map(|seen| {
        alone_and_coupled(&journey, |time, k| {
            (k < seen || !(1.0..69.0).contains(&(time - 39.0)) || time > 69.0).then_some(0.0)
        })
    });
    assert!(journey.max_horizontal_error(&few[0].records, 40.0..69.0) < 40.0);
    assert!(journey.max_horizontal_error(&few[1].records, 40.0..69.0) < 4.0);
    let sd = |run: &Run| record_at(run, 69.0).sd("north").unwrap();
    assert!(sd(&few[1]) < sd(&none[1]) / 2.0);
}

#[test]
fn the_first_position_needs_four_satellites() {
    let journey = drive(70);
    let [late, _] = alone_and_coupled(&journey, |time, k| (k < 3 || time > 5.0).then_some(0.0));
    assert!(
        late.records.iter().all(|record| record.value("lat").is_some() == (record.time().seconds() > 5.0))
    );
}

#[test]
fn one_sided_weighting_reduces_the_error_from_reflections() {
    let journey = drive(100);
    let errors = ["", "ranges.one_sided = false"].map(|settings| {
        let setup = Setup::from_toml(&format!("kind = 'gnss'\n{settings}")).unwrap();
        let mut random = Random::new(3);
        let mut excess = [0.0; 12];
        // Two in five ranges are reflected, each for some seconds.
        let run = Run::of_rows(
            &setup,
            journey.ranges(&setup, |time, k| {
                if time < 0.1 || random.chance(0.1) {
                    excess[k] = indicator(random.chance(0.4)) * random.between(1.0, 10.0);
                }
                Some(excess[k])
            }),
        );
        assert!(!settings.is_empty() || run.changes().is_empty());
        run.records.iter().map(|record| journey.horizontal_error(record).unwrap().powi(2)).sum::<f64>().sqrt()
    });
    assert!(errors[0] < 0.7 * errors[1], "{errors:?}");
}

#[test]
fn an_unusable_range_is_refused_with_its_cause() {
    let log = "time,sat,system,x,y,z,range,sd\n0,G1,G,15000,9000,20000,2.1e7,1\n0,X1,Omega,1.5e7,9e6,2e7,2.1e7,1\n0,G2,G,1.5e7,9e6,2e7,0,1";
    let run = Run::verified(&Setup::preset("vehicle").unwrap(), log);
    for (event, cause) in run.events_of(EventKind::BadInput).iter().zip([
        "in metres from the Earth's centre",
        "its system",
        "no range",
    ]) {
        assert!(event.message.contains(cause), "{event}");
    }
    assert_eq!(run.events.len(), 3);
}
