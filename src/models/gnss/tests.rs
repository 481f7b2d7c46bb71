//! Checks the derivatives of the antenna and the station against central differences, for each kind of input.

use super::*;
use crate::base::time::Time;
use crate::model::{Epoch, JacobianChecker, System, Variable, Variables};

const DAY_SECONDS: f64 = 86_400.0;
const LOCAL_FIX: [(&str, f64); 3] = [("east", 1.0), ("north", 2.0), ("up", 3.0)];
/// A fix on the ellipsoid. The station ignores the height in its horizontal coordinates.
const GLOBAL_FIX: [(&str, f64); 3] = [("lat", 52.0), ("lon", 4.0), ("height", 0.0)];
const VELOCITY: [(&str, f64); 3] = [("vn", 1.0), ("ve", -2.0), ("vd", 0.5)];

fn model(text: &str, steps: &[KnownStep]) -> GnssModel {
    read(&ModelFile { name: "test".into(), text: text.into(), is_plan: false }, steps).unwrap().0
}

fn antenna(dynamics: &str) -> AntennaSystem {
    match model(&format!("motion.dynamics = {dynamics:?}"), &[]) {
        GnssModel::Antenna(antenna) => antenna,
        GnssModel::Station(_) => unreachable!("the file has no [station]"),
    }
}

fn row(system: &impl System, seconds: f64, cells: &[(&str, f64)]) -> Row {
    let mut row = system.schema().row(Time::from_seconds(seconds));
    for &(name, value) in cells {
        let column = system.schema().columns().iter().position(|column| column.name() == name).unwrap();
        row.set_number(ColumnId::at(column), Some(value));
    }
    row
}

/// Returns the ranges from a point on the equator to four GPS and two Galileo satellites.
fn pseudoranges(system: &AntennaSystem) -> Vec<Row> {
    let satellites: [(&str, [f64; 3]); 6] = [
        ("G01", [26e6, 0.0, 1e6]),
        ("G02", [20e6, 15e6, 5e6]),
        ("G03", [19e6, -14e6, 9e6]),
        ("G04", [18e6, 2e6, -18e6]),
        ("E01", [22e6, 9e6, 17e6]),
        ("E02", [21e6, -17e6, -11e6]),
    ];
    let to_row = |(name, [x, y, z]): (&str, [f64; 3])| {
        let range = (x - 6_378_137.0).hypot(y).hypot(z) + 100.0;
        row(system, 0.0, &[("x", x), ("y", y), ("z", z), ("range", range)])
            .with_text(ColumnId::at(crate::base::columns::range::SAT), name)
    };
    satellites.map(to_row).into()
}

#[test]
fn an_antenna_has_the_right_jacobians_for_fixes() {
    for (dynamics, quantities) in [("constant", 3), ("constant-velocity", 6), ("constant-acceleration", 6)] {
        for fix in [LOCAL_FIX, GLOBAL_FIX] {
            let system = antenna(dynamics);
            let rows = [row(&system, 0.0, &[fix, VELOCITY].concat())];
            let mut checker = JacobianChecker::new(&system, &rows).with_steps(|_| 0.01);
            for index in 0..system.schema().variable_count() {
                checker.shift(Variable::at(index), 1.0 + 0.1 * index as f64);
            }
            assert_eq!(checker.check_observations(&rows, 0), Ok(quantities));
            assert_eq!(checker.check_outputs(), Ok(quantities));
            assert_eq!(checker.check_transition(&Epoch::new(&[], 0.5), &[]), Ok(quantities));
        }
    }
}

#[test]
fn an_antenna_has_the_right_jacobians_for_pseudoranges() {
    let system = antenna("constant-velocity");
    let rows = pseudoranges(&system);
    let checker = JacobianChecker::new(&system, &rows).with_steps(|_| 0.1);
    assert_eq!(checker.state.input, GnssInput::Pseudoranges);
    assert!(system.is_consistent(&checker.state, &checker.variables));
    assert_eq!(checker.check_observations(&rows, 0), Ok(6));
    // The position, the velocity, the clock with its drift, and the clock of each of the two systems.
    assert_eq!(checker.check_outputs(), Ok(10));
    assert_eq!(checker.check_transition(&Epoch::new(&[], 0.5), &[]), Ok(10));
}

#[test]
fn a_state_with_pseudoranges_needs_its_clocks() {
    let system = antenna("constant-velocity");
    let state = JacobianChecker::new(&system, &pseudoranges(&system)).state;
    assert!(!system.is_consistent(&state, &Variables::of_schema(system.schema())));
}

#[test]
fn a_station_has_the_right_jacobians() {
    let earthquake = KnownStep { time: Time::from_seconds(10.0 * DAY_SECONDS), decay: Some(5.0) };
    let GnssModel::Station(system) = model("[station]", &[earthquake]) else { panic!("expected a station") };
    for fix in [LOCAL_FIX, GLOBAL_FIX] {
        let rows_of_day = |day: f64| [row(&system, day * DAY_SECONDS, &fix)];
        // A rate is in m/s, and acts for a day.
        let step = |variable: Variable| {
            let key = system.schema().keys().nth(variable.index()).unwrap();
            if key.ends_with("_rate") { 1e-5 } else { 0.1 }
        };
        // With global fixes, rounding of the order of a nanometre is divided by the step of a rate.
        let mut checker =
            JacobianChecker::new(&system, &rows_of_day(0.0)).with_steps(step).with_tolerance(1e-3);
        checker.advance(&Epoch::new(&rows_of_day(40.0), 40.0 * DAY_SECONDS));
        assert_eq!(checker.check_observations(&rows_of_day(40.0), 0), Ok(3));
        assert_eq!(checker.check_outputs(), Ok(6));
        assert_eq!(checker.check_transition(&Epoch::new(&rows_of_day(41.0), DAY_SECONDS), &[]), Ok(6));
    }
}
