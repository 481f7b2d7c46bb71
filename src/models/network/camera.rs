//! The camera model behind image observations: the collinearity equations of photogrammetry.
//!
//! A camera with focal length f sees a point at u = −f·U/W and v = −f·V/W, where
//! (U, V, W) = R₃(κ) R₂(φ) R₁(ω) · (point − camera). The camera looks along −W.

use nalgebra::{Matrix3, Vector3, convert};

use super::geometry::position;
use super::{OMEGA, ObservationType, Pose, Real, SurveyObservation};
use crate::base::unit::AngleUnit;

/// The orientation of a camera, in the forms that its equations need.
pub(super) struct Camera<T> {
    /// The rotation from east, north and up to the camera's axes U, V and W.
    pub rotation: Matrix3<T>,
    /// The columns are the rotation vectors, in radians about east, north and up, that one angle unit
    /// of omega, phi and kappa causes.
    pub attitude_jacobian: Matrix3<T>,
}

impl<T: Real> Camera<T> {
    /// Builds the orientation from the attitude in `pose`, which is in `unit`.
    pub(super) fn new(pose: [T; 6], unit: AngleUnit) -> Self {
        let radians: T = convert(unit.radians());
        let (zero, one) = (T::zero(), T::one());
        let [(sin_omega, cos_omega), (sin_phi, cos_phi), (sin_kappa, cos_kappa)] =
            [0, 1, 2].map(|k| (pose[OMEGA + k] * radians).sin_cos());
        let r1 = Matrix3::new(one, zero, zero, zero, cos_omega, sin_omega, zero, -sin_omega, cos_omega);
        let r2_r1 = Matrix3::new(cos_phi, zero, -sin_phi, zero, one, zero, sin_phi, zero, cos_phi) * r1;
        let rotation =
            Matrix3::new(cos_kappa, sin_kappa, zero, -sin_kappa, cos_kappa, zero, zero, zero, one) * r2_r1;
        let attitude_jacobian =
            Matrix3::from_rows(&[r1.row(0), r2_r1.row(1), rotation.row(2)]).transpose() * radians;
        Self { rotation, attitude_jacobian }
    }

    /// Returns the image coordinate u (`axis` 0) or v (`axis` 1) of the point at the vector `d` from the
    /// camera, and its partial derivatives with respect to `d`.
    pub(super) fn project(&self, d: Vector3<T>, axis: usize, focal_length: T) -> (T, Vector3<T>) {
        let in_camera = self.rotation * d;
        let ratio = in_camera[axis] / in_camera.z;
        let partials = (self.rotation.row(axis) - self.rotation.row(2) * ratio).transpose();
        (-focal_length * ratio, partials * (-focal_length / in_camera.z))
    }

    /// Converts partial derivatives with respect to the point at `d` into those with respect to omega,
    /// phi and kappa. Rotating the camera by θ has the same effect as moving the point by d × θ.
    pub(super) fn attitude_partials(&self, d: Vector3<T>, by_point: Vector3<T>) -> Vector3<T> {
        self.attitude_jacobian.tr_mul(&by_point.cross(&d))
    }
}

impl SurveyObservation {
    /// Returns whether this is an image observation of a point that is not in front of its camera.
    pub(crate) fn is_behind_camera(&self, unit: AngleUnit, pose: impl Fn(usize) -> Pose) -> bool {
        let [camera, point] = [0, 1].map(|end| pose(self.points[end]));
        let d = position(point) - position(camera);
        matches!(self.kind, ObservationType::Image(_)) && (Camera::new(camera, unit).rotation * d).z >= 0.0
    }
}
