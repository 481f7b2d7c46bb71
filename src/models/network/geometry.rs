//! The observation functions of a network, with their analytic partial derivatives.
//!
//! The [`NetworkModel`](super::NetworkModel) builds its equations from them. They are generic over
//! [`Real`], so that a design study can evaluate them on dual numbers and get exact second derivatives.

use nalgebra::{RealField, Vector3, Vector6, convert};

use super::camera::Camera;
use super::{ATTITUDE, OMEGA, ObservationType, SurveyObservation};
use crate::base::angle::wrap_signed;
use crate::base::unit::AngleUnit;

/// A scalar that the observation functions can compute with: `f64` or a dual number.
pub(crate) trait Real: RealField + Copy {}

impl<T: RealField + Copy> Real for T {}

/// The partial derivatives of one observation with respect to the pose of each of its points.
pub(crate) type PosePartials<T> = [Vector6<T>; 4];

/// Returns the east, north and up of a pose.
pub(super) fn position<T: Real>(pose: [T; 6]) -> Vector3<T> {
    Vector3::new(pose[0], pose[1], pose[2])
}

/// Returns the azimuth of `d` in radians, clockwise from north, and its partial derivatives with respect to `d`.
fn azimuth<T: Real>(d: Vector3<T>) -> (T, Vector3<T>) {
    (d.x.atan2(d.y), Vector3::new(d.y, -d.x, T::zero()) / d.xy().norm_squared())
}

impl SurveyObservation {
    /// Computes the value of the observation and its partial derivatives, with each point at
    /// `pose(point)`. Angles are in `unit`. For a direction, the orientation of its set is not subtracted.
    pub(crate) fn compute<T: Real>(
        &self,
        unit: AngleUnit,
        pose: impl Fn(usize) -> [T; 6],
    ) -> (T, PosePartials<T>) {
        let [from, to, back, _] = self.points;
        let zero = T::zero();
        let sign = convert::<f64, T>(self.sign());
        let station_pose = pose(from);
        let station = position(station_pose);
        // The line of sight runs from the instrument to the target.
        let mut d = position(pose(to)) - station;
        d.z += convert(self.heights[1] - self.heights[0]);

        let unit_vector = |axis: u8| Vector3::ith(usize::from(axis), T::one());
        let mut partials = [Vector6::zeros(); 4];
        let mut by_back = Vector3::zeros();
        let mut by_attitude = Vector3::zeros();
        let (value, by_to) = match self.kind {
            ObservationType::Coordinate(axis) => {
                partials[0][usize::from(axis)] = sign;
                return (sign * station_pose[usize::from(axis)], partials);
            }
            ObservationType::Offset(offset) => {
                let (value, by_points) = offset.compute(self.points.map(|point| position(pose(point))));
                return (value, by_points.map(|by| Vector6::new(by.x, by.y, by.z, zero, zero, zero)));
            }
            ObservationType::HeightDifference => (d.z, unit_vector(2)),
            ObservationType::Baseline(axis) => (d[usize::from(axis)], unit_vector(axis)),
            ObservationType::Distance => (d.xy().norm(), d.xy().normalize().push(zero)),
            ObservationType::SlopeDistance => (d.norm(), d.normalize()),
            ObservationType::Azimuth | ObservationType::Direction => azimuth(d),
            ObservationType::Angle => {
                let (foresight, by_foresight) = azimuth(d);
                let (backsight, by_backsight) = azimuth(position(pose(back)) - station);
                by_back = -by_backsight;
                (foresight - backsight, by_foresight)
            }
            ObservationType::Zenith => {
                let horizontal = d.xy().norm();
                let outwards = d.xy() * if horizontal > zero { d.z / horizontal } else { zero };
                // In the telescope's second face, the reading is a full turn minus the zenith angle.
                let face: T = convert(if self.value > unit.turn() / 2.0 { -1.0 } else { 1.0 });
                (face * horizontal.atan2(d.z), outwards.push(-horizontal) * (face / d.norm_squared()))
            }
            ObservationType::Image(axis) => {
                let camera = Camera::new(station_pose, unit);
                let focal_length = convert(self.length.unwrap_or(f64::NAN));
                let (value, by_to) = camera.project(d, usize::from(axis), focal_length);
                by_attitude = camera.attitude_partials(d, by_to);
                (value, by_to)
            }
        };

        let scale = sign / convert(if self.kind.is_angle() { unit.radians() } else { 1.0 });
        for (by_pose, by_position) in partials.iter_mut().zip([-by_to - by_back, by_to, by_back]) {
            by_pose.fixed_rows_mut::<3>(0).copy_from(&(by_position * scale));
        }
        partials[0].fixed_rows_mut::<3>(OMEGA).copy_from(&by_attitude);
        (scale * value, partials)
    }

    /// Calls `visit(variable, partial)` for each coordinate of the observation that
    /// `variable_of(point, axis)` maps to a variable.
    pub(crate) fn for_each_partial<T: Real>(
        &self,
        partials: PosePartials<T>,
        variable_of: impl Fn(usize, usize) -> Option<usize>,
        mut visit: impl FnMut(usize, T),
    ) {
        for (end, (&point, by_pose)) in self.points().iter().zip(partials).enumerate() {
            let axes = match self.kind {
                // The components of a vector are tested as a group, which needs the covariances of all
                // three axes. Explicit zeros keep those in the sparsity pattern.
                ObservationType::Baseline(_) | ObservationType::Coordinate(..3) => 0..ATTITUDE.start,
                kind => kind.axes(end),
            };
            for axis in axes {
                if let Some(variable) = variable_of(point, axis) {
                    visit(variable, by_pose[axis]);
                }
            }
        }
    }
}

/// Returns the median of some angles, or zero if there are none. `turn` is a full turn in their unit.
///
/// The angles are first wrapped to within half a turn of their circular mean, and are left wrapped and sorted.
pub(crate) fn circular_median(angles: &mut [f64], turn: f64) -> f64 {
    let radians = std::f64::consts::TAU / turn;
    let (mut sin, mut cos) = (0.0, 0.0);
    for angle in angles.iter().filter(|angle| angle.is_finite()) {
        sin += (angle * radians).sin();
        cos += (angle * radians).cos();
    }
    let mean = f64::atan2(sin, cos) / radians;
    for angle in angles.iter_mut() {
        *angle = mean + wrap_signed(*angle - mean, turn);
    }
    angles.sort_unstable_by(f64::total_cmp);
    angles.get(angles.len() / 2).copied().unwrap_or(0.0)
}
