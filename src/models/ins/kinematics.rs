//! The motion of the antenna and of the platform at an epoch, with its derivatives.
//!
//! The observation models in `aiding` and `car` are built from these quantities. They account for the lever
//! arm and for sensor delays. A value that is stamped τ too late is that of τ ago: p − τ v + τ² a/2 for a
//! position, and v − τ a for a velocity. The acceleration a is taken τ/3 and τ/2 ago respectively, which is
//! exact while it changes at a constant rate.

use nalgebra::{Matrix3, Vector3};

use super::InertialModel;
use super::car::MountingAxes;
use super::imu::{FAST_LAG_SECONDS, SLOW_LAG_SECONDS};
use super::state::InsState;
use super::variables::{
    ACCEL_BIAS, ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, add_terms, gradient_of, imu_biases,
};
use crate::models::receiver::frame::LevelFrame;
use crate::models::receiver::ranges::WideGradient;

/// The nominal motion at one epoch. Vectors are in the navigation frame's axes unless they say otherwise.
pub(super) struct Kinematics<'a> {
    pub model: &'a InertialModel,
    pub state: &'a InsState,
    /// The values of the variables.
    pub values: &'a [f64],
    /// The rotation from the IMU's axes to the navigation frame's.
    pub attitude: Matrix3<f64>,
    pub mounting: MountingAxes,
    /// The angular rate in the IMU's axes without its bias, in rad/s.
    pub rate: Vector3<f64>,
    /// The lever arm in the IMU's axes, in metres. It is zero until the model is aligned.
    lever_arm: Vector3<f64>,
    /// Whether the IMU senses more than noise. Otherwise the rate and the acceleration count as zero.
    is_moving: bool,
}

/// The IMU's velocity along one axis of the platform.
pub(super) struct AxisVelocity {
    /// The velocity, in m/s.
    pub value: f64,
    pub gradient: WideGradient,
    /// The platform's axis, in the navigation frame.
    pub axis: Vector3<f64>,
}

/// The derivatives of one quantity with respect to the variables that come in threes. They are summed here, so that
/// the quantity's gradient has only one term for each variable.
#[derive(Default)]
struct VectorPartials {
    position: Vector3<f64>,
    velocity: Vector3<f64>,
    attitude: Vector3<f64>,
    gyro_bias: Vector3<f64>,
    accel_bias: Vector3<f64>,
    lever_arm: Vector3<f64>,
}

impl<'a> Kinematics<'a> {
    pub(super) fn new(model: &'a InertialModel, state: &'a InsState, values: &'a [f64]) -> Self {
        let is_moving = state.is_aligned && state.imu.is_available() && !state.is_stationary();
        Self {
            model,
            state,
            values,
            attitude: state.strapdown.attitude_matrix(),
            mounting: model.mounting_axes(values),
            rate: if is_moving { state.imu.fast.gyro - imu_biases(values).gyro } else { Vector3::zeros() },
            lever_arm: if state.is_aligned { model.lever_arm(values) } else { Vector3::zeros() },
            is_moving,
        }
    }

    /// Returns the specific force of `lag` seconds ago, in m/s². It is interpolated between two averages.
    fn force(&self, lag: f64) -> Vector3<f64> {
        if !self.is_moving {
            return Vector3::zeros();
        }
        let (fast, slow) = (self.state.imu.fast.accel, self.state.imu.slow.accel);
        let biases = imu_biases(self.values);
        let fraction = (lag - FAST_LAG_SECONDS) / (SLOW_LAG_SECONDS - FAST_LAG_SECONDS);
        // The averages were rotated into the present axes with biased rates. The last term undoes that.
        let force = fast + (slow - fast) * fraction + biases.gyro.cross(&fast) * lag;
        self.attitude * (force - biases.accel)
    }

    /// Returns the acceleration of `lag` seconds ago, in m/s².
    pub(super) fn acceleration(&self, lag: f64) -> Vector3<f64> {
        if !self.is_moving {
            return Vector3::zeros();
        }
        self.force(lag) + Vector3::z() * self.state.strapdown.earth.gravity
    }

    /// Adds the derivatives with respect to the biases of the acceleration of `lag` seconds ago, projected
    /// on `imu_axis`, which is in the IMU's axes.
    #[inline]
    fn add_acceleration_partials(&self, partials: &mut VectorPartials, imu_axis: Vector3<f64>, lag: f64) {
        if self.is_moving {
            partials.gyro_bias += self.state.imu.fast.accel.cross(&imu_axis) * lag;
            partials.accel_bias -= imu_axis;
        }
    }

