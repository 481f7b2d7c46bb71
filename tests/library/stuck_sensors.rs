//! A stuck sensor never wins against a live one, whatever their rates.

use seqadj::EventKind;

use crate::inertial::drive;
use crate::journey::{Journey, imu_rows, ins, merged};
use crate::support::{Random, Run, assert_near, at, formula};

#[test]
fn the_estimate_follows_the_live_sensor_at_any_rate() {
    let setup = formula(
        "equations = ['frozen = x', 'live = x']
        parameters.x = { dynamics = 'random-walk', noise = 0.1 }
        observed = { frozen.sd = 0.1, live.sd = 0.1 }",
    );
    // The rows come at 20 Hz, and each sensor reports in every so many.
    for (frozen_every, live_every) in [(1, 20), (20, 20), (20, 1)] {
        let (mut random, mut held) = (Random::new(1), 0.0);
        let rows = (0..4000).filter_map(|k: u32| {
            let time = f64::from(k) / 20.0;
            let truth = 0.05 * (time - 100.0).max(0.0);
            held = if time < 90.0 { 0.1 * random.normal() } else { held };
            let values =
                [(frozen_every, ("frozen", held)), (live_every, ("live", truth + 0.1 * random.normal()))];
            let due = Vec::from_iter(
                values.into_iter().filter(|(every, _)| k.is_multiple_of(*every)).map(|it| it.1),
            );
            (!due.is_empty()).then(|| setup.row(at(time), due).unwrap())
        });
        let run = Run::of_rows(&setup, Vec::from_iter(rows));
        assert_near(run.last().value("x"), 5.0, 0.4);
        let blamed =
            Vec::from_iter(run.events_of(EventKind::BadInput).iter().map(|event| event.id.as_deref()));
        assert_eq!(blamed, [Some("frozen")]);
    }
}

#[test]
fn a_stuck_sensor_is_found_among_several_in_one_column() {
    let setup = formula(
        "equations = ['y = x']
        parameters.x = { dynamics = 'constant-velocity', noise = 0.02 }
        observed.y = { sd = 0.1, sensor = 'gauge' }",
    );
    let (y, gauge) = (setup.column_id("y").unwrap(), setup.column_id("gauge").unwrap());
    let (mut random, mut rows) = (Random::new(1), Vec::new());
    for k in 0..=1200 {
        let time = f64::from(k) / 10.0;
        let truth = 0.005 * (time - 50.0).max(0.0).powi(2);
        let row = |label, value| setup.empty_row(at(time)).with_text(gauge, label).with_number(y, value);
        rows.push(row("fast", if time < 40.0 { 0.1 * random.normal() } else { 0.03 }));
        rows.extend((k % 10 == 0).then(|| row("slow", truth + 0.1 * random.normal())));
    }
    let run = Run::of_rows(&setup, rows);
    assert_near(run.last().value("x"), 24.5, 0.3);
    let blamed = Vec::from_iter(run.events_of(EventKind::BadInput).iter().map(|event| event.id.as_deref()));
    assert_eq!(blamed, [Some("y[fast]")]);
}

#[test]
fn a_receiver_that_freezes_in_a_moving_car_is_left_out() {
    let (journey, setup) = (Journey { fix_sd: 0.5, ..drive(110) }, ins("platform = 'car'"));
    for every in [1, 2, 4] {
        let mut fixes = journey.fixes();
        let frozen = fixes[140].1;
        fixes[140..180].iter_mut().for_each(|fix| fix.1 = frozen);
        let fixes = Vec::from_iter(fixes.into_iter().step_by(every));
        let run = Run::of_rows(
            &setup,
            merged([imu_rows(&setup, &journey.imu()), journey.fix_rows(&setup, &fixes)]),
        );
        // The car drives 200 m while the fix is frozen.
        assert_near(journey.max_horizontal_error(&run.records, 70.0..110.0), 0.0, 15.0);
        assert_eq!((run.events_of(EventKind::BadInput).len(), run.summary().resets), (1, 0));
    }
}
