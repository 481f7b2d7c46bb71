//! Checks the derivatives of formula models against central differences, and the wrapping of their angles.

use super::*;
use crate::base::time::Time;
use crate::model::{ColumnId, JacobianChecker};

fn system(text: &str) -> FormulaSystem {
    read(&ModelFile { name: "test".into(), text: text.into(), is_plan: false }).unwrap().0
}

fn row(system: &FormulaSystem, cells: &[(&str, f64)]) -> Row {
    let mut row = system.schema.row(Time::from_seconds(2.0));
    for &(name, value) in cells {
        let column = system.schema.columns().iter().position(|column| column.name() == name).unwrap();
        row.set_number(ColumnId::at(column), Some(value));
    }
    row
}

const TRACKER: &str = r#"
    equations = ["range = hypot(x - x0, y) + drift * time", "bearing = atan2(y, x - x0) + zero"]
    constraints = ["x * y = 12", { formula = "sin(zero) = drift", sd = 0.1 }]
    [parameters]
    x = { start = 4, dynamics = "constant-acceleration", noise = 0.1 }
    y = { start = 3, dynamics = "constant-velocity", noise = 0.1 }
    drift = { start = 0.1, dynamics = "gauss-markov", sd = 0.3, tau = 20 }
    zero = { start = 5, unit = "gon" }
    [observed]
    range = { sd = 0.01 }
    bearing = { sd = 0.1, unit = "deg" }
    [derived]
    direction = { formula = "atan2(y, x)", unit = "deg" }
"#;

#[test]
fn observations_and_constraints_have_the_right_jacobians() {
    let system = system(TRACKER);
    let rows = [row(&system, &[("range", 4.4), ("bearing", 50.0), ("x0", 1.0)])];
    assert_eq!(JacobianChecker::new(&system, &rows).check_observations(&rows, 0), Ok(4));
}

#[test]
fn outputs_and_dynamics_have_the_right_jacobians() {
    let system = system(TRACKER);
    let checker = JacobianChecker::new(&system, &[]);
    assert_eq!(checker.check_outputs(), Ok(8));
    assert_eq!(checker.check_transition(&Epoch::new(&[], 1.5), &[]), Ok(8));
}

/// The Jacobian of a condition holds at the adjusted observations, so the point is put on the circle.
#[test]
fn a_condition_has_the_right_jacobian() {
    let system = system(
        r#"
        equations = ["(u - a)^2 + (v - b)^2 = r^2"]
        parameters = { a = { start = 1 }, b = { start = 2 }, r = { start = 5 } }
        observed = { u = { sd = 0.1, correlation = { v = 0.3 } }, v = { sd = 0.2 } }
        "#,
    );
    let rows = [row(&system, &[("u", 4.0), ("v", 6.0)])];
    assert_eq!(JacobianChecker::new(&system, &rows).check_observations(&rows, 0), Ok(2));
}

#[test]
fn an_angle_is_reported_in_the_convention_of_the_data() {
    let system = system(
        r#"
        equations = ["compass = heading"]
        parameters = { heading = { start = 710, unit = "deg" } }
        observed = { compass = { sd = 1, unit = "deg" } }
        "#,
    );
    for (observed, expected) in [(&[10.0][..], 710.0), (&[-10.0], -10.0), (&[350.0, -10.0], 350.0)] {
        let rows = Vec::from_iter(observed.iter().map(|&value| row(&system, &[("compass", value)])));
        let (start, mut outputs) = (JacobianChecker::new(&system, &rows), Outputs::default());
        system.outputs(&start.state, &start.variables, &mut outputs);
        assert_eq!(Vec::from_iter(outputs.values()), [("heading", expected)]);
    }
}
