//! Tests what happens to a running state when the model's settings change.

use super::*;
use crate::model::{Variable, VariableEditor};
use crate::models::ins::variables::POSITION;

const FIXED_LEVER_ARM: &str = "kind = 'ins'\nlever_arm = [1, 0, 0]";

/// Returns a state on the equator that faces east, after one epoch under the model `text`.
fn facing_east(text: &str) -> (InsState, Variables) {
    let model = model(text);
    let mut state = aligned_state(NavigationPose { angles: [0.0, 0.0, 90.0], ..NavigationPose::default() });
    let mut variables = Variables::of_schema(model.schema());
    propagate(&model, &mut state, &mut variables, &[]);
    (state, variables)
}

/// Carries `state` over to `model`. The test of the fixes' delay is left out, because it would add a variable.
fn migrated(model: &InertialModel, state: InsState, previous: &Variables) -> InsState {
    let (mut variables, mut resets) = (Variables::of_schema(model.schema()), Vec::new());
    let migrated =
        model.migrate_state(state, previous, &mut VariableEditor::new(&mut variables, &mut resets));
    InsState { delay_probe: state.delay_probe, ..migrated }
}

#[test]
fn changed_noise_leaves_the_state_as_it_is() {
    let (state, previous) = facing_east(FIXED_LEVER_ARM);
    let noisier = model(&format!("{FIXED_LEVER_ARM}\nimu.angle_random_walk = 5\nfixes.horizontal_sd = 9"));
    assert_eq!(format!("{:?}", migrated(&noisier, state, &previous)), format!("{state:?}"));
}

#[test]
fn a_changed_lever_arm_moves_the_imu_and_not_the_antenna() {
    let (state, previous) = facing_east(FIXED_LEVER_ARM);
    let migrated = migrated(&model("kind = 'ins'\nlever_arm = [3, 0, -1.5]"), state, &previous);
    // The antenna is 2 m further ahead and 1.5 m higher, so the IMU is 2 m further west and 1.5 m lower.
    let [lat, lon, height] = pose_of(&migrated).position;
    assert!(lat.abs() < 1e-12, "{lat}");
    assert!((lon.to_radians() * 6_378_137.0 + 2.0).abs() < 1e-5, "{lon}");
    assert!((height + 1.5).abs() < 1e-9, "{height}");
}

#[test]
fn an_estimated_lever_arm_keeps_its_estimate_when_its_start_changes() {
    let (state, previous) = facing_east(&format!("{FIXED_LEVER_ARM}\nlever_arm_sd = 0.3"));
    let migrated =
        migrated(&model("kind = 'ins'\nlever_arm = [3, 0, 0]\nlever_arm_sd = 0.5"), state, &previous);
    assert_eq!(format!("{migrated:?}"), format!("{state:?}"));
}

#[test]
fn a_newly_estimated_lever_arm_widens_the_position_once() {
    let (state, previous) = facing_east(FIXED_LEVER_ARM);
    let model = model(&format!("{FIXED_LEVER_ARM}\nlever_arm_sd = [0.3, 0, 0]"));
    let mut state = migrated(&model, state, &previous);
    let mut variables = Variables::of_schema(model.schema());
    let lever_arm = variables.find("lever_arm_x").map(Variable::index).unwrap();
    let covariance_with_east = |motion: &Motion| -> f64 {
        let entry = |direction: &[(usize, f64)], index| {
            direction.iter().find(|term| term.0 == index).map_or(0.0, |term| term.1)
        };
        motion
            .noises()
            .map(|(variance, direction)| {
                variance * entry(direction, lever_arm) * entry(direction, POSITION + 1)
            })
            .sum()
    };
    // The antenna is known, so if it is further ahead of the IMU, then the IMU is as much further west.
    let first = propagate(&model, &mut state, &mut variables, &[]);
    assert!((covariance_with_east(&first) + 0.3 * 0.3).abs() < 1e-12);
    let second = propagate(&model, &mut state, &mut variables, &[]);
    assert_eq!(covariance_with_east(&second), 0.0);
}
