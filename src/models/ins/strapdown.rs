//! The strapdown mechanisation on WGS 84: integrates IMU increments into position, velocity and attitude.
//!
//! This is the nominal state of the error-state filter. It runs for every IMU row, and also accumulates
//! the integrals from which `error_dynamics` builds Φ and Q at the next epoch.
//!
//! The navigation frame is a wander-azimuth [`LevelFrame`] with the axes level, level and down, so the poles
//! need no special treatment. Between two epochs the frame stays where it is: its Earth rate, curvature
//! and gravity are held, and the horizontal motion accumulates as an offset in metres.

use nalgebra::{Matrix2, Matrix3, Quaternion, UnitQuaternion, Vector2, Vector3};
use serde::{Deserialize, Serialize};

use super::imu::ImuVectors;
use crate::base::geodesy::{EARTH_RATE_RAD_PER_S, LocalHorizon};
use crate::models::receiver::frame::LevelFrame;

/// The largest error that is accepted from treating meridians as parallel near the frame's origin.
const MAX_LINEARIZATION_ERROR_METRES: f64 = 1e-4;
/// Beyond this latitude, meridians are never treated as parallel.
const MAX_LINEARIZED_LATITUDE_DEGREES: f64 = 89.0;

/// The position, velocity and attitude of the IMU. By default it is level, at rest, and has no position.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Strapdown {
    /// The navigation frame of the last epoch, or `None` before the first position.
    pub frame: Option<LevelFrame>,
    /// The height above the ellipsoid, in metres.
    pub height: f64,
    /// The horizontal offset from the frame's origin, in metres along its axes.
    pub offset: Vector2<f64>,
    /// The velocity in the frame's axes, in m/s.
    pub velocity: Vector3<f64>,
    /// The rotation from the IMU's axes to the frame's.
    pub attitude: UnitQuaternion<f64>,
    pub earth: LocalEarth,
    pub integrals: TransitionIntegrals,
}

/// The properties of the Earth at the frame's origin, which are held from one epoch to the next.
/// All are zero until there is a position.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct LocalEarth {
    /// The Earth's rotation in the frame's axes, in rad/s.
    pub rate: Vector3<f64>,
    /// The map from a horizontal velocity to the transport rate, in rad/m.
    pub curvature: Matrix2<f64>,
    /// Normal gravity, in m/s².
    pub gravity: f64,
    /// The latitude and longitude, in degrees.
    pub lat_lon: Vector2<f64>,
    /// The rotation from the frame's level axes to north and east.
    pub to_north_east: Matrix2<f64>,
    /// The change of latitude and longitude for a metre north and a metre east.
    pub degrees_per_metre: Vector2<f64>,
}

/// The integrals since the last epoch that Φ and Q need.
///
/// C is the attitude as a matrix, and f the specific force in the frame's axes.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct TransitionIntegrals {
    /// ∫ f, which maps an attitude error to a velocity error.
    pub force: Vector3<f64>,
    /// ∫∫ f, which maps an attitude error to a position error.
    pub force_twice: Vector3<f64>,
    /// A = ∫ C, which maps the biases to errors of attitude and velocity.
    pub attitude: Matrix3<f64>,
    /// ∫ A, which maps an accelerometer bias to a position error.
    pub attitude_twice: Matrix3<f64>,
    /// ∫ f × A, which maps a gyro bias to a velocity error.
    pub gyro_coupling: Matrix3<f64>,
    /// ∫∫ f × A, which maps a gyro bias to a position error.
    pub gyro_coupling_twice: Matrix3<f64>,
    /// The sum of the rotation increments in the IMU's axes, in rad.
    pub rotation: Vector3<f64>,
}

/// A horizontal position, and the direction of north there.
pub(super) struct GeographicPosition {
    /// The latitude and longitude, in degrees.
    pub lat_lon: Vector2<f64>,
    /// The rotation from the frame's level axes to north and east.
    pub to_north_east: Matrix2<f64>,
}

