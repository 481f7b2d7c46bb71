//! Compares every analytic derivative of the inertial model with differences.

use super::*;
use crate::base::columns::{fix, range};
use crate::base::time::Time;
use crate::model::{ColumnId, JacobianChecker, Row, Variable};
use crate::models::ins::columns::{HEADING, WHEEL};
use crate::models::ins::system::{MOVING, STOPPED};
use crate::models::ins::variables::{ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, imu_biases};

/// A car in which every calibration is estimated, and none is zero.
const EVERY_CALIBRATION: &str = "kind = 'ins'
    platform = 'car'
    lever_arm = [0.8, -0.5, -1.2]
    lever_arm_sd = 0.3
    car = { mounting = [3, 8, -12], axle = { start = 1.4, sd = 1 } }
    wheel.scale = { start = 1.04, sd = 0.1 }
    heading.offset = { start = 30, sd = 5 }
    [delays]
    position = { start = 0.2, sd = 0.1 }
    velocity = { start = 0.13, sd = 0.1 }
    wheel = { start = 0.05, sd = 0.1 }
    heading = { start = 0.01, sd = 0.1 }";

/// The outputs of that model: position, velocity, attitude, six biases, the mounting's pitch and yaw, the
/// axle, the lever arm, and the delay of positions.
const OUTPUT_COUNT: usize = 9 + 6 + 2 + 1 + 3 + 1;

/// Returns the IMU's sample in a turn whose rate and force change.
fn turning(time: f64) -> ImuVectors {
    ImuVectors { gyro: Vector3::new(0.3, -0.2, 0.5 + time), accel: Vector3::new(4.0 - 3.0 * time, 1.5, -9.0) }
}

/// Returns a checker at a state in a climbing turn, with biases.
fn in_a_climbing_turn(model: &InertialModel) -> JacobianChecker<'_, InertialModel> {
    // Positions and clocks are in metres, and need a larger step than the other variables.
    let step = |variable: Variable| {
        if (VELOCITY..model.first_clock).contains(&variable.index()) { 1e-3 } else { 0.1 }
    };
    let mut checker = JacobianChecker::new(model, &[]).with_steps(step);
    checker.state = aligned_state(NavigationPose {
        position: [48.0, 9.0, 500.0],
        velocity: [12.0, -7.0, -1.0],
        angles: [15.0, 20.0, -40.0],
    });
    checker.variables.values_mut()[GYRO_BIAS..GYRO_BIAS + 6]
        .copy_from_slice(&[0.01, -0.02, 0.03, 0.1, 0.2, -0.1]);
    // Far from where the frame began, its axes are not north and east.
    checker.shift(Variable::at(POSITION + 1), 2e6);
    propagate(model, &mut checker.state, &mut checker.variables, &epoch_increments(0.0, turning));
    let imu = &mut checker.state.imu;
    imu.fast = turning(0.0);
    imu.slow = turning(-0.3);
    imu.mean = turning(0.0);
    imu.continuous_seconds = 1.0;
    checker
}

fn row(model: &InertialModel, cells: &[(usize, f64)]) -> Row {
    let empty = model.schema().row(Time::from_seconds(0.0));
    cells.iter().fold(empty, |row, &(column, value)| row.with_number(ColumnId::at(column), value))
}

#[test]
fn the_observations_have_their_stated_derivatives() {
    let model = model(EVERY_CALIBRATION);
    let mut checker = in_a_climbing_turn(&model).with_tolerance(3e-3);
    let [lat, lon, _] = pose_of(&checker.state).position;
    let fix_cells = [
        (fix::GLOBAL, lat),
        (fix::GLOBAL + 1, lon),
        (fix::GLOBAL + 2, 505.0),
        (fix::VELOCITY, 1.0),
        (fix::VELOCITY + 1, 2.0),
        (fix::VELOCITY + 2, 3.0),
        (WHEEL, 4.0),
        (HEADING, 5.0),
    ];
    let range_cells = [
        (range::SAT_POSITION, 1.5e7),
        (range::SAT_POSITION + 1, 9e6),
        (range::SAT_POSITION + 2, 2e7),
        (range::RANGE, 2.1e7),
    ];
    let range_row = |satellite| row(&model, &range_cells).with_text(ColumnId::at(range::SAT), satellite);
    let rows = [range_row("G1"), range_row("E2"), row(&model, &fix_cells)];
    model.acquire(&mut checker.state, checker.variables.values_mut(), &rows, &mut Motion::default());
    // This adds the pseudo-observation of the height.
    checker.state.observed.height = false;
    // At a stop the gyros read little but their bias.
    checker.state.mean_rate = imu_biases(checker.variables.values()).gyro;

    let without_constraints = 2 + fix_cells.len() + 1;
    assert_eq!(checker.check_observations(&rows, MOVING), Ok(without_constraints + 2));
    assert_eq!(checker.check_observations(&rows, STOPPED), Ok(without_constraints + 4));
}

#[test]
fn the_outputs_have_their_stated_derivatives() {
    let model = model(EVERY_CALIBRATION);
    assert_eq!(in_a_climbing_turn(&model).with_tolerance(1e-4).check_outputs(), Ok(OUTPUT_COUNT));
}

#[test]
fn the_transition_matrix_is_the_derivative_of_the_mechanisation() {
    let model = model(EVERY_CALIBRATION);
    let checker = in_a_climbing_turn(&model).with_tolerance(1e-4);
    let checked = checker.check_transition(&Epoch::new(&[], EPOCH_SECONDS), &epoch_increments(0.0, turning));
    assert_eq!(checked, Ok(OUTPUT_COUNT));
}

/// The Earth's terms are smaller than the checker's tolerance, so each is compared relative to its own size.
#[test]
fn the_earth_terms_of_the_transition_matrix_match_differences() {
    let model = model(EVERY_CALIBRATION);
    let increments = epoch_increments(0.0, turning);
    let after_shift = |index: usize, size: f64| {
        let mut point = in_a_climbing_turn(&model);
        point.shift(Variable::at(index), size);
        let motion = propagate(&model, &mut point.state, &mut point.variables, &increments);
        (point.state.strapdown, motion)
    };
    let (nominal, motion) = after_shift(POSITION, 0.0);
    // Each case has a row, a column and a step: the gravity gradient, Coriolis, the transport rate twice,
    // and the rotation of the frame.
    for (row, column, size) in [
        (VELOCITY + 2, POSITION + 2, 10.0),
        (VELOCITY, VELOCITY + 1, 0.1),
        (ATTITUDE, VELOCITY + 1, 1.0),
        (ATTITUDE + 1, VELOCITY, 1.0),
        (ATTITUDE, ATTITUDE + 1, 1e-3),
    ] {
        let (shifted, _) = after_shift(column, size);
        let error = if row < ATTITUDE {
            (shifted.velocity - nominal.velocity)[row - VELOCITY]
        } else {
            (shifted.attitude * nominal.attitude.inverse()).scaled_axis()[row - ATTITUDE]
        };
        let (_, terms) = motion.transitions().find(|&(index, _)| index == row).unwrap();
        let analytic = terms.iter().find(|term| term.0 == column).unwrap().1;
        let numeric = error / size;
        assert!((numeric / analytic - 1.0).abs() < 0.03, "Φ[{row}, {column}]: {analytic} is not {numeric}");
    }
}