    /// Returns the gradient that consists of the non-zero `partials`.
    #[inline(always)]
    fn gradient(&self, partials: &VectorPartials) -> WideGradient {
        let mut gradient = gradient_of(POSITION, partials.position);
        add_terms(&mut gradient, VELOCITY, partials.velocity);
        add_terms(&mut gradient, ATTITUDE, partials.attitude);
        add_terms(&mut gradient, GYRO_BIAS, partials.gyro_bias);
        add_terms(&mut gradient, ACCEL_BIAS, partials.accel_bias);
        for (component, &derivative) in self.model.lever_arm.iter().zip(&partials.lever_arm) {
            if let Some(term) = component.term(derivative).filter(|_| derivative != 0.0) {
                gradient.push(term);
            }
        }
        gradient
    }

    /// Returns the antenna's velocity of `delay` seconds ago, in m/s. The mean acceleration since then is
    /// taken to be that of `lag` seconds ago.
    pub(super) fn antenna_velocity(&self, delay: f64, lag: f64) -> Vector3<f64> {
        self.state.strapdown.velocity + self.attitude * self.rate.cross(&self.lever_arm)
            - self.acceleration(lag) * delay
    }

    /// Returns the gradient of [`antenna_velocity`](Self::antenna_velocity) projected on `axis`, without
    /// the term for the delay.
    pub(super) fn antenna_velocity_gradient(&self, axis: Vector3<f64>, delay: f64, lag: f64) -> WideGradient {
        self.gradient(&self.antenna_velocity_partials(axis, delay, lag))
    }

    #[inline]
    fn antenna_velocity_partials(&self, axis: Vector3<f64>, delay: f64, lag: f64) -> VectorPartials {
        let mut partials = VectorPartials { velocity: axis, ..VectorPartials::default() };
        if self.is_moving {
            let rotated_part = self.attitude * self.rate.cross(&self.lever_arm) - self.force(lag) * delay;
            let imu_axis = self.attitude.tr_mul(&axis);
            partials.attitude = rotated_part.cross(&axis);
            partials.gyro_bias = imu_axis.cross(&self.lever_arm);
            partials.lever_arm = imu_axis.cross(&self.rate);
            self.add_acceleration_partials(&mut partials, -imu_axis * delay, lag);
        }
        partials
    }

    /// Returns the vector in metres from the IMU to where the antenna was when it measured its position.
    pub(super) fn antenna_offset(&self) -> Vector3<f64> {
        let (delay, _) = self.model.position_delay(self.state, self.values);
        self.attitude * self.lever_arm - self.antenna_velocity(delay / 2.0, delay / 3.0) * delay
    }

    /// Returns the antenna's delayed position in Earth-fixed coordinates, in metres.
    pub(super) fn antenna_position(&self, frame: &LevelFrame) -> Vector3<f64> {
        frame.horizon().ecef_at(self.state.strapdown.height) + frame.axes() * self.antenna_offset()
    }

    /// Returns the gradient of the antenna's delayed position, projected on `axis`.
    pub(super) fn antenna_position_gradient(&self, axis: Vector3<f64>) -> WideGradient {
        let (delay, calibration) = self.model.position_delay(self.state, self.values);
        let mut partials = self.antenna_velocity_partials(-axis * delay, delay / 2.0, delay / 3.0);
        partials.position = axis;
        if !self.state.is_aligned {
            return self.gradient(&partials);
        }
        partials.attitude += (self.attitude * self.lever_arm).cross(&axis);
        partials.lever_arm += self.attitude.tr_mul(&axis);
        let mut gradient = self.gradient(&partials);
        gradient.extend(calibration.term(-axis.dot(&self.antenna_velocity(delay, delay / 2.0))));
        gradient
    }

    /// Returns the IMU's velocity of `delay` seconds ago along the platform's axis `k` (forward, right, down).
    pub(super) fn platform_velocity(&self, k: usize, delay: f64) -> AxisVelocity {
        let velocity = self.state.strapdown.velocity - self.acceleration(delay / 2.0) * delay;
        let imu_axis = self.mounting.axis(k);
        let axis = self.attitude * imu_axis;
        // An attitude error rotates the force together with the axis, so the force drops out of this derivative.
        let attitude = axis.cross(&(velocity + self.force(delay / 2.0) * delay));
        let mut partials = VectorPartials { velocity: axis, attitude, ..VectorPartials::default() };
        self.add_acceleration_partials(&mut partials, -imu_axis * delay, delay / 2.0);
        let mut gradient = self.gradient(&partials);
        if let Some(car) = &self.model.car {
            gradient.extend(car.mounting_terms(&self.mounting, self.attitude.tr_mul(&velocity), k));
        }
        AxisVelocity { value: axis.dot(&velocity), gradient, axis }
    }
}