/// Returns the rotation for a rotation vector in rad: the exponential map.
#[inline]
pub(super) fn rotation(vector: Vector3<f64>) -> UnitQuaternion<f64> {
    let x = vector.norm_squared() / 4.0;
    if x > 1e-3 {
        return UnitQuaternion::from_scaled_axis(vector);
    }
    // For such small angles, these series of cos and sinc are exact to rounding.
    let cos = 1.0 - x * (1.0 / 2.0 - x * (1.0 / 24.0 - x * (1.0 / 720.0)));
    let sinc = 1.0 - x * (1.0 / 6.0 - x * (1.0 / 120.0 - x * (1.0 / 5040.0)));
    UnitQuaternion::new_unchecked(Quaternion::from_parts(cos, vector * (sinc / 2.0)))
}

impl LocalEarth {
    /// Evaluates the Earth model for `frame`, whose origin has this `horizon` and `height` in metres.
    fn at(frame: &LevelFrame, horizon: &LocalHorizon, height: f64) -> Self {
        let to_north_east = frame.to_north_east(horizon);
        let (north_radius, east_radius) = horizon.radii(height);
        // The transport rate is v_east/(N + h) about north, and −v_north/(M + h) about east.
        let curvature = Matrix2::new(0.0, east_radius.recip(), -north_radius.recip(), 0.0);
        let (lat, lon) = horizon.lat_lon_degrees();
        let radii = Vector2::new(north_radius, east_radius * horizon.north.z);
        Self {
            rate: frame.axes().row(2).transpose() * EARTH_RATE_RAD_PER_S,
            curvature: to_north_east.transpose() * curvature * to_north_east,
            gravity: horizon.gravity(height),
            lat_lon: Vector2::new(lat, lon),
            to_north_east,
            degrees_per_metre: radii.map(|radius| radius.recip().to_degrees()),
        }
    }
}

impl Strapdown {
    /// Returns the frame moved to the present position.
    pub(super) fn moved_frame(&self) -> Option<LevelFrame> {
        Some(self.frame?.moved(self.offset, self.height))
    }

    /// Sets the position, with a north-aligned frame. The height is in metres.
    pub(super) fn set_position(&mut self, horizon: LocalHorizon, height: f64) {
        self.height = height;
        self.set_frame(LevelFrame::at(horizon), &horizon);
    }

    /// Moves the position by `step`, in metres along the frame's axes, and re-centres the frame on it.
    pub(super) fn translate(&mut self, step: Vector3<f64>) {
        self.offset += step.xy();
        self.height -= step.z;
        self.attitude.renormalize();
        if let Some(frame) = self.moved_frame() {
            self.set_frame(frame, frame.horizon());
        }
    }

    /// Moves the frame to the present position, which makes the offset zero.
    pub(super) fn recentre(&mut self) {
        self.translate(Vector3::zeros());
    }

    fn set_frame(&mut self, frame: LevelFrame, horizon: &LocalHorizon) {
        self.frame = Some(frame);
        self.offset = Vector2::zeros();
        self.earth = LocalEarth::at(&frame, horizon, self.height);
    }

    /// Returns the present horizontal position, or `None` before the first.
    ///
    /// This runs for every IMU row, so it linearises about the frame's origin where that is accurate.
    #[inline]
    pub(super) fn geographic_position(&self) -> Option<GeographicPosition> {
        let earth = &self.earth;
        let north_east = earth.to_north_east * self.offset;
        let lat_lon = earth.lat_lon + north_east.component_mul(&earth.degrees_per_metre);
        let error = north_east.norm_squared() * earth.degrees_per_metre.y.to_radians();
        if self.frame.is_some()
            && error < MAX_LINEARIZATION_ERROR_METRES
            && lat_lon.x.abs() < MAX_LINEARIZED_LATITUDE_DEGREES
            && lat_lon.y.abs() < 180.0
        {
            return Some(GeographicPosition { lat_lon, to_north_east: earth.to_north_east });
        }
        let frame = self.moved_frame()?;
        let (lat, lon) = frame.horizon().lat_lon_degrees();
        Some(GeographicPosition {
            lat_lon: Vector2::new(lat, lon),
            to_north_east: frame.to_north_east(frame.horizon()),
        })
    }

