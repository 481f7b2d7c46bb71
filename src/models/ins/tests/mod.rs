//! Unit tests of the inertial model, and the helpers that drive it without an estimator.

mod jacobians;
mod mechanisation;
mod migration;

use nalgebra::{UnitQuaternion, Vector3};

use super::InertialModel;
use super::imu::{ImuIncrement, ImuPreprocessor, ImuVectors};
use super::state::InsState;
use crate::base::geodesy::LocalHorizon;
use crate::model::{Epoch, Motion, Preprocessor, System, Variables};
use crate::models::file::ModelFile;

/// The length of an epoch in these tests.
const EPOCH_SECONDS: f64 = 0.25;
/// The time between two IMU rows in these tests.
const ROW_SECONDS: f64 = 0.01;

fn model(text: &str) -> InertialModel {
    super::read(&ModelFile { name: String::new(), text: text.into(), is_plan: false }).unwrap().0
}

/// A position, velocity and attitude.
#[derive(Debug, Clone, Copy, Default)]
struct NavigationPose {
    /// Latitude and longitude in degrees, and height in metres.
    position: [f64; 3],
    /// North, east and down, in m/s.
    velocity: [f64; 3],
    /// Roll, pitch and yaw, in degrees.
    angles: [f64; 3],
}

fn aligned_state(pose: NavigationPose) -> InsState {
    let [lat, lon, height] = pose.position;
    let [roll, pitch, yaw] = pose.angles.map(f64::to_radians);
    let mut state = InsState { is_aligned: true, ..InsState::default() };
    state.strapdown.set_position(LocalHorizon::from_degrees(lat, lon), height);
    state.strapdown.velocity = pose.velocity.into();
    state.strapdown.attitude = UnitQuaternion::from_euler_angles(roll, pitch, yaw);
    state.observed.height = true;
    state
}

/// Returns the increments of the epoch that begins at `start` seconds.
/// `sample` gives the IMU's sample at a time.
fn epoch_increments(start: f64, sample: impl Fn(f64) -> ImuVectors) -> Vec<ImuIncrement> {
    let increment = |k: u32| {
        let delta = sample(start + (f64::from(k) + 0.5) * ROW_SECONDS) * ROW_SECONDS;
        ImuIncrement { dt: ROW_SECONDS, delta: Some(delta), ..ImuIncrement::default() }
    };
    (0..25).map(increment).collect()
}

/// Integrates the increments of one epoch without observations, and returns the step's Φ and Q.
fn propagate(
    model: &InertialModel,
    state: &mut InsState,
    variables: &mut Variables,
    increments: &[ImuIncrement],
) -> Motion {
    for increment in increments {
        ImuPreprocessor::integrate(model, state, variables, increment);
    }
    let mut motion = Motion::default();
    model.propagate(state, variables, &Epoch::new(&[], EPOCH_SECONDS), &mut motion);
    motion
}

fn pose_of(state: &InsState) -> NavigationPose {
    let mut values = Vec::new();
    super::outputs::navigation_values(&model("kind = 'ins'"), state, |value| values.push(value));
    let triple = |first: usize| Vector3::from_column_slice(&values[first..first + 3]).into();
    NavigationPose { position: triple(0), velocity: triple(3), angles: triple(6) }
}
