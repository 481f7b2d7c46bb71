//! The collinearity equations: u = −f·U/W and v = −f·V/W, with (U, V, W) = R₃(κ) R₂(φ) R₁(ω) · (point − camera).

use nalgebra::{Matrix3, Vector3, convert};

use super::geometry::position;
use super::{OMEGA, Pose, Real, Sight, Type};
use crate::base::unit::AngleUnit;

pub(super) struct Camera<T> {
    /// From our axes to the camera's.
    pub rotation: Matrix3<T>,
    /// Its columns are the turns, in radians about our axes, for one unit of omega, phi and kappa.
    pub hinges: Matrix3<T>,
}

impl<T: Real> Camera<T> {
    pub(super) fn new(pose: [T; 6], unit: AngleUnit) -> Self {
        let (radians, o, l): (T, T, T) = (convert(unit.radians()), T::zero(), T::one());
        let [(so, co), (sp, cp), (sk, ck)] = [0, 1, 2].map(|k| (pose[OMEGA + k] * radians).sin_cos());
        let first = Matrix3::new(l, o, o, o, co, so, o, -so, co);
        let second = Matrix3::new(cp, o, -sp, o, l, o, sp, o, cp) * first;
        let rotation = Matrix3::new(ck, sk, o, -sk, ck, o, o, o, l) * second;
        let hinges =
            Matrix3::from_rows(&[first.row(0), second.row(1), rotation.row(2)]).transpose() * radians;
        Self { rotation, hinges }
    }

    /// An image coordinate of the point that lies `d` from the camera, and its slopes to d.
    pub(super) fn image(&self, d: Vector3<T>, axis: usize, focal_length: T) -> (T, Vector3<T>) {
        let seen = self.rotation * d;
        let ratio = seen[axis] / seen.z;
        let slopes = (self.rotation.row(axis) - self.rotation.row(2) * ratio).transpose();
        (-focal_length * ratio, slopes * (-focal_length / seen.z))
    }

    /// To turn the camera by θ is to move the point by d × θ.
    pub(super) fn slopes_to_attitude(&self, d: Vector3<T>, by_point: Vector3<T>) -> Vector3<T> {
        self.hinges.tr_mul(&by_point.cross(&d))
    }
}

impl Sight {
    /// Whether it is an image of a point that does not lie before its camera, which looks along −W.
    pub(crate) fn is_behind(&self, unit: AngleUnit, place: impl Fn(usize) -> Pose) -> bool {
        let [from, to] = [0, 1].map(|end| place(self.points[end]));
        let d = position(to) - position(from);
        matches!(self.of, Type::Image(_)) && (Camera::new(from, unit).rotation * d).z >= 0.0
    }
}