    /// Returns the attitude as a matrix.
    #[inline]
    pub(super) fn attitude_matrix(&self) -> Matrix3<f64> {
        self.attitude.to_rotation_matrix().into_inner()
    }

    /// Returns ω_en, the frame's rotation against the Earth that comes from moving over it, in rad/s.
    pub(super) fn transport_rate(&self) -> Vector3<f64> {
        (self.earth.curvature * self.velocity.xy()).push(0.0)
    }

    /// Returns ω_ie + ω_en, the frame's rotation against inertial space, in rad/s.
    pub(super) fn frame_rate(&self) -> Vector3<f64> {
        self.earth.rate + self.transport_rate()
    }

    /// Returns the acceleration without any specific force, g − (2 ω_ie + ω_en) × v, in m/s².
    pub(super) fn free_fall(&self, velocity: &Vector3<f64>) -> Vector3<f64> {
        Vector3::z() * self.earth.gravity - (2.0 * self.earth.rate + self.transport_rate()).cross(velocity)
    }

    /// Integrates one IMU increment, from which the biases have been removed, over `dt` seconds.
    ///
    /// The force is rotated with the attitude of the interval's middle, and Coriolis uses its velocity.
    #[inline]
    pub(super) fn integrate(&mut self, increment: ImuVectors, dt: f64) {
        let half_body_turn = rotation(increment.gyro / 2.0);
        let half_frame_turn = rotation(self.frame_rate() * (-dt / 2.0));
        let mid_attitude = half_frame_turn * self.attitude * half_body_turn;
        self.attitude = half_frame_turn * mid_attitude * half_body_turn;
        let mid_attitude = mid_attitude.to_rotation_matrix().into_inner();
        let force_integral = mid_attitude * increment.accel;
        let mid_velocity = self.velocity + (force_integral + Vector3::z() * (self.earth.gravity * dt)) / 2.0;
        self.integrals.rotation += increment.gyro;
        self.accelerate(force_integral + self.free_fall(&mid_velocity) * dt, dt);
        self.integrals.accumulate(force_integral, mid_attitude * dt, dt);
    }

    /// Advances by `dt` seconds without IMU data: no acceleration, and no rotation.
    pub(super) fn coast(&mut self, dt: f64) {
        self.accelerate(Vector3::zeros(), dt);
        self.integrals.accumulate(Vector3::zeros(), Matrix3::zeros(), dt);
    }

    /// Advances position and velocity by `dt` seconds, in which the velocity changes evenly by `change`.
    #[inline]
    fn accelerate(&mut self, change: Vector3<f64>, dt: f64) {
        let step = (self.velocity + change / 2.0) * dt;
        self.offset += step.xy();
        self.height -= step.z;
        self.velocity += change;
    }
}

impl TransitionIntegrals {
    /// Adds an interval of `dt` seconds, over which f integrates to `force` and C to `attitude`.
    #[inline(always)]
    fn accumulate(&mut self, force: Vector3<f64>, attitude: Matrix3<f64>, dt: f64) {
        let mid_attitude = self.attitude + attitude / 2.0;
        let column = |k: usize| force.cross(&mid_attitude.column(k));
        let coupling = Matrix3::from_columns(&[column(0), column(1), column(2)]);
        self.force_twice += (self.force + force / 2.0) * dt;
        self.force += force;
        self.attitude_twice += mid_attitude * dt;
        self.attitude += attitude;
        self.gyro_coupling_twice += (self.gyro_coupling + coupling / 2.0) * dt;
        self.gyro_coupling += coupling;
    }
}
