//! Golden cases that continue from the checkpoints `tests/samples/checkpoint-v1-*.bin`.
//!
//! Each of those checkpoints was saved in the middle of a log. The case's input is the second half of that
//! log.

use seqadj::{EventKind, Limit, Scenario, Setup};

use super::network::FIXED_POINTS;
use crate::golden::Case;
use crate::golden::inputs::{InputRow, imu_row, merged, range_row, survey_log};
use crate::journey::{Journey, car, pulling_away};
use crate::rounds::wall;
use crate::support::{at, outlier, scenario, simulated, slip, walk};
use crate::survey::network;

fn continuing(file: &'static str, setup: Setup, generate: fn(&Setup) -> Vec<InputRow>) -> Case {
    Case { initial_checkpoint: Some(file), ..Case::new(setup, generate) }
}

fn second_half(mut rows: Vec<InputRow>) -> Vec<InputRow> {
    rows.split_off(rows.len() / 2)
}

/// A log with an outlier and a slip of `id`, and with some rows out of order.
fn faulty_log(setup: &Setup, id: &str, size: f64) -> Vec<InputRow> {
    let mut rows = simulated(setup, &scenario([outlier(id, size, 20.0), slip(id, size, 49.0)]), 120, 1);
    for index in [10, 58, 90] {
        rows.swap(index, index + 3);
    }
    second_half(rows.iter().map(InputRow::from_row).collect())
}

fn limited_walk() -> Setup {
    walk().with_limit(Limit::on("x").displacement(4.0)).unwrap().with_window(8).unwrap()
}

pub fn sample_formula() -> Case {
    continuing("checkpoint-v1-formula.bin", limited_walk(), |setup| faulty_log(setup, "y", 9.0))
        .requiring(EventKind::Slip, "x")
}

pub fn sample_shadow() -> Case {
    let setup = limited_walk().with_adaptation(false);
    continuing("checkpoint-v1-shadow.bin", setup, |setup| faulty_log(setup, "y", 9.0))
        .requiring(EventKind::Slip, "x")
}

pub fn sample_vehicle() -> Case {
    let case =
        Case::without_learning(Setup::template("vehicle").unwrap(), |setup| faulty_log(setup, "east", 80.0));
    Case { initial_checkpoint: Some("checkpoint-v1-vehicle.bin"), ..case }
        .requiring(EventKind::Slip, "position")
}

pub fn sample_station() -> Case {
    let setup = Setup::preset("station").unwrap().with_window(4).unwrap();
    continuing("checkpoint-v1-station.bin", setup, |_| {
        let days = Scenario::new(at(0.0), 86_400.0).fault(slip("east", 0.1, 49.0 * 86_400.0));
        let rows = simulated(&Setup::preset("station").unwrap(), &days, 120, 1);
        second_half(rows.iter().map(InputRow::from_row).collect())
    })
    .requiring(EventKind::Slip, "position")
}

pub fn sample_ins() -> Case {
    let case = Case::without_learning("kind = 'ins'\nplatform = 'car'\ntest.window = 3", |_| {
        let journey = Journey::new(car(130.0, [0.0; 2], pulling_away), 24);
        let fault = |time, satellite| Some(if time > 11.0 && satellite == 2 { 50.0 } else { 0.0 });
        let ranges = journey.range_samples(fault).into_iter().map(range_row).collect();
        let rows = second_half(merged([journey.imu().into_iter().map(imu_row).collect(), ranges]));
        rows.into_iter().map(|row| row.rounded(4)).take_while(|row| row.seconds < 19.0).collect()
    });
    Case { initial_checkpoint: Some("checkpoint-v1-ins.bin"), ..case }
        .requiring(EventKind::Aligned, "attitude")
}

pub fn sample_network() -> Case {
    continuing("checkpoint-v1-network.bin", network("", FIXED_POINTS).with_window(6).unwrap(), |_| {
        second_half(survey_log(&wall(Some(("W3", [0.006, -0.008, 0.003]))).2))
    })
    .requiring(EventKind::Slip, "W3")
}
